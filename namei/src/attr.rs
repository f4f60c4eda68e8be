//! What `stat` reports, and what `setattr` may change.

use std::{fmt, sync::Arc};

use crate::{Acl, SetTime, Timestamp};

/// An inode number. It is unique within an export, and never comes to mean another file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The type of a file. The numbers are those of `d_type`, on the wire and on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Dir = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    File = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A Unix socket.
    Socket = 12,
    /// A marker that hides a name. Only callers who ask for whiteouts see one.
    Whiteout = 14,
}

impl FileType {
    /// The type with this `d_type`, which is also `st_mode >> 12`.
    pub fn from_code(code: u32) -> Option<Self> {
        use FileType::*;
        [File, Dir, Symlink, Fifo, CharDevice, BlockDevice, Socket, Whiteout]
            .into_iter()
            .find(|kind| *kind as u32 == code)
    }

    /// A one-word name: `file`, `dir`, `symlink`, `fifo`, `socket`, `char`, `block` or `whiteout`.
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Dir => "dir",
            Self::Symlink => "symlink",
            Self::Fifo => "fifo",
            Self::Socket => "socket",
            Self::CharDevice => "char",
            Self::BlockDevice => "block",
            Self::Whiteout => "whiteout",
        }
    }
}

/// The twelve permission bits of a file.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Mode(u16);

impl Mode {
    /// The set-user-id bit.
    pub const SET_UID: Self = Self(0o4000);
    /// The set-group-id bit.
    pub const SET_GID: Self = Self(0o2000);
    /// The sticky bit.
    pub const STICKY: Self = Self(0o1000);

    /// The permission bits of `bits`. The type bits of an `st_mode` are dropped.
    pub const fn new(bits: u32) -> Self {
        Self((bits & 0o7777) as u16)
    }

    /// The bits as a number.
    pub const fn bits(self) -> u32 {
        self.0 as u32
    }

    /// Whether every bit of `other` is set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// This mode and the bits of `other`.
    #[must_use]
    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// This mode less the bits of `other`.
    #[must_use]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04o}", self.0)
    }
}

/// A file's attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attr {
    /// The inode number.
    pub ino: Ino,
    /// The type.
    pub kind: FileType,
    /// The permission bits.
    pub mode: Mode,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of hard links. A directory has two, and one more for each subdirectory.
    pub nlink: u32,
    /// The length of a file or a link target. For a directory of a volume, the number of entries.
    pub size: u64,
    /// The bytes stored, which holes do not count toward.
    pub allocated: u64,
    /// The device number of a device file, as Linux's `makedev` builds it.
    pub rdev: u64,
    /// The access time. Reading does not update it.
    pub atime: Timestamp,
    /// When the contents last changed.
    pub mtime: Timestamp,
    /// When the contents or the attributes last changed.
    pub ctime: Timestamp,
    /// False only if the file is known to have no extended attributes.
    pub has_xattrs: bool,
    /// The access ACL of a file in a host directory.
    #[doc(hidden)]
    pub acl: Option<Arc<Acl>>,
}

impl Attr {
    /// Attributes with every other field zero.
    #[doc(hidden)]
    pub fn blank(ino: Ino, kind: FileType) -> Self {
        let epoch = Timestamp::default();
        Self {
            ino,
            kind,
            mode: Mode::default(),
            uid: 0,
            gid: 0,
            nlink: 0,
            size: 0,
            allocated: 0,
            rdev: 0,
            atime: epoch,
            mtime: epoch,
            ctime: epoch,
            has_xattrs: false,
            acl: None,
        }
    }

    /// Whether this is a directory.
    #[inline]
    pub fn is_dir(&self) -> bool {
        self.kind == FileType::Dir
    }

    /// Whether this is a regular file.
    #[inline]
    pub fn is_file(&self) -> bool {
        self.kind == FileType::File
    }

    /// Whether this is a symbolic link.
    #[inline]
    pub fn is_symlink(&self) -> bool {
        self.kind == FileType::Symlink
    }
}

/// Attributes to change, all at once. The owner changes before the mode, so set-id bits given
/// together with an owner are kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAttr {
    /// The new permission bits.
    pub mode: Option<Mode>,
    /// The new owner.
    pub uid: Option<u32>,
    /// The new group.
    pub gid: Option<u32>,
    /// The new length.
    pub size: Option<u64>,
    /// The new access time.
    pub atime: Option<SetTime>,
    /// The new modification time.
    pub mtime: Option<SetTime>,
}

impl SetAttr {
    /// Changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the permission bits.
    #[must_use]
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// Sets the owner.
    #[must_use]
    pub fn uid(self, uid: u32) -> Self {
        Self { uid: Some(uid), ..self }
    }

    /// Sets the group.
    #[must_use]
    pub fn gid(self, gid: u32) -> Self {
        Self { gid: Some(gid), ..self }
    }

    /// Truncates or extends the file.
    #[must_use]
    pub fn size(self, size: u64) -> Self {
        Self { size: Some(size), ..self }
    }

    /// Sets the access time.
    #[must_use]
    pub fn atime(self, time: impl Into<SetTime>) -> Self {
        Self { atime: Some(time.into()), ..self }
    }

    /// Sets the modification time.
    #[must_use]
    pub fn mtime(self, time: impl Into<SetTime>) -> Self {
        Self { mtime: Some(time.into()), ..self }
    }

    /// Whether this changes nothing.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The size and use of a file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FsStats {
    /// The size of the storage, in bytes.
    pub total_bytes: u64,
    /// The bytes that files occupy.
    pub used_bytes: u64,
    /// The bytes that may still be written.
    pub available_bytes: u64,
    /// The number of files of all types.
    pub files: u64,
}
