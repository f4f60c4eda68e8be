//! Which files and names are changing, or have just changed.
//!
//! A read is leased only if nothing that it saw has changed since it began. Keys are hashed into a
//! fixed number of cells, so the record is bounded, and a collision costs only a lease not given.

use std::{
    hash::{BuildHasher, Hash},
    time::{Duration, Instant},
};

const CELLS: usize = 1 << 14;
/// A file whose leases are recalled this often, each within [`COOLING`] of the last, is not leased.
const TOO_HOT: u8 = 4;
const COOLING: Duration = Duration::from_secs(1);

/// A point in the order of all beginnings and ends of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(super) u64);

#[derive(Clone, Copy, Default)]
struct Cell {
    changes: u32,
    heat: u8,
    stirred: Moment,
    heated: Option<Instant>,
}

impl Cell {
    fn heat(&self, now: Instant) -> u8 {
        if self.heated.is_some_and(|then| now < then + COOLING) { self.heat } else { 0 }
    }
}

/// One change's mark on one cell.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    cell: usize,
    began: Moment,
    began_alone: bool,
}

pub(super) struct Activity {
    cells: Box<[Cell]>,
    hasher: foldhash::fast::RandomState,
}

impl Activity {
    pub(super) fn new() -> Self {
        Self { cells: vec![Cell::default(); CELLS].into(), hasher: Default::default() }
    }

    fn index(&self, key: impl Hash) -> usize {
        self.hasher.hash_one(key) as usize % CELLS
    }

    pub(super) fn begin(&mut self, key: impl Hash, now: Moment) -> Mark {
        let index = self.index(key);
        let cell = &mut self.cells[index];
        cell.changes += 1;
        cell.stirred = now;
        Mark { cell: index, began: now, began_alone: cell.changes == 1 }
    }

    /// Says whether no other change overlapped this one.
    pub(super) fn end(&mut self, mark: Mark, now: Moment) -> bool {
        let cell = &mut self.cells[mark.cell];
        cell.changes -= 1;
        std::mem::replace(&mut cell.stirred, now) == mark.began && mark.began_alone
    }

    pub(super) fn stir_all(&mut self, now: Moment) {
        self.cells.iter_mut().for_each(|cell| cell.stirred = now);
    }

    /// Notes a change that recalled a lease, or would have if the file were not too hot for one.
    pub(super) fn warm(&mut self, key: impl Hash, recalled: bool) {
        let (index, now) = (self.index(key), Instant::now());
        let cell = &mut self.cells[index];
        if recalled || cell.heat(now) >= TOO_HOT {
            (cell.heat, cell.heated) = (cell.heat(now).saturating_add(1), Some(now));
        }
    }

    pub(super) fn is_calm_since(&self, key: impl Hash, since: Moment, now: Instant) -> bool {
        let cell = &self.cells[self.index(key)];
        cell.changes == 0 && cell.stirred <= since && cell.heat(now) < TOO_HOT
    }
}
