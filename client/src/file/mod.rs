//! Open files.
//!
//! `options` opens them, `read_ahead` and `write_behind` move their data, `io` gives them tokio's
//! traits, and `locks` their advisory locks.

mod io;
mod locks;
mod options;
mod read_ahead;
mod write_behind;

use std::{
    fmt,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use farwalk_namei::{Access, Errno, SetAttr, rules};
use farwalk_proto::v1::{self, AllocateKind};
use futures::{Stream, StreamExt, stream};
pub use locks::FileLock;
pub use options::OpenOptions;
use tokio::sync::{Mutex, OnceCell};
use tokio_util::sync::CancellationToken;

use self::{
    io::Cursor,
    read_ahead::{CHUNK, Freshness, ReadAhead, WINDOW},
    write_behind::WriteBehind,
};
use crate::{Client, Error, Node, Result, Target};

/// An open file. It stays usable after its last name is removed, and across restarts of the server.
///
/// It implements `AsyncRead`, `AsyncWrite` and `AsyncSeek`, and its methods that take an offset may
/// be called concurrently. Sequential reads are fetched ahead. Writes return early, and are durable
/// and visible to others after [`sync_all`](Self::sync_all), a flush, or [`close`](Self::close),
/// which report any that failed. Dropping the file still writes them, but can only log a failure.
pub struct File {
    opened: Arc<Opened>,
    cursor: Cursor,
}

pub(crate) struct Opened {
    client: Client,
    node: Node,
    target: Target,
    /// What errors name.
    path: Bytes,
    access: Access,
    /// Changes only while nothing is unsent.
    appends: AtomicBool,
    /// Taken before `reader`.
    writer: Mutex<WriteBehind>,
    reader: Mutex<ReadAhead>,
    /// The first write that failed, until a flush has reported it.
    failure: parking_lot::Mutex<Option<Error>>,
    /// Set once the server is known to have heard of the file, as a lock needs.
    reported: OnceCell<()>,
    lock_lost: CancellationToken,
}

impl Opened {
    fn new(client: Client, node: Node, target: Target, path: Bytes, options: &OpenOptions) -> Self {
        let (writer, reader, failure, reported, lock_lost) = Default::default();
        Self {
            client,
            node,
            target,
            path,
            access: options.access(),
            appends: options.append.into(),
            writer,
            reader,
            failure,
            reported,
            lock_lost,
        }
    }

    fn appends(&self) -> bool {
        self.appends.load(Relaxed)
    }

    fn check(&self, access: Access) -> Result<()> {
        match () {
            () if !self.access.contains(access) => {
                Err(Error::new(Errno::EBADF, "the file is not open for that").on(&self.path))
            }
            () if self.lock_lost.is_cancelled() => {
                Err(Error::new(Errno::EIO, "a lock on the file was lost").on(&self.path))
            }
            () => Ok(()),
        }
    }

    fn check_write(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.check(Access::WRITE)?;
        let is_too_far = offset.saturating_add(data.len() as u64) > rules::MAX_FILE_SIZE;
        Errno::EFBIG.when(is_too_far).map_err(|error| Error::from(error).on(&self.path))
    }

    fn note_written(&self, result: Result<()>) {
        if let Err(error) = result {
            self.failure.lock().get_or_insert_with(|| error.on(&self.path));
        }
    }

    /// Fails if a write has, and leaves that for the next flush too.
    fn check_written(&self) -> Result<()> {
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    fn is_clean(&self) -> bool {
        self.writer.try_lock().is_ok_and(|writer| writer.is_clean())
    }

    /// Lets the server have what was written, so that what is asked next sees it.
    async fn drain(self: &Arc<Self>) {
        if self.is_clean() {
            return;
        }
        let file = self.clone();
        let drained = self.client.link().detached(async move {
            let mut writer = file.writer.lock().await;
            if !writer.is_clean() {
                writer.drain(&file).await;
                file.forget_read_ahead().await;
            }
            Ok(())
        });
        self.note_written(drained.await);
    }

    async fn flush(self: &Arc<Self>) -> Result<()> {
        self.drain().await;
        self.failure.lock().take().map_or_else(|| self.check(Access::empty()), Err)
    }

    async fn forget_read_ahead(&self) {
        *self.reader.lock().await = ReadAhead::default();
    }

    async fn read(self: &Arc<Self>, offset: u64, length: usize, freshness: Freshness) -> Result<Bytes> {
        self.check(Access::READ)?;
        rules::check_regular(&self.node).map_err(|error| Error::from(error).on(&self.path))?;
        self.drain().await;
        self.read_some(offset, length, freshness).await.map_err(|error| error.on(&self.path))
    }

    async fn metadata(self: &Arc<Self>) -> Result<Node> {
        self.drain().await;
        self.client.metadata(&self.target).await.map_err(|error| error.on(&self.path))
    }

    /// Sends a request that must follow every write so far.
    async fn call<R: farwalk_proto::Rpc>(self: &Arc<Self>, request: R) -> Result<R::Response> {
        self.drain().await;
        self.forget_read_ahead().await;
        self.client.call(&self.target, request).await.map_err(|error| error.on(&self.path))
    }

    /// Called when the sole lease that they were held under is recalled.
    pub(crate) async fn write_held_attributes(&self) {
        let mut writer = self.writer.lock().await;
        if !writer.held.is_empty() {
            writer.drain(self).await;
        }
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        let link = self.client.link();
        if link.opens.lock().close(self.target.open_id) {
            link.hurry_heartbeat();
        }
    }
}

impl File {
    fn new(opened: Arc<Opened>) -> Self {
        Self { opened, cursor: Cursor::default() }
    }

    /// The file, as it was when it was opened.
    pub fn node(&self) -> &Node {
        &self.opened.node
    }

    /// Its attributes now.
    pub async fn metadata(&self) -> Result<Node> {
        self.opened.metadata().await
    }

    /// Reads `length` bytes at `offset`, or fewer at the end of the file.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Bytes> {
        let (mut pieces, mut done) = (Vec::new(), 0);
        while done < length {
            let piece = self.opened.read(offset.saturating_add(done as u64), length - done, Freshness::Always).await?;
            if piece.is_empty() {
                break;
            }
            done += piece.len();
            pieces.push(piece);
        }
        Ok(if let [whole] = &pieces[..] { whole.clone() } else { pieces.concat().into() })
    }

    /// Reads a range as one long read, with many requests in flight. It ends early at the end of
    /// the file. The stream keeps the file open.
    pub fn stream(&self, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<> {
        let (file, end) = (self.opened.clone(), range.end);
        let piece = move |offset: u64| {
            let (file, length) = (file.clone(), CHUNK.min(end - offset) as usize);
            async move {
                file.check(Access::READ)?;
                file.drain().await;
                let data = file.ask(offset, length).await.await.map_err(|error| error.on(&file.path))?.data;
                Ok((data.len() < length, data))
            }
        };
        let pieces = stream::iter(range.step_by(CHUNK as usize)).map(piece).buffered(WINDOW as usize);
        let until_short = pieces.scan(false, |has_ended, piece: Result<_>| {
            let was_over = std::mem::replace(has_ended, piece.as_ref().map_or(true, |(is_short, _)| *is_short));
            std::future::ready((!was_over).then(|| piece.map(|(_, data)| data)))
        });
        until_short.boxed()
    }

    /// Writes all of `data` at `offset` or, if the file was opened to append, at its end.
    pub async fn write_at(&self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        let file = &*self.opened;
        file.check_write(offset, data)?;
        let mut writer = file.writer.lock().await;
        if !writer.held.is_empty() {
            writer.drain(file).await;
        }
        while !data.is_empty() {
            match writer.gather(file, offset, data)? {
                0 => writer.send(file).await,
                taken => (offset, data) = (offset + taken as u64, &data[taken..]),
            }
        }
        Ok(())
    }

    /// Waits until all that was written is durable.
    pub async fn sync_all(&self) -> Result<()> {
        self.opened.flush().await
    }

    /// Changes the file's mode, owner, size and times, after all that was written.
    pub async fn set_attributes(&self, set: &SetAttr) -> Result<Node> {
        if set.size.is_some() && !self.opened.access.contains(Access::WRITE) {
            return Err(Error::new(Errno::EINVAL, "the file is not open for writing").on(&self.opened.path));
        }
        self.opened.check(Access::empty())?;
        let request = v1::SetAttributesRequest {
            caller: None,
            target: self.opened.target.to_wire(),
            attributes: Some(set.into()),
        };
        Node::from_wire(self.opened.call(request).await?.node.as_ref())
    }

    /// Truncates or extends the file.
    pub async fn set_len(&self, size: u64) -> Result<()> {
        self.set_attributes(&SetAttr::new().size(size)).await.map(drop)
    }

    /// Extends the file to cover a range. On a volume, this reserves no space.
    pub async fn allocate(&self, range: Range<u64>) -> Result<()> {
        self.send_allocate(range, AllocateKind::Extend).await
    }

    /// Makes a range read as zeros and gives its space back. The size stays.
    pub async fn punch_hole(&self, range: Range<u64>) -> Result<()> {
        self.send_allocate(range, AllocateKind::PunchHole).await
    }

    async fn send_allocate(&self, range: Range<u64>, kind: AllocateKind) -> Result<()> {
        self.opened.check(Access::WRITE)?;
        let (target, length) = (self.opened.target.to_wire(), range.end.saturating_sub(range.start));
        self.opened
            .call(v1::AllocateRequest { caller: None, target, offset: range.start, length, kind: kind.into() })
            .await
            .map(drop)
    }

    /// The first offset from `offset` on that is not in a hole (`SEEK_DATA`).
    pub async fn next_data(&self, offset: u64) -> Result<Option<u64>> {
        self.send_seek(offset, false).await
    }

    /// The first offset from `offset` on that is in a hole or is the end (`SEEK_HOLE`). `None` if
    /// `offset` is not within the file.
    pub async fn next_hole(&self, offset: u64) -> Result<Option<u64>> {
        self.send_seek(offset, true).await
    }

    async fn send_seek(&self, offset: u64, hole: bool) -> Result<Option<u64>> {
        Ok(self
            .opened
            .call(v1::SeekRequest { caller: None, target: self.opened.target.to_wire(), offset, hole })
            .await?
            .offset)
    }

    /// Waits until all that was written is durable, and gives up the file and its locks.
    pub async fn close(self) -> Result<()> {
        let flushed = self.sync_all().await;
        let client = self.opened.client.clone();
        let had_locks = client.link().opens.lock().has_locks(self.node().ino);
        drop(self);
        if had_locks { flushed.and(client.link().report_opens().await) } else { flushed }
    }

    /// Waits until the server has all that was written. A failure stays for the next flush.
    pub(crate) async fn drain(&self) {
        self.opened.drain().await;
    }

    /// As [`sync_all`](Self::sync_all), but a failure stays to be reported again.
    pub(crate) async fn settle(&self) -> Result<()> {
        self.drain().await;
        self.opened.check_written().and_then(|()| self.opened.check(Access::empty()))
    }

    pub(crate) fn appends(&self) -> bool {
        self.opened.appends()
    }

    /// The caller has drained the file, and keeps other writers out.
    pub(crate) fn set_appends(&self, appends: bool) {
        self.opened.appends.store(appends, Relaxed);
    }

    /// Keeps a change of mode, owner or times to send with the data, if the file is under a sole
    /// lease, and says whether it did. `edit` changes what is held; the caller has checked that the
    /// server will accept the result.
    pub(crate) async fn hold_attributes(&self, edit: impl FnOnce(&mut SetAttr)) -> bool {
        let mut writer = self.opened.writer.lock().await;
        let is_sole = self.opened.client.link().cache.as_ref().is_some_and(|cache| cache.is_sole(self.node().ino));
        if is_sole {
            edit(&mut writer.held);
        }
        is_sole
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if !self.opened.is_clean() || self.opened.check_written().is_err() {
            let file = self.opened.clone();
            self.opened.client.link().runtime.spawn(async move {
                if let Err(error) = file.flush().await {
                    tracing::error!(%error, "data that was written to a file was lost after the file was dropped");
                }
            });
        }
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("ino", &self.node().ino).finish_non_exhaustive()
    }
}
