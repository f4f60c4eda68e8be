//! Group commit: changes become visible at once, and durable in batches.
//!
//! The journal is a [`Reader`] that lays the writes which are not yet durable over the engine. One
//! task commits them in order, so a crash leaves a prefix of the history.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use farwalk_namei::{Errno, Error, Ino, Result};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::{Notify, broadcast, watch};

use super::{
    keys,
    records::{self, Superblock},
};
use crate::{
    Notice, Store,
    engine::{
        Batch, Engine, Reader,
        overlay::{Overlay, Writes},
    },
};

/// Changes wait to begin while the open batch is this large.
const MAX_BATCH_BYTES: usize = 16 << 20;
const MAX_BATCH_CHANGES: u64 = 4096;
/// Each opening skips this many inode numbers: more than a crash can have handed out unrecorded.
pub(super) const INO_GAP: u64 = 1 << 16;

/// What a change adds to the superblock's totals.
#[derive(Clone, Copy, Default)]
pub(super) struct Growth {
    pub(super) files: i64,
    pub(super) bytes: i64,
}

/// Stands for "no commit has failed since this change began to read".
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Generation(u64);

/// Resolves when a batch is durable, or has failed.
pub(super) struct Ticket(watch::Receiver<Option<Result<()>>>);

impl Ticket {
    pub(super) async fn durable(mut self) -> Result<()> {
        let settled = self.0.wait_for(Option::is_some).await.ok().and_then(|result| result.clone());
        settled.unwrap_or_else(|| Err(closed()))
    }
}

#[derive(Default)]
struct Group {
    writes: Writes,
    bytes: usize,
    changes: u64,
    growth: Growth,
    done: watch::Sender<Option<Result<()>>>,
}

struct State {
    /// The batch that new changes join.
    open: Group,
    /// The batch that the engine is writing.
    committing: Option<Arc<Group>>,
    durable: Superblock,
    generation: u64,
    closed: bool,
}

impl State {
    /// Oldest first.
    fn pending(&self) -> impl DoubleEndedIterator<Item = &Group> {
        self.committing.as_deref().into_iter().chain([&self.open])
    }
}

pub(super) struct Journal {
    engine: Arc<dyn Engine>,
    store: Store,
    /// Taken after any vnode lock, and before the caches' shards.
    state: Mutex<State>,
    next_ino: AtomicU64,
    has_work: Notify,
    /// Tells of each rollback, since others may have cached what was visible.
    pub(super) rollbacks: broadcast::Sender<Notice>,
}

impl Journal {
    pub(super) fn new(store: Store, engine: Arc<dyn Engine>, durable: Superblock) -> Self {
        let next_ino = AtomicU64::new(durable.next_ino);
        let state = State { open: Group::default(), committing: None, durable, generation: 0, closed: false };
        let rollbacks = broadcast::Sender::new(1);
        Self { engine, store, state: Mutex::new(state), next_ino, has_work: Notify::new(), rollbacks }
    }

    pub(super) fn superblock(&self) -> Superblock {
        self.state.lock().durable.clone()
    }

    pub(super) fn fresh_ino(&self) -> Ino {
        Ino(self.next_ino.fetch_add(1, Relaxed))
    }

    /// Waits until there is room for a change.
    pub(super) async fn begin(&self) -> Generation {
        loop {
            let full = {
                let state = self.state.lock();
                if state.open.bytes < MAX_BATCH_BYTES && state.open.changes < MAX_BATCH_CHANGES {
                    return Generation(state.generation);
                }
                state.pending().next().map(|oldest| Ticket(oldest.done.subscribe()))
            };
            if let Some(ticket) = full {
                let _ = ticket.durable().await;
            }
        }
    }

