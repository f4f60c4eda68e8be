//! Exit statuses and error messages.

use std::{
    ffi::OsStr,
    fmt,
    io::{self, Write},
    os::unix::ffi::OsStrExt,
    process::ExitCode,
};

use farwalk_client::{Errno, Escaped};

/// The result of a command, or of a part of one.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

const FAILED: u8 = 1;
const USAGE: u8 = 2;
const UNREACHABLE: u8 = 3;
/// What a shell reports of a program that SIGPIPE has killed.
const CLOSED_PIPE: u8 = 141;

/// Why a command did not succeed.
#[derive(Debug)]
pub(crate) struct Failure {
    status: u8,
    /// What the user has yet to be told.
    message: Option<String>,
    cause: Option<Box<Cause>>,
}

/// A failure on one file, as JSON gives it.
#[derive(Debug)]
pub(crate) struct Cause {
    pub(crate) path: Vec<u8>,
    pub(crate) errno: Errno,
    pub(crate) component: Option<Vec<u8>>,
}

impl Failure {
    /// An operation failed.
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self { status: FAILED, message: Some(message.to_string()), cause: None }
    }

    /// The arguments or the configuration are wrong.
    pub(crate) fn usage(message: impl fmt::Display) -> Self {
        Self { status: USAGE, ..Self::new(message) }
    }

    /// The output has told the user all there is to tell.
    pub(crate) fn reported() -> Self {
        Self { status: FAILED, message: None, cause: None }
    }

    /// An operation on a file of this machine failed.
    pub(crate) fn local(path: impl AsRef<OsStr>, error: impl Into<io::Error>) -> Self {
        let (path, error) = (path.as_ref(), error.into());
        let (text, errno) = (error.to_string(), error.raw_os_error().map_or(Errno::EIO, Errno::from_code));
        Self::on(path, errno, text.split(" (os error").next().unwrap_or_default())
    }

    /// An operation on a file of the server failed, in a call that did not name it by `path`.
    pub(crate) fn remote(path: impl AsRef<OsStr>, error: farwalk_client::Error) -> Self {
        match error.detail() {
            _ if Self::ends_connection(&error) => error.into(),
            Some(detail) => {
                Self::on(path.as_ref(), error.errno(), format_args!("{} ({})", error.errno(), Escaped::prose(detail)))
            }
            None => Self::on(path.as_ref(), error.errno(), error.errno()),
        }
    }

    fn on(path: &OsStr, errno: Errno, text: impl fmt::Display) -> Self {
        let cause = Some(Box::new(Cause { path: path.as_bytes().into(), errno, component: None }));
        Self { cause, ..Self::new(format_args!("{}: {text}", Escaped(path.as_bytes()))) }
    }

    /// Standard output could not be written to. If its reader has gone, nobody needs to be told.
    pub(crate) fn of_output(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            return Self::reported().with_status(CLOSED_PIPE);
        }
        Self { cause: None, ..Self::local("standard output", error) }
    }

    /// Adds what to do about it.
    pub(crate) fn advising(self, advice: impl fmt::Display) -> Self {
        Self { message: self.message.map(|message| format!("{message}; {advice}")), ..self }
    }

    pub(crate) fn with_status(self, status: u8) -> Self {
        Self { status, ..self }
    }

    pub(crate) fn ends_connection(error: &farwalk_client::Error) -> bool {
        matches!(error.errno(), Errno::ENOTCONN | Errno::EKEYREJECTED)
    }

    /// The file that it concerns, unless it concerns the whole command.
    pub(crate) fn cause(&self) -> Option<&Cause> {
        self.cause.as_deref().filter(|_| self.status == FAILED)
    }

    /// Prints the message. It may have several lines, but nothing else that a terminal acts on.
    pub(crate) fn report(&self) {
        if let Some(message) = &self.message {
            let lines: Vec<_> = message.lines().map(|line| Escaped::prose(line).to_string()).collect();
            // If standard error is gone too, the exit status is all that is left.
            let _ = io::stderr().write_all(format!("farwalk: {}\n", lines.join("\n")).as_bytes());
        }
    }

    pub(crate) fn exit(self) -> ExitCode {
        self.report();
        self.status.into()
    }
}

impl From<farwalk_client::Error> for Failure {
    fn from(error: farwalk_client::Error) -> Self {
        if Self::ends_connection(&error) {
            return Self::new(error).with_status(UNREACHABLE);
        }
        let path = error.path().map(|path| path.as_os_str().as_bytes().into()).unwrap_or_default();
        let cause =
            Cause { path, errno: error.errno(), component: error.component().map(|name| name.as_bytes().into()) };
        Self { cause: Some(Box::new(cause)), ..Self::new(error) }
    }
}

impl From<farwalk_server::Error> for Failure {
    fn from(error: farwalk_server::Error) -> Self {
        if error.kind() == farwalk_server::ErrorKind::Config { Self::usage(error) } else { Self::new(error) }
    }
}
