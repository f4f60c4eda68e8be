//! Opening the file systems that mounts name, each once.

use std::sync::Arc;

use farwalk_fsstore::{FileSystem, Store, VolumeOptions};
use farwalk_namei::{Errno, Error, Result};

use crate::config::Source;

/// The open file systems of one group.
#[derive(Default)]
pub(super) struct Sources(Vec<(Source, Arc<dyn FileSystem>)>);

impl Sources {
    pub(super) async fn open(&mut self, store: &Store, source: &Source) -> Result<Arc<dyn FileSystem>> {
        if let Some((_, fs)) = self.0.iter().find(|(open, _)| open == source) {
            return Ok(fs.clone());
        }
        let fs: Arc<dyn FileSystem> = match source {
            Source::Volume(name) => store.volume(name, VolumeOptions::default()).await?,
            Source::Host(_) | Source::Union { .. } => {
                return Err(Error::new(Errno::ENOTSUP, "this server exports only volumes"));
            }
        };
        self.0.push((source.clone(), fs.clone()));
        Ok(fs)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<dyn FileSystem>> {
        self.0.iter().map(|(_, fs)| fs)
    }

    /// Closes them, each before those that it was built on.
    pub(super) async fn close(&self) {
        for (_, fs) in self.0.iter().rev() {
            fs.close().await;
        }
    }
}
