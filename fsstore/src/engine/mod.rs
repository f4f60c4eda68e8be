//! The ordered byte maps that hold all metadata.
//!
//! A [`Database`] has any number of named maps, each an [`Engine`]: one for each volume, and one
//! for each export's own small state.

mod embedded;
pub(crate) mod overlay;
mod postgres;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
pub use embedded::Embedded;
use farwalk_namei::Result;
pub use postgres::{Claim, DatabaseUrl, Member, Peer, Postgres};

/// A key. Keys are never empty, and never start with byte 0xff.
pub type Key = Bytes;
/// A key and its value.
pub type Row = (Key, Bytes);
/// Puts and, with no value, deletes. Each key is there once, and they are sorted.
pub type Batch = Vec<(Key, Option<Bytes>)>;
/// The keys from `start` up to, but without, `end`.
pub type Span = std::ops::Range<Key>;

/// The span of all keys.
pub fn everything() -> Span {
    Key::new()..Key::from_static(&[0xff])
}

/// The first key that sorts after `key`.
pub fn successor(key: &[u8]) -> Key {
    [key, &[0]].concat().into()
}

/// Reads an ordered byte map.
#[async_trait]
pub trait Reader: Send + Sync {
    /// The value of each key.
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>>;

    /// The first `limit` rows of a span, in order.
    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>>;

    /// The value of one key.
    async fn get_one(&self, key: Key) -> Result<Option<Bytes>> {
        Ok(self.get(vec![key]).await?.pop().flatten())
    }
}

/// Reads a span of any size a page at a time.
pub struct Pages<'a> {
    reader: &'a dyn Reader,
    rest: Option<Span>,
}

impl<'a> Pages<'a> {
    /// Rows can hold 64 KiB, so this keeps a page under 16 MiB.
    const ROWS: usize = 256;

    /// Starts at the beginning of `span`.
    pub fn new(reader: &'a dyn Reader, span: Span) -> Self {
        Self { reader, rest: Some(span) }
    }

    /// The next page, which is never empty.
    pub async fn next(&mut self) -> Result<Option<Vec<Row>>> {
        let Some(span) = self.rest.take() else { return Ok(None) };
        let rows = self.reader.range(span.clone(), Self::ROWS).await?;
        self.rest = rows.get(Self::ROWS - 1).map(|(last, _)| successor(last)..span.end);
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }

    /// All the remaining rows.
    pub async fn collect(mut self) -> Result<Vec<Row>> {
        let mut all = Vec::new();
        while let Some(rows) = self.next().await? {
            all.extend(rows);
        }
        Ok(all)
    }
}

/// An ordered byte map with atomic, durable batches. It has one writer at a time.
#[async_trait]
pub trait Engine: Reader {
    /// Applies a batch whole or not at all, and returns once it is durable. After an error the
    /// batch may or may not be there, but later reads all agree on which.
    async fn commit(&self, batch: Batch) -> Result<()>;

    /// A view that later batches do not change.
    async fn snapshot(&self) -> Result<Box<dyn Reader>>;
}

/// The size of a database's storage.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// All of it, in bytes.
    pub total: u64,
    /// What may still be filled.
    pub available: u64,
}

/// A set of named engines.
#[async_trait]
pub trait Database: Send + Sync + 'static {
    /// The engine with this name. One that was never written to is empty.
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>>;

    /// The names of the engines that have been written to.
    async fn names(&self) -> Result<Vec<String>>;

    /// A view of each of these engines, for a backup or a check.
    async fn snapshots(&self, names: &[String]) -> Result<Vec<Box<dyn Reader>>> {
        let mut snapshots = Vec::new();
        for name in names {
            snapshots.push(self.engine(name).await?.snapshot().await?);
        }
        Ok(snapshots)
    }

    /// Whether another process may hold a snapshot, which needs the blobs that were live in it.
    async fn has_readers(&self) -> Result<bool> {
        Ok(false)
    }

    /// The size of the storage, if it is known.
    async fn space(&self) -> Result<Option<Space>> {
        Ok(None)
    }

    /// Fails with `ENOSPC` if storing `bytes` more would eat the room that deleting needs.
    async fn admit(&self, _bytes: u64) -> Result<()> {
        Ok(())
    }

    /// Gives back space, if that is worth it. It is called when nothing has changed for a while.
    async fn tidy(&self) -> Result<()> {
        Ok(())
    }

    /// Checks the database's own structures and checksums.
    async fn verify(&self) -> Result<()> {
        Ok(())
    }

    /// Closes the database. Its engines fail from then on.
    async fn close(&self) {}
}
