//! A volume as a sequence of records and blobs, for backup and restore.

use std::sync::Arc;

use bytes::Bytes;
use farwalk_namei::{Errno, Error, Result};
use object_store::ObjectStore;

use super::{
    blobs::Blobs,
    check,
    keys::{self, Parsed},
    records::{self, BlobRecord, Superblock},
};
use crate::engine::{self, Engine, Key, Pages, Reader, Row, overlay::Writes};

pub(crate) enum Piece {
    Record(Key, Bytes),
    Blob(u64, Bytes),
}

/// Gives the superblock first, and each live blob right after its record. Receipts are left out.
pub(crate) struct Export<'a> {
    records: &'a dyn Reader,
    pages: Pages<'a>,
    rows: std::vec::IntoIter<Row>,
    blobs: Blobs,
    due: Option<(u64, BlobRecord)>,
}

impl<'a> Export<'a> {
    /// `None` if `records` hold no volume.
    pub(crate) async fn start(records: &'a dyn Reader, objects: &Arc<dyn ObjectStore>) -> Result<Option<Self>> {
        let Some(superblock) = records.get_one(keys::SUPERBLOCK).await? else { return Ok(None) };
        let blobs = Blobs::new(objects.clone(), &records::decode(superblock)?);
        Ok(Some(Self {
            records,
            pages: Pages::new(records, engine::everything()),
            rows: Default::default(),
            blobs,
            due: None,
        }))
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Piece>> {
        if let Some((id, record)) = self.due.take()
            && !self.records.range(keys::blob_uses(id), 1).await?.is_empty()
        {
            return Ok(Some(Piece::Blob(id, self.blobs.get(id, &record, 0..record.length as usize).await?)));
        }
        loop {
            let Some((key, value)) = self.rows.next() else {
                let Some(rows) = self.pages.next().await? else { return Ok(None) };
                self.rows = rows.into_iter();
                continue;
            };
            match keys::parse(&key) {
                Some(Parsed::Receipt(_)) => continue,
                Some(Parsed::Blob(id)) => self.due = Some((id, records::decode(value.clone())?)),
                _ => {}
            }
            return Ok(Some(Piece::Record(key, value)));
        }
    }
}

/// Fills an empty engine. The superblock is written last, so half a volume is never opened.
pub(crate) struct Import {
    engine: Arc<dyn Engine>,
    objects: Arc<dyn ObjectStore>,
    /// The stream's superblock under a new id, and the blobs of that id.
    volume: Option<(Superblock, Blobs)>,
    batch: Writes,
    batch_bytes: usize,
}

impl Import {
    pub(crate) async fn start(engine: Arc<dyn Engine>, objects: Arc<dyn ObjectStore>) -> Result<Self> {
        if engine.get_one(keys::SUPERBLOCK).await?.is_some() {
            return Err(Error::new(Errno::EEXIST, "the store has a volume of this name; restore into a new store"));
        }
        if let Some(draft) = engine.get_one(keys::DRAFT).await? {
            Blobs::new(objects.clone(), &records::decode(draft)?).delete_all().await?;
        }
        let import = Self { engine, objects, volume: None, batch: Writes::new(), batch_bytes: 0 };
        import.delete_records().await.map(|()| import)
    }

    pub(crate) async fn add(&mut self, piece: Piece) -> Result<()> {
        match (piece, &self.volume) {
            (Piece::Record(key, value), None) if key == keys::SUPERBLOCK => {
                let superblock = Superblock { id: super::random_id()?, ..records::decode(value)? };
                let blobs = Blobs::new(self.objects.clone(), &superblock);
                self.engine.commit(vec![(keys::DRAFT, Some(records::encode(&superblock)))]).await?;
                self.volume = Some((superblock, blobs));
            }
            (Piece::Blob(id, data), Some((_, blobs))) => drop(blobs.put(id, data).await?),
            (Piece::Record(key, value), Some(_)) if keys::parse(&key).is_some_and(|key| key != Parsed::Superblock) => {
                self.batch_bytes += 64 + key.len() + value.len();
                self.batch.insert(key, Some(value));
            }
            _ => return Err(unsound("a record is unknown or out of place")),
        }
        if self.batch_bytes > 8 << 20 { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<()> {
        self.batch_bytes = 0;
        self.engine.commit(std::mem::take(&mut self.batch).into_iter().collect()).await
    }

    /// Fails unless what was added is a sound volume.
    pub(crate) async fn check(&mut self) -> Result<()> {
        self.flush().await?;
        let (superblock, _) = self.volume.as_ref().ok_or_else(|| unsound("it is empty"))?;
        let report = check::check_against(superblock, &*self.engine, &self.objects).await?;
        report.problems.first().map_or(Ok(()), |problem| Err(unsound(problem)))
    }

    pub(crate) async fn publish(self) -> Result<()> {
        let superblock = self.volume.map(|(superblock, _)| records::encode(&superblock));
        self.engine.commit(vec![(keys::SUPERBLOCK, superblock), (keys::DRAFT, None)]).await
    }

    /// Removes all that was added.
    pub(crate) async fn abandon(self) -> Result<()> {
        if let Some((_, blobs)) = &self.volume {
            blobs.delete_all().await?;
        }
        self.delete_records().await
    }

    async fn delete_records(&self) -> Result<()> {
        let mut pages = Pages::new(&*self.engine, engine::everything());
        while let Some(rows) = pages.next().await? {
            self.engine.commit(rows.into_iter().map(|(key, _)| (key, None)).collect()).await?;
        }
        Ok(())
    }
}

fn unsound(problem: &str) -> Error {
    Error::new(Errno::EINVAL, format_args!("a volume in the backup is not sound: {problem}"))
}
