//! Reaching a server.

use std::{fmt::Display, io, path::PathBuf, sync::Arc, time::Duration};

use farwalk_namei::Errno;
use farwalk_proto::{
    DEFAULT_PORT, EXPORT_HEADER, limits, token,
    v1::{SessionRequest, SessionResponse},
};
use futures::Stream;
use hyper_util::rt::TokioIo;
use prost::Message;
use tokio::net::TcpStream;
use tonic::{
    Request, Status, Streaming,
    codec::{BufferSettings, Codec, EncodeBuf, Encoder},
    codegen::http::uri::PathAndQuery,
    metadata::MetadataMap,
    transport::{Channel, Endpoint},
};
use tonic_prost::{ProstCodec, ProstDecoder};

use super::{
    outflow::Outflow,
    transport::{self, Refusal, Transport},
};
use crate::{Builder, Error, Result, Tls};

/// How long one server may take to accept a connection, and again to open a session.
pub(super) const DIAL_TIME: Duration = Duration::from_secs(4);

pub(super) struct Dialer {
    headers: MetadataMap,
    token_file: Option<PathBuf>,
    tls: Option<Tls>,
}

/// A new connection, and the headers that its calls need.
pub(crate) struct Dialed {
    pub(crate) channel: Channel,
    pub(super) refusal: Refusal,
    pub(super) outflow: Arc<Outflow>,
    headers: MetadataMap,
}

impl Dialer {
    pub(super) fn new(settings: &Builder) -> Result<Self> {
        let mut headers = MetadataMap::new();
        if let Some(export) = &settings.export {
            let name = export.parse().ok().filter(|_| export.is_ascii());
            headers.insert(
                EXPORT_HEADER,
                name.ok_or_else(|| Error::new(Errno::EINVAL, "an export's name is plain ASCII"))?,
            );
        }
        Ok(Self {
            headers,
            token_file: settings.token_file.clone().or_else(token::default_path),
            tls: settings.tls.clone(),
        })
    }

    pub(super) async fn dial(&self, address: &str) -> Result<Dialed> {
        let dialed = tokio::time::timeout(DIAL_TIME, self.connect(address)).await;
        dialed.unwrap_or_else(|_| Err(unreachable(address, "it does not answer")))
    }

    async fn connect(&self, address: &str) -> Result<Dialed> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::ConnectionRefused => unreachable(address, "nothing is listening there"),
            _ => unreachable(address, error),
        };
        let (host, port) = split(address)?;
        let socket = TcpStream::connect((host, port)).await.map_err(failed)?;
        socket.set_nodelay(true).map_err(failed)?;

        let mut headers = self.headers.clone();
        let is_local = socket.peer_addr().map_err(failed)?.ip().to_canonical().is_loopback();
        let (socket, refusal) = match &self.tls {
            Some(tls) => Transport::secure(socket, tls, host, address).await?,
            None if is_local => Transport::plain(socket, address),
            // The first requests would go out in the clear, ahead of any refusal.
            None => return Err(transport::needs_tls(address)),
        };
        if self.tls.is_none()
            && let Some(file) = &self.token_file
            && let Ok(secret) = tokio::fs::read_to_string(file).await
            && let Ok(value) = format!("{}{}", token::SCHEME, secret.trim()).parse()
        {
            headers.insert(token::HEADER, value);
        }
        let outflow = socket.outflow.clone();
        // The channel gets this one socket. Reconnecting is the link's job.
        let mut socket = Some(TokioIo::new(socket));
        let connector = tower::service_fn(move |_| {
            std::future::ready(socket.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
        });
        let endpoint = Endpoint::from_static("http://farwalk")
            .initial_stream_window_size(limits::WINDOW)
            .initial_connection_window_size(limits::WINDOW)
            .max_frame_size(limits::MAX_FRAME)
            .http2_keep_alive_interval(Duration::from_secs(20))
            .keep_alive_timeout(Duration::from_secs(120));
        let channel = endpoint.connect_with_connector(connector).await;
        let channel = channel.map_err(|error| refusal.get().cloned().unwrap_or_else(|| unreachable(address, error)))?;
        Ok(Dialed { channel, refusal, outflow, headers })
    }
}

/// The host and port of `HOST`, `HOST:PORT`, `[V6]:PORT` or a bare IPv6 address.
pub(crate) fn split(address: &str) -> Result<(&str, u16)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, port.parse().ok()),
        _ => (address, Some(DEFAULT_PORT)),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let port = port.filter(|_| !host.is_empty() && !host.contains('/'));
    Ok((host, port.ok_or_else(|| Error::new(Errno::EINVAL, format_args!("'{address}' is not HOST or HOST:PORT")))?))
}

pub(super) fn unreachable(address: &str, cause: impl Display) -> Error {
    let advice = "start one with `farwalk serve`, or name another with --server";
    Error::new(Errno::ENOTCONN, format_args!("cannot reach a server at {address}: {cause}; {advice}"))
}

impl Dialed {
    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Default::default(), message)
    }

    /// Opens a `Session` stream. The requests start to flow before the server answers.
    pub(super) async fn session(
        &self,
        requests: impl Stream<Item = Arc<SessionRequest>> + Send + 'static,
    ) -> Result<Streaming<SessionResponse>, Status> {
        let mut grpc = tonic::client::Grpc::new(self.channel.clone()).max_decoding_message_size(limits::MAX_RESPONSE);
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let path = PathAndQuery::from_static("/farwalk.v1.FarwalkService/Session");
        Ok(grpc.streaming(self.request(requests), path, SharedCodec).await?.into_inner())
    }
}

/// Sends requests by reference, since each is kept until it is answered.
struct SharedCodec;

impl Codec for SharedCodec {
    type Encode = Arc<SessionRequest>;
    type Decode = SessionResponse;
    type Encoder = Self;
    type Decoder = ProstDecoder<SessionResponse>;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstCodec::<(), SessionResponse>::raw_decoder(BufferSettings::default())
    }
}

impl Encoder for SharedCodec {
    type Item = Arc<SessionRequest>;
    type Error = Status;

    fn encode(&mut self, request: Self::Item, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        request.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_get_the_default_port() {
        assert_eq!(split("host"), Ok(("host", 7049)));
        assert_eq!(split("host:1"), Ok(("host", 1)));
        assert_eq!(split("::1"), Ok(("::1", 7049)));
        assert_eq!(split("[::1]"), Ok(("::1", 7049)));
        assert_eq!(split("[::1]:2"), Ok(("::1", 2)));
        for bad in ["host:", "host:x", ":1", "http://host", "http://host:1"] {
            assert!(split(bad).is_err(), "{bad}");
        }
    }
}
