//! After a restart, changes and new locks wait for the sessions of the earlier run, which may
//! still trust their leases and have locks to reclaim.

use std::time::Instant;

use farwalk_fsstore::ClientKey;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub(crate) struct Grace {
    /// Each session that has not recovered, and when its leases are over.
    awaited: Mutex<HashMap<ClientKey, Instant>>,
    over: CancellationToken,
}

impl Grace {
    /// Called for each earlier session, before [`begin`](Self::begin).
    pub(crate) fn await_session(&self, client: ClientKey, until: Instant) {
        self.awaited.lock().insert(client, until);
    }

    pub(crate) fn begin(&self) {
        self.end_if_nobody_is_awaited();
    }

    /// Whether `client` may still take back the locks that it held.
    pub(crate) fn awaits(&self, client: ClientKey) -> bool {
        self.awaited.lock().contains_key(&client)
    }

    pub(crate) fn discharge(&self, client: ClientKey) {
        if self.awaited.lock().remove(&client).is_some() {
            self.end_if_nobody_is_awaited();
        }
    }

    pub(crate) fn expire(&self, now: Instant) {
        if !self.over.is_cancelled() {
            self.awaited.lock().retain(|_, until| *until > now);
            self.end_if_nobody_is_awaited();
        }
    }

    fn end_if_nobody_is_awaited(&self) {
        if self.awaited.lock().is_empty() {
            self.over.cancel();
        }
    }

    /// Returns when the grace period is over, and says whether that took a wait.
    pub(crate) async fn pass(&self) -> bool {
        let waits = !self.over.is_cancelled();
        self.over.cancelled().await;
        waits
    }
}
