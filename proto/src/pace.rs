//! Keeps a connection that carries bulk data from holding its thread.

use std::{
    pin::pin,
    task::{Context, Poll},
};

/// About 0.1 ms of copying.
const TURN: usize = 256 << 10;

/// HTTP/2 goes on for as long as there is data, which can be a whole window of 16 MiB. A lookup
/// on another connection would wait for all of that.
#[derive(Default)]
pub struct Pace(usize);

impl Pace {
    /// Counts bytes that were moved.
    pub fn note(&mut self, bytes: usize) {
        self.0 += bytes;
    }

    /// Lets other tasks and sockets go first, once in each turn's worth of bytes.
    pub fn poll_turn(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.0 < TURN {
            return Poll::Ready(());
        }
        self.0 = 0;
        pin!(tokio::task::yield_now()).poll(context)
    }
}
