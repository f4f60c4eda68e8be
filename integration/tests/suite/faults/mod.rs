//! farwalk loses nothing, whatever races, breaks or dies.
//!
//! | module | holds |
//! |---|---|
//! | `races` | linearizable histories, the namecache, and rename storms |
//! | `retries` | cut links, restarts and kills, under which each change is made exactly once |
//! | `rollback` | commits that hang and fail |
//! | `lost_locks` | what a client may still do when it has been cut off |
//! | `space` | damage, backups and fragments, in a real data folder |
//! | `pitfalls` | faults that users of other file servers have met |

mod lost_locks;
mod pitfalls;
mod races;
mod retries;
mod rollback;
mod space;

use farwalk_client::{Client, Errno, Result};

/// The size of a test, which an environment variable may raise for a long run.
fn scale(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |value| value.parse().unwrap())
}

fn errno<T>(result: Result<T>) -> Option<Errno> {
    result.err().map(|error| error.errno())
}

async fn names_in(client: &Client, dir: &str) -> Vec<String> {
    let (mut entries, mut names) = (client.read_dir(dir).await.unwrap(), Vec::new());
    while let Some(entry) = entries.next_entry().await.unwrap() {
        names.push(entry.file_name().to_str().unwrap().to_owned());
    }
    names
}
