//! Everything that can be done to a file system, as data.

use std::ops::Range;

use bytes::Bytes;
use farwalk_namei::{Credentials, FileType, Ino, Mode, NameBuf, SetAttr, walk::Entry};
use smallvec::{SmallVec, smallvec};

use crate::{Pin, Vnode};

/// A name, and what the lookup that led to a change found there.
#[derive(Clone, Debug)]
pub struct Slot {
    /// The directory.
    pub dir: Ino,
    /// The name.
    pub name: NameBuf,
    /// What the name must still mean.
    pub was: Entry<Ino>,
}

/// A file to be made.
#[derive(Clone, Debug)]
pub struct NewFile {
    /// Its type. A whiteout is made like a file, but gets no inode.
    pub kind: FileType,
    /// Its permission bits.
    pub mode: Mode,
    /// The device number of a device file.
    pub rdev: u64,
    /// A regular file's contents, or a link's target.
    pub contents: Bytes,
    /// Applied last.
    pub set: SetAttr,
    /// Whether to return it pinned.
    pub pinned: bool,
}

impl NewFile {
    /// An empty file.
    pub fn new(kind: FileType, mode: Mode) -> Self {
        Self { kind, mode, rdev: 0, contents: Bytes::new(), set: SetAttr::new(), pinned: false }
    }
}

/// Where a write goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WritePosition {
    /// At this offset.
    At(u64),
    /// At the end of the file.
    End,
}

/// A change to a regular file's contents.
#[derive(Clone, Debug)]
pub enum Data {
    /// Writes at most 4 MiB.
    Write(WritePosition, Bytes),
    /// Extends the file to cover a range.
    Allocate(Range<u64>),
    /// Makes a range read as zeros, and keeps the size.
    Punch(Range<u64>),
}

/// A change to one file. The parts apply in the order of the fields.
#[derive(Clone, Debug, Default)]
pub struct Update {
    /// Whether to empty the file.
    pub truncate: bool,
    /// The change to the contents.
    pub data: Option<Data>,
    /// The attributes, by [`farwalk_namei::rules::set_attr`].
    pub set: SetAttr,
}

impl Update {
    /// Whether the file's contents may change.
    pub fn changes_contents(&self) -> bool {
        self.truncate || self.data.is_some() || self.set.size.is_some()
    }
}

/// One atomic change. Where a slot holds a file, that file loses the name.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Change {
    /// Makes a file, in place of anything but a directory.
    Make { at: Slot, new: NewFile },
    /// Makes a regular file with no name, as if in `dir`. It is always returned pinned.
    MakeUnnamed { dir: Ino, new: NewFile },
    /// Gives a file that is not a directory a name, in place of anything but a directory. Fails
    /// with `ENOENT` if the file has had names and lost them all.
    Link { ino: Ino, at: Slot },
    /// Removes a name or a whiteout. A directory may hold nothing but whiteouts (`ENOTEMPTY`).
    Remove { at: Slot },
    /// Moves a file, in place of another of its sort, or swaps the two. They are different files.
    /// Fails with `EINVAL` if a directory would come to lie inside itself.
    Rename { from: Slot, to: Slot, exchange: bool },
    /// Changes a file's contents and attributes.
    Update { ino: Ino, update: Update },
    /// Sets an extended attribute or, with no value, removes it. If `must_exist` is not met, it
    /// fails with `ENODATA` or `EEXIST`.
    SetXattr { ino: Ino, name: Bytes, value: Option<Bytes>, must_exist: Option<bool> },
}

impl Change {
    /// The names that it changes.
    pub fn slots(&self) -> SmallVec<[&Slot; 2]> {
        match self {
            Self::Make { at, .. } | Self::Link { at, .. } | Self::Remove { at } => smallvec![at],
            Self::Rename { from, to, .. } => smallvec![from, to],
            Self::MakeUnnamed { .. } | Self::Update { .. } | Self::SetXattr { .. } => smallvec![],
        }
    }

    /// The existing files that it changes, sorted, each once.
    pub fn touched(&self) -> SmallVec<[Ino; 4]> {
        let named = self.slots().into_iter().flat_map(|slot| [Some(slot.dir), slot.was.found()]);
        let subject = match self {
            Self::Link { ino, .. } | Self::Update { ino, .. } | Self::SetXattr { ino, .. } => Some(*ino),
            _ => None,
        };
        let mut inos: SmallVec<_> = named.chain([subject]).flatten().collect();
        inos.sort_unstable();
        inos.dedup();
        inos
    }

    /// The file that loses a name and gets no other.
    pub fn victim(&self) -> Option<Ino> {
        match self {
            Self::Rename { exchange: true, .. } => None,
            _ => self.slots().last()?.was.found(),
        }
    }
}

/// Names a client's session in storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientKey(pub [u8; 16]);

/// Names a change, so that a retry can find its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChangeId {
    /// The session.
    pub client: ClientKey,
    /// The change's number in it.
    pub sequence: u64,
}

/// On whose behalf a change is made.
#[derive(Clone, Debug)]
pub struct Context {
    /// The user.
    pub user: Credentials,
    /// If set, the receipt is stored under this id, atomically with the change.
    pub id: Option<ChangeId>,
}

/// What a retry needs to know of a change that was made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    /// The file that was made, linked or updated, as the change left it.
    pub subject: Option<Vnode>,
    /// Whether the subject is new.
    pub made: bool,
    /// Where a write went.
    pub offset: u64,
}

/// The result of a change.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The part that is stored.
    pub receipt: Receipt,
    /// Other touched files that still exist, as the change left them. Any may be left out.
    pub others: Vec<Vnode>,
    /// The pin that [`NewFile::pinned`] asked for.
    pub pin: Option<Pin>,
    /// What the name that was removed or moved from means now, if not nothing. A union may leave a
    /// whiteout there, and show its base's file when a whiteout goes.
    pub uncovered: Option<Entry<Ino>>,
}
