//! The embedded database: one redb file, with a table for each engine.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{Errno, Error, Result};
use parking_lot::RwLock;
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableHandle};

use super::{Batch, Database, Engine, Key, Reader, Row, Space, Span, room::Room};
use crate::blocking;

const FILE: &str = "metadata.redb";
/// Compaction stops all reads, so it is done only when little would be left to move.
const COMPACT_AT_MOST: u64 = 256 << 20;

type Opener = dyn Fn() -> Result<redb::Database, redb::DatabaseError> + Send + Sync;
type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;

/// A [`Database`] in a local file.
pub struct Embedded(Arc<Shared>);

struct Shared {
    /// Taken exclusively only to reopen, compact or close.
    state: RwLock<State>,
    opener: Box<Opener>,
    /// `None` if the database is not in a folder.
    disk: Option<(PathBuf, Room)>,
    /// About how many bytes of the file are free, counted since it was opened or compacted.
    slack: AtomicU64,
}

enum State {
    Open(redb::Database),
    /// redb refuses everything after an I/O error, until it is opened again.
    Broken,
    Closed,
}

impl Embedded {
    /// Opens or makes the database in `folder`, with `cache_bytes` for its pages.
    pub async fn open(folder: PathBuf, cache_bytes: usize) -> Result<Self> {
        let file = folder.join(FILE);
        let disk = Some((file.clone(), Room::new(folder)));
        Self::start(Box::new(move || redb::Builder::new().set_cache_size(cache_bytes).create(&file)), disk).await
    }

    /// Opens the database that `opener` gives, and calls it again after each I/O error.
    pub async fn open_with(
        opener: impl Fn() -> Result<redb::Database, redb::DatabaseError> + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::start(Box::new(opener), None).await
    }

    async fn start(opener: Box<Opener>, disk: Option<(PathBuf, Room)>) -> Result<Self> {
        let shared = Arc::new(Shared { state: RwLock::new(State::Broken), opener, disk, slack: AtomicU64::new(0) });
        shared.run(|shared| shared.reopen()).await?;
        Ok(Self(shared))
    }
}

impl Shared {
    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.clone();
        blocking(move || work(&shared)).await
    }

    fn reopen(&self) -> Result<()> {
        let mut state = self.state.write();
        if matches!(*state, State::Closed) {
            return Err(Error::new(Errno::ENOTCONN, "the store is closed"));
        }
        *state = State::Broken;
        let open = || (self.opener)().map_err(failure);
        *state = State::Open(open().or_else(|error| if self.made_room(&error) { open() } else { Err(error) })?);
        Ok(())
    }

    fn made_room(&self, error: &Error) -> bool {
        error.errno() == Errno::ENOSPC && self.disk.as_ref().is_some_and(|(_, room)| room.drop_ballast())
    }

    /// Runs `work`, after reopening the database if an earlier error has broken it.
    fn with<T>(&self, work: impl Fn(&redb::Database) -> Result<T, redb::Error>) -> Result<T> {
        let attempt = || match &*self.state.read() {
            State::Open(database) => work(database),
            State::Broken | State::Closed => Err(redb::Error::PreviousIo),
        };
        match attempt() {
            Err(redb::Error::PreviousIo) => self.reopen().and_then(|()| attempt().map_err(failure)),
            result => result.map_err(failure),
        }
    }

    fn commit(&self, table: &str, batch: &Batch) -> Result<()> {
        let attempt = || {
            self.with(|database| self.write(database, table, batch)).inspect_err(|_| {
                // Reading must not go on from pages that were never written.
                let _ = self.reopen();
            })
        };
        let is_small = || batch.iter().flat_map(|(_, value)| value).map(Bytes::len).sum::<usize>() < 64 << 10;
        attempt().or_else(|error| if is_small() && self.made_room(&error) { attempt() } else { Err(error) })
    }

    fn write(&self, database: &redb::Database, table: &str, batch: &Batch) -> Result<(), redb::Error> {
        let mut transaction = database.begin_write()?;
        transaction.set_quick_repair(true);
        let (mut added, mut removed) = (0, 0);
        let mut table = transaction.open_table(definition(table))?;
        for (key, value) in batch {
            let old = match value {
                Some(value) => table.insert(&**key, &**value)?,
                None => table.remove(&**key)?,
            };
            added += value.as_ref().map_or(0, |value| footprint(key, value));
            removed += old.map_or(0, |old| footprint(key, old.value()));
        }
        drop(table);
        transaction.commit()?;
        let _ = self.slack.fetch_update(Relaxed, Relaxed, |slack| Some((slack + removed).saturating_sub(added)));
        Ok(())
    }

    fn compact_if_worthwhile(&self) -> Result<()> {
        let Some((file, _)) = &self.disk else { return Ok(()) };
        let (length, slack) = (file.metadata()?.len(), self.slack.load(Relaxed));
        if slack < (1 << 20).max(length / 4) || length.saturating_sub(2 * slack) > COMPACT_AT_MOST {
            return Ok(());
        }
        let State::Open(database) = &mut *self.state.write() else { return Ok(()) };
        match database.compact(redb::CompactionMode::Balanced) {
            Err(redb::CompactionError::TransactionInProgress) => Ok(()),
            result => result.map(|_| self.slack.store(0, Relaxed)).map_err(failure),
        }
    }
}

