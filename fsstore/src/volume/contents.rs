//! Changes to one file: its contents, attributes and extended attributes.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use farwalk_namei::{Credentials, Errno, Error, Ino, Result, rules};
use foldhash::HashSet;
use parking_lot::Mutex;

use super::{
    Volume,
    extents::{Extent, MAX_INLINE, Overlapping, Place, REGION},
    keys,
    records::{self, BlobRecord, BlobUse},
    txn::Txn,
};
use crate::{
    Data, Update, Vnode, WritePosition,
    engine::{Pages, Reader},
};

/// The most bytes of extended attributes' names and values on one file.
const MAX_XATTR_BYTES: usize = 1 << 20;
/// The most bytes of their names, which is what Linux can list.
const MAX_XATTR_LIST: usize = 64 << 10;
/// How many extents one change removes from a dead file.
const DISCARD_STEP: usize = 256;

/// The blobs that are being written, or that no durable record points at yet.
pub(super) type InFlight = Arc<Mutex<HashSet<u64>>>;

/// Data that is ready to become an extent. A blob is stored before any lock is taken.
pub(super) struct Staged {
    length: u64,
    place: Place,
    blob: Option<(BlobRecord, Flying)>,
}

/// Keeps the sweep for leaked blobs away from one.
struct Flying(InFlight, u64);

impl Drop for Flying {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

impl Volume {
    pub(super) async fn stage(&self, data: &Bytes) -> Result<Staged> {
        let length = data.len() as u64;
        Errno::E2BIG.when(length > REGION)?;
        if data.len() <= MAX_INLINE {
            return Ok(Staged { length, place: Place::inline(data.clone()), blob: None });
        }
        let id = self.blobs.fresh_id();
        self.in_flight.lock().insert(id);
        let flying = Flying(self.in_flight.clone(), id);
        let record = self.blobs.put(id, data.clone()).await?;
        Ok(Staged { length, place: Place::Blob { id, offset: 0 }, blob: Some((record, flying)) })
    }

    /// Deletes the blob of a change that was never queued. The sweep catches what this misses.
    pub(super) async fn unstage(&self, staged: Staged) {
        if let Place::Blob { id, .. } = staged.place {
            let _ = self.blobs.delete(id).await;
        }
    }
}

impl Txn<'_> {
    /// Returns where a write went.
    pub(super) async fn update(
        &mut self,
        ino: Ino,
        update: &Update,
        data: Option<&Staged>,
        user: &Credentials,
    ) -> Result<u64> {
        let mut file = self.vnode(ino).await?;
        if update.changes_contents() {
            rules::check_regular(&file.attr)?;
        }
        // A change cannot read back the extents that it writes, so it may cut only once.
        Errno::EINVAL.when(update.set.size.is_some() && (update.truncate || update.data.is_some()))?;
        if update.truncate {
            self.cut(&mut file, 0..u64::MAX).await?;
            file.attr.size = 0;
            rules::note_write(&mut file.attr, user, self.now);
        }
        let mut offset = 0;
        if let Some(change) = &update.data {
            offset = match change {
                Data::Write(WritePosition::At(offset), _) => *offset,
                _ => file.attr.size,
            };
            match (change, data) {
                (Data::Write(..), Some(data)) => self.write(&mut file, offset, data).await?,
                (Data::Write(..), None) => {}
                (Data::Allocate(range), _) => file.attr.size = file.attr.size.max(range.end),
                (Data::Punch(range), _) => self.cut(&mut file, range.clone()).await?,
            }
            Errno::EFBIG.when(file.attr.size > rules::MAX_FILE_SIZE)?;
            if data.is_some() || !matches!(change, Data::Write(..)) {
                rules::note_write(&mut file.attr, user, self.now);
            }
        }
        if let Some(size) = update.set.size {
            self.cut(&mut file, size..u64::MAX).await?;
        }
        if !update.set.is_empty() {
            file.attr = rules::set_attr(&file.attr, user, &update.set, self.now)?;
        }
        let loses_capabilities = file.attr.has_xattrs && update.changes_contents() && !user.is_root();
        self.save(file);
        if loses_capabilities {
            self.set_xattr(ino, rules::CAPABILITIES, None, None).await?;
        }
        Ok(offset)
    }

    pub(super) async fn write(&mut self, file: &mut Vnode, offset: u64, data: &Staged) -> Result<()> {
        let end = offset.checked_add(data.length).filter(|end| *end <= rules::MAX_FILE_SIZE).ok_or(Errno::EFBIG)?;
        let stands_alone = data.length == REGION || (offset == 0 && end >= file.attr.size);
        self.cut(file, offset..end).await?;
        self.insert(file, offset, data);
        if !stands_alone {
            self.mark_fragmented(file.attr.ino, offset);
        }
        file.attr.size = file.attr.size.max(end);
        Ok(())
    }

