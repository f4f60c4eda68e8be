//! One connection: its answers and heartbeats, and recovery from the one before.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use farwalk_namei::{Errno, IdentityMap, walk::Limits};
use farwalk_proto::v1::{
    self, LockAction, SessionRequest, SessionResponse, session_request::Call, session_response::Answer,
};
use futures::{StreamExt, future::join_all, stream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;

use super::{
    Link, Manner, Welcome,
    dial::{DIAL_TIME, Dialed, unreachable},
    news::News,
};
use crate::{Error, Node, Result, cache::Clock};

/// A connection that has been silent for a term, and at least this long, is taken for dead.
const SHORTEST_SILENCE: Duration = Duration::from_secs(3);
/// Silence is measured in this many steps, so that it is noticed within a successor's grace period.
const SILENCE_CHECKS: u32 = 10;
const HEARTBEATS_PER_TERM: u32 = 5;

/// Why a connection ended.
pub(super) struct Ending {
    pub(super) error: Error,
    /// A farwalk server answered.
    pub(super) reached: bool,
    /// It also opened the session.
    pub(super) welcomed: bool,
    /// The server that it said to ask.
    pub(super) redirect: Option<String>,
}

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self { error, reached: false, welcomed: false, redirect: None }
    }
}

impl Ending {
    fn told(sent: v1::Error) -> Self {
        let redirect = Some(sent.redirect.clone()).filter(|address| !address.is_empty());
        Self { reached: true, redirect, ..Error::from(sent).into() }
    }

    fn from_status(address: &str, status: tonic::Status) -> Self {
        if status.details().is_empty() {
            unreachable(address, status.message()).into()
        } else {
            Self::told(status.into())
        }
    }
}

struct Connection<'a> {
    link: &'a Arc<Link>,
    address: &'a str,
    id: u64,
    term: Duration,
    news: Arc<News>,
    /// Whether anything has arrived since the heartbeat last looked.
    heard: AtomicBool,
}

/// Returns `Ok` only when the link is closing.
pub(super) async fn run(link: &Arc<Link>, address: &str) -> Result<(), Ending> {
    let dialed = link.dialer.dial(address).await?;
    let ((main, requests), (bulk, bulk_requests)) = (unbounded_channel(), unbounded_channel());
    let is_first = link.last_welcome().is_none();
    link.generation.fetch_add(1, SeqCst);
    {
        let mut calls = link.calls.lock();
        calls.connected(main, bulk);
        if is_first {
            calls.flow();
        }
    }
    let hello = v1::Hello { client_id: link.client_id.clone(), takes_leases: link.cache.is_some(), bulk_lane_of: 0 };
    let sent = Clock::now();
    let (outflow, closing, goodbye_sent) = (dialed.outflow.clone(), link.closing.clone(), link.goodbye_sent.clone());
    let requests = UnboundedReceiverStream::new(requests).chain(stream::poll_fn(move |_| {
        if closing.is_cancelled() {
            outflow.signal_when_sent(goodbye_sent.clone());
        }
        std::task::Poll::Ready(None)
    }));
    let (welcome, responses) = greet(&dialed, address, hello, requests).await?;
    *link.welcome.write() = Some(Arc::new(Welcome {
        root: Node::from_wire(welcome.root.as_ref())?,
        limits: Limits { max_path: welcome.max_path, max_links: welcome.max_links },
        identity: match welcome.fixed_user {
            Some(user) => IdentityMap::Fixed(user.into()),
            None if welcome.root_squashed => IdentityMap::RootSquashed,
            None => IdentityMap::Trusted,
        },
        address: address.into(),
    }));
    let term = Duration::from_millis(welcome.term_ms.into());
    link.cache.iter().for_each(|cache| cache.trust(sent, term));

    let connection =
        Connection { link, address, id: welcome.connection_id, term, news: Arc::default(), heard: false.into() };
    let ending = tokio::select! {
        biased;
        ending = connection.read(responses) => ending,
        Err(ending) = connection.keep_alive(is_first) => ending.into(),
        Err(ending) = connection.bulk_lane(bulk_requests) => ending,
    };
    if link.closing.is_cancelled() { Ok(()) } else { Err(Ending { reached: true, welcomed: true, ..ending }) }
}

