//! The `Session` stream: many calls at a time, and the leases that go with them.
//!
//! The response stream itself reads the requests. A call that can be answered from the caches is
//! therefore answered on the spot, with no task and no change of thread, and a client that stops
//! reading is no longer read from.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Poll, Waker, ready},
};

use farwalk_namei::{Errno, Error, IdentityMap, Result};
use farwalk_proto::{
    limits::MAX_IN_FLIGHT,
    v1::{self, SessionRequest, SessionResponse, session_request::Call as Request, session_response::Answer},
};
use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, task::AtomicWaker};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::{Status, Streaming};

use crate::{
    access::{Grant, token::random},
    call::{Call, Client, Op},
    coherence::{leases::Lessee, shutting_down},
    ops::renew::begin_term,
};

/// The most bytes of requests that one stream has in hand, and of responses that it has yet to send.
const MEMORY: usize = 48 << 20;

/// The messages that wait to be sent. There is at most one for each call in flight, each change's
/// facts, and each lease.
#[derive(Clone)]
pub(crate) struct Outbox(mpsc::UnboundedSender<(SessionResponse, Option<Admission>)>);

impl Outbox {
    /// One that leads to no client.
    #[cfg(test)]
    pub(crate) fn unread() -> Self {
        Self(mpsc::unbounded_channel().0)
    }

    /// Queues a message that answers no request.
    pub(crate) fn notify(&self, facts: Vec<v1::Fact>, answer: Option<Answer>) {
        let _ = self.0.send((SessionResponse { id: 0, facts, answer }, None));
    }
}

/// A client's main stream, as its session knows it.
pub(crate) struct Connection {
    pub(crate) id: u64,
    pub(crate) lessee: Option<Arc<Lessee>>,
    pub(crate) closed: CancellationToken,
    outbox: Outbox,
}

/// One stream: a connection's main one, or its bulk lane.
struct Lane {
    client: Client,
    connection: Arc<Connection>,
    outbox: Outbox,
    is_main: bool,
    calls: AtomicUsize,
    request_bytes: AtomicUsize,
    response_bytes: Arc<Semaphore>,
    /// Wakes the stream when it may read again.
    reader: AtomicWaker,
}

/// A call's share of its lane's limits, until its response is handed to the transport.
struct Admission {
    lane: Arc<Lane>,
    request_bytes: usize,
    response_bytes: Option<OwnedSemaphorePermit>,
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.lane.calls.fetch_sub(1, SeqCst);
        if self.lane.request_bytes.fetch_sub(self.request_bytes, SeqCst) > MEMORY {
            self.lane.reader.wake();
        }
    }
}

