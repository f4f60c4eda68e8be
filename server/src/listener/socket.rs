//! A connection that the server can cut, whatever the transport is doing with it.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use farwalk_proto::Pace;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::server::TlsStream;
use tokio_util::{either::Either, sync::WaitForCancellationFutureOwned};
use tonic::transport::server::Connected;

use crate::access::{Peer, Seat};

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// A connection, and who is at its other end.
pub(crate) struct Socket {
    stream: Stream,
    peer: Arc<Peer>,
    severed: Pin<Box<WaitForCancellationFutureOwned>>,
    pace: Pace,
    _seat: Seat,
}

impl Socket {
    pub(super) fn new(stream: Stream, peer: Arc<Peer>, seat: Seat) -> Self {
        Self {
            stream,
            severed: Box::pin(peer.severed.clone().cancelled_owned()),
            peer,
            pace: Pace::default(),
            _seat: seat,
        }
    }

    /// Fails an operation that has to wait once the connection is severed.
    fn unless_severed<T>(&mut self, context: &mut Context<'_>, polled: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if polled.is_pending() && self.severed.as_mut().poll(context).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        polled
    }
}

impl Connected for Socket {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
        self.peer.clone()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // A withdrawn client cannot stay by never letting its socket run dry.
        if self.peer.withdrawn.is_cancelled() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        ready!(self.pace.poll_turn(context));
        let room = buffer.remaining();
        let polled = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.pace.note(room - buffer.remaining());
        self.unless_severed(context, polled)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.pace.poll_turn(context));
        let polled = match &mut self.stream {
            Either::Left(plain) => Pin::new(plain).poll_write_vectored(context, data),
            Either::Right(secured) => Pin::new(secured).poll_write_vectored(context, data),
        };
        if let Poll::Ready(Ok(written)) = polled {
            self.pace.note(written);
        }
        self.unless_severed(context, polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_flush(context);
        self.unless_severed(context, polled)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_shutdown(context);
        self.unless_severed(context, polled)
    }
}
