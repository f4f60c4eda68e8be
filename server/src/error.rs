//! Why a server could not start, or a store could not be used.

use std::fmt;

/// What sort of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The configuration is not valid.
    Config,
    /// The address cannot be listened on.
    Listen,
    /// The store, or a file that the server needs, cannot be used.
    Storage,
}

/// A failure, with a message that says what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn config(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    /// A file-system error, told in its own words if it has any.
    pub(crate) fn storage(error: &farwalk_namei::Error) -> Self {
        match (error.detail(), error.component()) {
            (Some(detail), None) => Self::new(ErrorKind::Storage, detail),
            _ => Self::new(ErrorKind::Storage, error),
        }
    }

    /// Puts what was being done in front of the message.
    pub(crate) fn context(self, doing: impl fmt::Display) -> Self {
        Self::new(self.kind, format_args!("{doing}: {}", self.message))
    }

    /// What sort of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
