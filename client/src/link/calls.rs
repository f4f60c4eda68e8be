//! The calls that have not been answered. Each is kept, to be sent again on a new connection.

use std::{
    collections::BTreeMap,
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use farwalk_namei::Errno;
use farwalk_proto::{
    Rpc,
    v1::{SessionRequest, session_request::Call, session_response::Answer},
};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::{Error, Result};

/// Transfers of this size or more take the bulk lane.
const BULK: usize = 128 << 10;
/// So much bulk goes on the main stream first, which spares a short-lived client the second connection.
const BULK_ALLOWANCE: usize = 1 << 20;

/// The queue to a stream. The permits that calls hold bound it.
pub(super) type Sender = mpsc::UnboundedSender<Arc<SessionRequest>>;
pub(super) type Permits = [Option<OwnedSemaphorePermit>; 2];

/// How a call is to be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    /// On every connection, until it is answered.
    Plain,
    /// Likewise, and with a request to fetch ahead.
    FetchAhead,
    /// On this connection only, and even before it has recovered.
    Once,
}

/// The answer to a call that has been sent.
pub(crate) struct Reply<R>(oneshot::Receiver<Result<Answer>>, PhantomData<fn() -> R>);

impl<R> Reply<R> {
    pub(super) fn failed(error: Error) -> Self {
        let (reply, answer) = oneshot::channel();
        let _ = reply.send(Err(error));
        Self(answer, PhantomData)
    }
}

impl<R: Rpc> Future for Reply<R> {
    type Output = Result<R::Response>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let answer = ready!(Pin::new(&mut self.0).poll(context)).map_err(|_| closed())??;
        Poll::Ready(R::response(answer).ok_or_else(|| Error::protocol("the answer to another call")))
    }
}

pub(super) fn closed() -> Error {
    Error::new(Errno::ENOTCONN, "the connection has been closed")
}

pub(super) struct Pending {
    request: Arc<SessionRequest>,
    pub(super) reply: oneshot::Sender<Result<Answer>>,
    manner: Manner,
    /// When it first had to wait for a connection.
    stalled: Option<Instant>,
    _permits: Permits,
}

impl Pending {
    /// Whether the facts that come with its answer were asked for only on the chance of a use.
    pub(super) fn is_speculative(&self) -> bool {
        self.request.fetch_ahead || matches!(self.request.call, Some(Call::Prefetch(_)))
    }
}

pub(super) struct Lanes {
    main: Sender,
    bulk: Sender,
    bulk_allowance: usize,
    /// Whether ordinary calls are sent. They wait while a new connection recovers.
    flowing: bool,
}

impl Lanes {
    fn send(&mut self, request: &Arc<SessionRequest>) {
        let bytes = match &request.call {
            Some(Call::Write(write)) => write.data.len(),
            Some(Call::Make(make)) => make.contents.len(),
            // A read from the start may be of a small file, and its facts need the main stream.
            Some(Call::Read(read)) if read.offset > 0 => read.length as usize,
            _ => 0,
        };
        let fits =
            bytes < BULK || self.bulk_allowance.checked_sub(bytes).map(|left| self.bulk_allowance = left).is_some();
        let _ = if fits { &self.main } else { &self.bulk }.send(request.clone());
    }
}

#[derive(Default)]
pub(super) struct Calls {
    /// By id, which is also the id of a change.
    pending: BTreeMap<u64, Pending>,
    last_id: u64,
    lanes: Option<Lanes>,
    hung_up: bool,
    ended: bool,
}

impl Calls {
    #[inline]
    pub(super) fn add<R: Rpc>(&mut self, mut request: R, manner: Manner, permits: Permits) -> Reply<R> {
        let (reply, answer) = oneshot::channel();
        let lanes = self.lanes.as_mut().filter(|lanes| lanes.flowing || manner == Manner::Once);
        if self.ended || (lanes.is_none() && manner == Manner::Once) {
            return Reply(answer, PhantomData);
        }
        self.last_id += 1;
        let (id, caller) = (self.last_id, request.caller().get_or_insert_default());
        (caller.change_id, caller.settled_below) =
            (id, self.pending.first_key_value().map_or(id, |(oldest, _)| *oldest));
        let request =
            Arc::new(SessionRequest { id, fetch_ahead: manner == Manner::FetchAhead, call: Some(request.into()) });
        let stalled = lanes.map(|lanes| lanes.send(&request)).is_none().then(Instant::now);
        self.pending.insert(id, Pending { request, reply, manner, stalled, _permits: permits });
        Reply(answer, PhantomData)
    }

    #[inline]
    pub(super) fn take(&mut self, id: u64) -> Option<Pending> {
        self.pending.remove(&id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub(super) fn is_flowing(&self) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| lanes.flowing)
    }

    /// Whether a goodbye is due, or is on its way.
    pub(super) fn has_a_server_to_leave(&self) -> bool {
        self.is_flowing() || self.hung_up
    }

    pub(super) fn connected(&mut self, main: Sender, bulk: Sender) {
        self.lanes = Some(Lanes { main, bulk, bulk_allowance: BULK_ALLOWANCE, flowing: false });
    }

    /// Sends every call that has been waiting, and later ones as they come.
    pub(super) fn flow(&mut self) {
        if let Some(lanes) = self.lanes.as_mut().filter(|lanes| !lanes.flowing) {
            lanes.flowing = true;
            self.pending.values().filter(|call| call.manner != Manner::Once).for_each(|call| lanes.send(&call.request));
        }
    }

    /// Sends a last message, and ends the requests of both lanes.
    pub(super) fn hang_up(&mut self, last: Call) {
        if let Some(lanes) = self.lanes.take() {
            self.hung_up = true;
            let _ = lanes.main.send(Arc::new(SessionRequest { call: Some(last), ..Default::default() }));
        }
    }

    pub(super) fn disconnected(&mut self) {
        self.lanes = None;
        self.pending.retain(|_, call| call.manner != Manner::Once);
        self.pending.values_mut().for_each(|call| _ = call.stalled.get_or_insert_with(Instant::now));
    }

    /// Fails the calls that have waited for `patience` or longer.
    pub(super) fn fail_stalled(&mut self, patience: Duration, error: &Error) {
        let is_overdue = |call: &Pending| call.stalled.is_some_and(|since| since.elapsed() >= patience);
        for (_, call) in self.pending.extract_if(.., |_, call| is_overdue(call)) {
            let _ = call.reply.send(Err(error.clone()));
        }
    }

    /// Fails every call, now and later.
    pub(super) fn end(&mut self) {
        *self = Self { ended: true, ..Self::default() };
    }
}
