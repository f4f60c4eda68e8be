mod changes;
mod finding;
mod noticing;

use std::{
    ops::Deref,
    path::{Path, PathBuf},
    sync::Arc,
};

use tempfile::TempDir;

use super::{HostDir, HostOptions};
use crate::{
    Caches,
    driver::{Driver, plant},
};

/// `top` in a temporary folder, exported. The rest of the folder is outside.
struct Exported {
    driver: Driver,
    host: Arc<HostDir>,
    options: HostOptions,
    folder: TempDir,
}

impl Exported {
    async fn new(paths: &[&str]) -> Self {
        Self::with(paths, HostOptions::default()).await
    }

    async fn with(paths: &[&str], options: HostOptions) -> Self {
        let folder = tempfile::tempdir().unwrap();
        plant(folder.path(), &["top/"]);
        plant(&folder.path().join("top"), paths);
        Self::open(folder, options).await
    }

    async fn open(folder: TempDir, options: HostOptions) -> Self {
        let caches = Arc::new(Caches::new(16 << 20));
        let host = HostDir::open(&folder.path().join("top"), caches, options.clone()).await.unwrap();
        Self { driver: Driver::new(host.clone()), host, options, folder }
    }

    /// Stops, lets `meanwhile` change the directory, and starts again.
    async fn restart(self, meanwhile: impl FnOnce(&Path)) -> Self {
        self.fs.close().await;
        meanwhile(&self.path(""));
        Self::open(self.folder, self.options).await
    }

    fn path(&self, path: &str) -> PathBuf {
        self.folder.path().join("top").join(path)
    }

    /// Returns once all that has happened on the host has been acted on.
    fn catch_up(&self) {
        self.host.tree.catch_up();
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        let status = std::process::Command::new(program).args(arguments).current_dir(self.path("")).status();
        assert!(status.unwrap().success(), "{program} {arguments:?}");
    }
}

impl Deref for Exported {
    type Target = Driver;

    fn deref(&self) -> &Driver {
        &self.driver
    }
}
