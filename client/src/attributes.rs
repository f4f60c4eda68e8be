//! Attributes and extended attributes.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
};

use bytes::Bytes;
use farwalk_namei::{Access, Errno, FsStats, Mode, SetAttr, rules, walk::Flags};
use farwalk_proto::v1;

use crate::{Client, Error, Lookup, Node, Result, Target};

/// Whether an extended attribute that is set may, or must, exist already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum XattrMode {
    /// Either will do.
    #[default]
    Any,
    /// It must not (`EEXIST`).
    Create,
    /// It must (`ENODATA`).
    Replace,
}

fn name_bytes(name: impl AsRef<OsStr>) -> Bytes {
    Bytes::copy_from_slice(name.as_ref().as_bytes())
}

impl Client {
    /// A file's attributes and handle. A last link is followed, unless the target says otherwise.
    pub async fn metadata(&self, target: impl Into<Target>) -> Result<Node> {
        let target = target.into();
        if let Some(known) = self.cached(&target) {
            return known;
        }
        // A lookup can hand over just the uncached rest of a path, and can fetch ahead.
        let start = target.ino.and_then(|ino| self.link().cache.as_ref()?.node(ino));
        if target.path.is_empty() || target.hint.is_some() || (start.is_none() && !target.handle.is_empty()) {
            return self.fetch_metadata(&target).await;
        }
        let flags = if target.no_follow { Flags::empty() } else { Flags::FOLLOW };
        self.lookup_bytes(target.path, &Lookup { flags, start, ..Lookup::new() }).await?.into_node()
    }

    pub(crate) async fn fetch_metadata(&self, target: &Target) -> Result<Node> {
        let response = self.call(target, v1::GetAttributesRequest { caller: None, target: target.to_wire() }).await?;
        Node::from_wire(response.node.as_ref())
    }

    /// As [`metadata`](Self::metadata), of a last link itself.
    pub async fn symlink_metadata(&self, target: impl Into<Target>) -> Result<Node> {
        self.metadata(target.into().no_follow()).await
    }

    /// Whether the path leads to a file. Failures other than its absence are errors.
    pub async fn try_exists(&self, target: impl Into<Target>) -> Result<bool> {
        match self.metadata(target).await {
            Err(error) if error.errno() == Errno::ENOENT => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// Where a symbolic link points.
    pub async fn read_link(&self, target: impl Into<Target>) -> Result<PathBuf> {
        let target = target.into();
        let link = self.symlink_metadata(&target).await?;
        link.link_target()
            .map(PathBuf::from)
            .ok_or_else(|| Error::new(Errno::EINVAL, "not a symbolic link").on(&target.path))
    }

    /// Changes the mode, owner, size and times of a file, all at once, and returns the result.
    pub async fn set_attributes(&self, target: impl Into<Target>, set: &SetAttr) -> Result<Node> {
        let target = target.into();
        let request = v1::SetAttributesRequest { caller: None, target: target.to_wire(), attributes: Some(set.into()) };
        Node::from_wire(self.call(&target, request).await?.node.as_ref())
    }

    /// Changes a file's permission bits.
    pub async fn set_permissions(&self, target: impl Into<Target>, mode: Mode) -> Result<()> {
        self.set_attributes(target, &SetAttr::new().mode(mode)).await.map(drop)
    }

    /// Fails unless this client's user has `access` to the file.
    pub async fn access(&self, target: impl Into<Target>, access: Access) -> Result<()> {
        let target = target.into();
        if let Some((node, (_, user))) = self.cached(&target).transpose()?.zip(self.cache())
            && !(node.is_read_only() && access.contains(Access::WRITE))
        {
            return node.check(&user, access).map_err(|error| Error::from(error).on(&target.path));
        }
        let request = v1::AccessRequest { caller: None, target: target.to_wire(), access: access.bits().into() };
        self.call(&target, request).await.map(drop)
    }

    /// The size and use of the file system that holds a file.
    pub async fn fs_stats(&self, target: impl Into<Target>) -> Result<FsStats> {
        let target = target.into();
        Ok(self.call(&target, v1::StatFsRequest { caller: None, target: target.to_wire() }).await?.into())
    }

    /// The value of an extended attribute, or `ENODATA`.
    pub async fn get_xattr(&self, target: impl Into<Target>, name: impl AsRef<OsStr>) -> Result<Bytes> {
        let (target, name) = (target.into(), name_bytes(name));
        if let Some((node, (_, user))) =
            self.cached(&target).transpose()?.filter(|node| !node.has_xattrs).zip(self.cache())
        {
            let refusal = rules::check_xattr(&node, &user, &name, Access::READ).err();
            return Err(Error::from(refusal.unwrap_or(Errno::ENODATA.into())).on(&target.path));
        }
        Ok(self.call(&target, v1::GetXattrRequest { caller: None, target: target.to_wire(), name }).await?.value)
    }

    /// The names of a file's extended attributes.
    pub async fn list_xattrs(&self, target: impl Into<Target>) -> Result<Vec<OsString>> {
        let target = target.into();
        if self.cached(&target).transpose()?.is_some_and(|node| !node.has_xattrs) {
            return Ok(Vec::new());
        }
        let response = self.call(&target, v1::ListXattrsRequest { caller: None, target: target.to_wire() }).await?;
        Ok(response.names.iter().map(|name| OsStr::from_bytes(name).into()).collect())
    }

    /// Sets an extended attribute. Its name starts with `user.`, `trusted.` or `security.`.
    pub async fn set_xattr(
        &self,
        target: impl Into<Target>,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        let (target, name, value) = (target.into(), name_bytes(name), Bytes::copy_from_slice(value.as_ref()));
        let must_exist = (mode != XattrMode::Any).then_some(mode == XattrMode::Replace);
        self.call(&target, v1::SetXattrRequest { caller: None, target: target.to_wire(), name, value, must_exist })
            .await
            .map(drop)
    }

    /// Removes an extended attribute.
    pub async fn remove_xattr(&self, target: impl Into<Target>, name: impl AsRef<OsStr>) -> Result<()> {
        let (target, name) = (target.into(), name_bytes(name));
        self.call(&target, v1::RemoveXattrRequest { caller: None, target: target.to_wire(), name }).await.map(drop)
    }
}
