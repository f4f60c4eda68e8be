//! A gRPC relay that confirms each recall itself, and keeps it from the client.

use std::net::SocketAddr;

use farwalk_proto::v1::{
    self, SessionRequest, SessionResponse,
    farwalk_service_client::FarwalkServiceClient,
    farwalk_service_server::{FarwalkService, FarwalkServiceServer},
    session_response::Answer,
};
use futures::{StreamExt, future::ready, stream::BoxStream};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming, transport::server::TcpIncoming};

type Replies<T> = BoxStream<'static, Result<T, Status>>;

struct Deaf(SocketAddr);

/// Relays sessions to `server` for as long as the runtime lasts, and says where it listens.
pub(super) fn relay_to(server: SocketAddr) -> SocketAddr {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let (address, service) = (incoming.local_addr().unwrap(), FarwalkServiceServer::new(Deaf(server)));
    tokio::spawn(tonic::transport::Server::builder().add_service(service).serve_with_incoming(incoming));
    address
}

impl Deaf {
    async fn relay(&self, request: Request<Streaming<SessionRequest>>) -> Result<Replies<SessionResponse>, Status> {
        let (headers, _, requests) = request.into_parts();
        let (confirm, confirmations) = tokio::sync::mpsc::unbounded_channel();
        let requests = requests.filter_map(|request| ready(request.ok()));
        let requests = futures::stream::select(requests, UnboundedReceiverStream::new(confirmations));
        let server = FarwalkServiceClient::connect(format!("http://{}", self.0)).await;
        let mut server = server.map_err(|error| Status::unavailable(error.to_string()))?;
        let responses = server.session(Request::from_parts(headers, Default::default(), requests)).await?;
        let passes = move |response: &Result<SessionResponse, Status>| {
            let Ok(SessionResponse { answer: Some(Answer::Recall(recall)), .. }) = response else { return ready(true) };
            let renew = v1::RenewRequest { confirmed: vec![recall.id], ..Default::default() };
            let _ = confirm.send(SessionRequest { call: Some(renew.into()), ..Default::default() });
            ready(false)
        };
        Ok(responses.into_inner().filter(passes).boxed())
    }
}

fn not_relayed<T>() -> Result<T, Status> {
    Err(Status::unimplemented("only sessions are relayed"))
}

macro_rules! service {
    ($(($name:ident, $method:ident, $request:ident, $response:ident))*) => {
        #[tonic::async_trait]
        impl FarwalkService for Deaf {
            $(async fn $method(&self, _: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                not_relayed()
            })*

            type SessionStream = Replies<SessionResponse>;
            type WatchStream = Replies<v1::WatchResponse>;
            type BackupStream = Replies<v1::BackupResponse>;

            async fn session(&self, request: Request<Streaming<SessionRequest>>) -> Result<Response<Self::SessionStream>, Status> {
                self.relay(request).await.map(Response::new)
            }

            async fn watch(&self, _: Request<v1::WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
                not_relayed()
            }

            async fn status(&self, _: Request<v1::StatusRequest>) -> Result<Response<v1::StatusResponse>, Status> {
                not_relayed()
            }

            async fn backup(&self, _: Request<v1::BackupRequest>) -> Result<Response<Self::BackupStream>, Status> {
                not_relayed()
            }
        }
    };
}

farwalk_proto::for_each_rpc!(service);
