//! An errno together with where and why it arose.

use std::{fmt, io};

use crate::{Errno, Escaped};

/// The result of a file-system operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed file-system operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    errno: Errno,
    context: Option<Box<Context>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Context {
    component: Option<Vec<u8>>,
    detail: Option<String>,
    whiteout: bool,
}

impl Error {
    /// An error that says more than its errno does.
    pub fn new(errno: Errno, detail: impl fmt::Display) -> Self {
        let mut error = Self::from(errno);
        error.context().detail = Some(detail.to_string());
        error
    }

    /// Blames a path component, unless one is blamed already.
    #[must_use]
    pub fn at(mut self, component: &[u8]) -> Self {
        self.context().component.get_or_insert_with(|| component.to_vec());
        self
    }

    /// Notes that the name is absent because a whiteout stands there.
    #[must_use]
    pub fn under_whiteout(mut self) -> Self {
        self.context().whiteout = true;
        self
    }

    /// The cause.
    pub fn errno(&self) -> Errno {
        self.errno
    }

    /// The path component at which the operation failed.
    pub fn component(&self) -> Option<&[u8]> {
        self.context.as_ref()?.component.as_deref()
    }

    /// An explanation for people.
    pub fn detail(&self) -> Option<&str> {
        self.context.as_ref()?.detail.as_deref()
    }

    /// Whether a whiteout stands at the absent name (`ISWHITEOUT`).
    pub fn is_whiteout(&self) -> bool {
        self.context.as_ref().is_some_and(|context| context.whiteout)
    }

    fn context(&mut self) -> &mut Context {
        self.context.get_or_insert_default()
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno, context: None }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error().map(Errno::from_code) {
            Some(errno) if errno != Errno::EIO => errno.into(),
            _ => Self::new(Errno::EIO, error),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(component) = self.component() {
            write!(f, "at '{}': ", Escaped(component))?;
        }
        write!(f, "{}", self.errno)?;
        self.detail().map_or(Ok(()), |detail| write!(f, " ({})", Escaped::prose(detail)))
    }
}

impl std::error::Error for Error {}
