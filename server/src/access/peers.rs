//! The peers that a server has: how many, for how long, and which of them have lost their rights.

use std::{
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use farwalk_namei::Result;
use foldhash::HashMap;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::{
    Certificate, Guard, Peer,
    policy::Policy,
    quota::{Quota, Share},
    refused,
};

/// How many connections over a limit are kept, to be told why. Any more are just closed.
const MAX_EXCESS: usize = 64;

/// A connection's place in the quotas.
pub(crate) type Seat = Vec<OwnedSemaphorePermit>;

pub(super) struct Peers {
    /// A peer stays after its connection has closed, for as long as a session remembers it.
    all: Vec<Weak<Peer>>,
    shares: HashMap<String, Weak<Share>>,
    excess: Quota,
}

impl Default for Peers {
    fn default() -> Self {
        Self { all: Vec::new(), shares: HashMap::default(), excess: Quota::new(MAX_EXCESS, "the server", "refusals") }
    }
}

impl Guard {
    /// Takes in a connection, which is cut when `severed` is cancelled.
    pub(crate) fn enter(
        &self,
        address: SocketAddr,
        certificate: Option<Certificate>,
        severed: CancellationToken,
    ) -> Result<(Arc<Peer>, Seat)> {
        let name = certificate.as_ref().and_then(|certificate| certificate.summary.names.first()).cloned();
        let mut peers = self.peers.lock();
        let known = peers.shares.entry(name.unwrap_or_default()).or_default();
        let share = known.upgrade().unwrap_or_else(|| Arc::new(Share::new(&self.quotas)));
        *known = Arc::downgrade(&share);

        // Without TLS there is one client, and the server's limit is its limit.
        let quotas = [&self.connections].into_iter().chain(certificate.as_ref().map(|_| &share.connections));
        let (seat, excess) = match quotas.map(Quota::take).collect() {
            Ok(seat) => (seat, None),
            Err(full) => (vec![peers.excess.take().map_err(|_| full.clone())?], Some(full)),
        };
        let peer = Arc::new(Peer::new(address, certificate, share, excess, severed));
        peers.all.push(Arc::downgrade(&peer));
        drop(peers);
        Ok((peer, seat))
    }

    /// Whether a peer whose handshake began under `began` is still trusted. Any later reload finds
    /// it among the peers.
    pub(crate) fn confirm(&self, peer: &Peer, began: &Handshake) -> Result<()> {
        let now = self.policy.load();
        if Arc::ptr_eq(&now, &began.0) || now.upholds(peer) { Ok(()) } else { Err(refused("its CA was withdrawn")) }
    }

    fn peers(&self) -> Vec<Arc<Peer>> {
        let mut peers = self.peers.lock();
        peers.all.retain(|peer| peer.strong_count() > 0);
        peers.shares.retain(|_, share| share.strong_count() > 0);
        peers.all.iter().filter_map(Weak::upgrade).collect()
    }

    /// Puts `policy` in force, and withdraws the peers that it does not uphold. It blocks.
    pub(super) fn enforce(&self, policy: Policy) {
        let policy = Arc::new(policy);
        self.policy.store(policy.clone());
        for peer in self.peers().iter().filter(|peer| !peer.withdrawn.is_cancelled() && !policy.upholds(peer)) {
            self.withdraw(peer, "its rule or its CA has changed");
        }
    }

    fn withdraw(&self, peer: &Peer, why: &str) {
        peer.withdraw();
        self.observers.refusal(peer.address, peer.name(), "Withdrawal", &refused(why));
    }

    /// Closes idle connections, and withdraws the peers whose certificates run out.
    pub(crate) async fn patrol_for_ever(self: Arc<Self>) {
        let pause = (self.quotas.handshake.min(self.quotas.idle) / 4).min(Duration::from_secs(1));
        loop {
            tokio::time::sleep(pause).await;
            for peer in self.peers().iter().filter(|peer| !peer.withdrawn.is_cancelled()) {
                if peer.certificate.as_ref().is_some_and(|certificate| certificate.summary.has_expired()) {
                    self.withdraw(peer, "its certificate has expired");
                } else if peer.has_outstayed(&self.quotas) {
                    peer.severed.cancel();
                }
            }
        }
    }

    /// What a TLS handshake needs, if the server uses TLS.
    pub(crate) fn handshake(&self) -> Option<(tokio_rustls::TlsAcceptor, Handshake)> {
        let policy = self.policy.load_full();
        let acceptor = policy.tls()?.acceptor.clone();
        Some((acceptor, Handshake(policy)))
    }
}

/// The policy that a handshake began under.
pub(crate) struct Handshake(Arc<Policy>);
