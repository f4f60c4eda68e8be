//! The embedded database: a redb tree, and a log in front of it.
//!
//! A redb commit that allows a quick start after a crash costs several syncs and a copy of the
//! allocator's state. So a batch is only appended to the log and kept in memory. When the log fills
//! or the store is idle, a checkpoint moves all of them into the tree in one transaction.

mod log;
mod reads;
mod room;
mod tree;

use std::{
    collections::BTreeMap,
    fs::File,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{Errno, Error, Result};
use parking_lot::{Mutex, RwLock};
use redb::{StorageBackend, backends::FileBackend};

use self::{
    log::Log,
    reads::{FrozenTable, TreeReader},
    room::Room,
    tree::{Occasion, Opener, Tree},
};
use super::{
    Batch, Database, Engine, Reader, Space,
    overlay::{Overlay, Writes},
};
use crate::blocking;

const TREE_FILE: &str = "metadata.redb";
const LOG_FILE: &str = "metadata.log";
/// A checkpoint is made at this much log. The rest lets deleting go on while checkpoints fail.
const CHECKPOINT_AT: usize = log::SIZE / 4 * 3;
/// A larger batch goes straight into the tree, and is not written twice.
const LARGEST_LOGGED: usize = log::SIZE / 4;
/// Only a batch that adds as little as deletes do may use up what is kept for a full disk.
const LARGEST_RESCUED: usize = 64 << 10;
/// More than this goes into a blob, which cannot use the room that is free inside the tree.
const LARGEST_IN_TREE: u64 = 65 << 10;

/// A [`Database`] in local files.
pub struct Embedded(Arc<Shared>);

struct Shared {
    tree: Arc<Tree>,
    /// Whoever holds it is the one writer. Taken before `logged` and the tree's lock.
    log: Mutex<Option<Log>>,
    /// For each table, the writes that are in the log and not yet in the tree.
    logged: RwLock<BTreeMap<String, Writes>>,
    /// `None` if the database is not in a folder.
    disk: Option<(PathBuf, Room)>,
}

impl Embedded {
    /// Opens or makes the database in `folder`, with `cache_bytes` for its pages.
    pub async fn open(folder: PathBuf, cache_bytes: usize) -> Result<Self> {
        let (tree, log) = (folder.join(TREE_FILE), folder.join(LOG_FILE));
        let path = folder.clone();
        let _alone = blocking(move || begin_start(&path)).await?;
        let disk = Some((tree.clone(), Room::new(folder.clone())));
        let open_log = move || {
            let file = File::options().read(true).write(true).create(true).truncate(false).open(log)?;
            crate::folder::sync(&folder)?;
            Ok(Box::new(FileBackend::new(file)) as _)
        };
        Self::start(Box::new(move || redb::Builder::new().set_cache_size(cache_bytes).create(&tree)), open_log, disk)
            .await
    }

    /// Opens the tree that `opener` gives, and calls it again after each I/O error. `log` is a
    /// second file, empty at first, that is as much a part of the database.
    pub async fn open_with(
        opener: impl Fn() -> Result<redb::Database, redb::DatabaseError> + Send + Sync + 'static,
        log: impl StorageBackend,
    ) -> Result<Self> {
        Self::start(Box::new(opener), || Ok(Box::new(log)), None).await
    }

    async fn start(
        opener: Box<Opener>,
        open_log: impl FnOnce() -> Result<Box<dyn StorageBackend>> + Send + 'static,
        disk: Option<(PathBuf, Room)>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            tree: Arc::new(Tree::new(opener)),
            log: Mutex::new(None),
            logged: RwLock::default(),
            disk,
        });
        let recover = |shared: &Shared| {
            // Opening the tree locks it, and so keeps a second process away from the log.
            let salt = shared.with_ballast(|| shared.tree.salt())?;
            shared.tree.recall_slack()?;
            let (mut log, batches) = Log::open(open_log()?, salt)?;
            batches.into_iter().for_each(|(table, batch)| shared.remember(&table, batch));
            if salt.is_none() {
                shared.checkpoint(&mut log, None)?;
            }
            *shared.log.lock() = Some(log);
            Ok(())
        };
        shared.run(recover).await.map(|()| Self(shared))
    }
}

