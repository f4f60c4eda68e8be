//! All that the clients of a group of exports share, and that makes them agree.
//!
//! | module | holds |
//! |---|---|
//! | `leases` | who caches what, and which files are changing |
//! | `gate` | the locks that lookups take, which hold changes back |
//! | `advisory` | `flock` and `fcntl` locks |
//! | `grace` | the wait for the clients of an earlier run |
//! | `watchers` | the feed of changes |
//!
//! Each has one lock of its own, and none is taken while another is held.

pub(crate) mod advisory;
pub(crate) mod gate;
mod grace;
pub(crate) mod leases;
pub(crate) mod watchers;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use farwalk_fsstore::{FileSystem, FsId, Notice, Tenure};
use farwalk_namei::{Errno, Error, Ino, Result};
use tokio::sync::broadcast::{Receiver, error::RecvError};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{advisory::AdvisoryLocks, gate::Gate, grace::Grace, leases::Leases, watchers::Watchers};

/// A file, by its own file system's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileKey(pub(crate) FsId, pub(crate) Ino);

pub(crate) struct Coherence {
    /// How long leases and locks outlast a heartbeat.
    pub(crate) term: Duration,
    /// `None` if no other server can own the group.
    tenure: Option<Arc<Tenure>>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) advisory: AdvisoryLocks,
    pub(crate) grace: Grace,
    pub(crate) watchers: Watchers,
    /// The calls served, heartbeats aside.
    pub(crate) calls: AtomicU64,
    pub(crate) closing: CancellationToken,
    /// What closing waits for.
    pub(crate) tasks: TaskTracker,
}

/// A client that gets this reconnects, and asks again.
pub(crate) fn shutting_down() -> Error {
    Error::new(Errno::ENOTCONN, "the server is shutting down")
}

impl Coherence {
    pub(crate) fn new(term: Duration, tenure: Option<Arc<Tenure>>) -> Self {
        Self {
            term,
            tenure,
            leases: Arc::new(Leases::new()),
            gate: Arc::new(Gate::new(term)),
            advisory: AdvisoryLocks::default(),
            grace: Grace::default(),
            watchers: Watchers::default(),
            calls: AtomicU64::new(0),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    /// Fails if another server may own the group by now. It comes after the work for an answer,
    /// since the process can be paused at any point.
    #[inline]
    pub(crate) fn check_tenure(&self) -> Result<()> {
        self.tenure.as_ref().map_or(Ok(()), |tenure| tenure.check())
    }

    /// The term that a client can be promised now, which ends no later than this server's own.
    pub(crate) fn term_to_grant(&self) -> Duration {
        self.tenure.as_ref().map_or(self.term, |tenure| tenure.left().min(self.term))
    }

    /// Runs `work` in the background until it ends or the group closes.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(work));
    }

    /// Cuts a wait for other clients short when the group closes.
    pub(crate) async fn unless_closing<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        self.closing
            .run_until_cancelled(wait)
            .await
            .ok_or_else(shutting_down)
            .and_then(|done| self.check_tenure().map(|()| done))
    }

    /// Passes on the changes that are made, or undone, in `fs` behind the server's back.
    pub(crate) async fn relay_notices(self: Arc<Self>, fs: Arc<dyn FileSystem>, mut notices: Receiver<Notice>) {
        let keys = |inos: &mut dyn Iterator<Item = &Ino>| inos.map(|ino| FileKey(fs.id(), *ino)).collect::<Vec<_>>();
        loop {
            let notice = match notices.recv().await {
                Ok(notice) => notice,
                Err(RecvError::Lagged(_)) => Notice::Everything,
                Err(RecvError::Closed) => return,
            };
            let recalls = match &notice {
                Notice::Name { dir, inos, .. } => self.leases.revoke(&keys(&mut inos.iter().chain([dir]))),
                Notice::Files(inos) => self.leases.revoke(&keys(&mut inos.iter())),
                Notice::Everything => self.leases.revoke_all(fs.id()),
            };
            if !recalls.is_empty() {
                self.spawn(recalls.wait());
            }
            self.watchers.report_notice(&*fs, notice).await;
        }
    }
}
