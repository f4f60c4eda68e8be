//! The vnode interface.

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{Attr, FsStats, Ino, Name, NameBuf, Result, walk::Entry};
use tokio::sync::broadcast;

use crate::{Caching, Change, ClientKey, Context, Outcome, Receipt};

/// Tells file systems apart within this process. An id is never used twice, so nothing cached
/// under an old one can be mistaken for current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FsId(u32);

impl FsId {
    /// An id that no file system has had.
    pub fn fresh() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// A file as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vnode {
    /// Its attributes. The inode number is above zero and fits in 56 bits.
    pub attr: Attr,
    /// The directory above, if this is a directory. The root is its own parent.
    pub parent: Ino,
    /// The target, if this is a symbolic link.
    pub link_target: Option<Arc<[u8]>>,
    /// Whether every change to the file, and to a directory's entries, either passes through
    /// [`FileSystem::apply`] or is announced by a [`Notice`]. Only such a file may be leased.
    pub leasable: bool,
}

/// One name in a listing.
#[derive(Clone, Debug)]
pub struct DirEntry {
    /// The name.
    pub name: NameBuf,
    /// What it names; `None` for a whiteout.
    pub vnode: Option<Vnode>,
}

/// What [`FileSystem::seek`] looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next byte that is stored.
    Data,
    /// The next hole, or the end of the file.
    Hole,
}

/// Keeps a file alive after its last name is gone, until it is dropped.
pub type Pin = Box<dyn Any + Send + Sync>;

/// Keeps the notices from under a directory coming, until it is dropped.
pub struct Observation {
    /// What the file system needs to be kept.
    pub hold: Option<Pin>,
    /// False if some changes under the directory will go unnoticed all the same.
    pub complete: bool,
}

/// A change that did not come through [`FileSystem::apply`]. The file system has already dropped
/// what it outdates from the caches.
#[derive(Clone, Debug)]
pub enum Notice {
    /// Something happened at a name.
    Name {
        /// The directory.
        dir: Ino,
        /// The name.
        name: NameBuf,
        /// The files that the name meant before and means now, as far as they are known.
        inos: Vec<Ino>,
        /// What happened.
        kind: NoticeKind,
    },
    /// These files may have changed, or their changes will no longer be noticed.
    Files(Vec<Ino>),
    /// Anything may have changed.
    Everything,
}

/// What happened at a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoticeKind {
    /// The name appeared.
    Created,
    /// The name went away.
    Removed,
    /// The file's contents changed.
    Modified,
    /// The file's attributes changed.
    Attributes,
}

/// A tree of files, addressed by inode number.
///
/// The caller has checked permissions and types, by the rules in `farwalk-namei`. A number that
/// names no file gives `ESTALE`. Whatever an implementation keeps in the shared [`Caches`] under
/// its [`id`](Self::id) answers walks without a call to it.
///
/// [`Caches`]: crate::Caches
#[async_trait]
pub trait FileSystem: Send + Sync + 'static {
    /// Its id in this process.
    fn id(&self) -> FsId;

    /// A number that is the same after a restart, and that no other file system has.
    fn fingerprint(&self) -> u64;

    /// The root directory.
    fn root(&self) -> Ino;

    /// The file with this number.
    async fn vnode(&self, ino: Ino) -> Result<Vnode>;

    /// What `name` means in `dir`.
    async fn lookup(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Entry<Vnode>>;

    /// The first `limit` entries of `dir` whose names sort after `after`, bytewise. Fewer than
    /// `limit` means that there are no more.
    async fn list(&self, dir: Ino, after: &[u8], limit: usize) -> Result<Vec<DirEntry>>;

    /// The directories and names under which a file is linked, as far as they are known.
    async fn names(&self, ino: Ino) -> Result<Vec<(Ino, NameBuf)>>;

    /// Up to `length` bytes at `offset`, and the file as it was when they were read.
    async fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<(Vnode, Bytes)>;

    /// The first offset from `offset` on that is data, or a hole; `None` past the end.
    async fn seek(&self, ino: Ino, offset: u64, goal: Seek) -> Result<Option<u64>>;

    /// The value of an extended attribute, or `ENODATA`.
    async fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes>;

    /// The names of a file's extended attributes.
    async fn xattr_names(&self, ino: Ino) -> Result<Vec<Bytes>>;

    /// Its size and use.
    async fn stats(&self) -> Result<FsStats>;

    /// Makes a change, whole and durably. Fails with `ESTALE`, having done nothing, if a
    /// [`Slot`](crate::Slot) is out of date. The future is always run to its end.
    async fn apply(&self, change: &Change, context: &Context) -> Result<Outcome>;

    /// Waits until every change that can be seen now is durable.
    async fn settle(&self) -> Result<()> {
        Ok(())
    }

    /// Keeps a file alive.
    async fn pin(&self, ino: Ino) -> Result<Pin>;

    /// The result of the change that `client` made with this number.
    async fn receipt(&self, client: ClientKey, sequence: u64) -> Result<Option<Receipt>>;

    /// The highest number that `client` has a receipt for, or zero.
    async fn last_receipt(&self, client: ClientKey) -> Result<u64>;

    /// Drops the receipts of `client` that are numbered below `sequence`.
    async fn forget_receipts(&self, client: ClientKey, sequence: u64) -> Result<()>;

    /// What a handle must hold, besides the number, for [`revive`](Self::revive) to find the file.
    fn locator(&self, _ino: Ino) -> Vec<u8> {
        Vec::new()
    }

    /// The file that a handle names, perhaps after a restart.
    async fn revive(&self, ino: Ino, _locator: &[u8]) -> Result<Vnode> {
        self.vnode(ino).await
    }

    /// The changes made behind the server's back. Lagging means [`Notice::Everything`].
    fn notices(&self) -> Option<broadcast::Receiver<Notice>> {
        None
    }

    /// Makes [`notices`](Self::notices) cover all under `dir`, and not only what was looked at.
    async fn observe(&self, _dir: Ino) -> Result<Observation> {
        Ok(Observation { hold: None, complete: true })
    }

    /// Gives [`Notice::Everything`] whenever changes that could be seen were undone by a failed commit.
    fn rollbacks(&self) -> Option<broadcast::Receiver<Notice>> {
        None
    }

    /// Finishes what is queued and stops background work.
    async fn close(&self) {}
}
