//! The bytes under a connection, with TLS or without, and why a server would not take them.
//!
//! In TLS 1.3 a client's handshake ends before the server has looked at its certificate, so a
//! refusal arrives as the failure of the first read. HTTP/2 would report only a broken connection.

use std::{
    io,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll, ready},
};

use farwalk_namei::Errno;
use farwalk_proto::{
    Pace,
    tls::{self, Summary},
};
use rustls::{AlertDescription, CertificateError, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use super::{dial::unreachable, outflow::Outflow};
use crate::{Error, Result, Tls};

/// The first byte of a TLS alert. An HTTP/2 server's first byte is zero.
const ALERT: u8 = 21;

/// Set if the first thing that the server sent was a refusal.
pub(super) type Refusal = Arc<OnceLock<Error>>;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) struct Transport {
    stream: Box<dyn Stream>,
    /// `None` once the server has been heard.
    opening: Option<Opening>,
    pace: Pace,
    pub(super) outflow: Arc<Outflow>,
}

struct Opening {
    address: String,
    /// Of this client's certificate, if it uses TLS.
    ours: Option<Summary>,
    refusal: Refusal,
}

impl Transport {
    pub(super) fn plain(socket: TcpStream, address: &str) -> (Self, Refusal) {
        Self::new(Box::new(socket), address, None)
    }

    pub(super) async fn secure(socket: TcpStream, tls: &Tls, host: &str, address: &str) -> Result<(Self, Refusal)> {
        let name = tls.server_name.as_deref().unwrap_or(host);
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| refused(format_args!("'{name}' cannot be the name in a certificate")))?;
        let tls = tls.clone();
        let loaded = tokio::task::spawn_blocking(move || tls.load()).await;
        let (config, ours) = loaded.map_err(|error| unreachable(address, error))?.map_err(refused)?;
        match TlsConnector::from(Arc::new(config)).connect(name, socket).await {
            Ok(secured) => Ok(Self::new(Box::new(secured), address, Some(ours))),
            Err(error) => Err(explain(address, &ours, &error).unwrap_or_else(|| unreachable(address, error))),
        }
    }

    fn new(stream: Box<dyn Stream>, address: &str, ours: Option<Summary>) -> (Self, Refusal) {
        let refusal = Refusal::default();
        let opening = Some(Opening { address: address.into(), ours, refusal: refusal.clone() });
        (Self { stream, opening, pace: Pace::default(), outflow: Arc::default() }, refusal)
    }
}

fn refused(why: impl std::fmt::Display) -> Error {
    Error::new(Errno::EKEYREJECTED, why)
}

pub(super) fn needs_tls(address: &str) -> Error {
    refused(format_args!(
        "the server at {address} needs TLS, and this client has no certificate; make one there with \
         `farwalk cert client NAME`, and copy its folder to ~/.config/farwalk here"
    ))
}

/// `None` unless the failure is one of TLS.
fn explain(address: &str, ours: &Summary, error: &io::Error) -> Option<Error> {
    use AlertDescription::*;
    Some(refused(match error.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidCertificate(error) => {
            let advice = match error {
                CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                    "; check this client's `ca`, and that the server's `cert` holds any intermediate certificates"
                }
                CertificateError::NotValidForNameContext { .. } => {
                    "; connect by a name that it has, or renew it with `farwalk cert server HOST...`"
                }
                CertificateError::ExpiredContext { .. } => "; renew it with `farwalk cert server HOST...`",
                _ => "",
            };
            format!("the certificate of the server at {address} {}{advice}", tls::fault(error))
        }
        rustls::Error::AlertReceived(alert) => {
            let fault = match alert {
                CertificateExpired if ours.has_expired() => {
                    format!("it expired at {}; renew it with `farwalk cert client NAME`", ours.expires)
                }
                CertificateExpired => {
                    "it or its CA has expired or is not valid yet; check both machines' clocks".into()
                }
                UnknownCA | DecryptError => "it is not from a CA that the server trusts".into(),
                UnsupportedCertificate => "it is for another purpose, and needs clientAuth".into(),
                other => format!("it sent the alert {other:?}, and its log says why"),
            };
            format!("the server at {address} rejected this client's certificate: {fault}")
        }
        rustls::Error::InvalidMessage(_) => {
            format!("the server at {address} does not use TLS, and this client is set to")
        }
        other => format!("TLS with the server at {address} failed: {other}"),
    }))
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.pace.poll_turn(context));
        let start = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.stream).poll_read(context, buffer));
        self.pace.note(buffer.filled().len() - start);
        if let Some(Opening { address, ours, refusal }) = self.opening.take() {
            let cause = match (&read, &ours) {
                (Err(error), Some(ours)) => explain(&address, ours, error),
                (Ok(()), None) if buffer.filled().get(start) == Some(&ALERT) => Some(needs_tls(&address)),
                _ => None,
            };
            if let Some(cause) = cause {
                let _ = refusal.set(cause);
                return Poll::Ready(Err(io::ErrorKind::PermissionDenied.into()));
            }
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.outflow.writing();
        Pin::new(&mut self.stream).poll_write(context, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.outflow.writing();
        Pin::new(&mut self.stream).poll_write_vectored(context, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context).map_ok(|()| self.outflow.flushed())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
