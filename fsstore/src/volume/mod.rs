//! farwalk's own file system. docs/storage.md has its format and invariants.
//!
//! | module | holds |
//! |---|---|
//! | `keys`, `records` | the format |
//! | `journal` | group commit |
//! | `txn`, `apply` | the course of a change |
//! | `tree`, `contents` | what each change does |
//! | `layer` | what a union keeps in its upper volume |
//! | `extents`, `blobs`, `blocks` | reading file data |
//! | `pins`, `upkeep` | open files, and background work |
//! | `check`, `transfer` | fsck, backup and restore |

mod apply;
mod blobs;
mod blocks;
mod check;
mod contents;
mod extents;
mod journal;
mod keys;
pub(crate) mod layer;
mod pins;
mod records;
pub(crate) mod transfer;
mod tree;
mod txn;
mod upkeep;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
pub(crate) use blocks::BlockCache;
use bytes::Bytes;
pub use check::Report;
pub(crate) use check::check;
use farwalk_namei::{
    Attr, Credentials, Errno, Error, FileType, FsStats, Ino, Mode, Name, NameBuf, Result, Timestamp, rules, walk::Entry,
};
use tokio::sync::broadcast;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    blobs::Blobs,
    contents::InFlight,
    journal::{INO_GAP, Journal},
    keys::Parsed,
    pins::Pins,
    records::{Inode, ReceiptRecord, Superblock},
};
use crate::{
    Caching, Change, ClientKey, Context, DirEntry, FileSystem, FsId, Notice, Outcome, Pin, Receipt, Seek, Store, Vnode,
    engine::{self, Engine, Pages, Reader},
    folder::{self, FORMAT_VERSION},
    locks::Locks,
};

const ROOT: Ino = Ino(1);
/// The size that is reported for storage of unknown size.
const UNMEASURED: u64 = 1 << 50;

/// How a volume is opened.
#[derive(Clone, Debug)]
pub struct VolumeOptions {
    /// Who owns the root, if the volume is new.
    pub owner: Credentials,
    /// How long files that were open and nameless at the last stop wait to be pinned again.
    pub orphan_grace: Duration,
}

