//! The metadata and blobs of one installation.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use farwalk_namei::{Errno, Error, Result};
use object_store::{ObjectStore, local::LocalFileSystem};
use tokio::sync::RwLock;

use crate::{
    BlobsUrl, Caches, Report, Stats, Volume, VolumeOptions, blocking,
    bucket::Pairing,
    engine::{self, Claim, Database, DatabaseUrl, Embedded, Engine, Postgres, Reader},
    folder,
    stats::CommitCounters,
    volume::{self, BlockCache},
};

const VOLUME_PREFIX: &str = "volume/";
const EXPORT_PREFIX: &str = "export/";

/// A database and a blob store, and the caches in front of them. Clones share them.
#[derive(Clone)]
pub struct Store {
    pub(crate) database: Arc<dyn Database>,
    pub(crate) objects: Arc<dyn ObjectStore>,
    pub(crate) caches: Arc<Caches>,
    /// `None` if the kernel caches the blobs.
    pub(crate) blocks: Option<Arc<BlockCache>>,
    pub(crate) shared: Option<Postgres>,
    pub(crate) counters: Arc<CommitCounters>,
    /// A backup holds it shared, which keeps dead blobs from being deleted.
    pub(crate) backups: Arc<RwLock<()>>,
}

impl Store {
    /// A store of these parts, whose vnode table and namecache hold at most `cache_bytes`.
    pub fn new(database: Arc<dyn Database>, objects: Arc<dyn ObjectStore>, cache_bytes: u64) -> Self {
        let caches = Arc::new(Caches::new(cache_bytes));
        Self {
            database,
            objects,
            caches,
            blocks: None,
            shared: None,
            counters: Arc::default(),
            backups: Arc::default(),
        }
    }

    /// Opens the embedded store in `folder`, or makes one there if it is empty or missing.
    /// A quarter of `cache_bytes` goes to the database's pages.
    pub async fn open_folder(folder: &Path, cache_bytes: u64) -> Result<Self> {
        let path = folder.to_owned();
        if blocking(move || folder::prepare(&path).and_then(|()| folder::blob_store_id(&path))).await?.is_some() {
            return Err(Error::new(Errno::EINVAL, "this store keeps its blobs elsewhere; name the place with --blobs"));
        }
        let database = Embedded::open(folder.to_owned(), (cache_bytes / 4) as usize).await?;
        let (path, blobs) = (folder.to_owned(), folder.join(folder::BLOBS));
        let objects = blocking(move || {
            // A killed server may have left names that it had yet to sync.
            folder::sync(&path).and(folder::sync(&blobs))?;
            let objects = LocalFileSystem::new_with_prefix(&blobs).map_err(|error| Error::new(Errno::EIO, error))?;
            let opened = SystemTime::now() - Duration::from_secs(1);
            std::thread::spawn(move || folder::remove_drafts(&blobs, opened));
            Ok(objects.with_fsync(true))
        });
        Ok(Self::new(Arc::new(database), Arc::new(objects.await?), cache_bytes - cache_bytes / 4))
    }

    /// As [`open_folder`](Self::open_folder), with only the metadata in the folder. Another quarter
    /// of `cache_bytes` goes to blobs.
    pub async fn open_folder_with_blobs(folder: &Path, blobs: &BlobsUrl, cache_bytes: u64) -> Result<Self> {
        let path = folder.to_owned();
        let known = blocking(move || folder::prepare(&path).and_then(|()| folder::blob_store_id(&path))).await?;
        let database = Embedded::open(folder.to_owned(), (cache_bytes / 4) as usize).await?;
        let objects = match known {
            Some(id) => blobs.open_for(id, Pairing::Known).await?,
            None if database.names().await?.is_empty() => {
                let (id, path) = (volume::random_id()?, folder.to_owned());
                let objects = blobs.open_for(id, Pairing::New).await?;
                blocking(move || folder::set_blob_store_id(&path, id)).await.map(|()| objects)?
            }
            None => {
                let detail = "this store keeps its blobs in its folder; move it with backup and restore";
                return Err(Error::new(Errno::EINVAL, detail));
            }
        };
        let blocks = Some(Arc::new(BlockCache::new(cache_bytes / 4)));
        Ok(Self { blocks, ..Self::new(Arc::new(database), objects, cache_bytes / 2) })
    }

