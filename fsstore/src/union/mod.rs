//! A writable volume over a base that is never written. docs/host-directories.md has its rules.
//!
//! A name means what the upper volume says, and otherwise what the base says. A directory that was
//! copied from the base is *merged* with whatever directory the base has at its path. One that was
//! made in the union is *opaque*, and shows nothing of the base.
//!
//! A union keeps nothing under its own id in the shared caches: each layer caches its own answers.
//!
//! | module | holds |
//! |---|---|
//! | `numbers` | the inode numbers of the base's files |
//! | `resolve`, `listing` | what a number, a name and a directory come to |
//! | `copy_up`, `apply` | changes |
//! | `relay` | the base's notices, in the union's terms |

mod apply;
mod copy_up;
mod listing;
mod numbers;
mod relay;
mod resolve;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{FsStats, Ino, Name, NameBuf, Result, walk::Entry};
use quick_cache::sync::Cache;
use tokio::sync::{RwLock, broadcast};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::{numbers::Numbers, resolve::Home};
use crate::{
    Caching, Change, ClientKey, Context, DirEntry, FileSystem, FsId, Notice, Observation, Outcome, Pin, Receipt, Seek,
    Vnode, Volume, locks::Locks,
};

const ROOT: Ino = Ino(1);
/// How many directories' names are remembered, for each layer.
const KNOWN_DIRS: usize = 16 << 10;

/// A volume over a base.
pub struct Union {
    id: FsId,
    upper: Arc<Volume>,
    base: Arc<dyn FileSystem>,
    numbers: Numbers,
    /// Where the merged directories are. They never move.
    merged_names: Cache<Ino, (Ino, NameBuf)>,
    /// Where the base's directories are, if it is a base that never changes.
    base_names: Option<Cache<Ino, (Ino, NameBuf)>>,
    /// One copy of a file at a time. Its holder takes no other.
    copying: Locks,
    /// Removing a whiteout adds an entry to a directory without the volume knowing it. So that takes
    /// this lock exclusively, and removing a directory takes it shared. The volume orders all else.
    uncovering: RwLock<()>,
    notices: broadcast::Sender<Notice>,
    stopping: CancellationToken,
}

impl Union {
    /// Lays `upper` over `base`, which must not be a union. Nothing else may use `upper`, or change
    /// `base` through [`FileSystem::apply`]. Closing the union closes neither.
    pub async fn new(upper: Arc<Volume>, base: Arc<dyn FileSystem>) -> Result<Arc<Self>> {
        let (notices, from_base) = (broadcast::Sender::new(relay::BACKLOG), base.notices());
        let union = Arc::new(Self {
            id: FsId::fresh(),
            numbers: Numbers::new(&*base, notices.clone()),
            merged_names: Cache::new(KNOWN_DIRS),
            base_names: from_base.is_none().then(|| Cache::new(KNOWN_DIRS)),
            copying: Locks::new(),
            uncovering: RwLock::new(()),
            notices,
            stopping: CancellationToken::new(),
            upper,
            base,
        });
        union.upper.for_each_origin(|ino| union.numbers.take(ino)).await?;
        union.copy_root().await?;
        if let Some(from_base) = from_base {
            let relay = relay::run(Arc::downgrade(&union), from_base);
            tokio::spawn(union.stopping.clone().run_until_cancelled_owned(relay));
        }
        Ok(union)
    }

    /// The layer that has a file's contents, and the file's number there.
    async fn layer_of(&self, ino: Ino) -> Result<(&dyn FileSystem, Ino)> {
        Ok(match self.home(ino).await? {
            Home::Upper(_) => (&*self.upper, ino),
            Home::Base(below) | Home::Removed(below) => (&*self.base, below),
        })
    }
}

#[async_trait]
impl FileSystem for Union {
    fn id(&self) -> FsId {
        self.id
    }

    fn fingerprint(&self) -> u64 {
        xxh3_64_with_seed(&self.upper.fingerprint().to_le_bytes(), self.base.fingerprint())
    }

    fn root(&self) -> Ino {
        ROOT
    }

