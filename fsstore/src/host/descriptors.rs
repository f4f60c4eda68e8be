//! The bounds on open descriptors. They hold for the whole process, as the host's limit does.
//!
//! An operation has a handful open while it has its turn, and a pinned file has one.

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use farwalk_namei::{Errno, Error, Ino, Result};
use rustix::process::{Resource, getrlimit};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{ROOT, Tree, file::HostFile};

static LIMIT: LazyLock<usize> =
    LazyLock::new(|| getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize));
static READERS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new((*LIMIT / 64).clamp(2, 32)));
/// Changes have turns of their own, so that waiting for the disk never holds up a lookup.
static WRITERS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new((*LIMIT / 64).clamp(2, 64)));
static HELD: AtomicUsize = AtomicUsize::new(0);

/// The right to have descriptors open for one operation.
pub(super) struct Turn {
    _permit: Option<SemaphorePermit<'static>>,
}

impl Turn {
    pub(super) async fn to_read() -> Self {
        Self { _permit: READERS.acquire().await.ok() }
    }

    pub(super) async fn to_change() -> Self {
        Self { _permit: WRITERS.acquire().await.ok() }
    }
}

/// A descriptor that outlives its operation, and keeps a file alive without a name.
pub(super) struct Held {
    pub(super) file: HostFile,
    /// Whether the descriptor is more than a path.
    pub(super) is_readable: bool,
}

impl Held {
    /// In case the file loses its name on the host. `None` if descriptors are getting scarce.
    fn as_precaution(file: &HostFile) -> Option<Box<Self>> {
        Self::within(*LIMIT / 8, file)
    }

    /// For a file that has no name, or is about to lose it.
    pub(super) fn of_necessity(file: &HostFile) -> Result<Box<Self>> {
        let scarce = || Error::new(Errno::EMFILE, "the server holds too many open files that have no name");
        Self::within(*LIMIT / 4, file).ok_or_else(scarce)
    }

    fn within(limit: usize, file: &HostFile) -> Option<Box<Self>> {
        HELD.try_update(Relaxed, Relaxed, |held| (held < limit).then_some(held + 1)).ok()?;
        Some(Box::new(Self { file: file.clone(), is_readable: false }))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        HELD.fetch_sub(1, Relaxed);
    }
}

/// Keeps a file in the table and, as far as descriptors allow, alive.
pub(super) struct Pinned(Arc<Tree>, Ino);

impl Pinned {
    /// `readable` is the file, opened to read, if it could be.
    pub(super) fn new(tree: Arc<Tree>, file: &HostFile, readable: Option<OwnedFd>) -> Result<Self> {
        let mut table = tree.table.write();
        let known = table.know(file.ino(), ROOT, &file.clue);
        // A directory that is held could be used after it has left the tree.
        if known.held.is_none() && !file.attr.is_dir() {
            known.held = if file.attr.nlink == 0 { Some(Held::of_necessity(file)?) } else { Held::as_precaution(file) };
        }
        if let (Some(held), Some(fd)) = (known.held.as_mut().filter(|held| !held.is_readable), readable) {
            (held.file.spot, held.is_readable) = (file.spot.beside(fd), true);
        }
        known.pins += 1;
        drop(table);
        Ok(Self(tree, file.ino()))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let held = self.0.table.write().unpin(self.1);
        // Closing a large file that has no name takes as long as deleting it.
        if let (Some(held), Ok(runtime)) = (held, tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(move || drop(held));
        }
    }
}
