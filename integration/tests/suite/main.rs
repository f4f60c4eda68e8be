//! The tests that need nothing but this workspace. They are one program, since each takes long to link.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod arbitrary;
mod caching;
mod config;
mod credentials;
mod faults;
mod files;
mod formats;
mod host_directories;
mod kernel;
mod limits;
mod local_stores;
mod lookup;
mod messages;
mod monitoring;
mod reload;
mod semantics;
mod tls;
mod unions;
