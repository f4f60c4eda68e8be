//! The wire protocol of the farwalk file server. The `.proto` files are its reference.
//!
//! This crate follows those files, so its Rust types gain fields between releases. Programs should
//! use `farwalk-client`, or generate code of their own.
//!
//! | module | holds |
//! |---|---|
//! | [`v1`] | the generated messages, client and server |
//! | `rpc` | the list of calls, and [`Rpc`], which pairs a request with its response |
//! | `convert` | conversions to and from `farwalk-namei`'s types |
//! | `status` | errors as gRPC statuses |
//! | `pace` | sharing a thread fairly between connections |
//! | [`limits`] | the sizes that both sides keep to |
//! | [`token`] | where the local token is kept |
//! | [`tls`] | certificates and keys, as both ends load them |
//! | [`document`] | configuration files, as both ends read them |

mod convert;
pub mod document;
pub mod limits;
mod pace;
mod rpc;
mod status;
pub mod tls;
pub mod token;

pub use pace::Pace;
pub use rpc::{RPC_NAMES, Rpc};

/// The package `farwalk.v1`.
#[allow(missing_docs, unreachable_pub, clippy::all, clippy::unwrap_used, reason = "generated")]
pub mod v1 {
    tonic::include_proto!("farwalk.v1");
}

/// The encoded `FileDescriptorSet` of the protocol.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The request header that names the export.
pub const EXPORT_HEADER: &str = "farwalk-export";
/// The port that a server listens on by default.
pub const DEFAULT_PORT: u16 = 7049;
