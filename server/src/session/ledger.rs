//! Makes each of a client's changes take effect exactly once.
//!
//! The results themselves are stored with the changes. The ledger knows enough to skip that read
//! for a change that is surely new, and keeps a retry from running beside its original.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_fsstore::{ChangeId, ClientKey, Namespace};
use farwalk_namei::{Errno, Error, Result};
use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};

use crate::change::Done;

/// Forgetting takes a commit, which the client's next change would have to wait for.
const FORGETTING_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Ledger {
    client: ClientKey,
    /// The highest number that was in storage when this server first needed to know.
    stored: OnceCell<u64>,
    state: Mutex<State>,
    finished: Notify,
}

#[derive(Default)]
struct State {
    running: HashSet<u64>,
    highest: u64,
    settled_below: u64,
    forgotten_below: u64,
    last_forgetting: Option<Instant>,
}

/// The sole right to run a change.
pub(crate) struct Claim {
    ledger: Arc<Ledger>,
    pub(crate) id: ChangeId,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.ledger.state.lock().running.remove(&self.id.sequence);
        self.ledger.finished.notify_waiters();
    }
}

impl Ledger {
    pub(super) fn new(client: ClientKey) -> Arc<Self> {
        Arc::new(Self { client, stored: OnceCell::new(), state: Mutex::default(), finished: Notify::new() })
    }

    /// Claims a change, and returns its result too if it has been made before.
    pub(crate) async fn claim(self: &Arc<Self>, namespace: &Namespace, sequence: u64) -> Result<(Claim, Option<Done>)> {
        let is_highest = loop {
            let finished = self.finished.notified();
            if let Some(is_highest) = self.try_claim(sequence)? {
                break is_highest;
            }
            finished.await;
        };
        let claim = Claim { ledger: self.clone(), id: ChangeId { client: self.client, sequence } };
        if is_highest && sequence > *self.stored.get_or_try_init(|| self.last_stored(namespace)).await? {
            return Ok((claim, None));
        }
        for mount in namespace.mounts() {
            if let Some(receipt) = mount.fs.receipt(self.client, sequence).await? {
                return Ok((claim, Some(Done::new(namespace, mount, receipt))));
            }
        }
        Ok((claim, None))
    }

    fn try_claim(&self, sequence: u64) -> Result<Option<bool>> {
        let mut state = self.state.lock();
        if sequence < state.settled_below || sequence == u64::MAX {
            return Err(Error::new(Errno::EINVAL, "the client has said that this change id is settled"));
        }
        let is_highest = sequence > state.highest;
        state.highest = state.highest.max(sequence);
        Ok(state.running.insert(sequence).then_some(is_highest))
    }

    async fn last_stored(&self, namespace: &Namespace) -> Result<u64> {
        let mut last = 0;
        for mount in namespace.mounts() {
            last = last.max(mount.fs.last_receipt(self.client).await?);
        }
        Ok(last)
    }

    /// Notes that no change below `sequence` will be sent again.
    pub(crate) fn settle_below(&self, sequence: u64) {
        let mut state = self.state.lock();
        state.settled_below = state.settled_below.max(sequence);
    }

    /// Says yes to one caller in each pause.
    pub(crate) fn is_time_to_forget(&self) -> bool {
        let last = &mut self.state.lock().last_forgetting;
        let is_time = last.is_none_or(|last| last.elapsed() >= FORGETTING_PAUSE);
        if is_time {
            *last = Some(Instant::now());
        }
        is_time
    }

    /// Drops the stored results that are no longer needed.
    pub(crate) async fn forget_settled(&self, namespace: &Namespace) {
        let below = {
            let mut state = self.state.lock();
            let below = state.settled_below.min(state.highest.saturating_add(1));
            if state.highest == 0 || below <= state.forgotten_below {
                return;
            }
            state.forgotten_below = below;
            below
        };
        for mount in namespace.mounts() {
            // What this misses expires.
            let _ = mount.fs.forget_receipts(self.client, below).await;
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.state.lock().running.is_empty()
    }
}
