//! `farwalk lock`.

use std::{
    ffi::OsString, io, ops::Range, os::unix::process::ExitStatusExt, path::PathBuf, process::ExitStatus, time::Duration,
};

use farwalk_client::{Client, Errno, File, FileLock, OpenOptions};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
};

use crate::{
    failure::{Failure, Outcome},
    globals::seconds,
    modes, sizes,
};

const EXAMPLES: &str = "\
The exit status is the command's. If the lock is lost, because the server was out of reach for a whole
term, the command is sent SIGTERM and the status is 3.

Examples:
  farwalk lock /deploy.lock -- ./deploy.sh
  farwalk lock -s -w 10 /db -- ./report.sh";

/// Run a command while holding an advisory lock, as flock does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Lock {
    /// The file or directory to lock; a file is made if it is absent
    path: PathBuf,
    /// The command to run on this machine
    #[arg(last = true, required = true)]
    command: Vec<OsString>,

    /// Let others hold shared locks too
    #[arg(short, long, overrides_with = "exclusive")]
    shared: bool,
    /// Let nobody else hold a lock (the default)
    #[arg(short = 'x', long)]
    exclusive: bool,
    /// Fail rather than wait
    #[arg(short, long, conflicts_with = "wait")]
    nonblock: bool,
    /// Wait for no longer than this
    #[arg(short, long, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<Duration>,
    /// The exit status if -n or -w gives up
    #[arg(short = 'E', long, value_name = "STATUS", default_value_t = 1)]
    conflict_exit_code: u8,
    /// Lock just these bytes, as fcntl does; with no LENGTH, all from START on
    #[arg(long, value_name = "START[:LENGTH]", value_parser = range)]
    range: Option<Range<u64>>,
}

fn range(text: &str) -> Result<Range<u64>, &'static str> {
    let Some((start, length)) = text.split_once(':') else { return Ok(sizes::parse(text)?..u64::MAX) };
    let start = sizes::parse(start)?;
    Some(start..start.saturating_add(sizes::parse(length)?)).filter(|range| !range.is_empty()).ok_or("it has no bytes")
}

impl Lock {
    pub(crate) async fn run(self, client: &Client) -> Outcome {
        let file = self.open(client).await?;
        self.acquire(&file).await?;
        let ended = self.supervise(&file).await;
        // Whoever comes next must find the lock free.
        client.close().await;
        match ended? {
            status if status.success() => Ok(()),
            status => {
                Err(Failure::reported()
                    .with_status(status.code().or(status.signal().map(|n| 128 + n)).unwrap_or(1) as u8))
            }
        }
    }

    async fn open(&self, client: &Client) -> farwalk_client::Result<File> {
        let options = OpenOptions::new().read();
        let options = if self.range.is_some() && !self.shared { options.write() } else { options };
        match options.clone().create().mode(modes::masked(0o666)).open(client, &self.path).await {
            Err(error) if error.errno() == Errno::EISDIR => options.open(client, &self.path).await,
            opened => opened,
        }
    }

    async fn acquire(&self, file: &File) -> Outcome {
        let lock = if self.shared { FileLock::shared() } else { FileLock::exclusive() };
        let lock = self.range.clone().map_or(lock, |range| lock.range(range));
        let Some(patience) = self.wait.or(self.nonblock.then_some(Duration::ZERO)) else {
            return Ok(file.lock(lock).await?);
        };
        match file.try_lock(lock).await {
            Err(error) if error.errno() == Errno::EAGAIN => {
                if !patience.is_zero()
                    && let Ok(locked) = tokio::time::timeout(patience, file.lock(lock)).await
                {
                    return Ok(locked?);
                }
                Err(Failure::from(error).with_status(self.conflict_exit_code))
            }
            locked => Ok(locked?),
        }
    }

    /// Outlives the command whatever signal comes, so that it never runs without the lock.
    async fn supervise(&self, file: &File) -> Outcome<ExitStatus> {
        let (program, arguments) = self.command.split_first().ok_or_else(|| Failure::usage("a command is missing"))?;
        let failed = |error: io::Error| {
            let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
            Failure::local(program, error).with_status(status)
        };
        let listen = |kind| signal(kind).map_err(failed);
        let (mut terminate, mut hang_up) = (listen(SignalKind::terminate())?, listen(SignalKind::hangup())?);
        // A terminal sends these to the command too.
        let _ignored = (listen(SignalKind::interrupt())?, listen(SignalKind::quit())?);
        let mut child = Command::new(program).args(arguments).spawn().map_err(failed)?;
        let mut is_lost = false;
        let status = loop {
            let signal = tokio::select! {
                status = child.wait() => break status.map_err(failed)?,
                _ = terminate.recv() => Signal::TERM,
                _ = hang_up.recv() => Signal::HUP,
                () = file.lock_lost(), if !is_lost => {
                    is_lost = true;
                    Signal::TERM
                }
            };
            if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
                let _ = kill_process(pid, signal);
            }
        };
        if is_lost {
            let lost = Failure::remote(&self.path, Errno::ENOLCK.into());
            return Err(lost.advising("it was lost while the server was out of reach").with_status(3));
        }
        Ok(status)
    }
}
