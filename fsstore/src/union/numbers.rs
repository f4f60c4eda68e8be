//! The union's inode numbers for the files of its base.
//!
//! A file's *first* number follows from the base's, both ways, so nothing is stored until the file
//! is copied or removed. From then on that number is *taken*. Should the base's file show again,
//! because its whiteout went or the host renamed it, it is another file, with the *next* number.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use farwalk_namei::Ino;
use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::sync::broadcast;
use xxhash_rust::xxh3::xxh3_64;

use super::ROOT;
use crate::{
    FileSystem, Notice,
    volume::layer::{BORROWED, is_borrowed},
};

/// The size of the filter of taken numbers. With 100,000 taken, it errs for one file in 500.
const FILTER_WORDS: usize = 1 << 16;
const MAX_RENUMBERED: usize = 1 << 17;

/// The first byte of a locator: whether the base's number follows, before the base's locator.
const PLAIN: u8 = 0;
const RENUMBERED: u8 = 1;

pub(super) struct Numbers {
    base_root: Ino,
    /// Keeps the numbers of one base from meaning files of another that takes its place.
    salt: u64,
    /// A Bloom filter, which spares most lookups a question to the engine.
    taken: Box<[AtomicU64]>,
    renumbered: RwLock<Renumbered>,
    notices: broadcast::Sender<Notice>,
}

/// The base's files that are shown under another number than their first.
#[derive(Default)]
struct Renumbered {
    in_base: HashMap<Ino, Ino>,
    /// The base's number, then the union's.
    shown: BTreeSet<(Ino, Ino)>,
}

impl Numbers {
    pub(super) fn new(base: &dyn FileSystem, notices: broadcast::Sender<Notice>) -> Self {
        let taken = (0..FILTER_WORDS).map(|_| AtomicU64::new(0)).collect();
        Self {
            base_root: base.root(),
            salt: base.fingerprint() % BORROWED,
            taken,
            renumbered: RwLock::default(),
            notices,
        }
    }

    pub(super) fn first(&self, below: Ino) -> Ino {
        if below == self.base_root { ROOT } else { Ino(BORROWED | (below.0 ^ self.salt)) }
    }

    pub(super) fn next(ino: Ino) -> Ino {
        Ino(BORROWED | (xxh3_64(&ino.0.to_le_bytes()) % BORROWED))
    }

    pub(super) fn in_base(&self, ino: Ino) -> Ino {
        self.renumbered.read().in_base.get(&ino).copied().unwrap_or(Ino((ino.0 % BORROWED) ^ self.salt))
    }

    /// Every number under which a file of the base may be leased.
    pub(super) fn all(&self, below: Ino) -> Vec<Ino> {
        let renumbered = self.renumbered.read();
        let others = renumbered.shown.range((below, Ino(0))..=(below, Ino(u64::MAX))).map(|(_, ino)| *ino);
        others.chain([self.first(below)]).collect()
    }

    /// Notes that `ino` stands for a file of the base.
    pub(super) fn note(&self, ino: Ino, below: Ino) {
        if ino == self.first(below) || self.renumbered.read().shown.contains(&(below, ino)) {
            return;
        }
        let mut renumbered = self.renumbered.write();
        if renumbered.shown.len() >= MAX_RENUMBERED {
            *renumbered = Renumbered::default();
            let _ = self.notices.send(Notice::Everything);
        }
        renumbered.in_base.insert(ino, below);
        renumbered.shown.insert((below, ino));
    }

    /// Must come before the number's origin is written.
    pub(super) fn take(&self, ino: Ino) {
        self.bits(ino).for_each(|(word, bit)| _ = word.fetch_or(bit, SeqCst));
    }

    pub(super) fn may_be_taken(&self, ino: Ino) -> bool {
        self.bits(ino).all(|(word, bit)| word.load(SeqCst) & bit != 0)
    }

    fn bits(&self, ino: Ino) -> impl Iterator<Item = (&AtomicU64, u64)> {
        let hash = xxh3_64(&ino.0.to_be_bytes());
        [hash, hash >> 32].into_iter().map(|half| (&self.taken[(half >> 6) as usize % FILTER_WORDS], 1 << (half % 64)))
    }

    pub(super) fn locator(&self, ino: Ino, of_base: impl FnOnce(Ino) -> Vec<u8>) -> Vec<u8> {
        if !is_borrowed(ino) {
            return Vec::new();
        }
        let below = self.in_base(ino);
        match of_base(below) {
            locator if ino != self.first(below) => [&[RENUMBERED][..], &below.0.to_le_bytes(), &locator].concat(),
            locator if locator.is_empty() => locator,
            locator => [&[PLAIN][..], &locator].concat(),
        }
    }

    /// Learns what a locator says of `ino`, and returns the base's part of it.
    pub(super) fn read_locator<'a>(&self, ino: Ino, locator: &'a [u8]) -> &'a [u8] {
        match locator {
            [RENUMBERED, rest @ ..] if let Some((below, rest)) = rest.split_first_chunk() => {
                self.note(ino, Ino(u64::from_le_bytes(*below)));
                rest
            }
            [PLAIN, rest @ ..] => rest,
            _ => &[],
        }
    }
}
