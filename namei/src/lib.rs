//! Names, attributes, permission rules and the path walker of the farwalk file server.
//!
//! This crate does no I/O. The server and the client both depend on it, so each rule exists once.
//! Programs should use `farwalk-client`, which re-exports the stable part of it.
//!
//! | module | holds |
//! |---|---|
//! | `name`, `text` | [`Name`], one checked component, and [`Escaped`], to print any bytes safely |
//! | `attr`, `time` | [`Attr`] and the types of its fields |
//! | `credentials`, `access` | who asks, and what mode bits and ACLs let them do |
//! | [`rules`] | how attributes are born and changed, and by whom |
//! | `errno`, `error` | [`Errno`], and [`Error`], which adds the component that failed |
//! | [`walk`] | the walker, generic over a [`walk::Source`] of single steps |

mod access;
mod attr;
mod credentials;
mod errno;
mod error;
mod name;
pub mod rules;
mod text;
mod time;
pub mod walk;

pub use access::{Access, Acl, AclEntry};
pub use attr::{Attr, FileType, FsStats, Ino, Mode, SetAttr};
pub use credentials::{Credentials, IdentityMap, ParseCredentialsError};
pub use errno::Errno;
pub use error::{Error, Result};
pub use name::{NAME_MAX, Name, NameBuf};
pub use text::Escaped;
pub use time::{SetTime, Timestamp};
