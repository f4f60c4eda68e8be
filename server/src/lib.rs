//! The farwalk file server, as a library.
//!
//! ```no_run
//! # async fn example() -> Result<(), farwalk_server::Error> {
//! use farwalk_server::{Config, Server};
//!
//! let server = Server::bind(Config::default().data("farwalk-data")).await?;
//! println!("serving on {}", server.local_addr());
//! server.run_until(async { tokio::signal::ctrl_c().await.unwrap_or_default() }).await
//! # }
//! ```
//!
//! A request passes through the modules in this order:
//!
//! | module | holds |
//! |---|---|
//! | `config`, `server`, `reload` | [`Config`]; [`Server`], which starts and stops the rest; and [`Reloader`] |
//! | `listener` | accepting connections, and TLS |
//! | `entrance` | authenticating and counting a call before it is read |
//! | `service`, `stream` | the gRPC service, and the `Session` stream |
//! | `access` | who a client is, and what it is granted |
//! | `export` | exports, the groups that they are opened in, and handles |
//! | `cluster` | which exports this server owns, if it shares its store |
//! | `session` | what a client keeps between calls and connections |
//! | `call`, `resolve`, `change` | one call: its caller, its target, and the course of a change |
//! | `ops` | each RPC |
//! | `coherence` | leases, locks and watchers: all that clients share |
//! | `observe` | metrics and the audit log |
//! | `authority` | [`Authority`], which makes certificates |
//! | `offline` | [`fsck`] and [`restore`], which work on a store directly |

mod access;
mod authority;
mod call;
mod change;
mod cluster;
mod coherence;
mod config;
mod entrance;
mod error;
mod export;
mod listener;
mod observe;
mod offline;
mod ops;
mod reload;
mod resolve;
mod server;
mod service;
mod session;
mod stream;

pub use authority::Authority;
pub use config::Config;
pub use error::{Error, ErrorKind};
pub use offline::{VolumeReport, fsck, restore};
pub use reload::Reloader;
pub use server::{Monitor, Server};
