//! Files, as the server describes them.

use std::{ffi::OsStr, fmt, ops::Deref, os::unix::ffi::OsStrExt, path::Path, sync::Arc};

use bytes::Bytes;
use farwalk_namei::{Attr, FileType, Ino, walk};
use farwalk_proto::v1;
use smallvec::SmallVec;

use crate::{Error, Result};

/// Names a file without a path. It stays valid across renames and restarts, for any client of the
/// same export and root, and gives `ESTALE` once the file is gone. One file may have several
/// handles, so compare files by [`Attr::ino`].
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Handle(SmallVec<[u8; 24]>);

impl Handle {
    /// A handle that was saved with [`as_bytes`](Self::as_bytes).
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }

    /// The handle's bytes, which mean nothing to a client.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn to_wire(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// A file's handle, and its attributes when it was looked up. It dereferences to [`Attr`].
#[derive(Clone, Debug)]
pub struct Node(Arc<Described>);

#[derive(Debug)]
struct Described {
    handle: Handle,
    attr: Attr,
    link_target: Box<[u8]>,
    read_only: bool,
    mount_point: bool,
}

impl Node {
    /// Copies what it keeps, since a field of a message pins the whole receive buffer.
    #[inline]
    pub(crate) fn from_wire(sent: Option<&v1::Node>) -> Result<Self> {
        let sent = sent.ok_or_else(|| Error::protocol("no file"))?;
        Ok(Self(Arc::new(Described {
            handle: Handle::from_bytes(&sent.handle),
            attr: sent.try_into()?,
            link_target: sent.link_target[..].into(),
            read_only: sent.read_only,
            mount_point: sent.mount_point,
        })))
    }

    /// Its handle.
    pub fn handle(&self) -> &Handle {
        &self.0.handle
    }

    /// Its attributes.
    pub fn attr(&self) -> &Attr {
        &self.0.attr
    }

    /// Where it points, if it is a symbolic link.
    pub fn link_target(&self) -> Option<&Path> {
        self.is_symlink().then(|| Path::new(OsStr::from_bytes(&self.0.link_target)))
    }

    /// Whether it is on a mount that this client may not change.
    pub fn is_read_only(&self) -> bool {
        self.0.read_only
    }

    /// Whether it is the root of one of the export's mounts, or a directory that one covers.
    pub fn is_mount_point(&self) -> bool {
        self.0.mount_point
    }
}

impl Deref for Node {
    type Target = Attr;

    #[inline]
    fn deref(&self) -> &Attr {
        &self.0.attr
    }
}

#[doc(hidden)]
impl walk::Node for Node {
    #[inline]
    fn attr(&self) -> &Attr {
        &self.0.attr
    }

    fn link_target(&self) -> &[u8] {
        &self.0.link_target
    }

    fn is_read_only(&self) -> bool {
        self.0.read_only
    }

    fn is_mount_point(&self) -> bool {
        self.0.mount_point
    }

    fn whiteout_within(&self) -> Self {
        let mut attr = Attr::blank(Ino(0), FileType::Whiteout);
        (attr.uid, attr.gid) = (self.uid, self.gid);
        let (handle, link_target) = (Handle::from_bytes(&[]), Box::default());
        Self(Arc::new(Described { handle, attr, link_target, read_only: self.0.read_only, mount_point: false }))
    }
}
