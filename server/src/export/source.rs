//! Opening the file systems that mounts name, each once.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use farwalk_fsstore::{FileSystem, HostDir, HostOptions, Store, Union, Volume, VolumeOptions};
use farwalk_namei::Result;

use crate::config::Source;

/// The open file systems of one group.
#[derive(Default)]
pub(super) struct Sources {
    /// Those that are mounted.
    mounted: Vec<(Source, Arc<dyn FileSystem>)>,
    /// Mounted or not.
    volumes: HashMap<String, Arc<Volume>>,
    /// The directories under unions. One that is also mounted is opened a second time, so that the
    /// unions hear of the changes made through that mount as they do of any other on the host.
    bases: HashMap<PathBuf, Arc<HostDir>>,
}

impl Sources {
    pub(super) async fn open(&mut self, store: &Store, source: &Source) -> Result<Arc<dyn FileSystem>> {
        let source = match source {
            Source::Host(path) => Source::Host(resolved(path).await),
            other => other.clone(),
        };
        if let Some((_, fs)) = self.mounted.iter().find(|(open, _)| *open == source) {
            return Ok(fs.clone());
        }
        let fs: Arc<dyn FileSystem> = match &source {
            Source::Volume(name) => self.volume(store, name).await?,
            Source::Host(path) => open_host(store, path).await?,
            Source::Union { volume, over } => {
                let base = self.base(store, over).await?;
                Union::new(self.volume(store, volume).await?, base).await?
            }
        };
        self.mounted.push((source, fs.clone()));
        Ok(fs)
    }

    async fn volume(&mut self, store: &Store, name: &str) -> Result<Arc<Volume>> {
        if let Some(volume) = self.volumes.get(name) {
            return Ok(volume.clone());
        }
        let volume = store.volume(name, VolumeOptions::default()).await?;
        self.volumes.insert(name.into(), volume.clone());
        Ok(volume)
    }

    async fn base(&mut self, store: &Store, source: &Source) -> Result<Arc<dyn FileSystem>> {
        let path = match source {
            Source::Host(path) => resolved(path).await,
            Source::Volume(name) | Source::Union { volume: name, .. } => return Ok(self.volume(store, name).await?),
        };
        if let Some(base) = self.bases.get(&path) {
            return Ok(base.clone());
        }
        let base = open_host(store, &path).await?;
        self.bases.insert(path, base.clone());
        Ok(base)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<dyn FileSystem>> {
        self.mounted.iter().map(|(_, fs)| fs)
    }

    /// Closes them, each before those that it was built on.
    pub(super) async fn close(&self) {
        for (_, fs) in self.mounted.iter().filter(|(source, _)| !matches!(source, Source::Volume(_))) {
            fs.close().await;
        }
        for base in self.bases.values() {
            base.close().await;
        }
        for volume in self.volumes.values() {
            volume.close().await;
        }
    }
}

/// Two paths to one directory must share its locks and leases. Opening reports a path that is bad.
async fn resolved(path: &Path) -> PathBuf {
    tokio::fs::canonicalize(path).await.unwrap_or_else(|_| path.to_owned())
}

async fn open_host(store: &Store, path: &Path) -> Result<Arc<HostDir>> {
    HostDir::open(path, store.caches().clone(), HostOptions::default()).await
}
