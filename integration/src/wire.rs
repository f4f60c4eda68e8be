//! A bare gRPC client, which sends whatever it is given and checks nothing.

use std::{io, net::SocketAddr, path::Path, sync::Arc};

use bytes::Bytes;
use farwalk_proto::{
    EXPORT_HEADER, limits, tls, token,
    v1::{self, farwalk_service_client::FarwalkServiceClient, session_request::Call, session_response::Answer},
};
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, sign::SingleCertAndKey};
use tokio::{net::TcpStream, sync::mpsc};
use tokio_rustls::TlsConnector;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::either::Either;
use tonic::{
    Request, Streaming,
    metadata::MetadataMap,
    transport::{Channel, Endpoint},
};

/// One connection, made when it is first needed and again if it is lost.
#[derive(Clone)]
pub struct Wire {
    channel: Channel,
    headers: MetadataMap,
}

impl Wire {
    /// A client without TLS.
    pub fn plain(address: SocketAddr) -> Self {
        Self::new(address, None)
    }

    /// A client that trusts `ca`, and shows the `client.pem` in `credentials` if that is given.
    pub fn secure(address: SocketAddr, ca: &Path, credentials: Option<&Path>) -> Self {
        let builder = ClientConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions();
        let builder = builder.unwrap().with_root_certificates(tls::authorities(ca).unwrap());
        let config = match credentials {
            Some(folder) => {
                let (identity, _) = tls::identity(&folder.join("client.pem"), &folder.join("client.key")).unwrap();
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => builder.with_no_client_auth(),
        };
        Self::new(address, Some(Arc::new(config).into()))
    }

    fn new(address: SocketAddr, tls: Option<TlsConnector>) -> Self {
        let connector = tower::service_fn(move |_| {
            let tls = tls.clone();
            async move {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                io::Result::Ok(TokioIo::new(match tls {
                    Some(tls) => Either::Left(tls.connect(address.ip().into(), socket).await?),
                    None => Either::Right(socket),
                }))
            }
        });
        let channel = Endpoint::from_static("http://farwalk").connect_with_connector_lazy(connector);
        Self { channel, headers: MetadataMap::new() }
    }

    /// Sends the token in this file with each call.
    pub fn token(mut self, file: &Path) -> Self {
        let value = format!("{}{}", token::SCHEME, std::fs::read_to_string(file).unwrap().trim());
        self.headers.insert(token::HEADER, value.parse().unwrap());
        self
    }

    /// Asks for this export with each call.
    pub fn export(mut self, name: &str) -> Self {
        self.headers.insert(EXPORT_HEADER, name.parse().unwrap());
        self
    }

    /// The connection, for other services than farwalk's.
    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    /// The generated client. Its requests need [`request`](Self::request).
    pub fn service(&self) -> FarwalkServiceClient<Channel> {
        FarwalkServiceClient::new(self.channel()).max_decoding_message_size(limits::MAX_RESPONSE)
    }

    /// A message with this client's headers.
    pub fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Default::default(), message)
    }

    /// Makes a call as a unary RPC.
    pub async fn unary(&self, call: impl Into<Call>) -> Result<Answer, v1::Error> {
        let (call, mut service) = (call.into(), self.service());
        macro_rules! send {
            ($(($name:ident, $method:ident, $request:ident, $response:ident))*) => {
                match call {
                    $(Call::$name(request) => Ok(Box::pin(service.$method(self.request(request))).await?.into_inner().into()),)*
                    Call::Hello(_) | Call::Goodbye(_) => panic!("this belongs on a stream"),
                }
            };
        }
        farwalk_proto::for_each_rpc!(send)
    }

    /// The handle of a path.
    pub async fn handle(&self, path: &str) -> Bytes {
        let lookup = v1::LookupRequest { path: Bytes::copy_from_slice(path.as_bytes()), ..Default::default() };
        let found = self.service().lookup(self.request(lookup)).await.unwrap().into_inner();
        found.resolution.unwrap().node.unwrap().handle
    }

    /// Opens a `Session` stream of a new session, and reads its `Welcome`.
    pub async fn session(&self, hello: v1::Hello) -> Result<WireSession, v1::Error> {
        let (requests, queue) = mpsc::unbounded_channel();
        let hello = v1::Hello { client_id: fresh_id(), ..hello };
        requests.send(v1::SessionRequest { call: Some(Call::Hello(hello)), ..Default::default() }).unwrap();
        let responses = self.service().session(self.request(UnboundedReceiverStream::new(queue))).await?.into_inner();
        let mut session = WireSession { requests, responses, last_id: 0, facts: Vec::new() };
        session.answer().await.map(|_| session)
    }
}

fn fresh_id() -> Bytes {
    static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    format!("stream{:010}", NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed)).into()
}

/// A `Session` stream.
pub struct WireSession {
    requests: mpsc::UnboundedSender<v1::SessionRequest>,
    responses: Streaming<v1::SessionResponse>,
    last_id: u64,
    /// Every fact that has come.
    pub facts: Vec<v1::Fact>,
}

impl WireSession {
    /// Sends a call, and reads nothing.
    pub fn send(&mut self, call: impl Into<Call>) {
        self.last_id += 1;
        let _ = self.requests.send(v1::SessionRequest { id: self.last_id, fetch_ahead: true, call: Some(call.into()) });
    }

    /// Makes a call, and waits for its answer.
    pub async fn call(&mut self, call: impl Into<Call>) -> Result<Answer, v1::Error> {
        self.send(call);
        self.answer().await
    }

    async fn answer(&mut self) -> Result<Answer, v1::Error> {
        loop {
            let response = self.responses.message().await?.ok_or_else(|| tonic::Status::unavailable("it ended"))?;
            self.facts.extend(response.facts);
            match response.answer.filter(|_| response.id == self.last_id) {
                Some(Answer::Error(error)) => return Err(error),
                Some(answer) => return Ok(answer),
                None => {}
            }
        }
    }
}
