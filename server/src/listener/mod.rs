//! Accepting connections, and their TLS handshakes.

mod socket;

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc, time::Duration};

use farwalk_namei::Result;
use farwalk_proto::tls;
use futures::{Stream, stream};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::{AbortHandle, JoinSet},
};
use tokio_util::{either::Either, sync::CancellationToken};

use self::socket::Socket;
use crate::{
    Config, Error, ErrorKind,
    access::{Certificate, Guard, refused},
};

/// Past this, the oldest handshake gives way, so that silent sockets cannot keep a client out.
const MAX_HANDSHAKES: usize = 512;
/// How long a refused client has to read why.
const LINGER: Duration = Duration::from_secs(2);

/// Takes the port of the service.
pub(crate) async fn bind(config: &Config) -> Result<TcpListener, Error> {
    let address = config.listen;
    if config.tls.is_none() && !address.ip().to_canonical().is_loopback() {
        return Err(Error::config(format_args!(
            "cannot listen on {address}: without TLS a server listens on loopback only. To set TLS up, with HOST\n\
             the name or address that other machines know this one by:\n  \
             farwalk cert init HOST --client laptop\n  \
             farwalk serve --config farwalk-tls/farwalk.toml\n  \
             scp -r farwalk-tls/clients/laptop/. laptop:.config/farwalk"
        )));
    }
    bind_port(address, "--listen").await
}

/// `setting` is what chose the address.
pub(crate) async fn bind_port(address: SocketAddr, setting: &str) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::AddrInUse => {
                format!("the port is in use; stop the other server, or choose another port with {setting}")
            }
            io::ErrorKind::AddrNotAvailable => "this machine does not have that address".into(),
            _ => error.to_string(),
        };
        Error::new(ErrorKind::Listen, format_args!("cannot listen on {address}: {cause}"))
    })
}

/// The next connection. Running out of file descriptors, say, only delays it.
pub(crate) async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((socket, address)) if socket.set_nodelay(true).is_ok() => return (socket, address),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

struct Acceptor {
    listener: TcpListener,
    guard: Arc<Guard>,
    severed: CancellationToken,
    handshakes: JoinSet<Option<Socket>>,
    oldest_first: VecDeque<AbortHandle>,
}

/// The connections to `listener` that are ready for calls. Each is cut when `severed` is cancelled.
pub(crate) fn accept(
    listener: TcpListener,
    guard: Arc<Guard>,
    severed: CancellationToken,
) -> impl Stream<Item = io::Result<Socket>> {
    let acceptor = Acceptor { listener, guard, severed, handshakes: JoinSet::new(), oldest_first: VecDeque::new() };
    stream::unfold(acceptor, |mut acceptor| async { Some((Ok(acceptor.next().await), acceptor)) })
}

impl Acceptor {
    async fn next(&mut self) -> Socket {
        loop {
            tokio::select! {
                biased;
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(socket)) = finished {
                        return socket;
                    }
                }
                (socket, address) = next_connection(&self.listener) => self.begin(socket, address),
            }
        }
    }

    fn begin(&mut self, socket: TcpStream, address: SocketAddr) {
        self.oldest_first.retain(|handshake| !handshake.is_finished());
        if self.oldest_first.len() >= MAX_HANDSHAKES {
            self.oldest_first.pop_front().inspect(AbortHandle::abort);
        }
        let (guard, severed) = (self.guard.clone(), self.severed.child_token());
        self.oldest_first.push_back(self.handshakes.spawn(async move {
            let greeted = greet(&guard, socket, address, severed).await;
            greeted.inspect_err(|error| guard.observers.refusal(address, None, "Connect", error)).ok()?
        }));
    }
}

/// `None` if the other end hung up, as a port check does.
async fn greet(
    guard: &Guard,
    socket: TcpStream,
    address: SocketAddr,
    severed: CancellationToken,
) -> Result<Option<Socket>> {
    let Some((acceptor, handshake)) = guard.handshake() else {
        let (peer, seat) = guard.enter(address, None, severed)?;
        return Ok(Some(Socket::new(Either::Left(socket), peer, seat)));
    };
    let secured = match tokio::time::timeout(guard.quotas.handshake, acceptor.accept(socket).into_fallible()).await {
        Ok(Ok(secured)) => secured,
        Ok(Err((error, socket))) => {
            let Some(error) = error.get_ref().and_then(|cause| cause.downcast_ref()) else { return Ok(None) };
            guard.observers.refusal(address, None, "Connect", &refused(explain(error)));
            let _ = tokio::time::timeout(LINGER, hang_up(socket)).await;
            return Ok(None);
        }
        Err(_) => return Err(refused("the TLS handshake took too long")),
    };
    let certificate = secured.get_ref().1.peer_certificates().and_then(Certificate::new);
    let certificate = certificate.ok_or_else(|| refused("the client's certificate cannot be parsed"))?;
    let (peer, seat) = guard.enter(address, Some(certificate), severed)?;
    guard.confirm(&peer, &handshake)?;
    Ok(Some(Socket::new(Either::Right(Box::new(secured)), peer, seat)))
}

/// Closing a socket that has unread data resets it, and the alert that says why would be lost.
async fn hang_up(mut socket: TcpStream) -> io::Result<u64> {
    socket.shutdown().await?;
    tokio::io::copy(&mut socket.take(2 * u64::from(farwalk_proto::limits::WINDOW)), &mut tokio::io::sink()).await
}

fn explain(error: &rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(error) => format!("the client's certificate {}", tls::fault(error)),
        rustls::Error::NoCertificatesPresented => "the client has no certificate".into(),
        rustls::Error::InvalidMessage(_) => "the client does not speak TLS".into(),
        rustls::Error::AlertReceived(alert) => format!("the client refused this server, with the alert {alert:?}"),
        other => format!("the TLS handshake failed: {other}"),
    }
}
