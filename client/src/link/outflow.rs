//! Knowing when the last request of a stream has left this process, which HTTP/2 does not tell.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use tokio_util::sync::CancellationToken;

/// Told of a connection's writes. A signal that comes too soon or never costs only time: the
/// server ends a silent session after a term.
#[derive(Default)]
pub(super) struct Outflow {
    signal: OnceLock<CancellationToken>,
    has_written: AtomicBool,
}

impl Outflow {
    /// Cancels `signal` once what is written next has been flushed.
    pub(super) fn signal_when_sent(&self, signal: CancellationToken) {
        let _ = self.signal.set(signal);
    }

    pub(super) fn writing(&self) {
        if self.signal.get().is_some() {
            self.has_written.store(true, SeqCst);
        }
    }

    pub(super) fn flushed(&self) {
        self.signal.get().filter(|_| self.has_written.load(SeqCst)).inspect(|signal| signal.cancel());
    }
}
