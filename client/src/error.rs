//! Failures, with the path that they concern.

use std::{
    ffi::OsStr,
    fmt, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_namei::{Errno, Escaped};
use farwalk_proto::v1;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// [`Errno::ENOTCONN`] means that no server could be reached in time. A change that fails so may
/// or may not have been made. [`Errno::EKEYREJECTED`] means that the server and this client did
/// not accept each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    cause: farwalk_namei::Error,
    path: Option<PathBuf>,
    pub(crate) in_destination: bool,
}

impl Error {
    pub(crate) fn new(errno: Errno, detail: impl fmt::Display) -> Self {
        farwalk_namei::Error::new(errno, detail).into()
    }

    pub(crate) fn protocol(what: &str) -> Self {
        Self::new(Errno::EPROTO, format_args!("the server sent {what}"))
    }

    /// Names the path, unless the failure is the connection's.
    pub(crate) fn on(mut self, path: &[u8]) -> Self {
        if !path.is_empty() && !matches!(self.errno(), Errno::ENOTCONN | Errno::EKEYREJECTED) {
            self.path = Some(OsStr::from_bytes(path).into());
        }
        self
    }

    /// The cause.
    pub fn errno(&self) -> Errno {
        self.cause.errno()
    }

    /// The path that the call was given.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// The component at which a walk failed. It may be one of a link's target. If a directory
    /// could not be searched, this is its name.
    pub fn component(&self) -> Option<&OsStr> {
        self.cause.component().map(OsStr::from_bytes)
    }

    /// An explanation for people, if there is more to say than the errno does.
    pub fn detail(&self) -> Option<&str> {
        self.cause.detail()
    }

    /// Whether the name is absent because a whiteout stands there (`ISWHITEOUT`).
    pub fn is_whiteout(&self) -> bool {
        self.cause.is_whiteout()
    }
}

#[doc(hidden)]
impl From<farwalk_namei::Error> for Error {
    fn from(cause: farwalk_namei::Error) -> Self {
        Self { cause, path: None, in_destination: false }
    }
}

#[doc(hidden)]
impl From<v1::Error> for Error {
    fn from(sent: v1::Error) -> Self {
        Self { in_destination: sent.in_destination, path: None, cause: sent.into() }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        farwalk_namei::Error::from(errno).into()
    }
}

/// The result has the errno's [`io::ErrorKind`], and holds the [`Error`].
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno().code()).kind(), error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.path {
            write!(f, "{}: ", Escaped(path.as_os_str().as_bytes()))?;
        }
        match (self.errno(), self.detail()) {
            (Errno::ENOTCONN, Some(detail)) => write!(f, "{}", Escaped::prose(detail)),
            (Errno::EKEYREJECTED, Some(detail)) => write!(f, "access refused: {}", Escaped::prose(detail)),
            _ => self.cause.fmt(f),
        }
    }
}

impl std::error::Error for Error {}
