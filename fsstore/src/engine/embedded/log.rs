//! The log of the batches that the tree does not have yet.
//!
//! It is a file of a fixed size that is written in place, so a commit costs one write and one sync,
//! and needs no free space. A record is a length, a checksum and a [`Record`], and starts at a
//! multiple of [`ALIGNMENT`]. The checksum is seeded with the record's offset and with a salt that
//! each checkpoint replaces, which is all that it takes to empty the log.

use bytes::{Buf, BufMut, Bytes};
use farwalk_namei::{Errno, Error, Result};
use prost::Message;
use redb::StorageBackend;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::engine::Batch;

pub(super) const SIZE: usize = 2 << 20;
const ALIGNMENT: usize = 64;
const HEADER: usize = 12;

/// One batch.
#[derive(Message)]
struct Record {
    #[prost(string, tag = 1)]
    table: String,
    #[prost(message, repeated, tag = 2)]
    writes: Vec<Write>,
}

#[derive(Clone, Message)]
struct Write {
    #[prost(bytes = "bytes", tag = 1)]
    key: Bytes,
    /// Missing for a delete.
    #[prost(bytes = "bytes", optional, tag = 2)]
    value: Option<Bytes>,
}

pub(super) struct Log {
    file: Box<dyn StorageBackend>,
    salt: u64,
    /// Where the next record goes.
    end: usize,
}

fn failure(error: redb::BackendError) -> Error {
    match error {
        redb::BackendError::Io(error) => error.into(),
        error => Error::new(Errno::EIO, format_args!("the log: {error}")),
    }
}

impl Log {
    /// Also returns the batches that are in it, each with its table. With no `salt`, it is unusable
    /// until it has been given one.
    pub(super) fn open(file: Box<dyn StorageBackend>, salt: Option<u64>) -> Result<(Self, Vec<(String, Batch)>)> {
        let mut contents = vec![0; SIZE];
        let Some(salt) = salt else {
            // A log is written to only once its tree has a salt.
            if file.len().map_err(failure)? == SIZE as u64 {
                file.read(0, &mut contents).map_err(failure)?;
                if contents.iter().any(|byte| *byte != 0) {
                    return Err(Error::new(Errno::EIO, "the store is damaged: it has a log, but its tree is gone"));
                }
            }
            // Real zeros, since filling a hole would make each sync write the file's own metadata.
            let made =
                file.set_len(SIZE as u64).and_then(|()| file.write(0, &contents)).and_then(|()| file.sync_data());
            made.map_err(failure)?;
            return Ok((Self { file, salt: 0, end: SIZE }, Vec::new()));
        };
        let damaged = |how| Error::new(Errno::EIO, format_args!("the store is damaged: its log {how}"));
        if file.len().map_err(failure)? != SIZE as u64 {
            return Err(damaged("is missing or cut short"));
        }
        file.read(0, &mut contents).map_err(failure)?;
        let (contents, mut log, mut batches) = (Bytes::from(contents), Self { file, salt, end: 0 }, Vec::new());
        while let Some(payload) = log.payload_at(&contents, log.end) {
            log.end += (HEADER + payload.len()).next_multiple_of(ALIGNMENT);
            let Record { table, writes } = Record::decode(payload).map_err(|_| damaged("cannot be read"))?;
            batches.push((table, writes.into_iter().map(|write| (write.key, write.value)).collect()));
        }
        // Each record is synced before the next is written, so only the last can be torn.
        if (log.end..SIZE).step_by(ALIGNMENT).any(|offset| log.payload_at(&contents, offset).is_some()) {
            return Err(damaged("has a bad record before good ones"));
        }
        // A record that a killed process wrote but did not sync is about to be relied on.
        log.file.sync_data().map_err(failure)?;
        Ok((log, batches))
    }

    fn payload_at(&self, contents: &Bytes, offset: usize) -> Option<Bytes> {
        let mut rest = contents.get(offset..)?;
        let (length, checksum) = (rest.try_get_u32().ok()?, rest.try_get_u64().ok()?);
        // The length is masked too, so that old data seldom passes for a header and gets hashed.
        let payload = rest.get(..(length ^ self.mask(offset)) as usize)?;
        (xxh3_64_with_seed(payload, self.seed(offset)) == checksum).then(|| contents.slice_ref(payload))
    }

    fn seed(&self, offset: usize) -> u64 {
        self.salt ^ offset as u64
    }

    fn mask(&self, offset: usize) -> u32 {
        self.seed(offset) as u32 | 1 << 31
    }

    pub(super) fn used(&self) -> usize {
        self.end
    }

    /// Makes a batch durable, or fails with `ENOSPC` if it does not fit. After any other failure
    /// the log takes nothing more until it is emptied.
    pub(super) fn append(&mut self, table: &str, batch: &Batch) -> Result<()> {
        let writes = batch.iter().cloned().map(|(key, value)| Write { key, value }).collect();
        let (record, offset) = (Record { table: table.into(), writes }, self.end);
        let length = record.encoded_len();
        Errno::ENOSPC.when(offset + HEADER + length > SIZE)?;
        let mut bytes = Vec::with_capacity(HEADER + length);
        bytes.put_bytes(0, HEADER);
        record.encode(&mut bytes).map_err(|error| Error::new(Errno::EIO, error))?;
        let (mut header, payload) = bytes.split_at_mut(HEADER);
        header.put_u32(length as u32 ^ self.mask(offset));
        header.put_u64(xxh3_64_with_seed(payload, self.seed(offset)));

        self.end = SIZE;
        if let Err(error) = self.file.write(offset as u64, &bytes).and_then(|()| self.file.sync_data()) {
            // The batch is reported as failed, so a restart had better not find it.
            let _ = self.file.write(offset as u64, &[0; HEADER]).and_then(|()| self.file.sync_data());
            return Err(failure(error));
        }
        self.end = offset + bytes.len().next_multiple_of(ALIGNMENT);
        Ok(())
    }

    /// Takes nothing more until it is emptied.
    pub(super) fn seal(&mut self) {
        self.end = SIZE;
    }

    /// Starts again, now that the tree has every record and `salt`.
    pub(super) fn empty(&mut self, salt: u64) {
        (self.salt, self.end) = (salt, 0);
    }
}
