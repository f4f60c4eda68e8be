//! Starting and stopping.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use farwalk_fsstore::Store;
use farwalk_proto::{limits, v1::farwalk_service_server::FarwalkServiceServer};
use tokio::net::TcpListener;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{server::NamedService, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    Config, Error, ErrorKind,
    access::Guard,
    cluster::Ownership,
    coherence::Coherence,
    entrance::Entrance,
    export::Exports,
    listener,
    observe::{self, Observers},
    offline::open_store,
    reload::{Reloader, blocking},
    service::Service,
};

/// How long connections may take to end by themselves at a shutdown.
const DRAIN_TIME: Duration = Duration::from_millis(500);

/// The largest request of the health and reflection services, which ask for no token.
const MAX_PROBE: usize = 4096;

/// A server that has its port and its store, and is ready to run.
pub struct Server {
    front: Front,
    service: Arc<Service>,
    reloader: Reloader,
}

/// All that faces the network. It comes first, so that a mistake in it leaves the store untouched.
struct Front {
    listener: TcpListener,
    address: SocketAddr,
    monitoring: Option<TcpListener>,
    guard: Arc<Guard>,
}

impl Front {
    async fn bind(config: &Config) -> Result<Self, Error> {
        config.check_address()?;
        let listener = listener::bind(config).await?;
        let address = listener.local_addr().map_err(|error| Error::new(ErrorKind::Listen, error))?;
        let monitoring = match config.metrics {
            Some(address) => Some(listener::bind_port(address, "--metrics").await?),
            None => None,
        };
        let config = config.clone();
        let guard = blocking(move || Guard::new(&config, Arc::new(Observers::new(&config)?))).await?;
        Ok(Self { listener, address, monitoring, guard: Arc::new(guard) })
    }
}

impl Server {
    /// Takes the port, and opens the store and the exports.
    pub async fn bind(config: Config) -> Result<Self, Error> {
        let front = Front::bind(&config).await?;
        let store = open_store(&config).await?;
        Self::start(config, front, store).await
    }

    /// As [`bind`](Self::bind), over a store that a test has put together.
    #[doc(hidden)]
    pub async fn bind_to_store(config: Config, store: Store) -> Result<Self, Error> {
        let front = Front::bind(&config).await?;
        Self::start(config, front, store).await
    }

    async fn start(config: Config, front: Front, store: Store) -> Result<Self, Error> {
        let (guard, exports) = (front.guard.clone(), Arc::new(Exports::new(&config)));
        let ownership = Ownership::start(&store, &config, front.address, &exports).await;
        let ownership = ownership.map_err(|error| Error::storage(&error))?;
        let service = Service { guard, exports, ownership, store, stopping: CancellationToken::new() };
        let reloader = Reloader::new(front.guard.clone(), config);
        Ok(Self { front, service: Arc::new(service), reloader })
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.front.address
    }

    /// The address that it serves metrics on, if it does.
    pub fn metrics_addr(&self) -> Option<SocketAddr> {
        self.front.monitoring.as_ref()?.local_addr().ok()
    }

    /// The means to change its certificates and rules while it runs.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// A view of its counters, for tests.
    #[doc(hidden)]
    pub fn monitor(&self) -> Monitor {
        Monitor { store: self.service.store.clone(), exports: self.service.exports.clone() }
    }

    /// Serves until `shutdown` resolves, then finishes the changes under way and closes the store.
    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { front: Front { listener, monitoring, guard, .. }, service, .. } = self;
        let (store, stopping, severed) = (service.store.clone(), service.stopping.clone(), CancellationToken::new());
        let _sever_if_dropped = severed.clone().drop_guard();
        let monitoring = monitoring.map(|listener| observe::http::serve_for_ever(listener, service.clone()));
        let _monitoring = monitoring.map(|serving| AbortOnDropHandle::new(tokio::spawn(serving)));
        let _patrol = AbortOnDropHandle::new(tokio::spawn(guard.clone().patrol_for_ever()));
        let health = HealthReporter::new();
        report(&health, ServingStatus::Serving).await;
        let connections = listener::accept(listener, guard.clone(), severed.clone());
        let serving = tonic::transport::Server::builder()
            .initial_stream_window_size(limits::WINDOW)
            .initial_connection_window_size(limits::WINDOW)
            .max_frame_size(limits::MAX_FRAME)
            .max_concurrent_streams(256)
            .http2_keepalive_interval(Some(Duration::from_secs(60)))
            .add_routes(routes(service.clone(), &health)?)
            .serve_with_incoming_shutdown(connections, stopping.cancelled());
        let serving = async {
            let _ended = severed.clone().drop_guard();
            serving.await
        };
        let closing = async {
            severed.run_until_cancelled(shutdown).await;
            tracing::info!("shutting down");
            report(&health, ServingStatus::NotServing).await;
            stopping.cancel();
            service.ownership.close().await;
            let _ = tokio::time::timeout(DRAIN_TIME, severed.cancelled()).await;
            severed.cancel();
        };
        let (served, ()) = tokio::join!(serving, closing);
        store.close().await;
        guard.observers.flush().await;
        served.map_err(|error| Error::new(ErrorKind::Listen, error))
    }
}

/// The service, and gRPC's standard ones beside it.
fn routes(service: Arc<Service>, health: &HealthReporter) -> Result<Routes, Error> {
    use tonic_health::{pb, server::HealthService};
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(farwalk_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |error| Error::new(ErrorKind::Listen, error);
    let health = pb::health_server::HealthServer::new(HealthService::from_health_reporter(health.clone()));
    let guard = service.guard.clone();
    let service = FarwalkServiceServer::from_arc(service).max_decoding_message_size(limits::MAX_REQUEST);
    Ok(Routes::new(Entrance { guard, service })
        .add_service(health.max_decoding_message_size(MAX_PROBE))
        .add_service(reflection().build_v1().map_err(broken)?.max_decoding_message_size(MAX_PROBE))
        .add_service(reflection().build_v1alpha().map_err(broken)?.max_decoding_message_size(MAX_PROBE)))
}

async fn report(health: &HealthReporter, status: ServingStatus) {
    for service in ["", FarwalkServiceServer::<Service>::NAME] {
        health.set_service_status(service, status).await;
    }
}

/// A server's counters.
#[doc(hidden)]
#[derive(Clone)]
pub struct Monitor {
    store: Store,
    exports: Arc<Exports>,
}

#[doc(hidden)]
impl Monitor {
    /// That of each open group, once.
    fn coherences(&self) -> Vec<Arc<Coherence>> {
        let mut all: Vec<_> = self.exports.serving().iter().map(|(_, export)| export.coherence.clone()).collect();
        all.sort_by_key(Arc::as_ptr);
        all.dedup_by_key(|coherence| Arc::as_ptr(coherence));
        all
    }

    /// The calls served, heartbeats aside.
    pub fn calls(&self) -> u64 {
        self.coherences().iter().map(|coherence| coherence.calls.load(Relaxed)).sum()
    }

    pub fn leases(&self) -> usize {
        self.coherences().iter().map(|coherence| coherence.leases.count()).sum()
    }

    pub fn sessions(&self) -> usize {
        self.exports.serving().iter().map(|(_, export)| export.sessions.count()).sum()
    }

    pub fn store(&self) -> &Store {
        &self.store
    }
}
