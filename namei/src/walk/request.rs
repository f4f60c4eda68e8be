//! What a walk is asked, and what it answers.

use smallvec::SmallVec;

use super::Node;
use crate::{Credentials, Errno, Error, Ino, Name, Result};

/// What the caller means to do with the last component.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Op {
    /// Use it. It must exist.
    #[default]
    Lookup = 1,
    /// Use it, or make it if it is absent.
    Create = 2,
    /// Remove it.
    Delete = 3,
    /// Replace it, or make it if it is absent.
    Rename = 4,
}

bitflags::bitflags! {
    /// Options of a lookup. Each has the meaning of the BSD flag that it is named after.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u32 {
        /// Follow a symbolic link in the last component.
        const FOLLOW = 1;
        /// Allow a trailing slash after a name that is to be made.
        const CREATE_DIR = 1 << 1;
        /// Return the parent too.
        const WANT_PARENT = 1 << 2;
        /// Return the parent, locked.
        const LOCK_PARENT = 1 << 3;
        /// Lock what the path names.
        const LOCK_LEAF = 1 << 4;
        /// Behave as on a read-only file system.
        const READ_ONLY = 1 << 5;
        /// Leave the last component out of the namecache.
        const NO_CACHE = 1 << 6;
        /// Stay on the covered directory going down, and at a mounted root going up.
        const NO_CROSS_MOUNT = 1 << 7;
        /// Ignore the root that the caller chose. A root that the server imposed still holds.
        const NO_CHROOT = 1 << 8;
        /// Try an absolute path under the emulation root first.
        const TRY_EMUL_ROOT = 1 << 9;
        /// Return a whiteout as an object.
        const DO_WHITEOUT = 1 << 10;
        /// Fail with `EINVAL` at any symbolic link, the last included.
        const NEVER_FOLLOW = 1 << 11;
    }
}

/// How long a walk may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The longest path, in bytes.
    pub max_path: u32,
    /// The most symbolic links that one walk follows.
    pub max_links: u32,
}

impl Limits {
    /// BSD's limits, and the default.
    pub const BSD: Self = Self { max_path: 1023, max_links: 32 };
    /// Linux's limits, and the highest that an export may choose.
    pub const LINUX: Self = Self { max_path: 4095, max_links: 40 };
}

/// The arguments of a walk: BSD's `nameidata`.
#[derive(Debug)]
pub struct Request<'a, N> {
    /// The path.
    pub path: &'a [u8],
    /// The mode of the last component.
    pub op: Op,
    /// The options. The caller acts on those that choose a root or take locks.
    pub flags: Flags,
    /// Who walks.
    pub user: &'a Credentials,
    /// Where a relative path starts.
    pub start: &'a N,
    /// Where an absolute path starts, and `..` stops.
    pub root: &'a N,
    /// The root that [`Flags::TRY_EMUL_ROOT`] tries first.
    pub emulation_root: Option<&'a N>,
    /// The export's limits.
    pub limits: Limits,
    /// The links already followed, if this continues a walk that began elsewhere.
    pub links_followed: u32,
}

impl<'a, N> Request<'a, N> {
    /// A plain lookup that starts at `root` and does not follow a last link.
    pub fn new(path: &'a [u8], user: &'a Credentials, root: &'a N) -> Self {
        let (op, flags, limits) = (Op::Lookup, Flags::empty(), Limits::BSD);
        Self { path, op, flags, user, start: root, root, emulation_root: None, limits, links_followed: 0 }
    }

    pub(super) fn emulation_root_to_try(&self) -> Option<&'a N> {
        self.emulation_root.filter(|_| {
            self.flags.contains(Flags::TRY_EMUL_ROOT) && self.path.starts_with(b"/") && !self.path.starts_with(b"/../")
        })
    }
}

/// The result of a walk.
#[derive(Clone, Debug)]
pub struct Resolved<N> {
    /// What the path names. `None` means absent, and may be made (`EJUSTRETURN`).
    pub node: Option<N>,
    /// The directory in which the last component was looked up. The root has none.
    pub parent: Option<N>,
    /// The last component, after links. It may be `.` or `..`, and is empty for the path `/`.
    pub name: SmallVec<[u8; 32]>,
    /// Whether a whiteout stands at the name (`ISWHITEOUT`).
    pub whiteout: bool,
    /// Whether slashes followed the last component.
    pub trailing_slash: bool,
}

impl<N: Node> Resolved<N> {
    pub(super) fn root(root: N) -> Self {
        Self { node: Some(root), parent: None, name: SmallVec::new(), whiteout: false, trailing_slash: false }
    }

    /// The directory entry that the path ends in, unless it ends in `/`, `.` or `..`.
    pub fn entry(&self) -> Option<(&N, Name<'_>)> {
        Some((self.parent.as_ref()?, Name::new(&self.name).ok()?))
    }

    /// What the last name means now.
    pub fn hint(&self) -> Hint {
        let ino = |node: &Option<N>| node.as_ref().map_or(Ino(0), |node| node.attr().ino);
        Hint { dir: ino(&self.parent), node: ino(&self.node) }
    }
}

/// What a name meant when it was looked up. A change that presents it becomes a compare-and-set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint {
    /// The directory.
    pub dir: Ino,
    /// The file, or zero if the name was absent.
    pub node: Ino,
}

impl Hint {
    /// Fails with `ESTALE` unless the name means `now` what it meant then.
    pub fn check(self, now: Self) -> Result<()> {
        if self == now { Ok(()) } else { Err(Error::new(Errno::ESTALE, "the name has changed since the lookup")) }
    }
}
