//! Which exports this server owns: all of them or, in a shared store, its share.
//!
//! | module | holds |
//! |---|---|
//! | `unit` | the exports that go together |
//! | `survey` | this server's membership, and its view of the others |
//! | `placement` | who should have which unit |
//! | `steward` | acting on that, for one unit |
//! | `status` | the `Status` call |

mod placement;
mod status;
mod steward;
mod survey;
mod unit;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use farwalk_fsstore::{Store, engine::Postgres};
use farwalk_namei::{Errno, Result};
use tokio::sync::watch;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use self::{
    steward::{CLOSE_TIME, Steward},
    survey::Surveyor,
};
use crate::{
    Config,
    export::{Exports, Group},
};

/// How long a server that stops waits for its stewards before it leaves the cluster.
const STOP_TIME: Duration = CLOSE_TIME.saturating_add(Duration::from_millis(100));

pub(crate) enum Ownership {
    /// The store is this server's alone.
    Sole {
        address: String,
        group: Group,
    },
    Shared {
        cluster: Arc<Cluster>,
        _stop_if_dropped: DropGuard,
    },
}

/// What the stewards of one server share.
pub(crate) struct Cluster {
    store: Store,
    config: Config,
    exports: Arc<Exports>,
    surveyor: Surveyor,
    stopping: CancellationToken,
    stewards: TaskTracker,
}

impl Ownership {
    /// Opens what this server should have now, and from then on keeps `exports` up to date.
    pub(crate) async fn start(
        store: &Store,
        config: &Config,
        bound: SocketAddr,
        exports: &Arc<Exports>,
    ) -> Result<Self> {
        let address = config.advertise.clone().unwrap_or_else(|| bound.to_string());
        let Some(database) = store.shared() else {
            let group = Group::open(store, config, |_| true, None).await?;
            exports.serve(&group);
            return Ok(Self::Sole { address, group });
        };
        let cluster = Cluster::join(store, database, config, address, exports).await?;
        let _stop_if_dropped = cluster.stopping.clone().drop_guard();
        if let Err(error) = cluster.start().await {
            cluster.stop().await;
            return Err(error);
        }
        Ok(Self::Shared { cluster, _stop_if_dropped })
    }

    /// Closes the exports, and leaves them to the other servers if there are any.
    pub(crate) async fn close(&self) {
        match self {
            Self::Sole { group, .. } => group.close().await,
            Self::Shared { cluster, .. } => cluster.stop().await,
        }
    }
}

impl Cluster {
    async fn join(
        store: &Store,
        database: &Postgres,
        config: &Config,
        address: String,
        exports: &Arc<Exports>,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            surveyor: Surveyor::join(database.clone(), address, unit::units(config)).await?,
            store: store.clone(),
            config: config.clone(),
            exports: exports.clone(),
            stopping: CancellationToken::new(),
            stewards: TaskTracker::new(),
        }))
    }

    /// Fails if an export that falls to this server cannot be opened, as a lone server would.
    async fn start(self: &Arc<Self>) -> Result<()> {
        let view = self.surveyor.look().await?;
        let views = watch::Sender::new(Ok(view.clone()));
        for index in 0..self.surveyor.units.len() {
            let mut steward = Steward::new(self.clone(), index, view.taken);
            match steward.follow(&view).await {
                Err(error) if error.errno() != Errno::ENOTCONN => return Err(error),
                _ => drop(self.stewards.spawn(steward.run(views.subscribe()))),
            }
        }
        let cluster = self.clone();
        self.stewards
            .spawn(async move { cluster.stopping.run_until_cancelled(cluster.surveyor.look_for_ever(views)).await });
        Ok(())
    }

    async fn stop(&self) {
        self.stopping.cancel();
        self.stewards.close();
        let _ = tokio::time::timeout(STOP_TIME, self.stewards.wait()).await;
        self.surveyor.member().leave().await;
    }
}
