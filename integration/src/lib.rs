//! What the tests and benchmarks across crates share.
//!
//! | module | holds |
//! |---|---|
//! | `server` | [`TestServer`], a real server in this process, on a folder and a port of its own |
//! | `process` | [`farwalk`] and [`ServerProcess`], which run the real binary |
//! | `mount` | [`MountProcess`], and [`shell`] to use one |
//! | `conformance` | [`pjdfstest`] and [`fsx`], for a mount of any file system and store |
//! | `relay` | [`Relay`], a link that can be delayed, paused and cut |
//! | `wire` | [`Wire`], a bare gRPC client |
//! | [`oracle`] | seeded tests of any export against the local kernel |
//! | `postgres`, `s3`, `shared` | [`PostgresServer`] and [`S3Server`], and [`SharedStore`], which is both |
//! | [`backends`] | what every database and blob store must do |

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

pub mod backends;
mod conformance;
mod mount;
pub mod oracle;
mod postgres;
mod process;
mod relay;
mod s3;
mod server;
mod shared;
mod wire;

use std::time::{Duration, Instant};

pub use conformance::{fsx, pjdfstest};
pub use mount::{MountProcess, shell};
pub use postgres::PostgresServer;
pub use process::{ServerProcess, binary, farwalk, free_address};
pub use relay::Relay;
pub use s3::S3Server;
pub use server::TestServer;
pub use shared::SharedStore;
pub use wire::{Wire, WireSession};

/// Waits until `condition` holds, and panics with `what` if it does not within a minute.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
