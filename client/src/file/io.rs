//! tokio's I/O traits, over a position of the file's own.

use std::{
    io::{self, SeekFrom},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use farwalk_namei::{Access, Errno};
use futures::{FutureExt, future::BoxFuture};
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::{File, read_ahead::Freshness};
use crate::{Error, Result};

/// The position, and the one operation that is under way.
#[derive(Default)]
pub(super) struct Cursor {
    position: u64,
    /// The mutex is never contended. It makes the file `Sync`.
    busy: parking_lot::Mutex<Option<BoxFuture<'static, Result<Step>>>>,
}

enum Step {
    Read(Bytes),
    Sent,
    Flushed,
    Sought(u64),
}

impl Cursor {
    fn start(&mut self, work: impl Future<Output = Result<Step>> + Send + 'static) {
        *self.busy.get_mut() = Some(work.boxed());
    }

    /// Finishes the operation that is under way, whoever began it.
    fn poll_busy(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Step>>> {
        let Some(work) = self.busy.get_mut() else { return Poll::Ready(Ok(None)) };
        let step = ready!(work.as_mut().poll(context));
        *self.busy.get_mut() = None;
        if let Ok(Step::Sought(position)) = step {
            self.position = position;
        }
        Poll::Ready(step.map(Some))
    }
}

impl AsyncRead for File {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let File { opened, cursor } = self.get_mut();
        while buffer.remaining() > 0 {
            if let Some(Step::Read(data)) = ready!(cursor.poll_busy(context))? {
                let taken = data.len().min(buffer.remaining());
                buffer.put_slice(&data[..taken]);
                cursor.position += taken as u64;
                break;
            }
            let (file, offset, length) = (opened.clone(), cursor.position, buffer.remaining());
            cursor.start(async move { file.read(offset, length, Freshness::UnlessUncached).await.map(Step::Read) });
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for File {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        let File { opened, cursor } = self.get_mut();
        opened.check_write(cursor.position, data)?;
        loop {
            ready!(cursor.poll_busy(context))?;
            let writer = opened.writer.try_lock().ok().filter(|writer| writer.held.is_empty());
            let taken = writer.map_or(Ok(0), |mut writer| writer.gather(opened, cursor.position, data))?;
            if taken > 0 || data.is_empty() {
                cursor.position += taken as u64;
                return Poll::Ready(Ok(taken));
            }
            let (file, link) = (opened.clone(), opened.client.link().clone());
            let send = async move {
                file.writer.lock().await.send(&file).await;
                Ok(Step::Sent)
            };
            cursor.start(async move { link.detached(send).await });
        }
    }

    /// Makes what was written durable, and visible to other clients.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let File { opened, cursor } = self.get_mut();
        while !matches!(ready!(cursor.poll_busy(context))?, Some(Step::Flushed)) {
            let file = opened.clone();
            cursor.start(async move { file.flush().await.map(|()| Step::Flushed) });
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl AsyncSeek for File {
    fn start_seek(self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        let File { opened, cursor } = self.get_mut();
        let (file, position) = (opened.clone(), cursor.position);
        cursor.start(async move {
            let position = match to {
                SeekFrom::Start(offset) => Some(offset),
                SeekFrom::Current(step) => position.checked_add_signed(step),
                SeekFrom::End(step) => file.metadata().await?.size.checked_add_signed(step),
            };
            if file.access.contains(Access::READ) && file.client.link().cache.is_none() {
                file.forget_read_ahead().await;
            }
            position.map(Step::Sought).ok_or_else(|| Error::new(Errno::EINVAL, "the position is out of range"))
        });
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let cursor = &mut self.get_mut().cursor;
        ready!(cursor.poll_busy(context))?;
        Poll::Ready(Ok(cursor.position))
    }
}