pub(crate) struct SessionStream {
    requests: Option<Streaming<SessionRequest>>,
    responses: mpsc::UnboundedReceiver<(SessionResponse, Option<Admission>)>,
    lane: Arc<Lane>,
    closed: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl SessionStream {
    /// Reads the client's `Hello`, and queues the `Welcome`.
    pub(crate) async fn open(grant: Arc<Grant>, mut requests: Streaming<SessionRequest>) -> Result<Self> {
        let Ok(Some(SessionRequest { id, call: Some(Request::Hello(hello)), .. })) = requests.message().await else {
            return Err(Error::new(Errno::EPROTO, "a session starts with Hello"));
        };
        let export = grant.export.clone();
        let session = export.sessions.get(&grant, &hello.client_id)?;
        let (outbox, responses) = mpsc::unbounded_channel();
        let (outbox, is_main) = (Outbox(outbox), hello.bulk_lane_of == 0);
        let connection = if is_main {
            let lessee = hello.takes_leases.then(|| Lessee::new(outbox.clone(), export.namespace.clone()));
            let (id, closed) = (u64::from_ne_bytes(random()?).max(1), export.coherence.closing.child_token());
            Arc::new(Connection { id, lessee, closed, outbox: outbox.clone() })
        } else {
            session
                .connection(hello.bulk_lane_of)
                .ok_or_else(|| Error::new(Errno::ENOTCONN, "the main stream is gone"))?
        };
        let lane = Arc::new(Lane {
            client: Client { grant, session: Some(session.clone()), lessee: connection.lessee.clone() },
            connection: connection.clone(),
            outbox,
            is_main,
            calls: AtomicUsize::new(0),
            request_bytes: AtomicUsize::new(0),
            response_bytes: Arc::new(Semaphore::new(MEMORY)),
            reader: AtomicWaker::new(),
        });
        let stream = Self {
            requests: Some(requests),
            responses,
            lane,
            closed: Box::pin(connection.closed.clone().cancelled_owned()),
        };
        let mut welcome = stream.lane.welcome().await?;
        if is_main {
            session.attach(connection);
            welcome.term_ms = begin_term(&stream.lane.client, &session).await;
        }
        export.coherence.check_tenure()?;
        let _ = stream.lane.outbox.0.send((answered(id, Answer::Welcome(welcome)), None));
        Ok(stream)
    }

    /// Starts a call, and returns its response if that needs no place in the queue.
    fn dispatch(&mut self, request: SessionRequest) -> Option<SessionResponse> {
        let (lane, request_bytes) = (&self.lane, request.encoded_len());
        let SessionRequest { id, fetch_ahead, call } = request;
        lane.request_bytes.fetch_add(request_bytes, SeqCst);
        let is_over_limit = lane.calls.fetch_add(1, SeqCst) >= MAX_IN_FLIGHT;
        let admission = Admission { lane: lane.clone(), request_bytes, response_bytes: None };
        let refuse = |errno, why: &str| Some(answered(id, Answer::Error(Error::new(errno, why).into())));

        macro_rules! dispatch {
            ($(($name:ident, $method:ident, $request:ident, $response:ident))*) => {
                match call {
                    Some(Request::Goodbye(_)) => {
                        lane.client.session.iter().for_each(|session| session.end());
                        lane.connection.closed.cancel();
                        self.requests = None;
                        None
                    }
                    _ if is_over_limit => refuse(Errno::EAGAIN, "too many calls are in flight on this stream"),
                    $(Some(Request::$name(request)) => start(admission, id, fetch_ahead, request),)*
                    Some(Request::Hello(_)) | None => refuse(Errno::ENOTSUP, "this server does not know the call"),
                }
            };
        }
        farwalk_proto::for_each_rpc!(dispatch)
    }
}

impl Lane {
    async fn welcome(&self) -> Result<v1::Welcome> {
        let grant = &self.client.grant;
        let root = grant.export.namespace.get(grant.root).await?;
        Ok(v1::Welcome {
            connection_id: self.connection.id,
            term_ms: 0,
            root: Some(Call::new(&self.client, None)?.describe(&root)),
            max_path: grant.export.limits.max_path,
            max_links: grant.export.limits.max_links,
            fixed_user: if let IdentityMap::Fixed(user) = &grant.rule.identity { Some(user.into()) } else { None },
            root_squashed: grant.rule.identity == IdentityMap::RootSquashed,
        })
    }

    /// Where the response to an `R` goes. A change's must follow the facts that it causes.
    fn outbox_for<R: Op>(&self) -> &Outbox {
        if R::CHANGES { &self.connection.outbox } else { &self.outbox }
    }
}

fn answered(id: u64, answer: Answer) -> SessionResponse {
    SessionResponse { id, facts: Vec::new(), answer: Some(answer) }
}

/// Polls a call once in place, and gives it a task only if it has to wait.
fn start<R: Op>(admission: Admission, id: u64, fetch_ahead: bool, request: R) -> Option<SessionResponse> {
    let lane = admission.lane.clone();
    let mut serving: BoxFuture<'static, _> = Box::pin(serve(admission, id, fetch_ahead, request));
    match serving.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(None) => {}
        Poll::Ready(Some((response, _))) if lane.is_main => return Some(response),
        Poll::Ready(Some((response, admission))) => _ = lane.outbox_for::<R>().0.send((response, Some(admission))),
        Poll::Pending => {
            let tasks = lane.client.grant.export.coherence.tasks.clone();
            tasks.spawn(async move {
                let finished = if R::CHANGES {
                    serving.await
                } else {
                    lane.connection.closed.run_until_cancelled(serving).await.flatten()
                };
                if let Some((response, admission)) = finished {
                    let _ = lane.outbox_for::<R>().0.send((response, Some(admission)));
                }
            });
        }
    }
    None
}

