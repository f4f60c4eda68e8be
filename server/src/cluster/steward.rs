//! Looking after one unit: claiming and serving it, giving it up, or sending its clients on.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_fsstore::{
    Store,
    engine::{Claim, Member, Peer},
};
use farwalk_namei::{Errno, Error, Result};
use futures::future::OptionFuture;
use tokio::sync::watch;

use super::{Cluster, placement::Place, survey::View, unit::Unit};
use crate::export::{Group, Route};

/// A unit that its heir has left free for this long is anyone's.
const HEIR_TIME: Duration = Duration::from_secs(1);
/// How long a unit that could not be opened is left to others.
const RETRY_TIME: Duration = Duration::from_secs(5);
/// How long changes under way may delay a handover. Those that are cut off are fenced, and their
/// clients send them again.
pub(super) const CLOSE_TIME: Duration = Duration::from_millis(1100);

pub(super) struct Steward {
    cluster: Arc<Cluster>,
    index: usize,
    held: Option<(Arc<Claim>, Group)>,
    /// A view from before this does not show our last claim or release.
    acted: Instant,
    free_since: Option<Instant>,
    /// When and why the unit last failed to open here.
    failure: Option<(Instant, String)>,
}

impl Steward {
    pub(super) fn new(cluster: Arc<Cluster>, index: usize, since: Instant) -> Self {
        Self { cluster, index, held: None, acted: since, free_since: None, failure: None }
    }

    fn unit(&self) -> &Unit {
        &self.cluster.surveyor.units[self.index]
    }

    fn exports(&self) -> String {
        self.unit().exports.join(",")
    }

    fn route(&self, route: &Route) {
        self.unit().exports.iter().for_each(|name| self.cluster.exports.set(name, route.clone()));
    }

    pub(super) async fn run(mut self, mut views: watch::Receiver<Result<Arc<View>>>) {
        loop {
            let tenure = self.held.as_ref().map(|(claim, _)| claim.tenure().clone());
            tokio::select! {
                biased;
                () = self.cluster.stopping.cancelled() => break,
                Some(()) = OptionFuture::from(tenure.as_ref().map(|tenure| tenure.over())) => {
                    tracing::warn!(exports = self.exports(), "no longer serving: the lease in the database is over");
                    self.give_up(Route::Unavailable("this server has lost its lease in the database".into())).await;
                }
                Ok(()) = views.changed() => {
                    let view = views.borrow_and_update().clone();
                    match view {
                        Ok(view) => if let Err(error) = self.follow(&view).await {
                            tracing::error!(exports = self.exports(), "cannot take over: {}", cause(&error));
                        },
                        Err(error) if self.held.is_none() => self.route(&Route::Unavailable(cause(&error))),
                        Err(_) => {}
                    }
                }
            }
        }
        self.give_up(Route::Unavailable("the server is shutting down".into())).await;
    }

    /// Does what `view` calls for.
    pub(super) async fn follow(&mut self, view: &View) -> Result<()> {
        if view.taken < self.acted {
            return Ok(());
        }
        let (place, is_us) = (view.places[self.index], |peer: usize| view.peers[peer].id == view.member.id());
        self.free_since = matches!(place, Place::Free(_)).then(|| self.free_since.unwrap_or(view.taken));
        match place {
            Place::Surplus(owner) if self.held.is_some() && is_us(owner) && view.is_steady => {
                tracing::info!(exports = self.exports(), "handing over to a server that has less to do");
                self.give_up(Route::Moving).await;
            }
            _ if self.held.is_some() => {}
            // A claim or a release of ours was cut short.
            Place::Owned(owner) | Place::Surplus(owner) if is_us(owner) => self.take(&view.member).await?,
            Place::Owned(owner) | Place::Surplus(owner) => self.point_at(&view.peers[owner]),
            Place::Free(heir) => match &self.failure {
                Some((when, why)) if when.elapsed() < RETRY_TIME => self.route(&Route::Unavailable(why.clone())),
                _ if heir.is_none_or(is_us) || self.free_since.is_some_and(|since| since.elapsed() >= HEIR_TIME) => {
                    self.take(&view.member).await?;
                }
                _ => self.route(&Route::Moving),
            },
        }
        Ok(())
    }

    fn point_at(&self, owner: &Peer) {
        for name in &self.unit().exports {
            let route = match &owner.address {
                None => Route::Unavailable("one of its volumes is being restored".into()),
                // At our own address, it is an earlier run of this server.
                Some(address) if owner.is_overdue || *address == self.cluster.surveyor.address => Route::Moving,
                Some(address) if owner.owns.contains(&Store::map_of_export(name)) => Route::There(address.clone()),
                Some(address) => Route::Unavailable(format!("{address} has its volumes, under another configuration")),
            };
            self.cluster.exports.set(name, route);
        }
    }

    async fn take(&mut self, member: &Member) -> Result<()> {
        if !member.is_current() {
            return Ok(());
        }
        self.route(&Route::Moving);
        let opened = self.claim_and_open(member).await;
        (self.acted, self.free_since) = (Instant::now(), None);
        let (surveyor, offer) = (&self.cluster.surveyor, self.unit().offer());
        match opened {
            Ok(None) => {}
            Ok(Some((claim, group))) => {
                tracing::info!(exports = self.exports(), "serving");
                surveyor.edit_offers(|offers| offers.insert(offer));
                self.cluster.exports.serve(&group);
                (self.held, self.failure) = (Some((claim, group)), None);
            }
            Err(error) if error.errno() == Errno::ENOTCONN => return Err(error),
            Err(error) => {
                surveyor.edit_offers(|offers| offers.remove(&offer));
                self.failure = Some((Instant::now(), "it cannot be opened; see the server's log".into()));
                return Err(error);
            }
        }
        Ok(())
    }

    /// `None` if another server was quicker.
    async fn claim_and_open(&self, member: &Member) -> Result<Option<(Arc<Claim>, Group)>> {
        let (Cluster { store, config, .. }, unit) = (&*self.cluster, self.unit());
        let Some(claim) = member.claim(&unit.maps).await? else { return Ok(None) };
        let wanted = |name: &str| unit.exports.iter().any(|export| export == name);
        match Group::open(&store.under(claim.clone()), config, wanted, Some(claim.tenure().clone())).await {
            Ok(group) => Ok(Some((claim, group))),
            Err(error) => claim.release().await.and(Err(error)),
        }
    }

    pub(super) async fn give_up(&mut self, meanwhile: Route) {
        self.route(&meanwhile);
        let Some((claim, group)) = self.held.take() else { return };
        let _ = tokio::time::timeout(CLOSE_TIME, tokio::spawn(async move { group.close().await })).await;
        // If this fails, either the lease runs out or the next view shows the unit as ours.
        let _ = claim.release().await;
        self.acted = Instant::now();
    }
}

fn cause(error: &Error) -> String {
    error.detail().map_or_else(|| error.to_string(), String::from)
}
