//! `farwalk lookup`: all of `namei`. `options` holds its flags, and `report` its output.

mod options;
mod report;

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    pin::pin,
    time::Duration,
};

use farwalk_client::Client;
use futures::{StreamExt, stream};

use self::{
    options::{Asker, Options},
    report::Report,
};
use crate::{
    console::Console,
    failure::{Failure, Outcome},
    globals::seconds,
    operands::IN_FLIGHT,
    path_list::{self, Batch, Separator},
};

const BATCHES_IN_FLIGHT: usize = 8;

const EXAMPLES: &str = "\
Examples:
  farwalk lookup --trace /include/linux/../stdio.h
  farwalk lookup --op create --as 1000:1000 /home/new      May this user make it?
  farwalk lookup --root /jail --nofollow /etc/localtime
  farwalk lookup --lockleaf --hold 3 /counter              Others' changes wait for 3 s
  farwalk --json lookup --stdin < paths.txt";

/// Resolve paths, as namei does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Lookup {
    /// The paths to resolve
    #[arg(value_name = "PATH", required_unless_present_any = ["stdin", "null"], conflicts_with_all = ["stdin", "null"])]
    paths: Vec<OsString>,

    /// Read the paths from standard input, one a line
    #[arg(long)]
    stdin: bool,

    /// Read them from standard input, each ended by a NUL, and byte for byte
    #[arg(short = '0', long)]
    null: bool,

    /// Show each step of the walk, as `namei -l` does
    #[arg(long, conflicts_with = "entry")]
    trace: bool,

    /// Keep each path's locks for this long before releasing them
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "locks")]
    hold: Option<Duration>,

    #[command(flatten)]
    options: Options,
}

impl Lookup {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let asker = self.options.asker(client).await?;
        let mut report = Report::new(console);
        if !self.paths.is_empty() {
            return self.ask_each(&asker, self.paths.iter().map(|path| path.as_bytes()), &mut report).await;
        }
        let batches = path_list::from_stdin(if self.null { Separator::Nul } else { Separator::Line })
            .map(|batch| batch.map_err(|error| Failure::local("standard input", error)));
        if self.trace || !asker.can_batch() {
            let mut batches = pin!(batches);
            while let Some(batch) = batches.next().await {
                self.ask_each(&asker, batch?.paths(), &mut report).await?;
            }
            return Ok(());
        }
        let ask = async |batch: Outcome<Batch>| {
            let batch = batch?;
            Outcome::Ok((asker.ask_many(batch.paths()).await?, batch))
        };
        let mut answered = pin!(batches.map(ask).buffered(BATCHES_IN_FLIGHT));
        while let Some((results, batch)) = answered.next().await.transpose()? {
            batch.paths().zip(&results).try_for_each(|(path, result)| report.result(path, result))?;
            report.flush()?;
        }
        Ok(())
    }

    /// Gives each path a request of its own.
    async fn ask_each(&self, asker: &Asker, paths: impl Iterator<Item = &[u8]>, report: &mut Report<'_>) -> Outcome {
        let ask = async |path| {
            if self.trace {
                let trace = asker.trace(OsStr::from_bytes(path)).await;
                (path, Some(trace.steps), trace.result)
            } else {
                (path, None, asker.ask(OsStr::from_bytes(path)).await)
            }
        };
        // Two paths may need the same lock.
        let at_once = if asker.takes_locks() { 1 } else { IN_FLIGHT };
        let mut answers = stream::iter(paths).map(ask).buffered(at_once);
        while let Some((path, steps, result)) = answers.next().await {
            match steps {
                Some(steps) => report.trace(path, &steps, &result)?,
                None => report.result(path, &result)?,
            }
            if let Some(found) = result.ok().filter(|_| asker.takes_locks()) {
                report.flush()?;
                tokio::time::sleep(self.hold.unwrap_or_default()).await;
                found.release().await?;
            }
        }
        report.flush()
    }
}
