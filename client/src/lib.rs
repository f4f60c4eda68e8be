//! The client library of the farwalk file server. It feels like `tokio::fs`.
//!
//! ```
//! # farwalk_client::doctest!(|client| {
//! client.create_dir_all("/docs/drafts").await?;
//! client.write("/docs/drafts/plan.txt", "ship it").await?;
//! client.symlink("drafts/plan.txt", "/docs/plan").await?;
//!
//! // One round trip, however deep the path and however many links.
//! assert_eq!(client.read("/docs/plan").await?, "ship it");
//! assert_eq!(client.metadata("/docs/plan").await?.size, 7);
//! # });
//! ```
//!
//! Get a [`Client`] with [`Client::connect`] or a [`Builder`]. Its clones share one connection, and
//! concurrent calls are pipelined on it. If the connection is lost, calls wait while the client
//! reconnects, and each change takes effect exactly once. Answers are cached under leases, so a
//! repeated question costs no round trip and its answer is never stale.
//!
//! | module | holds |
//! |---|---|
//! | `builder`, `client` | connecting, and a client's user, root and working directory |
//! | `tls`, `config` | a client's certificate, and its configuration file |
//! | `target`, `node`, `error` | what calls take and give |
//! | `lookup` | all of `namei`, by whole paths or a name at a time |
//! | `names`, `attributes`, `contents`, `listing` | the file operations |
//! | `file` | open files: read-ahead, write-behind and locks |
//! | `watch` | streams of changes, and backups |
//! | `mount` | an export as a local file system, with the feature `fuse` |
//! | `status` | the servers of a store |
//! | `cache` | the cache, walks through it, and fetching ahead |
//! | `link` | the connection: pipelining, heartbeats and reconnection |

#![cfg_attr(not(feature = "fuse"), allow(dead_code, reason = "some of the inner interface is for the mount alone"))]

mod attributes;
mod builder;
mod cache;
mod client;
mod config;
mod contents;
mod error;
mod file;
mod link;
mod listing;
mod lookup;
#[cfg(feature = "fuse")]
mod mount;
mod names;
mod node;
mod status;
mod target;
mod tls;
mod watch;

pub use attributes::XattrMode;
pub use builder::Builder;
pub use bytes::Bytes;
pub use client::Client;
pub use error::{Error, Result};
pub use farwalk_namei::{
    Access, Attr, Credentials, Errno, Escaped, FileType, FsStats, Ino, Mode, ParseCredentialsError, SetAttr, SetTime,
    Timestamp,
    walk::{Flags, Op},
};
pub use file::{File, FileLock, OpenOptions};
pub use listing::{DirEntry, ReadDir, Scan, ScanEntry, ScanOptions};
pub use lookup::{Found, Lookup, Simple, Step, Trace, Walk};
#[cfg(feature = "fuse")]
pub use mount::{Mount, MountOptions};
pub use names::NewNode;
pub use node::{Handle, Node};
pub use status::{ServerStatus, Status};
pub use target::{Hint, Target};
pub use tls::Tls;
pub use watch::{Event, Watch};

/// Runs an example in the documentation against a server of its own.
#[doc(hidden)]
#[macro_export]
macro_rules! doctest {
    (|$client:ident| $body:block) => {
        let example = async {
            let folder = tempfile::tempdir()?;
            let (data, token) = (folder.path().join("data"), folder.path().join("token"));
            let config = farwalk_server::Config::default().listen("127.0.0.1:0".parse()?).data(data).token_file(&token);
            let server = farwalk_server::Server::bind(config).await?;
            let builder = $crate::Client::builder().server(server.local_addr().to_string()).token_file(token);
            tokio::spawn(server.run_until(std::future::pending()));
            let $client = builder.connect().await?;
            $body
            Ok::<(), Box<dyn std::error::Error>>(())
        };
        tokio::runtime::Runtime::new().unwrap().block_on(example).unwrap()
    };
}
