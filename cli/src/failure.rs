//! Exit statuses and error messages.

use std::{
    fmt,
    io::{self, Write},
    process::ExitCode,
};

use farwalk_client::{Errno, Escaped};

/// The result of a command, or of a part of one.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

const FAILED: u8 = 1;
const USAGE: u8 = 2;
const UNREACHABLE: u8 = 3;

/// Why a command did not succeed.
#[derive(Debug)]
pub(crate) struct Failure {
    status: u8,
    /// What the user has yet to be told.
    message: Option<String>,
}

impl Failure {
    /// An operation failed.
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self { status: FAILED, message: Some(message.to_string()) }
    }

    /// The arguments or the configuration are wrong.
    pub(crate) fn usage(message: impl fmt::Display) -> Self {
        Self { status: USAGE, ..Self::new(message) }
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
        let status = if matches!(error.errno(), Errno::ENOTCONN | Errno::EKEYREJECTED) { UNREACHABLE } else { FAILED };
        Self { status, ..Self::new(error) }
    }
}

impl From<farwalk_server::Error> for Failure {
    fn from(error: farwalk_server::Error) -> Self {
        if error.kind() == farwalk_server::ErrorKind::Config { Self::usage(error) } else { Self::new(error) }
    }
}
