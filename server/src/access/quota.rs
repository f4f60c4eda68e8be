//! Counting what clients have in use, and refusing more.

use std::sync::{Arc, OnceLock};

use farwalk_namei::{Errno, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Peer;
use crate::config::Quotas;

/// A limit on how many of something are in use at once.
pub(crate) struct Quota {
    free: Arc<Semaphore>,
    limit: usize,
    whose: &'static str,
    what: &'static str,
}

impl Quota {
    pub(crate) fn new(limit: usize, whose: &'static str, what: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(limit)), limit, whose, what }
    }

    /// Takes one, or fails at once.
    pub(crate) fn take(&self) -> Result<OwnedSemaphorePermit> {
        let Self { free, limit, whose, what } = self;
        let refusal = |_| Error::new(Errno::EAGAIN, format_args!("{whose} has reached its limit of {what}: {limit}"));
        free.clone().try_acquire_owned().map_err(refusal)
    }

    pub(crate) fn in_use(&self) -> usize {
        self.limit - self.free.available_permits()
    }
}

/// The quotas of one client: a certificate's name, or the local token.
pub(super) struct Share {
    pub(super) connections: Quota,
    pub(super) calls: Quota,
    pub(super) watches: Quota,
}

impl Share {
    pub(super) fn new(quotas: &Quotas) -> Self {
        Self {
            connections: Quota::new(quotas.connections_per_client, "this client", "connections"),
            calls: Quota::new(quotas.calls_per_client, "this client", "unary calls in flight"),
            watches: Quota::new(quotas.watches_per_client, "this client", "watches"),
        }
    }
}

/// The sorts of gRPC call, each with a quota of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallKind {
    Unary,
    Session,
    Watch,
    Backup,
}

/// Leave for one gRPC call. It is kept until the work is done and the response has been sent.
pub(crate) struct Ticket {
    pub(crate) peer: Arc<Peer>,
    _place: OwnedSemaphorePermit,
    response_bytes: OnceLock<OwnedSemaphorePermit>,
}

impl Ticket {
    pub(super) fn new(peer: Arc<Peer>, place: OwnedSemaphorePermit) -> Self {
        peer.begin_call();
        Self { peer, _place: place, response_bytes: OnceLock::new() }
    }

    /// Waits until the connection has taken enough of its earlier responses to leave room for this one.
    pub(crate) async fn reserve_response(&self, bytes: u32) {
        if bytes > 0
            && let Ok(permit) = self.peer.response_bytes.clone().acquire_many_owned(bytes).await
        {
            let _ = self.response_bytes.set(permit);
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.peer.end_call();
    }
}
