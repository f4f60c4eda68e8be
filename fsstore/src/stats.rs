//! Counters of the work that storage does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Totals since the store was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// Names that were not in the namecache and were loaded.
    pub name_loads: u64,
    /// Vnodes that were not in the vnode table and were loaded.
    pub vnode_loads: u64,
    /// The names in the namecache now.
    pub cached_names: u64,
    /// The vnodes in the vnode table now.
    pub cached_vnodes: u64,
    /// The bytes charged to both now.
    pub cached_bytes: u64,
    /// The bytes in the read cache for blobs now.
    pub cached_blob_bytes: u64,
    /// Batches made durable.
    pub commits: u64,
    /// The changes in those batches.
    pub committed_changes: u64,
    /// Batches that failed.
    pub failed_commits: u64,
}

/// How the steps of some walks were answered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Steps {
    /// By the caches alone.
    pub hits: u64,
    /// By a file system.
    pub misses: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
pub(crate) struct CommitCounters {
    pub(crate) commits: Counter,
    pub(crate) changes: Counter,
    pub(crate) failures: Counter,
}
