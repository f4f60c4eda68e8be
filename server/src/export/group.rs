//! Exports that are opened and closed together, since they may share file systems.

use std::sync::Arc;

use farwalk_fsstore::{MountSpec, Namespace, Store, Tenure};
use farwalk_namei::{Error, Result};

use super::{Export, source::Sources};
use crate::{Config, coherence::Coherence, config::ExportConfig};

pub(crate) struct Group {
    pub(crate) exports: Vec<(String, Arc<Export>)>,
    coherence: Arc<Coherence>,
    sources: Sources,
}

impl Group {
    /// Opens the exports of `config` that `wanted` picks by name. In a shared store, they are
    /// served for as long as `tenure` lasts.
    pub(crate) async fn open(
        store: &Store,
        config: &Config,
        wanted: impl Fn(&str) -> bool,
        tenure: Option<Arc<Tenure>>,
    ) -> Result<Self> {
        let coherence = Arc::new(Coherence::new(config.term, tenure));
        let mut group = Self { exports: Vec::new(), coherence, sources: Sources::default() };
        for (name, export) in config.exports.iter().filter(|(name, _)| wanted(name)) {
            if let Err(error) = group.add(store, name, export, config.read_only).await {
                group.close().await;
                let cause = error.detail().map_or_else(|| error.to_string(), String::from);
                return Err(Error::new(error.errno(), format_args!("export {name}: {cause}")));
            }
        }
        group.start();
        Ok(group)
    }

    async fn add(&mut self, store: &Store, name: &str, config: &ExportConfig, read_only: bool) -> Result<()> {
        let mut specs = Vec::new();
        for mount in &config.mounts {
            let fs = self.sources.open(store, &mount.source).await?;
            specs.push(MountSpec { at: mount.at.clone().into(), fs, read_only: read_only || mount.read_only });
        }
        let namespace = Namespace::new(specs, store.caches().clone()).await?;
        let state = store.export_state(name).await?;
        let export = Export::open(namespace, config.limits, state, self.coherence.clone()).await?;
        self.exports.push((name.into(), Arc::new(export)));
        Ok(())
    }

    fn start(&self) {
        let coherence = &self.coherence;
        coherence.grace.begin();
        for fs in self.sources.iter() {
            for notices in [fs.notices(), fs.rollbacks()].into_iter().flatten() {
                coherence.spawn(coherence.clone().relay_notices(fs.clone(), notices));
            }
        }
        for (_, export) in self.exports.iter().cloned() {
            coherence.spawn(async move { export.sessions.expire_for_ever().await });
        }
    }

    /// Ends the group's streams, finishes its changes and closes its file systems. Sessions stay
    /// on the roster, for whoever opens the group next.
    pub(crate) async fn close(&self) {
        self.coherence.closing.cancel();
        self.coherence.tasks.close();
        // A change may be waiting for a commit that only closing its file system ends.
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), self.coherence.tasks.wait()).await;
        self.sources.close().await;
        self.coherence.tasks.wait().await;
    }
}