impl Default for VolumeOptions {
    fn default() -> Self {
        let owner = Credentials::new(rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Self { owner, orphan_grace: Duration::from_secs(60) }
    }
}

/// A file system in an [`Engine`] and a blob store. It runs until [`FileSystem::close`].
pub struct Volume {
    id: FsId,
    store: Store,
    journal: Journal,
    blobs: Blobs,
    in_flight: InFlight,
    locks: Locks,
    pins: Arc<Pins>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Volume {
    pub(crate) async fn open(store: Store, engine: Arc<dyn Engine>, options: VolumeOptions) -> Result<Arc<Self>> {
        let superblock = boot(&*engine, &options.owner).await?;
        let volume = Arc::new(Self {
            id: FsId::fresh(),
            blobs: Blobs::new(store.objects.clone(), &superblock),
            journal: Journal::new(store.clone(), engine, superblock),
            store,
            in_flight: InFlight::default(),
            locks: Locks::new(),
            pins: Arc::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        let orphans = volume.keys_in(keys::all(keys::ORPHANS)).await?;
        volume.pins.set_inherited(
            orphans.filter_map(|key| if let Parsed::Orphan(ino) = key { Some(ino) } else { None }).collect(),
        );

        let (committer, keeper) = (volume.clone(), volume.clone());
        volume.tasks.spawn(async move { committer.journal.run().await });
        volume
            .tasks
            .spawn(async move { keeper.stopping.run_until_cancelled(keeper.keep_up(options.orphan_grace)).await });
        Ok(volume)
    }

    async fn keys_in(&self, span: engine::Span) -> Result<impl Iterator<Item = Parsed> + use<>> {
        Ok(Pages::new(&self.journal, span).collect().await?.into_iter().filter_map(|(key, _)| keys::parse(&key)))
    }

    async fn load_vnode(&self, ino: Ino) -> Result<Vnode> {
        let load = async { records::vnode(ino, self.journal.get_one(keys::inode(ino)).await?.ok_or(Errno::ESTALE)?) };
        self.store.caches.load_vnode(self.id, ino, load).await
    }

    async fn load_name(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Entry<Ino>> {
        let load = async { records::entry(self.journal.get_one(keys::entry(dir, name)).await?) };
        self.store.caches.load_name(self.id, dir, name, caching, load).await
    }

    /// The vnodes of a listing. A scan would only flush the table, so they are not entered in it.
    async fn peek_vnodes(&self, inos: &[Ino]) -> Result<Vec<Option<Vnode>>> {
        let mut vnodes: Vec<_> = inos.iter().map(|ino| self.store.caches.vnode(self.id, *ino)).collect();
        let missing: Vec<_> = vnodes.iter_mut().zip(inos).filter(|(vnode, _)| vnode.is_none()).collect();
        let values = self.journal.get(missing.iter().map(|(_, ino)| keys::inode(**ino)).collect()).await?;
        for ((vnode, ino), value) in missing.into_iter().zip(values) {
            *vnode = value.map(|value| records::vnode(*ino, value)).transpose()?;
        }
        Ok(vnodes)
    }
}

/// Records a new opening of the volume, which is made if the engine is empty.
async fn boot(engine: &dyn Engine, owner: &Credentials) -> Result<Superblock> {
    let (superblock, root) = match engine.get_one(keys::SUPERBLOCK).await? {
        Some(value) => {
            let last: Superblock = records::decode(value)?;
            folder::check_version(last.version)?;
            (Superblock { boot: last.boot + 1, next_ino: last.next_ino + INO_GAP, ..last }, None)
        }
        None if engine.range(engine::everything(), 1).await?.is_empty() => {
            let nowhere = Attr::blank(ROOT, FileType::Dir);
            let mut attr = rules::new_attr(&nowhere, owner, FileType::Dir, Mode::new(0o755), Timestamp::now());
            attr.ino = ROOT;
            let root = Inode::from(&Vnode { attr, parent: ROOT, link_target: None, leasable: true });
            let (version, id, next_ino) = (FORMAT_VERSION, random_id()?, ROOT.0 + 1);
            let superblock = Superblock { version, id, boot: 1, batch: 0, next_ino, files: 1, bytes: 0 };
            (superblock, Some((keys::inode(ROOT), Some(records::encode(&root)))))
        }
        None => return Err(unfinished_restore()),
    };
    engine.commit([(keys::SUPERBLOCK, Some(records::encode(&superblock)))].into_iter().chain(root).collect()).await?;
    Ok(superblock)
}

pub(crate) fn random_id() -> Result<u64> {
    getrandom::u64().map_err(|error| Error::new(Errno::EIO, error))
}

fn unfinished_restore() -> Error {
    Error::new(Errno::EIO, "it has no superblock; if a restore was interrupted, run it again")
}

#[async_trait]
impl FileSystem for Volume {
    fn id(&self) -> FsId {
        self.id
    }

    fn fingerprint(&self) -> u64 {
        self.journal.superblock().id
    }

    fn root(&self) -> Ino {
        ROOT
    }

    async fn vnode(&self, ino: Ino) -> Result<Vnode> {
        self.load_vnode(ino).await
    }

    async fn lookup(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Entry<Vnode>> {
        let mut gone = None;
        loop {
            let ino = match self.load_name(dir, name, caching).await? {
                Entry::Found(ino) if Some(ino) == gone => {
                    return Err(records::damaged(format_args!("inode {ino} is missing")));
                }
                Entry::Found(ino) => ino,
                Entry::Absent => return Ok(Entry::Absent),
                Entry::Whiteout => return Ok(Entry::Whiteout),
            };
            match self.load_vnode(ino).await {
                Ok(vnode) if vnode.attr.nlink > 0 => return Ok(Entry::Found(vnode)),
                Err(error) if error.errno() != Errno::ESTALE => return Err(error),
                // The file lost the name between the two reads.
                _ => gone = Some(ino),
            }
        }
    }

    async fn list(&self, dir: Ino, after: &[u8], limit: usize) -> Result<Vec<DirEntry>> {
        let (mut listed, mut span) = (Vec::new(), keys::entries_after(dir, after));
        while listed.len() < limit {
            let wanted = limit - listed.len();
            let rows = self.journal.range(span.clone(), wanted).await?;
            let next = rows.get(wanted - 1).map(|(last, _)| engine::successor(last));
            let entries =
                rows.iter().map(|(_, value)| records::entry(Some(value.clone()))).collect::<Result<Vec<_>>>()?;
            let inos: Vec<_> = entries.iter().filter_map(|entry| entry.found()).collect();
            let mut vnodes = self.peek_vnodes(&inos).await?.into_iter();
            for ((key, _), entry) in rows.iter().zip(entries) {
                let Some(Parsed::Entry(_, name)) = keys::parse(key) else { return Err(records::damaged("a bad name")) };
                let entry = match entry.map(|_| vnodes.next().flatten().filter(|vnode| vnode.attr.nlink > 0)) {
                    Entry::Found(Some(vnode)) => Entry::Found(vnode),
                    Entry::Found(None) => self.lookup(dir, name.as_name(), Caching::Nothing).await?,
                    _ => Entry::Whiteout,
                };
                if entry != Entry::Absent {
                    listed.push(DirEntry { name, vnode: entry.found() });
                }
            }
            let Some(next) = next else { break };
            span.start = next;
        }
        Ok(listed)
    }

    async fn names(&self, ino: Ino) -> Result<Vec<(Ino, NameBuf)>> {
        let rows = self.journal.range(keys::names(ino), 256).await?;
        let name = |key| if let Parsed::Name(_, dir, name) = keys::parse(&key)? { Some((dir, name)) } else { None };
        Ok(rows.into_iter().filter_map(|(key, _)| name(key)).collect())
    }

    async fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<(Vnode, Bytes)> {
        self.read_file(ino, offset, length).await
    }

    async fn seek(&self, ino: Ino, offset: u64, goal: Seek) -> Result<Option<u64>> {
        self.seek_file(ino, offset, goal).await
    }

    async fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        Ok(self.journal.get_one(keys::xattr(ino, name)).await?.ok_or(Errno::ENODATA)?)
    }

    async fn xattr_names(&self, ino: Ino) -> Result<Vec<Bytes>> {
        let keys = self.keys_in(keys::xattrs(ino)).await?;
        Ok(keys.filter_map(|key| if let Parsed::Xattr(_, name) = key { Some(name) } else { None }).collect())
    }

    async fn stats(&self) -> Result<FsStats> {
        let (space, superblock, mut stats) =
            (self.store.database.space().await?, self.journal.superblock(), FsStats::default());
        (stats.used_bytes, stats.files) = (superblock.bytes, superblock.files);
        stats.total_bytes = space.map_or(UNMEASURED, |space| space.total);
        stats.available_bytes = space.map_or(UNMEASURED.saturating_sub(superblock.bytes), |space| space.available);
        Ok(stats)
    }

    async fn apply(&self, change: &Change, context: &Context) -> Result<Outcome> {
        self.apply_change(change, context, &layer::Layering::default()).await
    }

    async fn settle(&self) -> Result<()> {
        self.journal.settle().await
    }

    async fn pin(&self, ino: Ino) -> Result<Pin> {
        // A removal that has already looked at the pins holds the lock until it is visible.
        let _still = self.locks.shared(ino).await;
        self.load_vnode(ino).await?;
        Ok(Box::new(self.pins.pin(ino)))
    }

    async fn receipt(&self, client: ClientKey, sequence: u64) -> Result<Option<Receipt>> {
        let value = self.journal.get_one(keys::receipt(client, sequence)).await?;
        value.map(|value| records::decode::<ReceiptRecord>(value)?.into_receipt()).transpose()
    }

    async fn last_receipt(&self, client: ClientKey) -> Result<u64> {
        let (mut pages, mut last) = (Pages::new(&self.journal, keys::receipts_below(client, u64::MAX)), 0);
        while let Some(rows) = pages.next().await? {
            if let Some(Parsed::Receipt(id)) = rows.last().and_then(|(key, _)| keys::parse(key)) {
                last = id.sequence;
            }
        }
        Ok(last)
    }

    async fn forget_receipts(&self, client: ClientKey, sequence: u64) -> Result<()> {
        let mut pages = Pages::new(&self.journal, keys::receipts_below(client, sequence));
        while let Some(rows) = pages.next().await? {
            let mut txn = self.begin(&[]).await;
            rows.into_iter().for_each(|(key, _)| txn.delete(key));
            txn.submit()?;
        }
        Ok(())
    }

    fn rollbacks(&self) -> Option<broadcast::Receiver<Notice>> {
        Some(self.journal.rollbacks.subscribe())
    }

    async fn close(&self) {
        self.stopping.cancel();
        self.journal.close();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
