//! Attributes, link targets and extended attributes.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
};

use bytes::Bytes;
use farwalk_namei::{Access, Errno, FsStats, SetAttr};

use super::{
    call::Call,
    replies::{Attributes, Xattr},
};
use crate::{Result, XattrMode};

/// Programs that copy files try POSIX ACLs on each, which is not worth a round trip to refuse.
fn check_namespace(name: &OsStr) -> Result<()> {
    Ok(Errno::ENOTSUP.when(name.as_bytes().starts_with(b"system."))?)
}

impl Call {
    pub(super) async fn attributes(self) -> Result<Attributes> {
        self.mount.send_if_unplaced(self.ino).await;
        let node = self.node()?;
        let fetched = match self.mount.cache().and_then(|cache| cache.node(self.ino)) {
            Some(leased) => Ok(leased),
            None => Box::pin(self.client_for(&node, Access::empty()).metadata(&node)).await,
        };
        self.mount.guard(self.ino, self.thread).await;
        match fetched {
            // A working directory or an open pipe, which nothing keeps alive on the server.
            Err(error) if error.errno() == Errno::ESTALE => Ok(Attributes::Removed(node)),
            fetched => fetched.map(Attributes::Of),
        }
    }

    pub(super) async fn set_attributes(self, set: SetAttr, handle: Option<u64>) -> Result<Attributes> {
        if set.is_empty() {
            return self.attributes().await;
        }
        let (node, client) = (self.node()?, self.client());
        if self.mount.hold_attributes(self.ino, &set, &client.user().await?).await {
            return Ok(Attributes::Of(node));
        }
        self.mount.send_unsent(self.ino).await;
        // A file that is open for writing may be truncated whatever its mode has become.
        let changed = match handle.filter(|_| set.size.is_some()) {
            Some(handle) => self.mount.file(handle)?.file.set_attributes(&set).await,
            None => client.set_attributes(&node, &set).await,
        };
        changed.inspect(|_| self.mount.forget_sent(self.ino)).map(Attributes::Of)
    }

    pub(super) async fn read_link(self) -> Result<Bytes> {
        Ok(Bytes::copy_from_slice(self.node()?.link_target().ok_or(Errno::EINVAL)?.as_os_str().as_bytes()))
    }

    pub(super) async fn fs_stats(self) -> Result<FsStats> {
        let node = self.node()?;
        self.client_for(&node, Access::empty()).fs_stats(&node).await
    }

    pub(super) async fn get_xattr(self, name: OsString, room: u32) -> Result<Xattr> {
        check_namespace(&name)?;
        let node = self.node()?;
        match self.client_for(&node, Access::READ).get_xattr(&node, name).await {
            Err(error) if error.errno() == Errno::ESTALE => Err(Errno::ENODATA.into()),
            value => Ok(Xattr { value: value?, room }),
        }
    }

    pub(super) async fn list_xattrs(self, room: u32) -> Result<Xattr> {
        let node = self.node()?;
        let names = self.client_for(&node, Access::empty()).list_xattrs(&node).await?;
        Ok(Xattr { value: names.iter().flat_map(|name| name.as_bytes().iter().copied().chain([0])).collect(), room })
    }

    pub(super) async fn set_xattr(self, name: OsString, value: Vec<u8>, mode: XattrMode) -> Result<()> {
        check_namespace(&name)?;
        self.mount.send_if_held(self.ino).await;
        self.client().set_xattr(&self.node()?, name, value, mode).await
    }

    pub(super) async fn remove_xattr(self, name: OsString) -> Result<()> {
        check_namespace(&name)?;
        self.mount.send_if_held(self.ino).await;
        self.client().remove_xattr(&self.node()?, name).await
    }
}
