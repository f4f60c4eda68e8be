//! The session with a server, over whichever connection is up.
//!
//! | module | holds |
//! |---|---|
//! | `calls` | the calls that have not been answered |
//! | `opens` | the open files and locks that a new server must be told of |
//! | `dial`, `transport` | reaching a server, and hearing why TLS failed |
//! | `outflow` | knowing that the goodbye has been sent |
//! | `reconnect` | the task that keeps a connection up |
//! | `connection` | one connection: answers, heartbeats and recovery |
//! | `news` | recalls, and confirming them |

mod calls;
mod connection;
mod dial;
mod news;
mod opens;
mod outflow;
mod reconnect;
mod transport;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
pub(crate) use calls::{Manner, Reply};
pub(crate) use dial::{Dialed, split};
use farwalk_namei::{Errno, IdentityMap, Ino, walk::Limits};
use farwalk_proto::{DEFAULT_PORT, Rpc, limits, v1};
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, Either},
    stream::FuturesUnordered,
};
pub(crate) use opens::OpenFile;
use parking_lot::{Mutex, RwLock};
use tokio::{
    runtime,
    sync::{Notify, Semaphore, watch},
};
use tokio_util::sync::CancellationToken;

use self::{calls::Calls, dial::Dialer, opens::Opens};
use crate::{Builder, Error, Node, Result, cache::Cache};

/// Both keep a client within what a server takes from one stream.
const MAX_CALLS: usize = limits::MAX_IN_FLIGHT / 2;
const MAX_BYTES: usize = 32 << 20;
/// A request of up to this size does not queue behind large ones.
const SMALL_REQUEST: usize = 4 << 10;

/// What the server said of this client.
pub(crate) struct Welcome {
    /// Where `/` leads. Its attributes are old.
    pub(crate) root: Node,
    pub(crate) limits: Limits,
    pub(crate) identity: IdentityMap,
    address: String,
}

/// A cache outside this library, such as the kernel's, that rests on its leases.
pub(crate) trait Dependant: Send + Sync {
    /// Drops what it has of these files or, with `None`, of all. The library's own cache has done
    /// so already. The server is told when the future resolves.
    fn invalidate(&self, inos: Option<Vec<Ino>>) -> BoxFuture<'static, ()>;
}

pub(crate) struct Link {
    settings: Builder,
    client_id: Bytes,
    dialer: Dialer,
    pub(crate) runtime: runtime::Handle,

    calls: Mutex<Calls>,
    call_permits: Arc<Semaphore>,
    byte_permits: Arc<Semaphore>,
    /// Wakes the task when a call is made while there is no connection.
    wanted: Notify,

    welcome: RwLock<Option<Arc<Welcome>>>,
    /// Counts connections.
    generation: AtomicU64,
    pub(crate) cache: Option<Cache>,
    pub(crate) dependant: OnceLock<Box<dyn Dependant>>,
    pub(crate) opens: Mutex<Opens>,

    /// Brings the next heartbeat forward.
    has_news: Notify,
    /// The numbers of the last heartbeat that was put together, and the last that was answered.
    heartbeats_sent: AtomicU64,
    heartbeats_answered: watch::Sender<u64>,

    closing: CancellationToken,
    goodbye_sent: CancellationToken,
    closed: CancellationToken,
}

impl Link {
    pub(crate) fn start(mut settings: Builder) -> Result<Arc<Self>> {
        if settings.servers.is_empty() {
            settings.servers.push(format!("127.0.0.1:{DEFAULT_PORT}"));
        }
        settings.servers.iter().try_for_each(|address| dial::split(address).map(drop))?;
        let mut client_id = vec![0; 16];
        getrandom::fill(&mut client_id).map_err(|error| Error::new(Errno::EIO, error))?;
        let link = Arc::new(Self {
            client_id: client_id.into(),
            dialer: Dialer::new(&settings)?,
            runtime: runtime::Handle::try_current().map_err(|error| Error::new(Errno::EINVAL, error))?,
            calls: Mutex::default(),
            call_permits: Arc::new(Semaphore::new(MAX_CALLS)),
            byte_permits: Arc::new(Semaphore::new(MAX_BYTES)),
            wanted: Notify::new(),
            welcome: RwLock::default(),
            generation: AtomicU64::new(0),
            cache: (settings.cache_bytes > 0).then(|| Cache::new(settings.cache_bytes)),
            dependant: OnceLock::new(),
            opens: Mutex::default(),
            has_news: Notify::new(),
            heartbeats_sent: AtomicU64::new(0),
            heartbeats_answered: watch::Sender::new(0),
            closing: CancellationToken::new(),
            goodbye_sent: CancellationToken::new(),
            closed: CancellationToken::new(),
            settings,
        });
        link.runtime.spawn(reconnect::run(link.clone()));
        Ok(link)
    }

    /// Sends a request now, or else as soon as the future finds room for it.
    #[inline]
    pub(crate) fn send<R: Rpc>(&self, request: R) -> impl Future<Output = Reply<R>> {
        self.send_as(request, Manner::Plain)
    }

