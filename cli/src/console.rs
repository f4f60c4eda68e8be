//! Standard output, and the failures that a command reports as it goes on.

use std::{
    ffi::OsStr,
    fmt,
    io::{self, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
};

use farwalk_client::{Attr, Escaped, FileType};
use futures::{Stream, StreamExt};
use indicatif::ProgressBar;

use crate::{
    failure::{Failure, Outcome},
    json::Object,
};

/// Output that is not for a terminal is written in pieces of this size.
const BUFFER: usize = 64 << 10;

pub(crate) struct Console {
    pub(crate) json: bool,
    buffer: Vec<u8>,
    is_terminal: bool,
    is_colored: bool,
    has_failed: bool,
    /// It is taken off the screen while anything else is printed.
    bar: Option<ProgressBar>,
}

impl Console {
    pub(crate) fn new(json: bool) -> Self {
        let is_colored = anstream::AutoStream::choice(&io::stdout()) != anstream::ColorChoice::Never;
        let is_terminal = io::stdout().is_terminal();
        Self { json, buffer: Vec::new(), is_terminal, is_colored, has_failed: false, bar: None }
    }

    pub(crate) fn is_terminal(&self) -> bool {
        self.is_terminal
    }

    pub(crate) fn share_with(&mut self, bar: ProgressBar) {
        self.bar = Some(bar);
    }

    /// Adds text that no user chose.
    pub(crate) fn text(&mut self, text: impl fmt::Display) -> &mut Self {
        let _ = write!(self.buffer, "{text}");
        self
    }

    /// Adds a name or a path: escaped for a terminal, and byte for byte for a program.
    pub(crate) fn name(&mut self, name: impl AsRef<OsStr>) -> &mut Self {
        let name = name.as_ref().as_bytes();
        if self.is_terminal {
            return self.text(Escaped(name));
        }
        self.buffer.extend_from_slice(name);
        self
    }

    /// Adds a name in the color that `ls` gives its file.
    pub(crate) fn colored_name(&mut self, name: impl AsRef<OsStr>, file: &Attr) -> &mut Self {
        let color = match file.kind {
            _ if !self.is_colored => return self.name(name),
            FileType::File if file.mode.bits() & 0o111 == 0 => return self.name(name),
            FileType::File => "1;32",
            FileType::Dir => "1;34",
            FileType::Symlink => "1;36",
            _ => "33",
        };
        self.text(format_args!("\x1b[{color}m")).name(name).text("\x1b[0m")
    }

    pub(crate) fn end_line(&mut self) -> Outcome {
        self.end_with(b'\n')
    }

    pub(crate) fn end_with(&mut self, terminator: u8) -> Outcome {
        self.buffer.push(terminator);
        if self.is_terminal || self.buffer.len() >= BUFFER { self.flush() } else { Ok(()) }
    }

    /// Prints one line of JSON.
    #[inline]
    pub(crate) fn record(&mut self, fill: impl FnOnce(&mut Object<'_>)) -> Outcome {
        Object::write(&mut self.buffer, fill);
        self.end_line()
    }

    /// Tells of one thing that was done, for `--verbose`.
    pub(crate) fn did(&mut self, action: &str, from: Option<&OsStr>, path: &OsStr) -> Outcome {
        if self.json {
            return self.record(|record| {
                record.text("action", action).bytes("path", path.as_bytes());
                from.inspect(|from| _ = record.bytes("from", from.as_bytes()));
            });
        }
        self.text(action);
        from.inspect(|from| _ = self.text(" '").name(from).text("' ->"));
        self.text(" '").name(path).text("'").end_line()
    }

    /// Prints the contents of a file, as they are.
    pub(crate) fn data(&mut self, data: &[u8]) -> Outcome {
        self.flush()?;
        self.write(data)
    }

    pub(crate) fn flush(&mut self) -> Outcome {
        let written = if self.buffer.is_empty() { Ok(()) } else { self.write(&self.buffer) };
        self.buffer.clear();
        written
    }

    fn write(&self, bytes: &[u8]) -> Outcome {
        let write = || io::stdout().write_all(bytes).and_then(|()| io::stdout().flush());
        if self.is_terminal { self.without_bar(write) } else { write() }.map_err(Failure::of_output)
    }

    fn without_bar<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.bar {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    /// Says something on standard error that does not change the exit status.
    pub(crate) fn warn(&mut self, warning: &Failure) -> Outcome {
        self.flush()?;
        self.without_bar(|| warning.report());
        Ok(())
    }

    /// Makes the command end with status 1, for a failure that its output has shown.
    pub(crate) fn note_failure(&mut self) {
        self.has_failed = true;
    }

    /// Reports a failure that concerns one file, so that the command can go on to the next. One
    /// that concerns them all is returned.
    pub(crate) fn settle<T>(&mut self, result: Result<T, impl Into<Failure>>) -> Outcome<Option<T>> {
        let failure = match result.map_err(Into::into) {
            Ok(value) => return Ok(Some(value)),
            Err(failure) if failure.cause().is_none() => return Err(failure),
            Err(failure) => failure,
        };
        self.note_failure();
        if let Some(cause) = failure.cause().filter(|_| self.json) {
            self.record(|record| _ = record.failure(&cause.path, cause.errno.name(), cause.component.as_deref()))?;
        }
        self.warn(&failure).map(|()| None)
    }

    pub(crate) async fn settle_all<T>(&mut self, results: impl Stream<Item = Outcome<T>>) -> Outcome {
        let mut results = std::pin::pin!(results);
        while let Some(result) = results.next().await {
            self.settle(result)?;
        }
        Ok(())
    }

    /// Ends a command, which has failed if any part of it did.
    pub(crate) fn finish(mut self, outcome: Outcome) -> Outcome {
        self.bar.take().inspect(ProgressBar::finish_and_clear);
        self.settle(outcome).map(drop).and(self.flush())?;
        if self.has_failed { Err(Failure::reported()) } else { Ok(()) }
    }
}
