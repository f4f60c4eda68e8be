//! Staying a member of the cluster, and looking at who else is.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_fsstore::engine::{Member, Peer, Postgres};
use farwalk_namei::Result;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    placement::{Place, place},
    unit::Unit,
};

/// This bounds how long a free unit goes unnoticed.
const SURVEY_EVERY: Duration = Duration::from_millis(200);
/// Nothing is moved for balance until the same servers have been there for this long, so one that
/// crashes as it starts disturbs nobody.
const STEADY: Duration = Duration::from_secs(2);

/// The cluster at one moment.
pub(super) struct View {
    /// It shows all that was done before this.
    pub(super) taken: Instant,
    pub(super) member: Arc<Member>,
    pub(super) peers: Vec<Peer>,
    /// One for each unit.
    pub(super) places: Vec<Place>,
    pub(super) is_steady: bool,
}

pub(super) struct Surveyor {
    pub(super) database: Postgres,
    pub(super) address: String,
    pub(super) units: Vec<Unit>,
    state: Mutex<State>,
}

struct State {
    member: Arc<Member>,
    offers: BTreeSet<String>,
    /// The servers of the last survey, and since when they have been the same.
    servers: (Vec<i64>, Instant),
}

impl Surveyor {
    pub(super) async fn join(database: Postgres, address: String, units: Vec<Unit>) -> Result<Self> {
        let offers: BTreeSet<_> = units.iter().map(Unit::offer).collect();
        let member = Arc::new(database.join(address.clone(), offers.iter().cloned().collect()).await?);
        let state = Mutex::new(State { member, offers, servers: (Vec::new(), Instant::now()) });
        Ok(Self { database, address, units, state })
    }

    pub(super) fn member(&self) -> Arc<Member> {
        self.state.lock().member.clone()
    }

    /// Changes which units the other servers may count on this one to take.
    pub(super) fn edit_offers(&self, edit: impl FnOnce(&mut BTreeSet<String>) -> bool) {
        let mut state = self.state.lock();
        if edit(&mut state.offers) {
            state.member.offer(state.offers.iter().cloned().collect());
        }
    }

    pub(super) async fn look(&self) -> Result<Arc<View>> {
        if self.member().is_expelled() {
            let offers = self.state.lock().offers.iter().cloned().collect();
            let member = self.database.join(self.address.clone(), offers).await?;
            tracing::warn!("this server's lease ran out; it has joined the cluster again");
            self.state.lock().member = Arc::new(member);
        }
        let taken = Instant::now();
        let peers = self.database.survey().await?;
        let servers: Vec<_> = peers.iter().filter(|peer| peer.address.is_some()).map(|peer| peer.id).collect();
        let mut state = self.state.lock();
        if state.servers.0 != servers {
            state.servers = (servers, taken);
        }
        let (member, is_steady) = (state.member.clone(), state.servers.1.elapsed() >= STEADY);
        Ok(Arc::new(View { taken, member, places: place(&self.units, &peers), peers, is_steady }))
    }

    pub(super) async fn look_for_ever(&self, views: watch::Sender<Result<Arc<View>>>) {
        loop {
            tokio::time::sleep(SURVEY_EVERY).await;
            drop(views.send_replace(self.look().await));
        }
    }
}
