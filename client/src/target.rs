//! The ways to name a file in a call.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use farwalk_namei::{Ino, walk};
use farwalk_proto::v1;

use crate::{Found, Handle, Node};

/// What a name meant when it was looked up. See [`Target::expecting`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint(pub(crate) walk::Hint);

/// The file that a call acts on. Calls take `impl Into<Target>`, so pass any of these:
///
/// - a path, which starts at the client's root or working directory;
/// - a [`&Node`](Node) or a [`&Handle`](Handle), which is that file whatever it is called now;
/// - a [`&Found`](Found), which is the name that a lookup ended at, with its hint and its locks;
/// - a `Target` made with [`Target::at`].
#[derive(Clone, Debug)]
pub struct Target {
    pub(crate) handle: Bytes,
    /// The number of the handle's file, if it is known. The cache needs it.
    pub(crate) ino: Option<Ino>,
    pub(crate) path: Bytes,
    pub(crate) no_follow: bool,
    pub(crate) hint: Option<Hint>,
    pub(crate) lock_token: u64,
    pub(crate) open_id: u64,
}

impl Target {
    /// The empty path.
    const NOTHING: Self = Self {
        handle: Bytes::new(),
        ino: None,
        path: Bytes::new(),
        no_follow: false,
        hint: None,
        lock_token: 0,
        open_id: 0,
    };

    /// A path that, if it is relative, starts at `dir`, as with `openat`. An empty one is `dir`.
    pub fn at(dir: &Node, path: impl AsRef<Path>) -> Self {
        Self { path: path_bytes(path.as_ref()), ..dir.into() }
    }

    /// Acts on a last symbolic link, not on what it leads to.
    #[must_use]
    pub fn no_follow(self) -> Self {
        Self { no_follow: true, ..self }
    }

    /// Makes the call fail with `ESTALE` unless the last name still means what it did.
    #[must_use]
    pub fn expecting(self, hint: Hint) -> Self {
        Self { hint: Some(hint), ..self }
    }

    pub(crate) fn is_bare_handle(&self) -> bool {
        self.path.is_empty() && !self.handle.is_empty()
    }

    pub(crate) fn to_wire(&self) -> Option<v1::Target> {
        let (handle, path, hint) = (self.handle.clone(), self.path.clone(), self.hint.map(|hint| hint.0.into()));
        Some(v1::Target { handle, path, no_follow: self.no_follow, hint, open_id: self.open_id })
    }
}

pub(crate) fn path_bytes(path: &Path) -> Bytes {
    Bytes::copy_from_slice(path.as_os_str().as_bytes())
}

macro_rules! from_paths {
    ($($path:ty),*) => {$(
        impl From<$path> for Target {
            fn from(path: $path) -> Self {
                Self { path: path_bytes(path.as_ref()), ..Self::NOTHING }
            }
        }
    )*};
}

from_paths!(&str, String, &String, &Path, PathBuf, &PathBuf, &OsStr, OsString, &OsString);

impl From<&Target> for Target {
    fn from(target: &Target) -> Self {
        target.clone()
    }
}

impl From<&Handle> for Target {
    fn from(handle: &Handle) -> Self {
        Self { handle: handle.to_wire(), ..Self::NOTHING }
    }
}

impl From<&Node> for Target {
    fn from(node: &Node) -> Self {
        Self { ino: Some(node.ino), ..node.handle().into() }
    }
}

/// The name in its parent, if the mode is a changing one or a flag asked for the parent; otherwise
/// the file itself.
impl From<&Found> for Target {
    fn from(found: &Found) -> Self {
        let target = match (found.directory(), found.node()) {
            (Some(dir), _) => Self { path: path_bytes(found.name().as_ref()), hint: found.hint(), ..dir.no_follow() },
            (None, Some(node)) => node.into(),
            (None, None) => Self::NOTHING,
        };
        Self { lock_token: found.lock_token(), ..target }
    }
}