/// Keeps other processes from starting in `folder` until the result is dropped, and clears away a
/// tree that the very first start did not finish making, which redb would refuse.
fn begin_start(folder: &Path) -> Result<File> {
    let alone = File::open(folder)?;
    // Where a folder cannot be locked, the tree's own lock must do.
    let _ = alone.lock();
    // redb writes its magic number last, and the log is made after that.
    let mut magic = [0u8; 8];
    if !folder.join(LOG_FILE).try_exists()?
        && let Ok(tree) = File::options().read(true).write(true).open(folder.join(TREE_FILE))
        && tree.read_exact_at(&mut magic, 0).is_ok()
        && magic == [0; 8]
    {
        tree.set_len(0)?;
    }
    Ok(alone)
}

impl Shared {
    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.clone();
        blocking(move || work(&shared)).await
    }

    fn as_writer<T>(&self, work: impl FnOnce(&mut Log) -> Result<T>) -> Result<T> {
        work(self.log.lock().as_mut().ok_or_else(|| Error::new(Errno::ENOTCONN, "the store is closed"))?)
    }

    /// Tries again without the ballast if the disk is full.
    fn with_ballast<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        attempt().or_else(|error| {
            let made_room =
                error.errno() == Errno::ENOSPC && self.disk.as_ref().is_some_and(|(_, room)| room.drop_ballast());
            if made_room { attempt() } else { Err(error) }
        })
    }

    fn remember(&self, table: &str, batch: Batch) {
        self.logged.write().entry(table.into()).or_default().extend(batch);
    }

    fn commit(&self, log: &mut Log, table: &str, batch: Batch) -> Result<()> {
        let bytes: usize = batch.iter().map(|(key, value)| 8 + key.len() + value.as_ref().map_or(0, Bytes::len)).sum();
        let adds_much = batch.iter().flat_map(|(_, value)| value).map(Bytes::len).sum::<usize>() > LARGEST_RESCUED;
        if bytes > LARGEST_LOGGED {
            let mut write = || self.checkpoint(log, Some((table, &batch)));
            return if adds_much { write() } else { self.with_ballast(write) };
        }
        if log.used() + bytes > CHECKPOINT_AT {
            if adds_much {
                self.checkpoint(log, None)?;
            } else if let Err(error) = self.with_ballast(|| self.checkpoint(log, None)) {
                return log.append(table, &batch).map(|()| self.remember(table, batch)).map_err(|_| error);
            }
        }
        log.append(table, &batch).map(|()| self.remember(table, batch))
    }

    /// Moves what is in the log, and then `also`, into the tree.
    fn checkpoint(&self, log: &mut Log, also: Option<(&str, &Batch)>) -> Result<()> {
        let salt = getrandom::u64().map_err(|error| Error::new(Errno::EIO, error))?;
        let written = {
            let logged = self.logged.read();
            let parts = logged.iter().map(|(table, writes)| (table.as_str(), writes.iter().collect()));
            let also = also.map(|(table, batch)| (table, batch.iter().map(|(key, value)| (key, value)).collect()));
            self.tree.write(&parts.chain(also).collect::<Vec<_>>(), salt)
        };
        if written.is_ok() {
            log.empty(salt);
            // Freed after the lock is released.
            let _moved = std::mem::take(&mut *self.logged.write());
        } else if self.with_ballast(|| self.tree.salt()).map_or(true, |stored| stored == Some(salt)) {
            // The transaction may have landed, and its salt with it, so the log can take no more.
            // The batch counts as made, and the next checkpoint makes sure of it.
            log.seal();
            also.into_iter().for_each(|(table, batch)| self.remember(table, batch.clone()));
        }
        written
    }

    fn flush(&self, log: &mut Log) -> Result<()> {
        if self.logged.read().is_empty() { Ok(()) } else { self.checkpoint(log, None) }
    }

    fn tidy(&self, log: &mut Log, occasion: Occasion) -> Result<()> {
        self.with_ballast(|| self.flush(log))?;
        let Some((file, _)) = &self.disk else { return Ok(()) };
        self.with_ballast(|| self.tree.compact_if_worthwhile(file.metadata()?.blocks() * 512, occasion))
    }
}

