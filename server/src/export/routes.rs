//! Where each export is served: here, by another server, or for now by none.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use farwalk_namei::{Errno, Error};
use farwalk_proto::v1;
use tokio::sync::watch;

use super::{Export, Group};
use crate::{Config, coherence::shutting_down};

/// How long a client is kept waiting for an export to get an owner. It is less than the client
/// waits for us, and spares it a turn at the server that has failed.
const HOLD: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(crate) enum Route {
    Here(Arc<Export>),
    /// At the server with this address.
    There(String),
    /// It is about to have a new owner.
    Moving,
    /// This server cannot help, for this reason.
    Unavailable(String),
}

/// The route to every export in the configuration.
pub(crate) struct Exports(BTreeMap<String, watch::Sender<Route>>);

impl Exports {
    pub(crate) fn new(config: &Config) -> Self {
        Self(config.exports.keys().map(|name| (name.clone(), watch::Sender::new(Route::Moving))).collect())
    }

    pub(crate) fn set(&self, name: &str, route: Route) {
        if let Some(current) = self.0.get(name) {
            current.send_replace(route);
        }
    }

    pub(crate) fn serve(&self, group: &Group) {
        group.exports.iter().for_each(|(name, export)| self.set(name, Route::Here(export.clone())));
    }

    /// The exports that are open here now, by name.
    pub(crate) fn serving(&self) -> Vec<(String, Arc<Export>)> {
        let here = |(name, route): (&String, &watch::Sender<Route>)| match &*route.borrow() {
            Route::Here(export) => Some((name.clone(), export.clone())),
            _ => None,
        };
        self.0.iter().filter_map(here).collect()
    }

    pub(crate) async fn get(&self, name: &str) -> Result<Arc<Export>, v1::Error> {
        let routes = self.0.get(name).ok_or_else(shutting_down)?;
        let mut route = routes.borrow().clone();
        if matches!(route, Route::Moving) {
            let mut routes = routes.subscribe();
            let _ = tokio::time::timeout(HOLD, routes.wait_for(|route| !matches!(route, Route::Moving))).await;
            route = routes.borrow().clone();
        }
        let elsewhere = |why: &str| v1::Error::from(Error::new(Errno::ENOTCONN, format_args!("export {name}: {why}")));
        match route {
            Route::Here(export) if export.coherence.closing.is_cancelled() => Err(shutting_down().into()),
            Route::Here(export) => Ok(export.coherence.check_tenure().map(|()| export)?),
            Route::There(address) => {
                let error = elsewhere(&format!("it is served at {address}"));
                Err(v1::Error { redirect: address, ..error })
            }
            Route::Moving => Err(elsewhere("it is waiting for a new owner")),
            Route::Unavailable(why) => Err(elsewhere(&why)),
        }
    }
}
