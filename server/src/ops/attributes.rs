//! Attributes and extended attributes.

use bytes::Bytes;
use farwalk_fsstore::{Change, Update};
use farwalk_namei::{Access, Errno, Result, SetAttr, Timestamp, rules, walk::Node as _};
use farwalk_proto::v1;

use super::at_most;
use crate::{
    call::{Call, Op},
    change::{ChangeOp, Done},
};

impl Op for v1::GetAttributesRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::GetAttributesResponse> {
        let node = call.target(&self.target).await?;
        Ok(v1::GetAttributesResponse { node: Some(call.describe(&node)) })
    }
}

impl ChangeOp for v1::SetAttributesRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        let node = call.target(&self.target).await?;
        let set: SetAttr = self.attributes.map(Into::into).unwrap_or_default();
        if set.size.is_some() {
            rules::check_regular(node.attr())?;
            call.check_contents(&self.target, &node, Access::WRITE)?;
        }
        call.check_changeable(&node)?;
        if set.is_empty() {
            return Ok(Done::nothing(node));
        }
        // The file system decides under its lock. This keeps a hopeless change from recalling leases.
        rules::set_attr(node.attr(), &call.user, &set, Timestamp::default())?;
        call.apply(&node, Change::Update { ino: node.inner(), update: Update { set, ..Update::default() } }).await
    }

    async fn respond(&self, call: &Call<'_>, done: Done) -> Result<v1::SetAttributesResponse> {
        Ok(v1::SetAttributesResponse { node: done.node.map(|node| call.describe(&node)) })
    }
}

impl Op for v1::AccessRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::AccessResponse> {
        let access = u8::try_from(self.access).ok().and_then(Access::from_bits).ok_or(Errno::EINVAL)?;
        let node = call.target(&self.target).await?;
        let attr = node.attr();
        // Writing to a pipe or a device changes nothing here.
        if access.contains(Access::WRITE) && (attr.is_file() || attr.is_dir() || attr.is_symlink()) {
            call.check_changeable(&node)?;
        }
        attr.check(&call.user, access).map(|()| v1::AccessResponse {})
    }
}

impl Op for v1::StatFsRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::StatFsResponse> {
        let node = call.target(&self.target).await?;
        Ok(call.fs_of(&node).stats().await?.into())
    }
}

impl Op for v1::GetXattrRequest {
    fn response_bytes(&self) -> u32 {
        rules::MAX_XATTR_VALUE as u32
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::GetXattrResponse> {
        let node = call.target(&self.target).await?;
        rules::check_xattr(node.attr(), &call.user, &self.name, Access::READ)?;
        Ok(v1::GetXattrResponse { value: call.fs_of(&node).xattr(node.inner(), &self.name).await? })
    }
}

impl Op for v1::ListXattrsRequest {
    fn response_bytes(&self) -> u32 {
        rules::MAX_XATTR_VALUE as u32
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::ListXattrsResponse> {
        let node = call.target(&self.target).await?;
        let mut names = call.fs_of(&node).xattr_names(node.inner()).await?;
        names.retain(|name| rules::lists_xattr(&call.user, name));
        Ok(v1::ListXattrsResponse { names })
    }
}

impl Call<'_> {
    async fn set_xattr(
        &mut self,
        target: &Option<v1::Target>,
        name: &Bytes,
        value: Option<Bytes>,
        must_exist: Option<bool>,
    ) -> Result<Done> {
        let node = self.target(target).await?;
        self.check_changeable(&node)?;
        rules::check_xattr(node.attr(), &self.user, name, Access::WRITE)?;
        self.apply(&node, Change::SetXattr { ino: node.inner(), name: name.clone(), value, must_exist }).await
    }
}

impl ChangeOp for v1::SetXattrRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        at_most(self.value.len(), rules::MAX_XATTR_VALUE, "bytes in an attribute's value")?;
        call.set_xattr(&self.target, &self.name, Some(self.value.clone()), self.must_exist).await
    }

    async fn respond(&self, _: &Call<'_>, _: Done) -> Result<v1::SetXattrResponse> {
        Ok(v1::SetXattrResponse {})
    }
}

impl ChangeOp for v1::RemoveXattrRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        call.set_xattr(&self.target, &self.name, None, Some(true)).await
    }

    async fn respond(&self, _: &Call<'_>, _: Done) -> Result<v1::RemoveXattrResponse> {
        Ok(v1::RemoveXattrResponse {})
    }
}