/// Opens a stream, and reads its `Welcome`.
async fn greet(
    dialed: &Dialed,
    address: &str,
    hello: v1::Hello,
    requests: impl futures::Stream<Item = Arc<SessionRequest>> + Send + 'static,
) -> Result<(v1::Welcome, Streaming<SessionResponse>), Ending> {
    let hello = Arc::new(SessionRequest { call: Some(Call::Hello(hello)), ..Default::default() });
    let greeting = async {
        let mut responses = dialed.session(stream::iter([hello]).chain(requests)).await?;
        Ok((responses.message().await?.and_then(|first| first.answer), responses))
    };
    let greeted = tokio::time::timeout(DIAL_TIME, greeting).await;
    if let Some(refusal) = dialed.refusal.get() {
        return Err(refusal.clone().into());
    }
    match greeted {
        Ok(Ok((Some(Answer::Welcome(welcome)), responses))) => Ok((welcome, responses)),
        Ok(Ok(_)) => Err(unreachable(address, "it does not speak farwalk's protocol").into()),
        Ok(Err(status)) => Err(Ending::from_status(address, status)),
        Err(_) => Err(unreachable(address, "it does not answer").into()),
    }
}

impl Connection<'_> {
    async fn read(&self, mut responses: Streaming<SessionResponse>) -> Ending {
        loop {
            match responses.message().await {
                Ok(Some(response)) => match self.receive(response) {
                    Ok(()) => self.heard.store(true, std::sync::atomic::Ordering::Relaxed),
                    Err(ending) => return ending,
                },
                Ok(None) => return unreachable(self.address, "it closed the connection").into(),
                Err(status) => return Ending::from_status(self.address, status),
            }
        }
    }

    /// Facts are applied here, in the order of the stream, even if their caller has gone away.
    #[inline]
    fn receive(&self, SessionResponse { id, facts, answer }: SessionResponse) -> Result<(), Ending> {
        match answer {
            Some(Answer::Error(error)) if error.errno == Errno::ENOTCONN.code() => return Err(Ending::told(error)),
            Some(Answer::Recall(recall)) => {
                self.news.recall(self.link, recall);
                return Ok(());
            }
            Some(Answer::Renew(v1::RenewResponse { lapsed: true, .. })) => {
                self.news.lapsed.store(true, SeqCst);
                self.link.hurry_heartbeat();
            }
            _ => {}
        }
        let call = self.link.calls.lock().take(id);
        if let Some(cache) = self.link.cache.as_ref().filter(|_| !facts.is_empty()) {
            let data = if let Some(Answer::Read(read)) = &answer { Some(&read.data) } else { None };
            cache.learn(facts, data, call.as_ref().is_some_and(|call| call.is_speculative()))?;
        }
        if let Some(call) = call {
            let _ = call.reply.send(match answer {
                Some(Answer::Error(error)) => Err(error.into()),
                answer => answer.ok_or_else(|| Error::protocol("an empty answer")),
            });
        }
        Ok(())
    }

    /// Connects the bulk lane when the first request for it is made.
    async fn bulk_lane(&self, mut requests: UnboundedReceiver<Arc<SessionRequest>>) -> Result<(), Ending> {
        let Some(first) = requests.recv().await else { return Ok(()) };
        let hello = v1::Hello { client_id: self.link.client_id.clone(), takes_leases: false, bulk_lane_of: self.id };
        let dialed = self.link.dialer.dial(self.address).await?;
        let requests = stream::iter([first]).chain(UnboundedReceiverStream::new(requests));
        let ending = self.read(greet(&dialed, self.address, hello, requests).await?.1).await;
        if self.link.closing.is_cancelled() { Ok(()) } else { Err(ending) }
    }

    /// Returns `Ok` once it has said goodbye.
    async fn keep_alive(&self, is_first: bool) -> Result<()> {
        let link = self.link;
        if let Some(Err(error)) = link.closing.run_until_cancelled(self.beat(is_first)).await {
            return Err(error);
        }
        link.cache.iter().for_each(|cache| cache.clear());
        link.calls.lock().hang_up(Call::Goodbye(v1::Goodbye {}));
        Ok(())
    }

    async fn beat(&self, is_first: bool) -> Result<Infallible> {
        let link = self.link;
        if !is_first {
            self.restore_opens().await?;
            link.calls.lock().flow();
            self.news.after_dependants(link, None, |news| news.recovered.store(true, SeqCst));
        }
        let interval = (self.term / HEARTBEATS_PER_TERM).max(Duration::from_millis(20));
        loop {
            let _ = tokio::time::timeout(interval, link.has_news.notified()).await;
            if self.news.lapsed.swap(false, SeqCst) {
                self.restore_opens().await?;
            }
            // Confirmations are read first: a file that was opened under a recalled lease is then
            // sure to be announced with them, or before.
            let (confirmed, recovered) =
                (std::mem::take(&mut *self.news.confirmed.lock()), self.news.recovered.swap(false, SeqCst));
            let number = link.heartbeats_sent.fetch_add(1, SeqCst) + 1;
            let (opened, closed) = link.opens.lock().take_news();
            let mut unreported = Unreported(link, closed.clone());
            self.renew(v1::RenewRequest { caller: None, opened, closed, confirmed, recovered }).await?;
            unreported.1.clear();
            link.heartbeats_answered.send_replace(number);
        }
    }

    async fn renew(&self, request: v1::RenewRequest) -> Result<()> {
        let sent = Clock::now();
        let renewed = self.unless_silent(self.link.post(request, Manner::Once)).await?;
        let renewed = renewed.map_err(|error| unreachable(self.address, error))?;
        self.link.cache.iter().for_each(|cache| cache.trust(sent, Duration::from_millis(renewed.term_ms.into())));
        Ok(())
    }

    /// Tells the server of every open file and lock, since it may have forgotten them.
    async fn restore_opens(&self) -> Result<()> {
        let (opened, locks) = {
            let mut opens = self.link.opens.lock();
            (opens.announce_all(), opens.locks())
        };
        for opened in opened.chunks(4096) {
            self.renew(v1::RenewRequest { opened: opened.into(), ..Default::default() }).await?;
        }
        for locks in locks.chunks(256) {
            let reclaim = |&(open_id, lock): &(u64, v1::FileLock)| {
                let request = v1::LockRequest {
                    open_id,
                    lock: Some(lock),
                    action: LockAction::Reclaim.into(),
                    ..Default::default()
                };
                self.link.post(request, Manner::Once)
            };
            let replies = self.unless_silent(join_all(locks.iter().map(reclaim))).await?;
            for (&(open_id, lock), reply) in locks.iter().zip(replies) {
                if !reply.is_ok_and(|reclaimed| reclaimed.conflict.is_none()) {
                    self.link.opens.lock().lose_lock(open_id, lock);
                }
            }
        }
        Ok(())
    }

    /// Waits for as long as the server keeps sending something.
    async fn unless_silent<T>(&self, answer: impl Future<Output = T>) -> Result<T> {
        let (mut answer, mut silent_checks) = (std::pin::pin!(answer), 0);
        while silent_checks < SILENCE_CHECKS {
            self.heard.store(false, SeqCst);
            match tokio::time::timeout(self.term.max(SHORTEST_SILENCE) / SILENCE_CHECKS, &mut answer).await {
                Ok(answer) => return Ok(answer),
                Err(_) if self.heard.load(SeqCst) => silent_checks = 0,
                Err(_) => silent_checks += 1,
            }
        }
        Err(unreachable(self.address, "it has stopped answering"))
    }
}

/// Closes that are in a heartbeat which has not been answered.
struct Unreported<'a>(&'a Link, Vec<u64>);

impl Drop for Unreported<'_> {
    fn drop(&mut self) {
        self.0.opens.lock().report_again(std::mem::take(&mut self.1));
    }
}
