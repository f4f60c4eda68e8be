//! What every call of the service passes first. A client is authenticated and counted before a
//! byte of its request is buffered, and stays counted until the last of its response is sent.

use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use farwalk_namei::Errno;
use farwalk_proto::{token, v1};
use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use http_body_util::BodyExt;
use tonic::{
    Status,
    body::Body,
    codegen::{
        Service,
        http::{Request, Response},
    },
    server::NamedService,
};

use crate::access::{CallKind, Guard, Peer, Ticket};

/// Passes calls on to `service`, each with an `Arc<Ticket>` among its extensions.
#[derive(Clone)]
pub(crate) struct Entrance<S> {
    pub(crate) guard: Arc<Guard>,
    pub(crate) service: S,
}

impl<S> Entrance<S> {
    fn let_in(&self, request: &Request<Body>) -> farwalk_namei::Result<(Arc<Ticket>, CallKind)> {
        let peer: &Arc<Peer> = request.extensions().get().ok_or(Errno::EKEYREJECTED)?;
        let method = request.uri().path().rsplit('/').next().unwrap_or_default();
        let kind = match method {
            "Session" => CallKind::Session,
            "Watch" => CallKind::Watch,
            "Backup" => CallKind::Backup,
            _ => CallKind::Unary,
        };
        let ticket = self.guard.let_in(peer, request.headers().get(token::HEADER).map(|value| value.as_bytes()), kind);
        let method = &method[..method.floor_char_boundary(40)];
        let ticket = ticket.inspect_err(|error| self.guard.observers.refusal(peer.address, peer.name(), method, error));
        Ok((Arc::new(ticket?), kind))
    }
}

impl<S: NamedService> NamedService for Entrance<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Entrance<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send + 'static>,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let (ticket, kind) = match self.let_in(&request) {
            Ok(admitted) => admitted,
            Err(error) => return std::future::ready(Ok(Status::from(v1::Error::from(error)).into_http())).boxed(),
        };
        request.extensions_mut().insert(ticket.clone());
        // HTTP/2 queues a unary response whole and drops its body, so the data must hold the ticket.
        let hold = move |data| match kind {
            CallKind::Unary => Bytes::from_owner(Unsent { data, _ticket: ticket.clone() }),
            _ => data,
        };
        let held = |body: Body| Body::new(body.map_frame(move |frame| frame.map_data(&hold)));
        self.service.call(request).map_ok(|response| response.map(held)).boxed()
    }
}

struct Unsent {
    data: Bytes,
    _ticket: Arc<Ticket>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
