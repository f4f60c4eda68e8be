//! What a server tells its operator.
//!
//! | module | holds |
//! |---|---|
//! | `calls` | the counters that each call adds to |
//! | `metrics`, `http` | the Prometheus page, and the port that serves it |
//! | `audit`, `subject` | the audit log, and what it says that a call acted on |

mod audit;
mod calls;
pub(crate) mod http;
mod metrics;
mod subject;

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use farwalk_namei::{Errno, Escaped};
use parking_lot::Mutex;

use self::{
    audit::{AuditLog, Record},
    calls::CallCounters,
};
use crate::{
    Config, Error,
    access::Peer,
    call::{Call, Op},
};

/// Anyone who can reach the port can be refused, and must not be able to fill the disk that way.
const REFUSALS_LOGGED_PER_SECOND: u32 = 100;

pub(crate) struct Observers {
    calls: Option<CallCounters>,
    audit: Option<AuditLog>,
    refusals: AtomicU64,
    /// When the present second began, and the refusals logged in it.
    recent_refusals: Mutex<(Instant, u32)>,
}

impl Observers {
    /// Opens the audit log, which blocks.
    pub(crate) fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self {
            calls: config.metrics.map(|_| CallCounters::new()),
            audit: config.audit_log.as_deref().map(AuditLog::open).transpose()?,
            refusals: AtomicU64::new(0),
            recent_refusals: Mutex::new((Instant::now(), 0)),
        })
    }

    pub(crate) fn watch_calls(&self) -> bool {
        self.calls.is_some() || self.audit.is_some()
    }

    /// Counts a call that has ended, and says whether [`audit`](Self::audit) wants to hear of it.
    #[inline]
    pub(crate) fn count<R: Op>(&self, call: &Call<'_>, began: Instant, error: Option<&farwalk_namei::Error>) -> bool {
        if let Some(calls) = &self.calls {
            calls.add(R::INDEX, began.elapsed(), error.map(farwalk_namei::Error::errno), call.steps);
        }
        self.audit.is_some() && (R::CHANGES || error.is_some_and(is_refusal))
    }

    /// Records a change, whatever came of it, or a call that was refused.
    pub(crate) async fn audit<R: Op>(&self, call: &Call<'_>, request: &R, error: Option<&farwalk_namei::Error>) {
        let (Some(log), request) = (&self.audit, request.clone().into()) else { return };
        if subject::changes_something(&request) || error.is_some_and(is_refusal) {
            let grant = &call.client.grant;
            let record = Record {
                export: Some(&grant.export_name),
                uid: Some(call.user.uid()),
                gid: Some(call.user.gid()),
                subject: subject::of(call, &request).await,
                ..Record::new(grant.peer.address, grant.peer.name(), R::NAME, error)
            };
            log.append(record.line()).await;
        }
    }

    /// Records that `peer` was given a copy of the whole store.
    pub(crate) async fn backup(&self, peer: &Peer) {
        if let Some(log) = &self.audit {
            log.append(Record::new(peer.address, peer.name(), "Backup", None).line()).await;
        }
    }

    /// Records that a connection or a call was turned away before it reached an export.
    pub(crate) fn refusal(&self, address: SocketAddr, client: Option<&str>, op: &str, error: &farwalk_namei::Error) {
        self.refusals.fetch_add(1, Relaxed);
        {
            let (since, logged) = &mut *self.recent_refusals.lock();
            if since.elapsed() >= Duration::from_secs(1) {
                (*since, *logged) = (Instant::now(), 0);
            }
            *logged = logged.saturating_add(1);
            if *logged > REFUSALS_LOGGED_PER_SECOND {
                return;
            }
        }
        let name = client.map(|name| tracing::field::display(Escaped(name.as_bytes())));
        tracing::warn!(%address, client = name, "refused: {}", Escaped::prose(error.detail().unwrap_or_default()));
        if let Some(log) = &self.audit {
            log.append_unless_behind(Record::new(address, client, op, Some(error)).line());
        }
    }

    /// Opens the audit log again by its name, as rotating it needs. It blocks.
    pub(crate) fn reopen(&self) -> Result<(), Error> {
        self.audit.as_ref().map_or(Ok(()), AuditLog::reopen)
    }

    /// Waits until the audit log has all that was recorded so far.
    pub(crate) async fn flush(&self) {
        if let Some(log) = &self.audit {
            log.flush().await;
        }
    }
}

fn is_refusal(error: &farwalk_namei::Error) -> bool {
    matches!(error.errno(), Errno::EACCES | Errno::EPERM | Errno::EROFS) || crate::export::is_foreign_handle(error)
}