    /// Only a request that has to wait is kept in the future, which stays cheap to move.
    #[inline]
    pub(crate) fn send_as<R: Rpc>(&self, request: R, manner: Manner) -> impl Future<Output = Reply<R>> {
        if request.encoded_len() <= SMALL_REQUEST
            && let Ok(permit) = self.call_permits.clone().try_acquire_owned()
        {
            return Either::Left(std::future::ready(self.add(request, manner, [None, Some(permit)])));
        }
        Either::Right(Box::pin(self.send_in_turn(request, manner)))
    }

    async fn send_in_turn<R: Rpc>(&self, request: R, manner: Manner) -> Reply<R> {
        let bytes = match request.encoded_len() {
            0..=SMALL_REQUEST => None,
            length if length > limits::MAX_REQUEST - 64 => return Reply::failed(Errno::E2BIG.into()),
            length => self.byte_permits.clone().acquire_many_owned(length as u32).await.ok(),
        };
        self.add(request, manner, [bytes, self.call_permits.clone().acquire_owned().await.ok()])
    }

    /// Sends a request that gives something back, and so must not wait for room.
    pub(crate) fn post<R: Rpc>(&self, request: R, manner: Manner) -> Reply<R> {
        self.add(request, manner, Default::default())
    }

    #[inline]
    fn add<R: Rpc>(&self, request: R, manner: Manner, permits: calls::Permits) -> Reply<R> {
        let mut calls = self.calls.lock();
        if !calls.is_flowing() {
            self.wanted.notify_one();
        }
        calls.add(request, manner, permits)
    }

    /// Runs `work` to its end even if the caller goes away or stops polling. That is for a result
    /// that cleans up when it is dropped, and for work that holds a lock while it waits.
    pub(crate) async fn detached<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let mut work = Box::pin(work);
        match work.as_mut().now_or_never() {
            Some(done) => done,
            None => self.runtime.spawn(work).await.map_err(|_| calls::closed())?,
        }
    }

    pub(crate) fn last_welcome(&self) -> Option<Arc<Welcome>> {
        self.welcome.read().clone()
    }

    /// Connects, if the client never has.
    pub(crate) async fn welcome(&self) -> Result<Arc<Welcome>> {
        if self.last_welcome().is_none() {
            self.ping().await?;
        }
        self.last_welcome().ok_or_else(|| Error::protocol("no welcome"))
    }

    async fn ping(&self) -> Result<()> {
        self.send(v1::RenewRequest::default()).await.await.map(drop)
    }

    /// A further connection to the server that has the session.
    pub(crate) async fn dial_again(&self) -> Result<Dialed> {
        self.ping().await?;
        self.dialer.dial(&self.welcome().await?.address).await
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.calls.lock().is_flowing()
    }

    /// Makes a call that needs no session at all the servers, and returns the first answer.
    pub(crate) async fn ask_any<T, F>(&self, ask: impl Fn(Dialed) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, tonic::Status>>,
    {
        let mut attempts = FuturesUnordered::new();
        for address in &self.settings.servers {
            attempts.push(async {
                let dialed = self.dialer.dial(address).await?;
                let refusal = dialed.refusal.clone();
                match tokio::time::timeout(dial::DIAL_TIME, ask(dialed)).await {
                    Ok(Ok(answer)) => Ok(answer),
                    Ok(Err(status)) if !status.details().is_empty() => Err(v1::Error::from(status).into()),
                    Ok(Err(status)) => {
                        Err(refusal.get().cloned().unwrap_or_else(|| dial::unreachable(address, status.message())))
                    }
                    Err(_) => Err(dial::unreachable(address, "it does not answer")),
                }
            });
        }
        let mut failure = calls::closed();
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(answer) => return Ok(answer),
                // A refusal says more than a server that is down.
                Err(error) if failure.errno() == Errno::ENOTCONN => failure = error,
                Err(_) => {}
            }
        }
        Err(failure)
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub(crate) fn hurry_heartbeat(&self) {
        self.has_news.notify_one();
    }

    /// Returns once the server knows of every open and close so far.
    pub(crate) async fn report_opens(&self) -> Result<()> {
        let (next, mut answered) = (self.heartbeats_sent.load(SeqCst) + 1, self.heartbeats_answered.subscribe());
        self.hurry_heartbeat();
        let reported =
            tokio::time::timeout(self.timeout() + dial::DIAL_TIME, answered.wait_for(|answered| *answered >= next));
        match self.closed.run_until_cancelled(reported).await {
            Some(Ok(_)) => Ok(()),
            _ => Err(Error::new(Errno::ENOTCONN, "the server does not answer")),
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    pub(crate) fn begin_closing(&self) {
        self.closing.cancel();
    }

    pub(crate) async fn hang_up(&self) {
        self.begin_closing();
        self.goodbye_sent.run_until_cancelled(self.closed.cancelled()).await;
    }

    pub(crate) async fn close(&self) {
        self.begin_closing();
        self.closed.cancelled().await;
    }
}
