//! Advisory locks between clients, as `flock` and `fcntl` take them.

use std::time::Duration;

use farwalk_fsstore::ClientKey;
use farwalk_namei::{Errno, Error, Result};
use farwalk_proto::v1::{self, LockKind};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::FileKey;

const MAX_PER_FILE: usize = 4096;
const MAX_TOTAL: usize = 1 << 20;
/// A waiting client asks again after this long, so its wait outlasts any one request.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// A lock on the bytes from `start` through `last`, or with [`LockKind::Unlock`] an unlock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lock {
    client: ClientKey,
    open_id: u64,
    owner: u64,
    pid: u32,
    whole_file: bool,
    pub(crate) kind: LockKind,
    start: u64,
    last: u64,
}

impl Lock {
    pub(crate) fn new(client: ClientKey, open_id: u64, sent: &v1::FileLock) -> Result<Self> {
        let kind = LockKind::try_from(sent.kind).map_err(|unknown| Error::new(Errno::EINVAL, unknown))?;
        let (start, last) = if sent.whole_file { (0, u64::MAX) } else { (sent.start, sent.last.unwrap_or(u64::MAX)) };
        Errno::EINVAL.when(start > last)?;
        Ok(Self { client, open_id, owner: sent.owner, pid: sent.pid, whole_file: sent.whole_file, kind, start, last })
    }

    fn has_owner_of(&self, other: &Self) -> bool {
        (self.client, self.owner, self.whole_file) == (other.client, other.owner, other.whole_file)
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.whole_file == other.whole_file && self.start <= other.last && other.start <= self.last
    }

    fn blocks(&self, wanted: &Self) -> bool {
        let clash =
            wanted.kind == LockKind::Exclusive || (wanted.kind, self.kind) == (LockKind::Shared, LockKind::Exclusive);
        clash && self.overlaps(wanted) && !self.has_owner_of(wanted)
    }

    /// What is left of this lock outside `hole`, which overlaps it.
    fn outside(self, hole: &Self) -> impl Iterator<Item = Self> + use<> {
        let before = (self.start < hole.start).then(|| Self { last: hole.start - 1, ..self });
        before.into_iter().chain((hole.last < self.last).then(|| Self { start: hole.last + 1, ..self }))
    }
}

impl From<Lock> for v1::FileLock {
    fn from(Lock { kind, whole_file, start, last, pid, .. }: Lock) -> Self {
        Self { kind: kind.into(), whole_file, start, last: (last != u64::MAX).then_some(last), owner: 0, pid }
    }
}

#[derive(Default)]
pub(crate) struct AdvisoryLocks {
    table: Mutex<Table>,
    released: Notify,
}

#[derive(Default)]
struct Table {
    files: HashMap<FileKey, Vec<Lock>>,
    total: usize,
}

impl Table {
    fn on(&self, file: FileKey) -> &[Lock] {
        self.files.get(&file).map_or(&[], Vec::as_slice)
    }

    fn conflict(&self, file: FileKey, wanted: &Lock) -> Option<Lock> {
        self.on(file).iter().find(|held| held.blocks(wanted)).copied()
    }

    fn replace(&mut self, file: FileKey, locks: Vec<Lock>) {
        self.total += locks.len();
        let old = if locks.is_empty() { self.files.remove(&file) } else { self.files.insert(file, locks) };
        self.total -= old.map_or(0, |old| old.len());
    }
}

impl AdvisoryLocks {
    /// A lock that is in the way of `wanted`.
    pub(crate) fn test(&self, file: FileKey, wanted: &Lock) -> Option<Lock> {
        self.table.lock().conflict(file, wanted)
    }

    /// As [`test`](Self::test), after a bounded wait for the way to clear.
    pub(crate) async fn wait(&self, file: FileKey, wanted: &Lock) -> Option<Lock> {
        let deadline = tokio::time::Instant::now() + LONGEST_WAIT;
        loop {
            let released = self.released.notified();
            let conflict = self.test(file, wanted)?;
            if tokio::time::timeout_at(deadline, released).await.is_err() {
                return Some(conflict);
            }
        }
    }

    /// Replaces what the owner holds in the range, or returns the lock that is in the way.
    pub(crate) fn set(&self, file: FileKey, mut wanted: Lock) -> Result<Option<Lock>> {
        let mut table = self.table.lock();
        if let Some(conflict) = table.conflict(file, &wanted) {
            return Ok(Some(conflict));
        }
        let (range, mut locks) = (wanted, Vec::new());
        for held in table.on(file).iter().copied() {
            let touches = held.start <= range.last.saturating_add(1) && range.start <= held.last.saturating_add(1);
            match held.has_owner_of(&range) {
                true if touches && (held.kind, held.open_id) == (range.kind, range.open_id) => {
                    (wanted.start, wanted.last) = (wanted.start.min(held.start), wanted.last.max(held.last));
                }
                true if held.overlaps(&range) => locks.extend(held.outside(&range)),
                _ => locks.push(held),
            }
        }
        locks.extend((wanted.kind != LockKind::Unlock).then_some(wanted));
        if locks.len() > table.on(file).len() && (locks.len() > MAX_PER_FILE || table.total >= MAX_TOTAL) {
            return Err(Error::new(Errno::ENOLCK, "too many locks are held"));
        }
        table.replace(file, locks);
        self.released.notify_waiters();
        Ok(None)
    }

    /// Whether the owner of `lock` holds some of its range.
    pub(crate) fn is_held(&self, file: FileKey, lock: &Lock) -> bool {
        self.table.lock().on(file).iter().any(|held| held.has_owner_of(lock) && held.overlaps(lock))
    }

    /// Drops the locks that were taken through an open file, and says whether there were any.
    pub(crate) fn close(&self, file: FileKey, client: ClientKey, open_id: u64) -> bool {
        let mut table = self.table.lock();
        let kept = table.on(file).iter().filter(|held| (held.client, held.open_id) != (client, open_id));
        let kept: Vec<_> = kept.copied().collect();
        let had_locks = kept.len() < table.on(file).len();
        if had_locks {
            table.replace(file, kept);
            self.released.notify_waiters();
        }
        had_locks
    }
}
