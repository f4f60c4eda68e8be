//! Reading: from the cache for a small file, ahead of a sequential reader for a large one.

use std::collections::BTreeMap;

use bytes::Bytes;
use farwalk_proto::{
    limits::{MAX_TRANSFER, SMALL_FILE},
    v1,
};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};

use super::Opened;
use crate::{Result, link::Reply};

pub(super) const CHUNK: u64 = 1 << 20;
/// The most chunks that are fetched ahead.
pub(super) const WINDOW: u64 = 16;

type Chunk = Shared<BoxFuture<'static, Result<Bytes>>>;

#[derive(Default)]
pub(super) struct ReadAhead {
    /// The chunks are true for as long as the cache gives this epoch.
    epoch: u64,
    /// By index.
    chunks: BTreeMap<u64, Chunk>,
    last_end: Option<u64>,
    window: u64,
}

impl ReadAhead {
    /// Whether a read is worth serving from chunks, given the one before it.
    fn continues(&mut self, offset: u64, length: u64) -> bool {
        let is_near =
            self.last_end.replace(offset.saturating_add(length)).is_some_and(|end| end.abs_diff(offset) <= 2 * length);
        is_near || self.chunks.contains_key(&(offset / CHUNK))
    }

    /// The chunk with this index. The window doubles with each new one, until the file's end.
    async fn chunk(&mut self, file: &Opened, index: u64, size: u64) -> Chunk {
        if self.chunks.first_key_value().is_none_or(|(first, _)| *first + 1 < index) {
            self.window = (self.window * 2).clamp(1, WINDOW);
        }
        self.chunks.retain(|kept, _| (index.saturating_sub(1)..=index + WINDOW).contains(kept));
        let wanted = self.fetch(file, index).await;
        for ahead in (index + 1..=index + self.window).take_while(|ahead| ahead.saturating_mul(CHUNK) < size) {
            drop(self.fetch(file, ahead).await);
        }
        wanted
    }

    async fn fetch(&mut self, file: &Opened, index: u64) -> Chunk {
        if let Some(chunk) = self.chunks.get(&index) {
            return chunk.clone();
        }
        let chunk = file.ask(index * CHUNK, CHUNK as usize).await.map(|read| Ok(read?.data)).boxed().shared();
        self.chunks.entry(index).or_insert(chunk).clone()
    }
}

/// Whether data that was read ahead must be covered by a lease.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Freshness {
    Always,
    /// A client with no cache may read ahead all the same, as a `BufReader` would.
    UnlessUncached,
}

impl Opened {
    pub(super) async fn ask(&self, offset: u64, length: usize) -> Reply<v1::ReadRequest> {
        let request = v1::ReadRequest { caller: None, target: self.target.to_wire(), offset, length: length as u32 };
        self.client.send(&self.target, request).await
    }

    /// Up to `length` bytes, which is not zero. None means the end of the file.
    pub(super) async fn read_some(&self, offset: u64, length: usize, freshness: Freshness) -> Result<Bytes> {
        let part = |data: Bytes, start: u64| {
            let start = start.min(data.len() as u64) as usize;
            data.slice(start..data.len().min(start.saturating_add(length)))
        };
        let cache = self.client.link().cache.as_ref();
        let leased = cache.and_then(|cache| Some((cache.epoch(self.node.ino)?, cache.node(self.node.ino)?)));
        let known = match leased {
            Some((_, node)) if offset >= node.size => return Ok(Bytes::new()),
            Some((_, node)) if node.size <= SMALL_FILE => {
                if let Some(contents) = self.client.cached_contents(&node).await {
                    return Ok(part(contents, offset));
                }
                let whole = self.ask(0, SMALL_FILE as usize + 1).await.await?.data;
                if whole.len() as u64 <= SMALL_FILE {
                    return Ok(part(whole, offset));
                }
                None
            }
            Some((epoch, node)) => Some((epoch, node.size)),
            None if cache.is_none() => (freshness == Freshness::UnlessUncached).then_some((0, self.node.size)),
            None => {
                // An answer on the bulk lane brings no lease, so ask for one alongside.
                drop(
                    self.client
                        .send(&self.target, v1::GetAttributesRequest { caller: None, target: self.target.to_wire() })
                        .await,
                );
                None
            }
        };
        if let Some((epoch, size)) = known
            && let Some(chunk) = self.chunk_for(offset, length as u64, epoch, size).await
            && let Ok(chunk) = chunk.await
            && offset % CHUNK < chunk.len() as u64
        {
            return Ok(part(chunk, offset % CHUNK));
        }
        Ok(part(self.ask(offset, length.min(MAX_TRANSFER)).await.await?.data, 0))
    }

    async fn chunk_for(&self, offset: u64, length: u64, epoch: u64, size: u64) -> Option<Chunk> {
        let mut ahead = self.reader.lock().await;
        if ahead.epoch != epoch {
            *ahead = ReadAhead { epoch, ..ReadAhead::default() };
        }
        if ahead.continues(offset, length.min(CHUNK)) {
            Some(ahead.chunk(self, offset / CHUNK, size).await)
        } else {
            None
        }
    }
}
