//! The other end of one connection: what it proved, and what it has in use.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_proto::tls::Summary;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::quota::{Quota, Share};
use crate::config::{Quotas, Rule};

const MAX_SESSION_STREAMS: usize = 16;
/// The most bytes of large unary responses that a connection has yet to take.
const RESPONSE_MEMORY: usize = 48 << 20;
/// A connection over a limit is kept just long enough to be told so.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// A client's certificate, which a trusted CA vouched for.
pub(crate) struct Certificate {
    pub(super) chain: Vec<CertificateDer<'static>>,
    pub(super) summary: Summary,
}

pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    /// With none, it is on this machine, and must show the token with each call.
    pub(super) certificate: Option<Certificate>,
    /// What it has in common with the client's other connections.
    pub(super) share: Arc<Share>,
    /// Why its calls are refused, if it came when there was no room for it.
    pub(super) excess: Option<farwalk_namei::Error>,
    pub(super) session_streams: Quota,
    pub(crate) response_bytes: Arc<Semaphore>,
    /// The rule under which it has used each export.
    pub(super) used: Mutex<BTreeMap<String, Rule>>,
    activity: Mutex<Activity>,
    /// Cancelling it cuts the connection.
    pub(crate) severed: CancellationToken,
    /// It has lost the rights that it was using, and its sessions must go too.
    pub(crate) withdrawn: CancellationToken,
}

struct Activity {
    calls: usize,
    since: Instant,
    is_authenticated: bool,
}

impl Peer {
    pub(super) fn new(
        address: SocketAddr,
        certificate: Option<Certificate>,
        share: Arc<Share>,
        excess: Option<farwalk_namei::Error>,
        severed: CancellationToken,
    ) -> Self {
        Self {
            activity: Mutex::new(Activity { calls: 0, since: Instant::now(), is_authenticated: certificate.is_some() }),
            address,
            certificate,
            share,
            excess,
            session_streams: Quota::new(MAX_SESSION_STREAMS, "a connection", "Session streams"),
            response_bytes: Arc::new(Semaphore::new(RESPONSE_MEMORY)),
            used: Mutex::default(),
            severed,
            withdrawn: CancellationToken::new(),
        }
    }

    /// The first name in its certificate.
    pub(crate) fn name(&self) -> Option<&str> {
        self.certificate.as_ref()?.summary.names.first().map(String::as_str)
    }

    pub(super) fn begin_call(&self) {
        let mut activity = self.activity.lock();
        (activity.calls, activity.is_authenticated) = (activity.calls + 1, true);
    }

    pub(super) fn end_call(&self) {
        let mut activity = self.activity.lock();
        (activity.calls, activity.since) = (activity.calls - 1, Instant::now());
    }

    /// Whether it has gone without a call for longer than it may.
    pub(super) fn has_outstayed(&self, quotas: &Quotas) -> bool {
        let activity = self.activity.lock();
        let allowed = match self.excess {
            Some(_) => REFUSAL_TIME,
            None if activity.is_authenticated => quotas.idle,
            None => quotas.handshake,
        };
        activity.calls == 0 && activity.since.elapsed() > allowed
    }

    pub(super) fn withdraw(&self) {
        self.withdrawn.cancel();
        self.severed.cancel();
    }
}