    /// Queues a change, and calls `publish` to bring the caches up to date while no reader can
    /// get past them. Fails with `ESTALE` if the change may rest on one that was rolled back.
    pub(super) fn submit(
        &self,
        began: Generation,
        writes: Writes,
        growth: Growth,
        publish: impl FnOnce(),
    ) -> Result<Ticket> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(closed());
        }
        Errno::ESTALE.when(began != Generation(state.generation))?;
        let open = &mut state.open;
        open.bytes += writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len)).sum::<usize>();
        open.writes.extend(writes);
        open.changes += 1;
        open.growth.files += growth.files;
        open.growth.bytes += growth.bytes;
        publish();
        self.has_work.notify_one();
        Ok(Ticket(open.done.subscribe()))
    }

    /// Waits until all that is queued now is durable.
    pub(super) async fn settle(&self) -> Result<()> {
        let newest = self.state.lock().pending().rfind(|group| group.changes > 0).map(|group| group.done.subscribe());
        match newest {
            Some(done) => Ticket(done).durable().await,
            None => Ok(()),
        }
    }

    /// Refuses new changes. [`run`](Self::run) returns once the queued ones are done.
    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.has_work.notify_one();
    }

    pub(super) async fn run(&self) {
        loop {
            let was_closed = self.state.lock().closed;
            match self.take_batch() {
                Some((group, superblock)) => {
                    let result = self.commit(&group, &superblock).await;
                    self.finish(&group, superblock, result);
                }
                None if was_closed => return,
                None => self.has_work.notified().await,
            }
        }
    }

    fn take_batch(&self) -> Option<(Arc<Group>, Superblock)> {
        let mut state = self.state.lock();
        if state.open.changes == 0 {
            return None;
        }
        let group = Arc::new(std::mem::take(&mut state.open));
        state.committing = Some(group.clone());
        state.durable.batch += 1;
        let superblock = Superblock {
            next_ino: self.next_ino.load(Relaxed),
            files: state.durable.files.saturating_add_signed(group.growth.files),
            bytes: state.durable.bytes.saturating_add_signed(group.growth.bytes),
            ..state.durable
        };
        Some((group, superblock))
    }

    async fn commit(&self, group: &Group, superblock: &Superblock) -> Result<()> {
        let header = (keys::SUPERBLOCK, Some(records::encode(superblock)));
        let writes = group.writes.iter().map(|(key, value)| (key.clone(), value.clone()));
        let batch: Batch = [header.clone()].into_iter().chain(writes).collect();
        let Err(error) = self.engine.commit(batch.clone()).await else { return Ok(()) };
        // Nothing more is acknowledged until it is known whether the batch took effect. If it did,
        // writing it again makes sure that it is durable.
        loop {
            match self.engine.get_one(keys::SUPERBLOCK).await {
                Ok(stored) if stored != header.1 => return Err(error),
                Ok(_) if self.engine.commit(batch.clone()).await.is_ok() => return Ok(()),
                _ if self.state.lock().closed => return Err(closed()),
                _ => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
    }

    fn finish(&self, group: &Group, superblock: Superblock, result: Result<()>) {
        let counters = &self.store.counters;
        let mut state = self.state.lock();
        state.committing = None;
        if let Err(error) = &result {
            tracing::error!(%error, "a commit failed; rolling back what was not yet durable");
            counters.failures.add(1);
            state.generation += 1;
            self.store.caches.clear();
            let _ = self.rollbacks.send(Notice::Everything);
            std::mem::take(&mut state.open).done.send_replace(Some(result.clone()));
        } else {
            counters.commits.add(1);
            counters.changes.add(group.changes);
            state.durable = superblock;
        }
        drop(state);
        group.done.send_replace(Some(result));
    }
}

fn closed() -> Error {
    Error::new(Errno::ENOTCONN, "the volume is closed")
}

impl Overlay for Journal {
    fn with_layers<T>(&self, look: impl FnOnce(&[&Writes]) -> T) -> T {
        look(&self.state.lock().pending().map(|group| &group.writes).collect::<SmallVec<[_; 2]>>())
    }

    fn base(&self) -> &dyn Reader {
        &*self.engine
    }
}