    async fn vnode(&self, ino: Ino) -> Result<Vnode> {
        self.revive(ino, &[]).await
    }

    async fn lookup(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Entry<Vnode>> {
        self.look_up(dir, name, caching).await
    }

    async fn list(&self, dir: Ino, after: &[u8], limit: usize) -> Result<Vec<DirEntry>> {
        self.list_merged(dir, after, limit).await
    }

    async fn names(&self, ino: Ino) -> Result<Vec<(Ino, NameBuf)>> {
        match self.home(ino).await? {
            Home::Upper(_) => self.upper.names(ino).await,
            Home::Base(below) => self.names_from_base(below).await,
            Home::Removed(_) => Ok(Vec::new()),
        }
    }

    async fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<(Vnode, Bytes)> {
        let home = self.home(ino).await?;
        let (Home::Base(below) | Home::Removed(below)) = home else {
            return self.upper.read(ino, offset, length).await;
        };
        let (file, data) = self.base.read(below, offset, length).await?;
        Ok((self.show(ino, &home, file).await?, data))
    }

    async fn seek(&self, ino: Ino, offset: u64, goal: Seek) -> Result<Option<u64>> {
        let (layer, ino) = self.layer_of(ino).await?;
        layer.seek(ino, offset, goal).await
    }

    async fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        let (layer, ino) = self.layer_of(ino).await?;
        layer.xattr(ino, name).await
    }

    async fn xattr_names(&self, ino: Ino) -> Result<Vec<Bytes>> {
        let (layer, ino) = self.layer_of(ino).await?;
        layer.xattr_names(ino).await
    }

    async fn stats(&self) -> Result<FsStats> {
        self.upper.stats().await
    }

    async fn apply(&self, change: &Change, context: &Context) -> Result<Outcome> {
        self.apply_change(change, context).await
    }

    async fn settle(&self) -> Result<()> {
        self.upper.settle().await
    }

    async fn pin(&self, ino: Ino) -> Result<Pin> {
        // The pin itself would bring a removed file of the base back.
        self.home(ino).await?;
        let above = self.upper.pin_number(ino).await;
        let below = match self.home(ino).await? {
            Home::Upper(_) => None,
            Home::Base(below) | Home::Removed(below) => Some(self.base.pin(below).await?),
        };
        Ok(Box::new((above, below)))
    }

    async fn receipt(&self, client: ClientKey, sequence: u64) -> Result<Option<Receipt>> {
        let mut receipt = self.upper.receipt(client, sequence).await?;
        if let Some(subject) = receipt.as_mut().and_then(|receipt| receipt.subject.as_mut()) {
            self.complete(subject).await;
        }
        Ok(receipt)
    }

    async fn last_receipt(&self, client: ClientKey) -> Result<u64> {
        self.upper.last_receipt(client).await
    }

    async fn forget_receipts(&self, client: ClientKey, sequence: u64) -> Result<()> {
        self.upper.forget_receipts(client, sequence).await
    }

    fn locator(&self, ino: Ino) -> Vec<u8> {
        self.numbers.locator(ino, |below| self.base.locator(below))
    }

    async fn revive(&self, ino: Ino, locator: &[u8]) -> Result<Vnode> {
        let locator = self.numbers.read_locator(ino, locator);
        match self.home(ino).await? {
            Home::Upper(mut file) => {
                self.complete(&mut file).await;
                Ok(file)
            }
            home @ (Home::Base(below) | Home::Removed(below)) => {
                self.show(ino, &home, self.base.revive(below, locator).await?).await
            }
        }
    }

    fn rollbacks(&self) -> Option<broadcast::Receiver<Notice>> {
        self.upper.rollbacks()
    }

    fn notices(&self) -> Option<broadcast::Receiver<Notice>> {
        Some(self.notices.subscribe())
    }

    async fn observe(&self, dir: Ino) -> Result<Observation> {
        match self.layers(dir).await?.below {
            Some(below) => self.base.observe(below).await,
            None => self.upper.observe(dir).await,
        }
    }

    async fn close(&self) {
        self.stopping.cancel();
    }
}
