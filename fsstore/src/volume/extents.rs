//! Extents, and reading a file through them.

use std::ops::Range;

use bytes::Bytes;
use farwalk_namei::{Errno, Ino, Result};
use futures::{StreamExt, TryStreamExt, stream};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Volume,
    keys::{self, Parsed},
    records::{self, BlobRecord, ExtentRecord, damaged},
};
use crate::{
    Seek, Vnode,
    engine::{Pages, Reader, Row},
};

/// The longest extent that is stored in its record.
pub(super) const MAX_INLINE: usize = 64 << 10;
/// The longest blob, and the unit in which fragments are merged.
pub(super) const REGION: u64 = 4 << 20;

/// A run of a file's bytes. A file's extents do not overlap, and none passes its size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub(super) range: Range<u64>,
    pub(super) place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Inline {
        data: Bytes,
        /// It is checked when the data is used, so that a damaged file can still be removed.
        checksum: u64,
    },
    Blob {
        id: u64,
        offset: u32,
    },
}

impl Place {
    pub(super) fn inline(data: Bytes) -> Self {
        Self::Inline { checksum: xxh3_64(&data), data }
    }
}

impl Extent {
    pub(super) fn from_row((key, value): Row) -> Result<Self> {
        let record: ExtentRecord = records::decode(value)?;
        let length = u64::from(record.length);
        let (place, fits) = match record.blob {
            0 => (
                Place::Inline { data: record.data.clone(), checksum: record.checksum },
                record.data.len() as u64 == length,
            ),
            id => (Place::Blob { id, offset: record.blob_offset }, u64::from(record.blob_offset) + length <= REGION),
        };
        match keys::parse(&key) {
            Some(Parsed::Extent(_, end)) if fits && (1..=end).contains(&length) => {
                Ok(Self { range: end - length..end, place })
            }
            _ => Err(damaged("an extent cannot be read")),
        }
    }

    pub(super) fn record(&self) -> ExtentRecord {
        let length = self.len() as u32;
        match self.place.clone() {
            Place::Inline { data, checksum } => ExtentRecord { length, data, checksum, ..Default::default() },
            Place::Blob { id, offset } => ExtentRecord { length, blob: id, blob_offset: offset, ..Default::default() },
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Fails if the data is inline and does not match its checksum.
    pub(super) fn verify(&self) -> Result<()> {
        match &self.place {
            Place::Inline { data, checksum } if xxh3_64(data) != *checksum => {
                Err(damaged("an extent fails its checksum"))
            }
            _ => Ok(()),
        }
    }

    /// The part that lies within `bounds`, if any.
    pub(super) fn clip(&self, bounds: Range<u64>) -> Result<Option<Self>> {
        let range = self.range.start.max(bounds.start)..self.range.end.min(bounds.end);
        if range.is_empty() || range == self.range {
            return Ok((range == self.range).then(|| self.clone()));
        }
        self.verify()?;
        let part = (range.start - self.range.start) as usize..(range.end - self.range.start) as usize;
        let place = match &self.place {
            Place::Inline { data, .. } => Place::inline(data.slice(part)),
            Place::Blob { id, offset } => Place::Blob { id: *id, offset: offset + part.start as u32 },
        };
        Ok(Some(Self { range, place }))
    }
}

/// Reads the extents that overlap a range, a page at a time.
pub(super) struct Overlapping<'a> {
    records: &'a dyn Reader,
    ino: Ino,
    /// What no extent returned so far covers.
    rest: Range<u64>,
    ending_within: Pages<'a>,
    /// Whether an extent may reach past the end of the range.
    may_straddle: bool,
}

impl<'a> Overlapping<'a> {
    pub(super) fn new(records: &'a dyn Reader, file: &Vnode, range: Range<u64>) -> Self {
        let ino = file.attr.ino;
        let rest = if file.attr.allocated == 0 { 0..0 } else { range.start..range.end.min(file.attr.size) };
        let ending_within = Pages::new(records, keys::extents(ino, rest.start, rest.end));
        Self { records, ino, may_straddle: rest.end < file.attr.size, rest, ending_within }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Vec<Extent>>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let rows = match self.ending_within.next().await? {
            Some(rows) => rows,
            None if self.may_straddle => {
                self.records.range(keys::extents(self.ino, self.rest.end, u64::MAX), 1).await?
            }
            None => return Ok(None),
        };
        let mut extents = rows.into_iter().map(Extent::from_row).collect::<Result<Vec<_>>>()?;
        self.rest.start = extents.last().map_or(self.rest.end, |last| last.range.end);
        extents.retain(|extent| extent.range.start < self.rest.end);
        Ok(Some(extents))
    }

