//! A volume's blobs: immutable objects that hold nothing but file data.

use std::{
    error::Error as _,
    io,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use farwalk_namei::{Errno, Error, Result};
use futures::{Stream, TryStreamExt, future::ready};
use object_store::{ObjectStore, ObjectStoreExt, path::Path};
use tokio::sync::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::records::{BlobRecord, Superblock, damaged};
use crate::bucket;

/// The unit of checksums.
pub(super) const BLOCK: usize = 64 << 10;
/// A blob's id is the volume's boot number, followed by a counter of this many bits.
const COUNTER_BITS: u32 = 40;
/// The blobs whose ids differ only in this many low bits share a folder.
const SHELF_BITS: u32 = 12;
/// As long as a put is retried. Those that wait for a folder's first would otherwise fail one by one.
const SHELF_PATIENCE: Duration = Duration::from_secs(240);

pub(super) struct Blobs {
    objects: Arc<dyn ObjectStore>,
    folder: Path,
    next_id: AtomicU64,
    /// The newest folder that a put has finished in.
    durable_shelf: Mutex<Option<u64>>,
}

impl Blobs {
    pub(super) fn new(objects: Arc<dyn ObjectStore>, superblock: &Superblock) -> Self {
        let next_id = AtomicU64::new(superblock.boot << COUNTER_BITS);
        Self { objects, folder: format!("{:016x}", superblock.id).into(), next_id, durable_shelf: Mutex::new(None) }
    }

    /// The boot in which a blob was written.
    pub(super) fn boot_of(id: u64) -> u64 {
        id >> COUNTER_BITS
    }

    pub(super) fn fresh_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    fn path(&self, id: u64) -> Path {
        format!("{}/{:013x}/{id:016x}", self.folder, id >> SHELF_BITS).into()
    }

    /// Stores a blob durably.
    pub(super) async fn put(&self, id: u64, data: Bytes) -> Result<BlobRecord> {
        let record = BlobRecord { length: data.len() as u32, checksums: data.chunks(BLOCK).map(xxh3_64).collect() };
        // Only the put that makes a local folder syncs that folder's name, so it must not be overtaken.
        let shelf = Some(id >> SHELF_BITS);
        let turn = tokio::time::timeout(SHELF_PATIENCE, self.durable_shelf.lock()).await;
        let first = Some(turn.map_err(|_| Error::new(Errno::EIO, "the blob store does not answer"))?)
            .filter(|durable| **durable < shelf);
        self.objects.put(&self.path(id), data.into()).await.map_err(|error| failure(id, &error))?;
        if let Some(mut durable) = first {
            *durable = shelf;
        }
        Ok(record)
    }

    /// Reads a part of a blob, and checks every block that it touches.
    pub(super) async fn get(&self, id: u64, record: &BlobRecord, part: Range<usize>) -> Result<Bytes> {
        let length = record.length as usize;
        let whole = part.start / BLOCK * BLOCK..part.end.next_multiple_of(BLOCK).min(length);
        let checksums = record.checksums.get(whole.start / BLOCK..whole.end.div_ceil(BLOCK));
        let Some(checksums) = checksums.filter(|_| part.end <= length && !part.is_empty()) else {
            return Err(damaged(format_args!("an extent lies outside blob {id:016x}")));
        };
        let data = self.objects.get_range(&self.path(id), whole.start as u64..whole.end as u64).await;
        let data = data.map_err(|error| failure(id, &error))?;
        if data.len() != whole.len() || !data.chunks(BLOCK).map(xxh3_64).eq(checksums.iter().copied()) {
            return Err(damaged(format_args!("blob {id:016x} fails its checksum")));
        }
        Ok(data.slice(part.start - whole.start..part.end - whole.start))
    }

    pub(super) async fn delete(&self, id: u64) -> Result<()> {
        match self.objects.delete(&self.path(id)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(failure(id, &error)),
        }
    }

    pub(super) async fn delete_all(&self) -> Result<()> {
        self.list().try_for_each(|id| self.delete(id)).await
    }

    /// The ids of all stored blobs, in any order.
    pub(super) fn list(&self) -> impl Stream<Item = Result<u64>> + Unpin + use<> {
        let id = |path: &Path| u64::from_str_radix(path.filename()?, 16).ok();
        let objects = self.objects.list(Some(&self.folder));
        objects
            .try_filter_map(move |object| ready(Ok(id(&object.location))))
            .map_err(|error| Error::new(Errno::EIO, bucket::explain(&error)))
    }
}

fn failure(id: u64, error: &object_store::Error) -> Error {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    match causes.find_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind) {
        _ if matches!(error, object_store::Error::NotFound { .. }) => {
            damaged(format_args!("blob {id:016x} is missing"))
        }
        Some(io::ErrorKind::StorageFull) => Errno::ENOSPC.into(),
        Some(io::ErrorKind::QuotaExceeded) => Errno::EDQUOT.into(),
        _ => {
            // The full text names the server's own paths and endpoints, so it stays in the log.
            tracing::error!(error = bucket::explain(error), "the blob store failed");
            Error::new(Errno::EIO, format_args!("the blob store failed on blob {id:016x}"))
        }
    }
}
