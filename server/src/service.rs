//! The gRPC service. It only admits clients and hands their requests on.

use std::{sync::Arc, time::Duration};

use farwalk_fsstore::Store;
use farwalk_namei::{Errno, Error};
use farwalk_proto::v1::{self, farwalk_service_server::FarwalkService};
use futures::{FutureExt, StreamExt, TryStreamExt, stream::BoxStream};
use tokio_util::{io::ReaderStream, sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{Extensions, Request, Response, Status, Streaming, metadata::MetadataMap};

use crate::{
    access::{Grant, Guard, Ticket},
    call::{Call, Client, Op},
    cluster::Ownership,
    coherence::shutting_down,
    export::Exports,
    ops::watch::watch,
    stream::SessionStream,
};

const HELLO_TIME: Duration = Duration::from_secs(10);
const BACKUP_CHUNK: usize = 1 << 20;

pub(crate) struct Service {
    pub(crate) guard: Arc<Guard>,
    pub(crate) exports: Arc<Exports>,
    pub(crate) ownership: Ownership,
    pub(crate) store: Store,
    pub(crate) stopping: CancellationToken,
}

fn status(error: impl Into<v1::Error>) -> Status {
    error.into().into()
}

/// What the [`Entrance`](crate::entrance::Entrance) gave the call.
fn ticket(extensions: &Extensions) -> Result<&Arc<Ticket>, Status> {
    extensions.get().ok_or_else(|| status(Error::from(Errno::EKEYREJECTED)))
}

impl Service {
    async fn admit(&self, op: &str, headers: &MetadataMap, extensions: &Extensions) -> Result<Arc<Grant>, Status> {
        let ticket = ticket(extensions)?;
        let admitted = self.guard.admit(&self.exports, ticket, headers).await;
        if let Some(error) = admitted.as_ref().err().filter(|error| error.errno == Errno::EKEYREJECTED.code()) {
            self.guard.observers.refusal(ticket.peer.address, ticket.peer.name(), op, &error.clone().into());
        }
        Ok(Arc::new(admitted?))
    }

    async fn unary<R: Op>(&self, request: Request<R>) -> Result<Response<R::Response>, Status> {
        let (headers, extensions, mut request) = request.into_parts();
        let (grant, caller) = (self.admit(R::NAME, &headers, &extensions).await?, request.caller().take());
        let client_id = caller.as_ref().map(|caller| &caller.client_id).filter(|id| !id.is_empty());
        let session = client_id.map(|id| grant.export.sessions.get(&grant, id)).transpose().map_err(status)?;
        let tasks = grant.export.coherence.tasks.clone();
        let ticket = ticket(&extensions)?.clone();
        let serving = async move {
            ticket.reserve_response(request.response_bytes()).await;
            let client = Client { grant, session, lessee: None };
            Call::new(&client, caller)?.serve(&request).await
        };
        // A reset drops this future, which must not leave half a change.
        let result = if R::CHANGES {
            tasks.spawn(serving.boxed()).await.map_err(|error| status(Error::new(Errno::EIO, error)))?
        } else {
            serving.boxed().await
        };
        Ok(Response::new(result?))
    }

    async fn open_session(&self, request: Request<Streaming<v1::SessionRequest>>) -> Result<SessionStream, Status> {
        let (headers, extensions, requests) = request.into_parts();
        let opening = SessionStream::open(self.admit("Session", &headers, &extensions).await?, requests);
        let opened = tokio::time::timeout(HELLO_TIME, opening).await;
        opened.unwrap_or_else(|_| Err(Error::new(Errno::ENOTCONN, "the session did not start in time"))).map_err(status)
    }

    async fn open_watch(
        &self,
        request: Request<v1::WatchRequest>,
    ) -> Result<BoxStream<'static, Result<v1::WatchResponse, Status>>, Status> {
        let (headers, extensions, request) = request.into_parts();
        let client = Client { grant: self.admit("Watch", &headers, &extensions).await?, session: None, lessee: None };
        let events = watch(&client, request).await.map_err(status)?;
        let closing = client.grant.export.coherence.closing.clone().cancelled_owned();
        Ok(events.map(Ok).take_until(closing).chain(futures::stream::iter([Err(status(shutting_down()))])).boxed())
    }

    /// The entrance lets only administrators get here.
    async fn open_backup(
        &self,
        request: &Request<v1::BackupRequest>,
    ) -> Result<BoxStream<'static, Result<v1::BackupResponse, Status>>, Status> {
        self.guard.observers.backup(&ticket(request.extensions())?.peer).await;
        let ((output, input), store, stopping) =
            (tokio::io::duplex(BACKUP_CHUNK), self.store.clone(), self.stopping.clone());
        let writing = async move { stopping.run_until_cancelled(store.backup(output)).await };
        let failure = AbortOnDropHandle::new(tokio::spawn(writing)).into_stream().filter_map(|written| async {
            written.ok().flatten().unwrap_or_else(|| Err(shutting_down())).err().map(|error| Err(status(error)))
        });
        let chunks = ReaderStream::with_capacity(input, BACKUP_CHUNK).map_ok(|chunk| v1::BackupResponse { chunk });
        Ok(chunks.map_err(Status::from).chain(failure).boxed())
    }
}

macro_rules! service {
    ($(($name:ident, $method:ident, $request:ident, $response:ident))*) => {
        #[tonic::async_trait]
        impl FarwalkService for Service {
            $(
                async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                    self.unary(request).await
                }
            )*

            type SessionStream = SessionStream;
            type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;
            type BackupStream = BoxStream<'static, Result<v1::BackupResponse, Status>>;

            async fn session(&self, request: Request<Streaming<v1::SessionRequest>>) -> Result<Response<SessionStream>, Status> {
                self.open_session(request).await.map(Response::new)
            }

            async fn watch(&self, request: Request<v1::WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
                self.open_watch(request).await.map(Response::new)
            }

            async fn backup(&self, request: Request<v1::BackupRequest>) -> Result<Response<Self::BackupStream>, Status> {
                self.open_backup(&request).await.map(Response::new)
            }

            async fn status(&self, request: Request<v1::StatusRequest>) -> Result<Response<v1::StatusResponse>, Status> {
                let exports = self.guard.exports_of(&ticket(request.extensions())?.peer);
                self.ownership.status(exports).await.map(Response::new).map_err(status)
            }
        }
    };
}

farwalk_proto::for_each_rpc!(service);
