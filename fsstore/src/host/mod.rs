//! An existing directory of the host, as a file system. docs/host-directories.md has its promises.
//!
//! Every operation starts at the root's descriptor and opens one name at a time, with the host
//! forbidden to follow links. No directory stays open between operations, so nothing is reached
//! through one that has left the tree.
//!
//! | module | holds |
//! |---|---|
//! | `file`, `mounts`, `kernel_handle`, `xattrs` | one host file, and what tells it from all others |
//! | `table`, `eviction` | where the known files are, and which of them may be cached |
//! | `reach`, `locator`, `listing` | finding files by name, number and handle |
//! | `apply`, `make`, `contents`, `caller` | changes, and whose rights they are made with |
//! | `events`, `echoes`, `watcher` | noticing the changes that others make |
//! | `descriptors`, `receipts` | the bounds on open files, and the memory for retries |
//!
//! Lock order: a turn to change, the stripes, a turn to read, `searching`, `moving`, `pumping`,
//! `table`, the caches.

mod apply;
mod caller;
mod contents;
mod descriptors;
mod echoes;
mod events;
mod eviction;
mod file;
mod kernel_handle;
mod listing;
mod locator;
mod make;
mod mounts;
mod reach;
mod receipts;
mod table;
#[cfg(test)]
mod tests;
mod watcher;
mod xattrs;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{Errno, Error, Escaped, FsStats, Ino, Name, NameBuf, Result, walk::Entry};
use parking_lot::{Mutex, RwLock};
use rustix::fs::OFlags;
use tokio::sync::broadcast;

use self::{
    apply::Unsynced,
    descriptors::{Pinned, Turn},
    echoes::Echoes,
    file::Root,
    listing::Snapshots,
    receipts::Receipts,
    table::Table,
    watcher::{Observed, Watcher},
};
use crate::{
    Caches, Caching, Change, ClientKey, Context, DirEntry, FileSystem, FsId, Notice, Observation, Outcome, Pin,
    Receipt, Seek, Vnode, blocking, locks::Locks,
};

const ROOT: Ino = Ino(1);
/// The table must outlast the requests that are using its entries, however small the caches are.
const MIN_KNOWN_FILES: usize = 1 << 16;

/// How a host directory is opened.
#[derive(Clone, Debug, Default)]
pub struct HostOptions {
    /// How many files' places are remembered. By default it follows the size of the caches.
    pub known_files: Option<usize>,
    /// The most inotify watches to use. By default, half of what the host gives each user.
    pub watches: Option<usize>,
}

/// A directory of the host and all that lies under it.
pub struct HostDir {
    tree: Arc<Tree>,
    locks: Locks,
    receipts: Receipts,
    unsynced: Unsynced,
}

/// What the blocking threads share.
struct Tree {
    id: FsId,
    caches: Arc<Caches>,
    root: Root,
    table: RwLock<Table>,
    snapshots: Snapshots,
    /// `None` if the host would give no inotify instance. Nothing is cached then.
    watcher: Option<Watcher>,
    echoes: Echoes,
    /// Held from reading events until the table reflects them.
    pumping: Mutex<()>,
    /// Held from a rename of ours until the table reflects it.
    moving: Mutex<()>,
    searching: Mutex<()>,
}

impl HostDir {
    /// Opens the directory at `path`. Links in `path` itself are followed.
    pub async fn open(path: &Path, caches: Arc<Caches>, options: HostOptions) -> Result<Arc<Self>> {
        let owned = PathBuf::from(path);
        let tree = blocking(move || Tree::open(&owned, caches, &options)).await.map_err(|error| {
            let path = Escaped(path.as_os_str().as_encoded_bytes());
            let cause = error.detail().map_or_else(|| error.errno().to_string(), String::from);
            Error::new(error.errno(), format_args!("cannot export {path}: {cause}"))
        })?;
        Ok(Arc::new(Self { tree, locks: Locks::new(), receipts: Receipts::default(), unsynced: Unsynced::default() }))
    }

    /// Runs `work` on a blocking thread, between changes to `ino`.
    async fn inspect<T: Send + 'static>(
        &self,
        ino: Ino,
        work: impl FnOnce(&Tree) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _still = self.locks.shared(ino).await;
        let (tree, turn) = (self.tree.clone(), Turn::to_read().await);
        blocking(move || {
            let _turn = turn;
            work(&tree)
        })
        .await
    }

    async fn load_entry(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Option<Vnode>> {
        let name = NameBuf::from(name);
        self.inspect(dir, move |tree| tree.look_up(&tree.reach(dir)?, name.as_name(), caching)).await
    }
}

impl Tree {
    fn open(path: &Path, caches: Arc<Caches>, options: &HostOptions) -> Result<Arc<Self>> {
        let (id, root) = (FsId::fresh(), Root::open(path)?);
        let watcher = Watcher::new(options.watches)
            .inspect_err(|error| tracing::warn!(%error, "inotify is unavailable, so a host directory is not cached"))
            .ok();
        let capacity = options.known_files.unwrap_or((caches.capacity() / 4).max(MIN_KNOWN_FILES));
        let table = Table::new(id, caches.clone(), &root.file()?, capacity, watcher.as_ref().map(Watcher::inotify));
        let tree = Arc::new(Self {
            id,
            caches,
            root,
            table: RwLock::new(table),
            snapshots: Snapshots::default(),
            watcher,
            echoes: Echoes::default(),
            pumping: Mutex::default(),
            moving: Mutex::default(),
            searching: Mutex::default(),
        });
        tree.vnode(ROOT)?;
        tree.start_watching()?;
        Ok(tree)
    }
}

