//! The redb file, with a table for each engine. Everything here blocks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use farwalk_namei::{Errno, Error, Result};
use parking_lot::RwLock;
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableHandle};

use crate::engine::{Key, Row, Span};

/// The table and the key of the log's salt.
const SALT: (&str, &[u8]) = ("log", b"salt");
/// Where the estimate of the file's free bytes is kept from one run to the next.
const SLACK: (&str, &[u8]) = ("log", b"slack");
/// Compaction stops all reads, so it is quick only if no more than this is left to move.
const COMPACT_AT_MOST: u64 = 256 << 20;

pub(super) type Opener = dyn Fn() -> Result<redb::Database, redb::DatabaseError> + Send + Sync;
/// A table as it was when it was opened. `None` if it has never been written to.
pub(super) type Table = Option<ReadOnlyTable<&'static [u8], &'static [u8]>>;

/// A table's name, and writes to it.
pub(super) type Part<'a> = (&'a str, Vec<(&'a Key, &'a Option<Bytes>)>);

pub(super) struct Tree {
    /// Taken exclusively only to reopen, check, compact or close.
    state: RwLock<State>,
    opener: Box<Opener>,
    /// About how many bytes of the file are free, counted since it was compacted.
    slack: AtomicU64,
}

/// Why the tree might be compacted.
#[derive(Clone, Copy)]
pub(super) enum Occasion {
    Idle,
    DiskFull,
}

enum State {
    Open(redb::Database),
    /// redb refuses everything after an I/O error, until it is opened again.
    Broken,
    Closed,
}

impl Tree {
    /// It is opened when it is first used.
    pub(super) fn new(opener: Box<Opener>) -> Self {
        Self { state: RwLock::new(State::Broken), opener, slack: AtomicU64::new(0) }
    }

    /// Runs `work`, after opening the database if an earlier error has broken it.
    fn with<T>(&self, work: impl Fn(&redb::Database) -> Result<T, redb::Error>) -> Result<T> {
        let attempt = |state: &State| match state {
            State::Open(database) => work(database),
            State::Broken => Err(redb::Error::PreviousIo),
            State::Closed => Err(redb::Error::DatabaseClosed),
        };
        let result = attempt(&self.state.read());
        if !matches!(result, Err(redb::Error::PreviousIo)) {
            return result.map_err(failure);
        }
        let mut state = self.state.write();
        if !matches!(*state, State::Closed) {
            *state = State::Broken;
            *state = State::Open((self.opener)().map_err(failure)?);
        }
        attempt(&parking_lot::RwLockWriteGuard::downgrade(state)).map_err(failure)
    }

    pub(super) fn read<T>(&self, table: &str, read: impl Fn(Table) -> Result<T, redb::Error>) -> Result<T> {
        self.with(|database| match database.begin_read()?.open_table(definition(table)) {
            Err(redb::TableError::TableDoesNotExist(_)) => read(None),
            table => read(Some(table?)),
        })
    }

    pub(super) fn names(&self) -> Result<Vec<String>> {
        let names: Vec<_> = self.with(|database| {
            Ok(database.begin_read()?.list_tables()?.map(|table| table.name().to_owned()).collect())
        })?;
        Ok(names.into_iter().filter(|name| name != SALT.0).collect())
    }

    /// The salt of the log's records that this tree does not have.
    pub(super) fn salt(&self) -> Result<Option<u64>> {
        self.number(SALT)
    }

    /// Takes up the last run's estimate of the free bytes.
    pub(super) fn recall_slack(&self) -> Result<()> {
        self.number(SLACK).map(|slack| self.slack.store(slack.unwrap_or(0), Relaxed))
    }

