//! An empty tonic stream: the floor under any call. It has farwalk's transport settings, and
//! messages with nothing in them.

use std::{
    convert::Infallible,
    net::{SocketAddr, TcpStream},
    process::{Child, Command},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use farwalk_proto::limits::WINDOW;
use futures::{FutureExt, future::BoxFuture};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    body::Body,
    codegen::{Service, http},
    server::{NamedService, StreamingService},
    transport::{Endpoint, Server},
};
use tonic_prost::ProstCodec;

#[derive(Clone)]
struct Echo;

impl NamedService for Echo {
    const NAME: &'static str = "Echo";
}

impl StreamingService<()> for Echo {
    type Response = ();
    type ResponseStream = Streaming<()>;
    type Future = std::future::Ready<Result<Response<Streaming<()>>, Status>>;

    fn call(&mut self, request: Request<Streaming<()>>) -> Self::Future {
        std::future::ready(Ok(Response::new(request.into_inner())))
    }
}

impl Service<http::Request<Body>> for Echo {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        async { Ok(tonic::server::Grpc::new(ProstCodec::default()).streaming(Self, request).await) }.boxed()
    }
}

pub(crate) async fn serve(address: SocketAddr) {
    let mut server = Server::builder().initial_stream_window_size(WINDOW).initial_connection_window_size(WINDOW);
    let _ = tokio::time::timeout(Duration::from_secs(600), server.add_service(Echo).serve(address)).await;
}

/// A stream to an echo server in another process.
pub(crate) struct EchoStream {
    server: Child,
    requests: mpsc::UnboundedSender<()>,
    responses: Streaming<()>,
}

impl EchoStream {
    pub(crate) async fn start() -> Self {
        let address = farwalk_integration::free_address();
        let server =
            Command::new(std::env::current_exe().unwrap()).args(["echo", &address.to_string()]).spawn().unwrap();
        farwalk_integration::eventually("the echo server listens", async || TcpStream::connect(address).is_ok()).await;
        let endpoint = Endpoint::try_from(format!("http://{address}")).unwrap();
        let channel =
            endpoint.initial_stream_window_size(WINDOW).initial_connection_window_size(WINDOW).connect().await.unwrap();
        let (mut client, (requests, queue)) = (tonic::client::Grpc::new(channel), mpsc::unbounded_channel());
        client.ready().await.unwrap();
        let opened = client.streaming(
            Request::new(UnboundedReceiverStream::new(queue)),
            "/Echo/Echo".parse().unwrap(),
            ProstCodec::default(),
        );
        Self { server, requests, responses: opened.await.unwrap().into_inner() }
    }

    /// Round trips a second.
    pub(crate) async fn rate(&mut self, time: Duration, in_flight: usize) -> f64 {
        let (started, mut answered) = (Instant::now(), 0);
        (0..in_flight).for_each(|_| self.requests.send(()).unwrap());
        while answered % 16 != 0 || started.elapsed() < time {
            self.responses.message().await.unwrap().unwrap();
            self.requests.send(()).unwrap();
            answered += 1;
        }
        let rate = f64::from(answered) / started.elapsed().as_secs_f64();
        for _ in 0..in_flight {
            self.responses.message().await.unwrap();
        }
        rate
    }
}

impl Drop for EchoStream {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