/// About how much of the file a row takes: pages come in powers of two.
fn footprint(key: &[u8], value: &[u8]) -> u64 {
    let bytes = (key.len() + value.len() + 16) as u64;
    if bytes > 2048 { bytes.next_power_of_two() } else { bytes }
}

fn definition(name: &str) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
    TableDefinition::new(name)
}

fn failure(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::Io(error) => error.into(),
        redb::Error::DatabaseAlreadyOpen => Error::new(Errno::EBUSY, "another process has the store open"),
        error => Error::new(Errno::EIO, format_args!("metadata: {error}")),
    }
}

fn open_table(database: &redb::Database, name: &str) -> Result<Option<Table>, redb::Error> {
    match database.begin_read()?.open_table(definition(name)) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

fn get(table: Option<&Table>, keys: &[Key]) -> Result<Vec<Option<Bytes>>, redb::Error> {
    let Some(table) = table else { return Ok(vec![None; keys.len()]) };
    keys.iter().map(|key| Ok(table.get(&**key)?.map(|value| Bytes::copy_from_slice(value.value())))).collect()
}

fn range(table: Option<&Table>, span: &Span, limit: usize) -> Result<Vec<Row>, redb::Error> {
    let Some(table) = table.filter(|_| !span.is_empty()) else { return Ok(Vec::new()) };
    let mut rows = Vec::new();
    for row in table.range(&*span.start..&*span.end)?.take(limit) {
        let (key, value) = row?;
        rows.push((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value())));
    }
    Ok(rows)
}

#[async_trait]
impl Database for Embedded {
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        Ok(Arc::new(TableEngine { shared: self.0.clone(), name: name.into() }))
    }

    async fn names(&self) -> Result<Vec<String>> {
        let list = |database: &redb::Database| {
            Ok(database.begin_read()?.list_tables()?.map(|table| table.name().to_owned()).collect())
        };
        self.0.run(move |shared| shared.with(list)).await
    }

    async fn space(&self) -> Result<Option<Space>> {
        self.0.run(|shared| shared.disk.as_ref().map(|(_, room)| room.measure()).transpose()).await
    }

    async fn admit(&self, bytes: u64) -> Result<()> {
        if self.0.disk.as_ref().is_none_or(|(_, room)| room.spend(bytes)) {
            return Ok(());
        }
        let reusable = self.0.slack.load(Relaxed) / 2;
        Errno::ENOSPC.when(self.space().await?.is_some_and(|space| space.available + reusable < bytes))
    }

    async fn tidy(&self) -> Result<()> {
        self.0.run(Shared::compact_if_worthwhile).await
    }

    async fn verify(&self) -> Result<()> {
        let verify = |shared: &Shared| match &mut *shared.state.write() {
            State::Open(database) => database.check_integrity().map(drop).map_err(failure),
            State::Broken | State::Closed => Err(Errno::EIO.into()),
        };
        self.0.run(verify).await
    }

    async fn close(&self) {
        let close = |shared: &Shared| match std::mem::replace(&mut *shared.state.write(), State::Closed) {
            State::Open(database) => database.close().map_err(failure),
            State::Broken | State::Closed => Ok(()),
        };
        if let Err(error) = self.0.run(close).await {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}

struct TableEngine {
    shared: Arc<Shared>,
    name: Arc<str>,
}

impl TableEngine {
    async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(Option<Table>) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T> {
        let name = self.name.clone();
        self.shared.run(move |shared| shared.with(|database| read(open_table(database, &name)?))).await
    }
}

#[async_trait]
impl Reader for TableEngine {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        self.read(move |table| get(table.as_ref(), &keys)).await
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        self.read(move |table| range(table.as_ref(), &span, limit)).await
    }
}

#[async_trait]
impl Engine for TableEngine {
    async fn commit(&self, batch: Batch) -> Result<()> {
        let name = self.name.clone();
        self.shared.run(move |shared| shared.commit(&name, &batch)).await
    }

    async fn snapshot(&self) -> Result<Box<dyn Reader>> {
        Ok(Box::new(Snapshot(Arc::new(self.read(Ok).await?))))
    }
}

/// An open table keeps its read transaction alive.
struct Snapshot(Arc<Option<Table>>);

#[async_trait]
impl Reader for Snapshot {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        let table = self.0.clone();
        blocking(move || get((*table).as_ref(), &keys).map_err(failure)).await
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        let table = self.0.clone();
        blocking(move || range((*table).as_ref(), &span, limit).map_err(failure)).await
    }
}