    pub(super) async fn collect(mut self) -> Result<Vec<Extent>> {
        let mut all = Vec::new();
        while let Some(extents) = self.next().await? {
            all.extend(extents);
        }
        Ok(all)
    }
}

impl Volume {
    /// A file and the extents that overlap `range`, as they were at one moment.
    pub(super) async fn map(&self, ino: Ino, range: Range<u64>) -> Result<(Vnode, Vec<Extent>)> {
        let _still = self.locks.shared(ino).await;
        let file = self.load_vnode(ino).await?;
        let extents = Overlapping::new(&self.journal, &file, range).collect().await?;
        Ok((file, extents))
    }

    pub(super) async fn read_file(&self, ino: Ino, offset: u64, length: usize) -> Result<(Vnode, Bytes)> {
        let wanted = offset..offset.saturating_add(length as u64);
        let (mut file, mut extents) = self.map(ino, wanted.clone()).await?;
        loop {
            let range = offset..wanted.end.min(file.attr.size).max(offset);
            let error = match self.assemble(&extents, range).await {
                Ok(data) => return Ok((file, data)),
                Err(error) => error,
            };
            // Blobs are read with no lock held, so one may have been replaced and deleted.
            let before = extents;
            (file, extents) = self.map(ino, wanted.clone()).await?;
            if extents == before {
                tracing::error!(%ino, offset, %error, "a file cannot be read");
                return Err(error);
            }
        }
    }

    /// The bytes of `range`, with zeros where no extent lies.
    pub(super) async fn assemble(&self, extents: &[Extent], range: Range<u64>) -> Result<Bytes> {
        let pieces =
            extents.iter().filter_map(|extent| extent.clip(range.clone()).transpose()).collect::<Result<Vec<_>>>()?;
        if let [only] = &pieces[..]
            && only.range == range
        {
            return self.fetch(only).await;
        }
        let mut data = vec![0; (range.end - range.start) as usize];
        let fetch = |piece: Extent| async move { self.fetch(&piece).await.map(|bytes| (piece.range.start, bytes)) };
        let mut fetched = stream::iter(pieces).map(fetch).buffer_unordered(8);
        while let Some((start, bytes)) = fetched.try_next().await? {
            data[(start - range.start) as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(data.into())
    }

    async fn fetch(&self, extent: &Extent) -> Result<Bytes> {
        match &extent.place {
            Place::Inline { data, .. } => extent.verify().map(|()| data.clone()),
            Place::Blob { id, offset } => {
                let start = *offset as usize;
                self.read_blob(*id, start..start + extent.len() as usize).await
            }
        }
    }

    pub(super) async fn blob_record(&self, id: u64) -> Result<BlobRecord> {
        let value = self.journal.get_one(keys::blob(id)).await?;
        records::decode(value.ok_or_else(|| damaged(format_args!("blob {id:016x} has no record")))?)
    }

    pub(super) async fn seek_file(&self, ino: Ino, mut offset: u64, goal: Seek) -> Result<Option<u64>> {
        let _still = self.locks.shared(ino).await;
        let file = self.load_vnode(ino).await?;
        Errno::EINVAL.when(!file.attr.is_file())?;
        if offset >= file.attr.size {
            return Ok(None);
        }
        if file.attr.allocated == file.attr.size {
            return Ok(Some(if goal == Seek::Data { offset } else { file.attr.size }));
        }
        let mut pages = Overlapping::new(&self.journal, &file, offset..u64::MAX);
        while let Some(extents) = pages.next().await? {
            for extent in extents {
                match goal {
                    Seek::Data => return Ok(Some(offset.max(extent.range.start))),
                    Seek::Hole if extent.range.start > offset => return Ok(Some(offset)),
                    Seek::Hole => offset = extent.range.end,
                }
            }
        }
        Ok((goal == Seek::Hole).then_some(offset))
    }
}
