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
    Caches, Report, Stats, Volume, VolumeOptions, blocking,
    engine::{Database, Embedded, Engine},
    folder,
    stats::CommitCounters,
    volume,
};

const VOLUME_PREFIX: &str = "volume/";
const EXPORT_PREFIX: &str = "export/";

/// A database and a blob store, and the caches in front of them. Clones share them.
#[derive(Clone)]
pub struct Store {
    pub(crate) database: Arc<dyn Database>,
    pub(crate) objects: Arc<dyn ObjectStore>,
    pub(crate) caches: Arc<Caches>,
    pub(crate) counters: Arc<CommitCounters>,
    /// A backup holds it shared, which keeps dead blobs from being deleted.
    pub(crate) backups: Arc<RwLock<()>>,
}

impl Store {
    /// A store of these parts, whose vnode table and namecache hold at most `cache_bytes`.
    pub fn new(database: Arc<dyn Database>, objects: Arc<dyn ObjectStore>, cache_bytes: u64) -> Self {
        let caches = Arc::new(Caches::new(cache_bytes));
        Self { database, objects, caches, counters: Arc::default(), backups: Arc::default() }
    }

    /// Opens the embedded store in `folder`, or makes one there if it is empty or missing.
    /// A quarter of `cache_bytes` goes to the database's pages.
    pub async fn open_folder(folder: &Path, cache_bytes: u64) -> Result<Self> {
        let path = folder.to_owned();
        blocking(move || folder::prepare(&path)).await?;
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
        for name in self.volume_names().await? {
            let records = self.volume_engine(&name).await?.snapshot().await?;
            reports.push((name, volume::check(&*records, &self.objects).await?));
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
            ..self.caches.stats()
        }
    }

    /// Closes the database. Close the volumes first.
    pub async fn close(&self) {
        self.database.close().await;
    }
}