    fn number(&self, (table, key): (&str, &'static [u8])) -> Result<Option<u64>> {
        let value = self.read(table, |table| get(&table, &[key.into()]))?.pop().flatten();
        Ok(value.and_then(|value| Some(u64::from_be_bytes(value[..].try_into().ok()?))))
    }

    /// Applies writes to their tables, in order, and stores `salt`, all in one durable transaction.
    pub(super) fn write(&self, parts: &[Part<'_>], salt: u64) -> Result<()> {
        let written = self.with(|database| {
            let (mut transaction, mut added, mut removed) = (database.begin_write()?, 0, 0);
            // Without this, a start after a crash would read the whole file.
            transaction.set_quick_repair(true);
            for (name, writes) in parts {
                let mut table = transaction.open_table(definition(name))?;
                for (key, value) in writes {
                    let old = match value {
                        Some(value) => table.insert(&key[..], &value[..])?,
                        None => table.remove(&key[..])?,
                    };
                    added += value.as_ref().map_or(0, |value| footprint(key, value));
                    removed += old.map_or(0, |old| footprint(key, old.value()));
                }
            }
            let slack = (self.slack() + removed).saturating_sub(added);
            for ((table, key), number) in [(SALT, salt), (SLACK, slack)] {
                transaction.open_table(definition(table))?.insert(key, &number.to_be_bytes()[..])?;
            }
            transaction.commit()?;
            self.slack.store(slack, Relaxed);
            Ok(())
        });
        // Reading must not go on from pages that were never written.
        written.inspect_err(|_| drop(self.shut(State::Broken)))
    }

    /// Closes the database. Once it is closed for good, it stays so.
    fn shut(&self, next: State) -> Result<()> {
        let mut state = self.state.write();
        match std::mem::replace(&mut *state, next) {
            State::Open(database) => return database.close().map_err(failure),
            State::Closed => *state = State::Closed,
            State::Broken => {}
        }
        Ok(())
    }

    pub(super) fn slack(&self) -> u64 {
        self.slack.load(Relaxed)
    }

    /// `size` is what the file takes of the disk.
    pub(super) fn compact_if_worthwhile(&self, size: u64, occasion: Occasion) -> Result<()> {
        let slack = self.slack();
        let (gains_much, is_quick) = (slack >= size / 4, size.saturating_sub(2 * slack) <= COMPACT_AT_MOST);
        let is_worthwhile = match occasion {
            Occasion::Idle => gains_much && is_quick,
            Occasion::DiskFull => gains_much || is_quick,
        };
        if slack < 1 << 20 || !is_worthwhile {
            return Ok(());
        }
        // This opens the database again, if an earlier error has broken it.
        self.salt()?;
        let State::Open(database) = &mut *self.state.write() else { return Ok(()) };
        match database.compact(redb::CompactionMode::Balanced) {
            Err(redb::CompactionError::TransactionInProgress) => Ok(()),
            result => result.map(|_| self.slack.store(0, Relaxed)).map_err(failure),
        }
    }

    pub(super) fn verify(&self) -> Result<()> {
        match &mut *self.state.write() {
            State::Open(database) => database.check_integrity().map(drop).map_err(failure),
            State::Broken | State::Closed => Err(Errno::EIO.into()),
        }
    }

    pub(super) fn close(&self) -> Result<()> {
        self.shut(State::Closed)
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

pub(super) fn failure(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::Io(error) => error.into(),
        redb::Error::DatabaseAlreadyOpen => Error::new(Errno::EBUSY, "another process has the store open"),
        redb::Error::DatabaseClosed => Error::new(Errno::ENOTCONN, "the store is closed"),
        error => Error::new(Errno::EIO, format_args!("metadata: {error}")),
    }
}

pub(super) fn get(table: &Table, keys: &[Key]) -> Result<Vec<Option<Bytes>>, redb::Error> {
    let Some(table) = table else { return Ok(vec![None; keys.len()]) };
    keys.iter().map(|key| Ok(table.get(&**key)?.map(|value| Bytes::copy_from_slice(value.value())))).collect()
}

pub(super) fn range(table: &Table, span: &Span, limit: usize) -> Result<Vec<Row>, redb::Error> {
    let Some(table) = table.as_ref().filter(|_| !span.is_empty()) else { return Ok(Vec::new()) };
    let mut rows = Vec::new();
    for row in table.range(&*span.start..&*span.end)?.take(limit) {
        let (key, value) = row?;
        rows.push((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value())));
    }
    Ok(rows)
}
