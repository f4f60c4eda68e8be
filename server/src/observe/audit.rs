//! The audit log: one JSON object a line, written by a thread of its own.

use std::{
    fs::{File, OpenOptions},
    io::Write,
    net::SocketAddr,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use farwalk_namei::Escaped;
use farwalk_proto::document::shown;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};

use super::subject::Subject;
use crate::{Error, ErrorKind};

/// When this many records wait for the disk, calls wait too.
const BACKLOG: usize = 1024;

/// One line. Text that a client chose is [`Escaped`], so it is exact and harmless on a terminal.
#[derive(Serialize)]
pub(super) struct Record<'a> {
    pub(super) time: String,
    pub(super) op: String,
    /// `ok`, or the errno.
    pub(super) result: &'static str,
    pub(super) address: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) export: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) uid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) gid: Option<u32>,
    #[serde(flatten)]
    pub(super) subject: Subject,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reason: Option<String>,
}

impl Record<'_> {
    pub(super) fn new(
        address: SocketAddr,
        client: Option<&str>,
        op: &str,
        error: Option<&farwalk_namei::Error>,
    ) -> Self {
        Self {
            time: format!("{:.6}", jiff::Timestamp::now()),
            op: Escaped(op.as_bytes()).to_string(),
            result: error.map_or("ok", |error| error.errno().name()),
            address,
            client: client.map(|name| Escaped(name.as_bytes()).to_string()),
            export: None,
            uid: None,
            gid: None,
            subject: Subject::new(),
            reason: error.and_then(|error| error.detail()).map(|detail| Escaped::prose(detail).to_string()),
        }
    }

    pub(super) fn line(&self) -> String {
        serde_json::to_string(self).unwrap_or_default() + "\n"
    }
}

enum Job {
    Append(String),
    Switch(File),
    Report(oneshot::Sender<()>),
}

pub(super) struct AuditLog {
    path: PathBuf,
    jobs: mpsc::Sender<Job>,
    lost: Arc<AtomicU64>,
}

impl AuditLog {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let (file, (jobs, queue), lost) = (open(path)?, mpsc::channel(BACKLOG), Arc::<AtomicU64>::default());
        let log = Self { path: path.into(), jobs, lost: lost.clone() };
        let writer = std::thread::Builder::new().name("audit".into()).spawn(move || write_all(file, queue, &lost));
        writer.map(|_| log).map_err(|error| Error::new(ErrorKind::Storage, error))
    }

    pub(super) async fn append(&self, line: String) {
        let _ = self.jobs.send(Job::Append(line)).await;
    }

    pub(super) fn append_unless_behind(&self, line: String) {
        if self.jobs.try_send(Job::Append(line)).is_err() {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn reopen(&self) -> Result<(), Error> {
        let _ = self.jobs.blocking_send(Job::Switch(open(&self.path)?));
        Ok(())
    }

    pub(super) async fn flush(&self) {
        let (report, written) = oneshot::channel();
        let _ = self.jobs.send(Job::Report(report)).await;
        let _ = written.await;
    }

    pub(super) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

fn open(path: &Path) -> Result<File, Error> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path).map_err(|error| {
        Error::new(ErrorKind::Storage, format_args!("cannot open the audit log {}: {error}", shown(path)))
    })
}

fn write_all(mut file: File, mut queue: mpsc::Receiver<Job>, lost: &AtomicU64) {
    let mut is_failing = false;
    while let Some(job) = queue.blocking_recv() {
        match job {
            Job::Append(line) => {
                // A write that failed may have left half a line.
                let line = if is_failing { format!("\n{line}") } else { line };
                let written = file.write_all(line.as_bytes());
                if let Err(error) = &written {
                    lost.fetch_add(1, Relaxed);
                    if !is_failing {
                        tracing::error!(%error, "cannot write the audit log, so its records are being lost");
                    }
                }
                is_failing = written.is_err();
            }
            Job::Switch(next) => (file, is_failing) = (next, false),
            Job::Report(report) => {
                let _ = file.sync_data();
                let _ = report.send(());
            }
        }
    }
}
