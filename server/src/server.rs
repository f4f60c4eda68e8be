//! Starting and stopping.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use farwalk_fsstore::Store;
use farwalk_proto::{limits, v1::farwalk_service_server::FarwalkServiceServer};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    Config, Error, ErrorKind,
    access::{Guard, token::Token},
    export::{Exports, Group},
    listener,
    offline::open_store,
    service::Service,
};

/// How long connections may take to end by themselves at a shutdown.
const DRAIN_TIME: Duration = Duration::from_millis(500);

/// A server that has its port and its store, and is ready to run.
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    service: Service,
    group: Arc<Group>,
}

impl Server {
    /// Takes the port, and opens the store and the exports.
    pub async fn bind(config: Config) -> Result<Self, Error> {
        let listener = listener::bind(config.listen).await?;
        let store = open_store(&config).await?;
        Self::start(config, listener, store).await
    }

    /// As [`bind`](Self::bind), over a store that a test has put together.
    #[doc(hidden)]
    pub async fn bind_to_store(config: Config, store: Store) -> Result<Self, Error> {
        let listener = listener::bind(config.listen).await?;
        Self::start(config, listener, store).await
    }

    async fn start(config: Config, listener: TcpListener, store: Store) -> Result<Self, Error> {
        let address = listener.local_addr().map_err(|error| Error::new(ErrorKind::Listen, error))?;
        let token_file = config.token_file.clone().or_else(farwalk_proto::token::default_path);
        let token_file =
            token_file.ok_or_else(|| Error::config("this user has no home folder to keep the token in"))?;
        let token = tokio::task::spawn_blocking(move || Token::load(&token_file)).await;
        let guard = Guard::new(&config, token.map_err(|error| Error::new(ErrorKind::Storage, error))??);
        let group = Group::open(&store, &config, |_| true).await.map_err(|error| Error::storage(&error))?;
        let service =
            Service { guard, exports: Exports::new(&config, &group), store, stopping: CancellationToken::new() };
        Ok(Self { listener, address, service, group: Arc::new(group) })
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// A view of its counters, for tests.
    #[doc(hidden)]
    pub fn monitor(&self) -> Monitor {
        Monitor { store: self.service.store.clone(), group: self.group.clone() }
    }

    /// Serves until `shutdown` resolves, then finishes the changes under way and closes the store.
    pub async fn run_until(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { listener, service, group, .. } = self;
        let (store, stopping, severed) = (service.store.clone(), service.stopping.clone(), CancellationToken::new());
        let _sever_if_dropped = severed.clone().drop_guard();
        let serving = tonic::transport::Server::builder()
            .initial_stream_window_size(limits::WINDOW)
            .initial_connection_window_size(limits::WINDOW)
            .max_frame_size(limits::MAX_FRAME)
            .max_concurrent_streams(256)
            .http2_keepalive_interval(Some(Duration::from_secs(60)))
            .add_service(FarwalkServiceServer::new(service).max_decoding_message_size(limits::MAX_REQUEST))
            .serve_with_incoming_shutdown(listener::accept(listener, severed.clone()), stopping.cancelled());
        let serving = async {
            let _ended = severed.clone().drop_guard();
            serving.await
        };
        let closing = async {
            severed.run_until_cancelled(shutdown).await;
            tracing::info!("shutting down");
            stopping.cancel();
            group.close().await;
            let _ = tokio::time::timeout(DRAIN_TIME, severed.cancelled()).await;
            severed.cancel();
        };
        let (served, ()) = tokio::join!(serving, closing);
        store.close().await;
        served.map_err(|error| Error::new(ErrorKind::Listen, error))
    }
}

/// A server's counters.
#[doc(hidden)]
#[derive(Clone)]
pub struct Monitor {
    store: Store,
    group: Arc<Group>,
}

#[doc(hidden)]
impl Monitor {
    /// The calls served, heartbeats aside.
    pub fn calls(&self) -> u64 {
        self.group.coherence.calls.load(Relaxed)
    }

    pub fn leases(&self) -> usize {
        self.group.coherence.leases.count()
    }

    pub fn sessions(&self) -> usize {
        self.group.exports.iter().map(|export| export.sessions.count()).sum()
    }

    pub fn store(&self) -> &Store {
        &self.store
    }
}
