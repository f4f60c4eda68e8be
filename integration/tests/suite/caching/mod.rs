//! The library's cache is never stale.
//!
//! | module | holds |
//! |---|---|
//! | `history` | three caching clients under faults, and a checker for stale answers |
//! | `deaf` | a relay that switches recalls off, to test that checker |
//! | `leases` | terms, permissions, hot files and bounds |
//! | `ahead` | fetching ahead |
//! | `watch` | the stream of changes |

mod ahead;
mod deaf;
mod history;
mod leases;
mod watch;

use farwalk_integration::TestServer;

/// How many requests `work` makes.
async fn requests(server: &TestServer, work: impl Future) -> u64 {
    let before = server.monitor().calls();
    work.await;
    server.monitor().calls() - before
}