    /// Adds an extent where the file has none.
    pub(super) fn insert(&mut self, file: &mut Vnode, offset: u64, data: &Staged) {
        let ino = file.attr.ino;
        self.put_extent(ino, &Extent { range: offset..offset + data.length, place: data.place.clone() });
        if let Some((record, Flying(_, id))) = &data.blob {
            self.put(keys::blob(*id), records::encode(record));
            self.put(keys::blob_use(*id, ino), records::encode(&BlobUse { bytes: data.length }));
        }
        file.attr.allocated += data.length;
    }

    /// Makes `range` a hole.
    pub(super) async fn cut(&mut self, file: &mut Vnode, range: Range<u64>) -> Result<()> {
        let ino = file.attr.ino;
        let mut pages = Overlapping::new(&self.volume.journal, file, range.clone());
        while let Some(extents) = pages.next().await? {
            for extent in extents {
                self.delete(keys::extent(ino, extent.range.end));
                let mut freed = extent.len();
                for kept in [extent.clip(0..range.start)?, extent.clip(range.end..u64::MAX)?].into_iter().flatten() {
                    self.put_extent(ino, &kept);
                    self.mark_fragmented(ino, kept.range.start);
                    freed -= kept.len();
                }
                self.release(ino, &extent.place, freed).await?;
                file.attr.allocated = file.attr.allocated.saturating_sub(freed);
            }
        }
        Ok(())
    }

    /// Deletes some of a dead file's extents, and says whether they were the last.
    pub(super) async fn discard_extents(&mut self, ino: Ino) -> Result<bool> {
        let rows = self.volume.journal.range(keys::extents(ino, 0, u64::MAX), DISCARD_STEP).await?;
        let finished = rows.len() < DISCARD_STEP;
        for row in rows {
            self.delete(row.0.clone());
            let extent = Extent::from_row(row)?;
            self.release(ino, &extent.place, extent.len()).await?;
        }
        Ok(finished)
    }

    fn put_extent(&mut self, ino: Ino, extent: &Extent) {
        self.put(keys::extent(ino, extent.range.end), records::encode(&extent.record()));
    }

    fn mark_fragmented(&mut self, ino: Ino, offset: u64) {
        self.put(keys::fragmented(ino, offset / REGION), Bytes::new());
    }

    /// How many bytes of a blob a file uses.
    pub(super) async fn blob_use(&self, id: u64, ino: Ino) -> Result<u64> {
        Ok(records::decode::<BlobUse>(self.get(keys::blob_use(id, ino)).await?.unwrap_or_default())?.bytes)
    }

    async fn release(&mut self, ino: Ino, place: &Place, bytes: u64) -> Result<()> {
        let Place::Blob { id, .. } = *place else { return Ok(()) };
        match self.blob_use(id, ino).await?.saturating_sub(bytes) {
            0 => {
                self.delete(keys::blob_use(id, ino));
                self.put(keys::garbage(id), Bytes::new());
            }
            bytes => self.put(keys::blob_use(id, ino), records::encode(&BlobUse { bytes })),
        }
        Ok(())
    }

    pub(super) async fn set_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: Option<&Bytes>,
        must_exist: Option<bool>,
    ) -> Result<()> {
        let mut file = self.vnode(ino).await?;
        let key = keys::xattr(ino, name);
        let mut others = Pages::new(&self.volume.journal, keys::xattrs(ino)).collect().await?;
        let exists = others.iter().any(|(other, _)| *other == key);
        Errno::ENODATA.when(!exists && must_exist == Some(true))?;
        Errno::EEXIST.when(exists && must_exist == Some(false))?;
        others.retain(|(other, _)| *other != key);
        match value {
            Some(value) => {
                let names = others.iter().map(|(other, _)| other.len()).sum::<usize>() + key.len();
                let values = others.iter().map(|(_, other)| other.len()).sum::<usize>() + value.len();
                if names > MAX_XATTR_LIST || names + values > MAX_XATTR_BYTES {
                    return Err(Error::new(Errno::ENOSPC, "the file has too many extended attributes"));
                }
                self.put(key, value.clone());
            }
            None => self.delete(key),
        }
        (file.attr.has_xattrs, file.attr.ctime) = (value.is_some() || !others.is_empty(), self.now);
        self.save(file);
        Ok(())
    }
}
