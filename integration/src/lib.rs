//! What the tests and benchmarks across crates share.
//!
//! | module | holds |
//! |---|---|
//! | `server` | [`TestServer`], a real server in this process, on a folder and a port of its own |

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod server;

use std::time::{Duration, Instant};

pub use server::TestServer;

/// Waits until `condition` holds, and panics with `what` if it does not within a minute.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
