//! Operations and their results, in a form that both sides can take and give.

use std::{fmt, ops::Range};

use bytes::Bytes;
use farwalk_client::{Access, Attr, Errno, FileType, SetTime, Timestamp, XattrMode};

/// How many files may be open at once.
pub(super) const SLOTS: usize = 4;
/// A time before this was chosen by a step, and one after it came from a clock.
pub(super) const CLOCK_SECONDS: i64 = 1_500_000_000;

#[derive(Clone, Debug)]
pub(super) enum Step {
    Make(String, FileType, u32),
    Symlink { target: String, path: String },
    Link(At, String),
    Unlink(String),
    Rmdir(String),
    Rename(String, String, Flavour),
    List(String),
    ReadLink(String),
    Access(String, Access),
    Stat(At),
    Chmod(At, u32),
    Chown(At, Option<u32>, Option<u32>),
    Truncate(At, u64),
    SetTimes(At, Option<SetTime>, Option<SetTime>),
    SetXattr(At, String, Data, XattrMode),
    GetXattr(At, String),
    ListXattrs(At),
    RemoveXattr(At, String),
    Read(String),
    Write(String, Data),
    Append(String, Data),
    Open(usize, String, Opening),
    ReadAt(usize, Range<u64>),
    WriteAt(usize, u64, Data),
    Allocate(usize, Range<u64>),
    Punch(usize, Range<u64>),
    Close(usize),
}

/// The file that a step acts on.
#[derive(Clone, Debug)]
pub(super) enum At {
    Follow(String),
    NoFollow(String),
    Open(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flavour {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Opening {
    pub(super) read: bool,
    pub(super) write: bool,
    pub(super) append: bool,
    pub(super) truncate: bool,
    pub(super) no_follow: bool,
    pub(super) creation: Creation,
    pub(super) mode: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Creation {
    #[default]
    Never,
    IfAbsent,
    Exclusive,
    Unnamed,
}

/// Bytes that print briefly.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Data(pub(super) Bytes);

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes, {:?}", self.0.len(), self.0.slice(..self.0.len().min(12)))
    }
}

pub(super) type Outcome = Result<Answer, Errno>;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Answer {
    Done,
    /// The name is absent, and may be made.
    Absent,
    Stat(Stat),
    Data(Data),
    Names(Vec<String>),
}

impl Answer {
    pub(super) fn data(bytes: impl Into<Bytes>) -> Self {
        Self::Data(Data(bytes.into()))
    }

    /// Leaves out the attributes that a security module gives to local files.
    pub(super) fn xattr_names(names: impl Iterator<Item = String>) -> Self {
        let mut names: Vec<_> = names.filter(|name| !name.is_empty() && !name.starts_with("security.")).collect();
        names.sort();
        Self::Names(names)
    }
}

/// The attributes on which any two file systems must agree.
#[derive(Clone)]
pub(super) struct Stat {
    pub(super) kind: FileType,
    pub(super) mode: u32,
    pub(super) owner: (u32, u32),
    pub(super) nlink: u64,
    pub(super) size: u64,
    pub(super) mtime: Timestamp,
}

impl From<&Attr> for Stat {
    fn from(attr: &Attr) -> Self {
        let Attr { kind, mode, uid, gid, nlink, size, mtime, .. } = *attr;
        Self { kind, mode: mode.bits(), owner: (uid, gid), nlink: nlink.into(), size, mtime }
    }
}

impl PartialEq for Stat {
    fn eq(&self, other: &Self) -> bool {
        let is_dir = self.kind == FileType::Dir;
        let chosen_time = |stat: &Self| Some(stat.mtime).filter(|time| time.seconds() < CLOCK_SECONDS);
        // A file system that does not count subdirectories gives a directory one link.
        let is_uncounted = is_dir && (self.nlink == 1 || other.nlink == 1);
        (self.kind, self.mode, self.owner) == (other.kind, other.mode, other.owner)
            && (is_uncounted || self.nlink == other.nlink)
            && (is_dir || self.size == other.size)
            && chosen_time(self) == chosen_time(other)
    }
}

impl fmt::Debug for Stat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, mode, owner: (uid, gid), nlink, size, mtime } = self;
        write!(f, "{kind:?} {mode:04o} {uid}:{gid}, {nlink} links, {size} bytes, mtime {}", mtime.as_nanos())
    }
}