/// Returns the response, unless it had to be queued in order with the client's leases.
async fn serve<R: Op>(
    mut admission: Admission,
    id: u64,
    fetch_ahead: bool,
    mut request: R,
) -> Option<(SessionResponse, Admission)> {
    let lane = admission.lane.clone();
    if let bytes @ 1.. = request.response_bytes() {
        admission.response_bytes = lane.response_bytes.clone().acquire_many_owned(bytes).await.ok();
    }
    let coherence = &lane.client.grant.export.coherence;
    let lessee = lane.client.lessee.as_ref().filter(|_| lane.is_main);
    let began = lessee.map(|_| coherence.leases.now());
    let (answer, offers) = match Call::new(&lane.client, request.caller().take()) {
        Ok(mut call) => {
            (call.offers, call.fetch_ahead) = (lessee.map(|_| Vec::new()), fetch_ahead);
            (call.serve(&request).await.map_or_else(Answer::Error, Into::into), call.offers)
        }
        Err(error) => (Answer::Error(error.into()), None),
    };
    let Some((lessee, began)) = lessee.zip(began) else { return Some((answered(id, answer), admission)) };
    let evictions = coherence.leases.publish(lessee, began, offers.unwrap_or_default(), |facts| {
        let _ = lane.outbox.0.send((SessionResponse { id, facts, answer: Some(answer) }, Some(admission)));
    });
    if !evictions.is_empty() {
        coherence.spawn(evictions.wait());
    }
    None
}

impl Stream for SessionStream {
    type Item = Result<SessionResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Poll::Ready(Some((response, _sent))) = self.responses.poll_recv(context) {
                return Poll::Ready(Some(Ok(response)));
            }
            if self.closed.as_mut().poll(context).is_ready() {
                return Poll::Ready(self.requests.take().map(|_| Err(v1::Error::from(shutting_down()).into())));
            }
            if self.lane.request_bytes.load(SeqCst) > MEMORY {
                self.lane.reader.register(context.waker());
                if self.lane.request_bytes.load(SeqCst) > MEMORY {
                    return Poll::Pending;
                }
            }
            let Some(requests) = &mut self.requests else {
                // The client has no more to ask, and waits for the answers that are due.
                return if self.lane.calls.load(SeqCst) == 0 { Poll::Ready(None) } else { Poll::Pending };
            };
            match ready!(requests.poll_next_unpin(context)) {
                Some(Ok(request)) => {
                    if let Some(response) = self.dispatch(request) {
                        return Poll::Ready(Some(Ok(response)));
                    }
                }
                Some(Err(status)) => return Poll::Ready(Some(Err(status))),
                None => self.requests = None,
            }
        }
    }
}

impl Drop for SessionStream {
    /// Either lane takes the other with it, since answers to its calls may be lost.
    fn drop(&mut self) {
        // A client that exits right after its goodbye may break the connection before that is read.
        let mut unread =
            std::iter::from_fn(|| self.requests.as_mut()?.next().now_or_never()??.ok()).take(MAX_IN_FLIGHT);
        if unread.any(|request| matches!(request.call, Some(Request::Goodbye(_)))) {
            self.lane.client.session.iter().for_each(|session| session.end());
        }
        self.lane.connection.closed.cancel();
    }
}