impl Drop for HostDir {
    fn drop(&mut self) {
        self.tree.stop_watching();
    }
}

/// The host's answer to a system call, as our error.
fn failed(errno: rustix::io::Errno) -> Error {
    let error = Error::from(std::io::Error::from(errno));
    match error.errno() {
        // A client would take these to be about its own connection.
        Errno::ENOTCONN | Errno::ETIMEDOUT | Errno::EPROTO | Errno::EKEYREJECTED => Error::new(Errno::EIO, errno),
        _ => error,
    }
}

fn entry(vnode: Option<Vnode>) -> Entry<Vnode> {
    vnode.map_or(Entry::Absent, Entry::Found)
}

#[async_trait]
impl FileSystem for HostDir {
    fn id(&self) -> FsId {
        self.tree.id
    }

    fn fingerprint(&self) -> u64 {
        self.tree.root.fingerprint
    }

    fn root(&self) -> Ino {
        ROOT
    }

    async fn vnode(&self, ino: Ino) -> Result<Vnode> {
        self.revive(ino, &[]).await
    }

    async fn lookup(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Entry<Vnode>> {
        let Tree { id, caches, table, .. } = &*self.tree;
        if let Some(entry) = caches.lookup(*id, dir, name) {
            return Ok(entry);
        }
        let mut loaded = None;
        if table.read().is_watched(dir) {
            // Concurrent misses wait for this load. The table alone decides what is cached, so the
            // load ends in an error, of which the namecache keeps nothing.
            let load = async {
                loaded = Some(self.load_entry(dir, name, caching).await);
                Err(Errno::EAGAIN.into())
            };
            let _ = caches.load_name(*id, dir, name, caching, load).await;
        }
        match (loaded, caches.lookup(*id, dir, name)) {
            (Some(loaded), _) => loaded.map(entry),
            (None, Some(shared)) => Ok(shared),
            (None, None) => self.load_entry(dir, name, caching).await.map(entry),
        }
    }

    async fn list(&self, dir: Ino, after: &[u8], limit: usize) -> Result<Vec<DirEntry>> {
        let after = after.to_vec();
        self.inspect(dir, move |tree| tree.list(dir, &after, limit)).await
    }

    async fn names(&self, ino: Ino) -> Result<Vec<(Ino, NameBuf)>> {
        Ok(self.tree.table.read().places(ino))
    }

    async fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<(Vnode, Bytes)> {
        self.inspect(ino, move |tree| {
            let mut file = tree.reach(ino)?;
            let data = contents::read(tree, &file, offset, length)?;
            Ok((tree.describe_afresh(&mut file)?, data))
        })
        .await
    }

    async fn seek(&self, ino: Ino, offset: u64, goal: Seek) -> Result<Option<u64>> {
        self.inspect(ino, move |tree| contents::seek(tree, &tree.reach(ino)?, offset, goal)).await
    }

    async fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        let name = name.to_vec();
        self.inspect(ino, move |tree| xattrs::get(&tree.reach(ino)?, &name)).await
    }

    async fn xattr_names(&self, ino: Ino) -> Result<Vec<Bytes>> {
        self.inspect(ino, move |tree| xattrs::names(&tree.reach(ino)?)).await
    }

    async fn stats(&self) -> Result<FsStats> {
        self.inspect(ROOT, |tree| tree.root.stats()).await
    }

    async fn apply(&self, change: &Change, context: &Context) -> Result<Outcome> {
        self.apply_change(change, context).await
    }

    async fn settle(&self) -> Result<()> {
        self.unsynced.settle().await;
        Ok(())
    }

    async fn pin(&self, ino: Ino) -> Result<Pin> {
        let shared = self.tree.clone();
        self.inspect(ino, move |tree| {
            let file = tree.reach(ino)?;
            Ok(Box::new(Pinned::new(shared, &file, file.open(OFlags::RDONLY).ok())?) as Pin)
        })
        .await
    }

    async fn receipt(&self, client: ClientKey, sequence: u64) -> Result<Option<Receipt>> {
        Ok(self.receipts.get(client, sequence))
    }

    async fn last_receipt(&self, client: ClientKey) -> Result<u64> {
        Ok(self.receipts.last(client))
    }

    async fn forget_receipts(&self, client: ClientKey, sequence: u64) -> Result<()> {
        self.receipts.forget_below(client, sequence);
        Ok(())
    }

    fn locator(&self, ino: Ino) -> Vec<u8> {
        self.tree.table.read().locator(ino).map(|locator| locator.encode()).unwrap_or_default()
    }

    async fn revive(&self, ino: Ino, locator: &[u8]) -> Result<Vnode> {
        if let Some(vnode) = self.tree.caches.vnode(self.tree.id, ino) {
            return Ok(vnode);
        }
        let locator = locator::Locator::decode(locator);
        self.inspect(ino, move |tree| tree.describe_afresh(&mut tree.reach_with(ino, locator)?)).await
    }

    fn notices(&self) -> Option<broadcast::Receiver<Notice>> {
        Some(self.tree.table.read().subscribe())
    }

    async fn observe(&self, dir: Ino) -> Result<Observation> {
        let hold = Box::new(Observed::new(self.tree.clone(), dir));
        let (mut pending, mut complete) = (vec![watcher::Visit::quiet(dir)], true);
        while let Some(visit) = pending.pop() {
            let visited = self.inspect(visit.dir, move |tree| Ok(tree.visit(visit))).await?;
            complete &= visited.is_some();
            pending.extend(visited.into_iter().flatten());
        }
        Ok(Observation { hold: Some(hold), complete })
    }

    async fn close(&self) {
        self.unsynced.settle().await;
        self.tree.stop_watching();
    }
}
