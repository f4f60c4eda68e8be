//! Keeping enough of a disk free to delete files.
//!
//! A copy-on-write tree needs space to remove a record. Two things provide it: growth is refused
//! while little is free, and a ballast file is given up if something else fills the disk.

use std::{
    fs,
    path::PathBuf,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
};

use farwalk_namei::Result;
use rustix::fs::FallocateFlags;

use crate::engine::Space;

const MARGIN: u64 = 2 << 20;
const BALLAST: u64 = 4 << 20;

pub(super) struct Room {
    folder: PathBuf,
    /// The bytes that may be admitted before the disk is measured again.
    budget: AtomicI64,
}

impl Room {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, budget: AtomicI64::new(0) }
    }

    /// Whether `bytes` fit in the budget. It does not block.
    pub(super) fn spend(&self, bytes: u64) -> bool {
        self.budget.fetch_sub(bytes as i64, Relaxed) >= bytes as i64
    }

    /// Measures the disk, restores the ballast if it can, and sets a new budget.
    pub(super) fn measure(&self) -> Result<Space> {
        let disk = rustix::fs::statvfs(&self.folder).map_err(std::io::Error::from)?;
        let mut available = disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(MARGIN);
        if !self.ballast().metadata().is_ok_and(|ballast| ballast.len() == BALLAST) {
            if available >= BALLAST {
                // Where allocation is not supported, the margin alone must do.
                let _ = rustix::fs::fallocate(fs::File::create(self.ballast())?, FallocateFlags::empty(), 0, BALLAST);
            }
            available = available.saturating_sub(BALLAST);
        }
        // Records take up to twice their size, and others may be filling the disk too.
        self.budget.store((available / 4).min(64 << 20) as i64, Relaxed);
        Ok(Space { total: disk.f_blocks.saturating_mul(disk.f_frsize), available })
    }

    /// Frees the ballast, and says whether there was one.
    pub(super) fn drop_ballast(&self) -> bool {
        self.budget.store(0, Relaxed);
        fs::remove_file(self.ballast()).is_ok()
    }

    fn ballast(&self) -> PathBuf {
        self.folder.join("ballast")
    }
}