#[async_trait]
impl Database for Embedded {
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        Ok(Arc::new(TableEngine { shared: self.0.clone(), base: TreeReader::new(self.0.tree.clone(), name) }))
    }

    async fn names(&self) -> Result<Vec<String>> {
        let mut names: std::collections::BTreeSet<_> = self.0.logged.read().keys().cloned().collect();
        names.extend(self.0.run(|shared| shared.tree.names()).await?);
        Ok(names.into_iter().collect())
    }

    async fn space(&self) -> Result<Option<Space>> {
        self.0.run(|shared| shared.disk.as_ref().map(|(_, room)| room.measure()).transpose()).await
    }

    async fn admit(&self, bytes: u64) -> Result<()> {
        if self.0.disk.as_ref().is_none_or(|(_, room)| room.spend(bytes)) {
            return Ok(());
        }
        let has_room = async || {
            let reusable = if bytes <= LARGEST_IN_TREE { self.0.tree.slack() / 2 } else { 0 };
            let owed = if self.0.logged.read().is_empty() { 0 } else { log::SIZE as u64 };
            Ok::<_, Error>(self.space().await?.is_none_or(|space| space.available + reusable >= bytes + owed))
        };
        if has_room().await? {
            return Ok(());
        }
        // Deletes free nothing, and writes take nothing, until they are in the tree. A writer that
        // keeps trying keeps the store from being idle, so the tree is compacted here too.
        let _ = self.0.run(|shared| shared.as_writer(|log| shared.tidy(log, Occasion::DiskFull))).await;
        Errno::ENOSPC.when(!has_room().await?)
    }

    async fn tidy(&self) -> Result<()> {
        self.0.run(|shared| shared.as_writer(|log| shared.tidy(log, Occasion::Idle))).await
    }

    async fn verify(&self) -> Result<()> {
        self.0.run(|shared| shared.tree.verify()).await
    }

    async fn close(&self) {
        let close = |shared: &Shared| {
            shared.log.lock().take().map_or(Ok(()), |mut log| shared.flush(&mut log)).and(shared.tree.close())
        };
        if let Err(error) = self.0.run(close).await {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}

struct TableEngine {
    shared: Arc<Shared>,
    base: TreeReader,
}

impl Overlay for TableEngine {
    fn with_layers<T>(&self, look: impl FnOnce(&[&Writes]) -> T) -> T {
        look(self.shared.logged.read().get(&*self.base.table).as_slice())
    }

    fn base(&self) -> &dyn Reader {
        &self.base
    }
}

#[async_trait]
impl Engine for TableEngine {
    async fn commit(&self, batch: Batch) -> Result<()> {
        let table = self.base.table.clone();
        self.shared.run(move |shared| shared.as_writer(|log| shared.commit(log, &table, batch))).await
    }

    async fn snapshot(&self) -> Result<Box<dyn Reader>> {
        let table = self.base.table.clone();
        let freeze = move |shared: &Shared| {
            let logged = shared.logged.read().get(&*table).cloned().unwrap_or_default();
            Ok(Snapshot(logged, FrozenTable(Arc::new(shared.tree.read(&table, Ok)?))))
        };
        Ok(Box::new(self.shared.run(move |shared| shared.as_writer(|_| freeze(shared))).await?))
    }
}

struct Snapshot(Writes, FrozenTable);

impl Overlay for Snapshot {
    fn with_layers<T>(&self, look: impl FnOnce(&[&Writes]) -> T) -> T {
        look(&[&self.0])
    }

    fn base(&self) -> &dyn Reader {
        &self.1
    }
}
