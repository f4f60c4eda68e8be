//! The read cache for blobs that are not on this machine.
//!
//! It holds blocks that have passed their checksums. A blob never changes and its id is never used
//! again, so nothing is invalidated.

use std::ops::Range;

use bytes::Bytes;
use farwalk_namei::Result;
use quick_cache::{Weighter, sync::Cache};

use super::{Volume, blobs::BLOCK};
use crate::FsId;

/// A volume, a blob and the number of a block in it.
type BlockKey = (FsId, u64, usize);

#[derive(Clone)]
struct Footprint;

impl Weighter<BlockKey, Bytes> for Footprint {
    fn weight(&self, _: &BlockKey, block: &Bytes) -> u64 {
        128 + block.len() as u64
    }
}

pub(crate) struct BlockCache(Cache<BlockKey, Bytes, Footprint>);

impl BlockCache {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(Cache::with_weighter((bytes as usize / BLOCK).max(1), bytes, Footprint))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.0.weight()
    }
}

impl Volume {
    /// Reads a part of a blob. One request fetches all the blocks that the cache lacks.
    pub(super) async fn read_blob(&self, id: u64, part: Range<usize>) -> Result<Bytes> {
        let Some(BlockCache(cache)) = self.store.blocks.as_deref() else {
            return self.blobs.get(id, &self.blob_record(id).await?, part).await;
        };
        let numbers = part.start / BLOCK..part.end.div_ceil(BLOCK);
        let mut blocks: Vec<_> = numbers.clone().map(|number| cache.get(&(self.id, id, number))).collect();
        if let Some((first, last)) =
            blocks.iter().position(Option::is_none).zip(blocks.iter().rposition(Option::is_none))
        {
            let record = self.blob_record(id).await?;
            let end = ((numbers.start + last + 1) * BLOCK).min(record.length as usize);
            let fetched = self.blobs.get(id, &record, (numbers.start + first) * BLOCK..end).await?;
            for (index, block) in (first..).zip(fetched.chunks(BLOCK)) {
                // A slice would keep the whole response alive.
                let block = blocks[index].insert(Bytes::copy_from_slice(block));
                cache.insert((self.id, id, numbers.start + index), block.clone());
            }
        }
        let whole = Bytes::from(blocks.iter().flatten().map(|block| &**block).collect::<Vec<_>>().concat());
        let skipped = numbers.start * BLOCK;
        if whole.len() < part.end - skipped {
            return Err(super::records::damaged(format_args!("an extent lies outside blob {id:016x}")));
        }
        Ok(whole.slice(part.start - skipped..part.end - skipped))
    }
}
