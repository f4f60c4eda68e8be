//! Listings in the order of names, which the host does not offer.
//!
//! The first page of a listing reads and sorts all names. Later pages use the newest such snapshot,
//! which is no older than their listing, and look each name up afresh.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use farwalk_namei::{Errno, FileType, Ino, NameBuf, Result, Timestamp, walk::Entry};
use parking_lot::Mutex;
use rustix::{fs::RawDir, io::Errno as HostErrno};

use super::{
    Tree, failed,
    file::{self, HostFile, Spot},
};
use crate::{Caching, DirEntry, Vnode};

/// The snapshots are this many at most, and besides the newest hold this many names.
const MAX_SNAPSHOTS: usize = 256;
const MAX_NAMES: usize = 1 << 19;

pub(super) struct Listed {
    pub(super) name: NameBuf,
    pub(super) host_ino: u64,
    /// Not every file system says.
    pub(super) kind: Option<FileType>,
}

struct Snapshot {
    dir: Ino,
    /// Orders the snapshots by when their reading began.
    number: u64,
    /// The directory's, before it was read.
    ctime: Timestamp,
    entries: Arc<[Listed]>,
}

#[derive(Default)]
pub(super) struct Snapshots {
    /// The last used is at the back.
    kept: Mutex<VecDeque<Snapshot>>,
    taken: AtomicU64,
}

impl Snapshots {
    fn get(&self, dir: Ino, is_good: impl Fn(&Snapshot) -> bool) -> Option<Arc<[Listed]>> {
        let mut kept = self.kept.lock();
        let index = kept.iter().position(|snapshot| snapshot.dir == dir && is_good(snapshot))?;
        let snapshot = kept.remove(index)?;
        Some(kept.push_back_mut(snapshot).entries.clone())
    }

    fn take(&self, dir: &HostFile) -> Result<Arc<[Listed]>> {
        let number = self.taken.fetch_add(1, Relaxed);
        let mut entries = read_entries(&dir.spot)?;
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        // A name that is removed and made again during the reading can be read twice.
        entries.dedup_by(|a, b| a.name == b.name);
        let entries: Arc<[_]> = entries.into();

        let mut kept = self.kept.lock();
        kept.retain(|old| old.dir != dir.ino() || old.number > number);
        if kept.iter().all(|other| other.dir != dir.ino()) {
            let mut names: usize = kept.iter().map(|snapshot| snapshot.entries.len()).sum();
            while kept.len() >= MAX_SNAPSHOTS || names > MAX_NAMES {
                // A large one costs the most to take again, and a scan returns to it seldom.
                let by_size = kept.iter().enumerate().min_by_key(|(_, snapshot)| snapshot.entries.len());
                let index = by_size.filter(|_| names <= MAX_NAMES).map_or(0, |(index, _)| index);
                names -= kept.remove(index).map_or(names, |snapshot| snapshot.entries.len());
            }
            kept.push_back(Snapshot { dir: dir.ino(), number, ctime: dir.attr.ctime, entries: entries.clone() });
        }
        Ok(entries)
    }
}

/// A directory's entries, in the host's order.
pub(super) fn read_entries(dir: &Spot) -> Result<Vec<Listed>> {
    if dir.is_closed() {
        return Ok(Vec::new());
    }
    let (mut buffer, mut entries) = (Vec::with_capacity(32 << 10), Vec::new());
    let mut reader = RawDir::new(dir.open_dir()?, buffer.spare_capacity_mut());
    while let Some(entry) = reader.next() {
        let entry = match entry {
            Err(HostErrno::NOENT) => break,
            entry => entry.map_err(failed)?,
        };
        // This leaves out `.` and `..`.
        if let Ok(name) = NameBuf::new(entry.file_name().to_bytes()) {
            let kind = FileType::from_code(entry.file_type().as_raw_mode() >> 12);
            entries.push(Listed { name, host_ino: entry.ino(), kind });
        }
    }
    Ok(entries)
}

impl Tree {
    pub(super) fn list(&self, ino: Ino, after: &[u8], limit: usize) -> Result<Vec<DirEntry>> {
        let dir = self.reach(ino)?;
        let entries = match self.snapshots.get(ino, |_| !after.is_empty()) {
            Some(entries) => entries,
            None => self.snapshots.take(&dir)?,
        };
        let rest = &entries[entries.partition_point(|entry| *entry.name <= *after)..];
        rest.iter().filter_map(|entry| self.list_one(&dir, entry).transpose()).take(limit).collect()
    }

    fn list_one(&self, dir: &HostFile, Listed { name, kind, .. }: &Listed) -> Result<Option<DirEntry>> {
        let vnode = match self.caches.lookup(self.id, dir.ino(), name.as_name()) {
            Some(Entry::Found(vnode)) => Some(vnode),
            _ => match self.look_up(dir, name.as_name(), Caching::Present) {
                Err(error) if error.errno() == Errno::EACCES => {
                    let attr = file::unseen(dir.ino(), name.as_name(), kind.unwrap_or(FileType::File));
                    Some(Vnode { attr, parent: dir.ino(), link_target: None, leasable: false })
                }
                vnode => vnode?,
            },
        };
        Ok(vnode.map(|vnode| DirEntry { name: name.clone(), vnode: Some(vnode) }))
    }

    /// The entries of a directory, read again only if it seems to have changed.
    pub(super) fn current_entries(&self, dir: &HostFile) -> Result<Arc<[Listed]>> {
        let kept = self.snapshots.get(dir.ino(), |snapshot| snapshot.ctime == dir.attr.ctime);
        kept.map_or_else(|| self.snapshots.take(dir), Ok)
    }
}
