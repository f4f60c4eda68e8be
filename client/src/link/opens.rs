//! The client's record of its open files and their locks, from which a server learns of them.

use std::sync::Weak;

use farwalk_namei::Ino;
use farwalk_proto::v1::{self, LockKind};
use foldhash::HashMap;
use tokio_util::sync::CancellationToken;

use crate::file::Opened;

/// Closes are reported with the next heartbeat, or once there are this many.
const CLOSE_BATCH: usize = 64;

pub(crate) struct OpenFile {
    pub(crate) ino: Ino,
    pub(crate) claim: v1::OpenFile,
    /// False while only a lease keeps the file alive.
    pub(crate) announced: bool,
    /// Cancelled when a lock that was taken through it is lost.
    pub(crate) lock_lost: CancellationToken,
    /// Set if it may hold attributes back under a sole lease.
    pub(crate) sole_writer: Option<Weak<Opened>>,
}

#[derive(Default)]
pub(crate) struct Opens {
    files: HashMap<u64, OpenFile>,
    closed: Vec<u64>,
    /// Announced files that the present server may have missed.
    again: Vec<u64>,
    /// The locks on each file, each with the id that it was taken through.
    locks: HashMap<Ino, Vec<(u64, v1::FileLock)>>,
    last_id: u64,
}

impl Opens {
    pub(crate) fn fresh_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn insert(&mut self, file: OpenFile) {
        self.files.insert(file.claim.open_id, file);
    }

    /// Says whether the server should hear of it at once.
    pub(crate) fn close(&mut self, open_id: u64) -> bool {
        let Some(file) = self.files.remove(&open_id) else { return false };
        self.closed.extend(file.announced.then_some(open_id));
        let mut had_locks = false;
        self.edit_locks(file.ino, |locks| had_locks = locks.extract_if(.., |(id, _)| *id == open_id).count() > 0);
        had_locks || self.closed.len() >= CLOSE_BATCH
    }

    pub(crate) fn has_locks(&self, ino: Ino) -> bool {
        self.locks.contains_key(&ino)
    }

    pub(crate) fn has_locks_through(&self, ino: Ino, open_id: u64) -> bool {
        self.locks.get(&ino).is_some_and(|locks| locks.iter().any(|(id, _)| *id == open_id))
    }

    pub(crate) fn announce_again(&mut self, open_id: u64) {
        self.again.push(open_id);
    }

    /// The opens and closes that the server has not been sent.
    pub(super) fn take_news(&mut self) -> (Vec<v1::OpenFile>, Vec<u64>) {
        let unannounced = self
            .files
            .values_mut()
            .filter_map(|file| (!std::mem::replace(&mut file.announced, true)).then(|| file.claim.clone()));
        let mut opened: Vec<_> = unannounced.collect();
        opened.extend(self.again.drain(..).filter_map(|id| Some(self.files.get(&id)?.claim.clone())));
        (opened, std::mem::take(&mut self.closed))
    }

    /// Takes back closes whose report may not have arrived.
    pub(super) fn report_again(&mut self, closed: Vec<u64>) {
        self.closed.extend(closed);
    }

    /// Every open file, for a server that may know of none.
    pub(super) fn announce_all(&mut self) -> Vec<v1::OpenFile> {
        self.files.values_mut().for_each(|file| file.announced = true);
        self.files.values().map(|file| file.claim.clone()).collect()
    }

    pub(super) fn sole_writers(&self, wanted: impl Fn(Ino) -> bool) -> Vec<Weak<Opened>> {
        self.files
            .values()
            .filter(|file| file.sole_writer.is_some() && wanted(file.ino))
            .filter_map(|file| file.sole_writer.clone())
            .collect()
    }

    /// Records that the server has set `lock`, which replaces what its owner held in its range.
    pub(crate) fn note_lock(&mut self, ino: Ino, open_id: u64, lock: v1::FileLock) {
        let last = |lock: &v1::FileLock| lock.last.unwrap_or(u64::MAX);
        let is_replaced = |held: &v1::FileLock| {
            (held.owner, held.whole_file) == (lock.owner, lock.whole_file)
                && held.start <= last(&lock)
                && lock.start <= last(held)
        };
        self.edit_locks(ino, |locks| {
            for (id, held) in locks.extract_if(.., |(_, held)| is_replaced(held)).collect::<Vec<_>>() {
                locks.extend(
                    (held.start < lock.start).then(|| (id, v1::FileLock { last: Some(lock.start - 1), ..held })),
                );
                locks
                    .extend((last(&lock) < last(&held)).then(|| (id, v1::FileLock { start: last(&lock) + 1, ..held })));
            }
            locks.extend((lock.kind() != LockKind::Unlock).then_some((open_id, lock)));
        });
    }

    pub(super) fn locks(&self) -> Vec<(u64, v1::FileLock)> {
        self.locks.values().flatten().copied().collect()
    }

    /// Reports a lock as lost, unless it has been given up meanwhile.
    pub(super) fn lose_lock(&mut self, open_id: u64, lock: v1::FileLock) {
        let Some((ino, lost)) = self.files.get(&open_id).map(|file| (file.ino, file.lock_lost.clone())) else { return };
        self.edit_locks(ino, |locks| locks.extract_if(.., |held| *held == (open_id, lock)).for_each(|_| lost.cancel()));
    }

    fn edit_locks(&mut self, ino: Ino, edit: impl FnOnce(&mut Vec<(u64, v1::FileLock)>)) {
        let mut locks = self.locks.remove(&ino).unwrap_or_default();
        edit(&mut locks);
        if !locks.is_empty() {
            self.locks.insert(ino, locks);
        }
    }
}