    /// Opens a store that several servers share, or makes one if the database has none. A quarter
    /// of `cache_bytes` goes to blobs.
    pub async fn open_shared(meta: &DatabaseUrl, blobs: &BlobsUrl, cache_bytes: u64) -> Result<Self> {
        let database = Postgres::open(meta).await?;
        let identity = database.identity();
        let pairing = if identity.has_blob_store { Pairing::Known } else { Pairing::New };
        let objects = blobs.open_for(identity.id, pairing).await?;
        if pairing == Pairing::New {
            database.note_blob_store().await?;
        }
        let (blocks, shared) = (Some(Arc::new(BlockCache::new(cache_bytes / 4))), Some(database.clone()));
        Ok(Self { blocks, shared, ..Self::new(Arc::new(database), objects, cache_bytes - cache_bytes / 4) })
    }

    /// The database, if several servers share it.
    pub fn shared(&self) -> Option<&Postgres> {
        self.shared.as_ref()
    }

    /// The part of a shared store that `claim` covers, behind the same caches.
    pub fn under(&self, claim: Arc<Claim>) -> Self {
        Self { database: claim, ..self.clone() }
    }

    /// The name by which a volume is claimed.
    pub fn map_of_volume(name: &str) -> String {
        format!("{VOLUME_PREFIX}{name}")
    }

    /// The name by which an export's state is claimed.
    pub fn map_of_export(name: &str) -> String {
        format!("{EXPORT_PREFIX}{name}")
    }

    /// The export whose state `map` is, if it is one's.
    pub fn export_of_map(map: &str) -> Option<&str> {
        map.strip_prefix(EXPORT_PREFIX)
    }

    /// Whether `folder` holds a store. Fails if it holds something that is not a usable one.
    pub async fn is_in_folder(folder: &Path) -> Result<bool> {
        let folder = folder.to_owned();
        blocking(move || folder::inspect(&folder)).await
    }

    /// Whether `name` can name a volume or an export.
    pub fn is_valid_name(name: &str) -> bool {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        (1..=64).contains(&name.len()) && name.bytes().all(allowed)
    }

    /// Opens a volume, or makes it. Only one may be open for a name at a time.
    pub async fn volume(&self, name: &str, options: VolumeOptions) -> Result<Arc<Volume>> {
        let opened = Volume::open(self.clone(), self.volume_engine(name).await?, options).await;
        opened.map_err(|error| Error::new(error.errno(), format_args!("cannot open volume {name}: {error}")))
    }

    /// The names of the volumes.
    pub async fn volume_names(&self) -> Result<Vec<String>> {
        let names = self.database.names().await?;
        Ok(names.iter().filter_map(|name| name.strip_prefix(VOLUME_PREFIX)).map(String::from).collect())
    }

    pub(crate) async fn volume_snapshots(&self) -> Result<Vec<(String, Box<dyn Reader>)>> {
        let names = self.volume_names().await?;
        let maps: Vec<_> = names.iter().map(|name| Self::map_of_volume(name)).collect();
        Ok(names.into_iter().zip(self.database.snapshots(&maps).await?).collect())
    }

    pub(crate) async fn volume_engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        self.engine(VOLUME_PREFIX, name).await
    }

    /// The map in which the server keeps an export's own state. Backups leave it out.
    pub async fn export_state(&self, name: &str) -> Result<Arc<dyn Engine>> {
        self.engine(EXPORT_PREFIX, name).await
    }

    async fn engine(&self, prefix: &str, name: &str) -> Result<Arc<dyn Engine>> {
        Errno::EINVAL.when(!Self::is_valid_name(name)).map_err(|error| error.at(name.as_bytes()))?;
        self.database.engine(&format!("{prefix}{name}")).await
    }

    /// Checks every invariant and checksum of every volume.
    pub async fn check(&self) -> Result<Vec<(String, Report)>> {
        self.database.verify().await?;
        let mut reports = Vec::new();
        for (name, records) in self.volume_snapshots().await? {
            // A restore that was refused leaves an empty map, which is no volume.
            if !records.range(engine::everything(), 1).await?.is_empty() {
                reports.push((name, volume::check(&*records, &self.objects).await?));
            }
        }
        Ok(reports)
    }

    /// The vnode table and the namecache.
    pub fn caches(&self) -> &Arc<Caches> {
        &self.caches
    }

    /// Counters for monitoring.
    pub fn stats(&self) -> Stats {
        Stats {
            commits: self.counters.commits.get(),
            committed_changes: self.counters.changes.get(),
            failed_commits: self.counters.failures.get(),
            cached_blob_bytes: self.blocks.as_ref().map_or(0, |blocks| blocks.bytes()),
            ..self.caches.stats()
        }
    }

    /// Closes the database. Close the volumes first.
    pub async fn close(&self) {
        self.database.close().await;
    }
}
