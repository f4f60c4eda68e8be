//! Where the known files are, and which of them may be cached.
//!
//! Everything that a host directory puts in the shared caches goes through here, under one lock.
//!
//! - A file is *sure* if it was seen at its place, and inotify has watched that directory since.
//! - A directory is *watched* if it is sure and has a watch. So are all directories above it.
//! - Only a watched directory, or a sure file with one name, is cached or leased.
//! - What the host said is kept only if no change was recorded since the question was asked.
//!
//! `places` records where files are seen, and `trust` decides what of that is cached.

mod places;
mod trust;

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use farwalk_namei::{Ino, Name, NameBuf};
use foldhash::HashMap;
use smallvec::SmallVec;
use tokio::sync::broadcast;

use super::{
    ROOT,
    descriptors::Held,
    file::HostFile,
    locator::{Clue, Locator},
};
use crate::{Caches, FsId, Notice};

/// A reader of notices that falls this far behind must assume that anything changed.
const BACKLOG: usize = 8192;

/// A reading of the table's clock, taken before asking the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(u64);

/// Who saw a file at a name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Witness {
    Lookup,
    /// It followed up an event.
    Event,
    /// A change of ours put it there.
    Change,
}

pub(super) struct Known {
    /// Each is also in its directory's `names`. A file that has none must be searched for.
    pub(super) places: SmallVec<[(Ino, NameBuf); 1]>,
    /// The directory that it was last seen in.
    pub(super) home: Ino,
    pub(super) clue: Clue,
    pub(super) dir: Option<Box<Dir>>,
    pub(super) sure: bool,
    /// It has other names, in directories that may not be watched.
    pub(super) linked: bool,
    /// It was removed, or a search for it has failed.
    pub(super) lost: bool,
    pub(super) used: AtomicBool,
    /// When it, or a directory's entries, last changed.
    changed: Moment,
    /// The changes of ours that are under way.
    pub(super) changing: u32,
    pub(super) pins: u32,
    pub(super) held: Option<Box<Held>>,
}

#[derive(Default)]
pub(super) struct Dir {
    /// A superset of what the namecache has for this directory. `None` is an absent name.
    pub(super) names: HashMap<NameBuf, Option<Ino>>,
    pub(super) watch: Option<i32>,
}

/// One name on the way from the root to a file.
pub(super) struct Step {
    pub(super) dir: Ino,
    pub(super) name: NameBuf,
    pub(super) ino: Ino,
    pub(super) sure: bool,
}

pub(super) struct Table {
    pub(super) id: FsId,
    pub(super) caches: Arc<Caches>,
    pub(super) files: HashMap<Ino, Known>,
    pub(super) watches: HashMap<i32, Ino>,
    /// How many observations each directory is the top of.
    pub(super) observed: HashMap<Ino, usize>,
    pub(super) capacity: usize,
    /// How many more entries may be added before some are evicted.
    pub(super) room: usize,
    inotify: Option<Arc<OwnedFd>>,
    notices: broadcast::Sender<Notice>,
    clock: Moment,
}

impl Known {
    fn new(home: Ino, clue: Clue) -> Self {
        let (places, dir, sure, linked, lost, changed, changing, pins, held) = Default::default();
        Self { places, home, clue, dir, sure, linked, lost, used: true.into(), changed, changing, pins, held }
    }

    fn is_quiet(&self, since: Moment) -> bool {
        self.changed <= since && self.changing == 0
    }

    pub(super) fn is_watched(&self) -> bool {
        self.sure && self.dir.as_ref().is_some_and(|dir| dir.watch.is_some())
    }
}

impl Table {
    pub(super) fn new(
        id: FsId,
        caches: Arc<Caches>,
        root: &HostFile,
        capacity: usize,
        inotify: Option<Arc<OwnedFd>>,
    ) -> Self {
        let root = Known { sure: true, dir: Some(Box::default()), ..Known::new(ROOT, root.clue.clone()) };
        let (files, notices) = (HashMap::from_iter([(ROOT, root)]), broadcast::Sender::new(BACKLOG));
        let (watches, observed, clock) = Default::default();
        Self { id, caches, files, watches, observed, capacity, room: capacity, inotify, notices, clock }
    }

    pub(super) fn now(&self) -> Moment {
        self.clock
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Notice> {
        self.notices.subscribe()
    }

    pub(super) fn announce(&self, notice: Notice) {
        if !matches!(&notice, Notice::Files(inos) if inos.is_empty()) {
            let _ = self.notices.send(notice);
        }
    }

    pub(super) fn is_watched(&self, dir: Ino) -> bool {
        self.files.get(&dir).is_some_and(Known::is_watched)
    }

    pub(super) fn places(&self, ino: Ino) -> Vec<(Ino, NameBuf)> {
        self.files.get(&ino).map(|file| file.places.to_vec()).unwrap_or_default()
    }

    pub(super) fn child(&self, dir: Ino, name: Name<'_>) -> Option<Ino> {
        *self.files.get(&dir)?.dir.as_ref()?.names.get(name.as_bytes())?
    }

    /// `ino` and the directories above it, as far as they have places. Places form no cycle.
    pub(super) fn ancestry(&self, ino: Ino) -> impl Iterator<Item = (Ino, &Known)> {
        let known = |ino| self.files.get(&ino).map(|file| (ino, file));
        std::iter::successors(known(ino), move |(_, file)| known(file.places.last()?.0))
    }

    /// The ways from the root to a file, the latest seen first.
    pub(super) fn routes(&self, ino: Ino) -> Vec<Vec<Step>> {
        let Some(file) = self.files.get(&ino) else { return Vec::new() };
        file.used.store(true, Relaxed);
        let step = |ino, file: &Known, (dir, name): &(Ino, NameBuf)| {
            let sure = if file.dir.is_some() { file.is_watched() } else { file.sure };
            Step { dir: *dir, name: name.clone(), ino, sure }
        };
        let route = |place: &(Ino, NameBuf)| {
            let above = self.ancestry(place.0).filter_map(|(ino, dir)| Some(step(ino, dir, dir.places.last()?)));
            let mut steps: Vec<_> = [step(ino, file, place)].into_iter().chain(above).collect();
            steps.reverse();
            steps.first().is_some_and(|first| first.dir == ROOT).then_some(steps)
        };
        file.places.iter().rev().filter_map(route).collect()
    }

    /// What leads to where the file was last seen.
    pub(super) fn locator(&self, ino: Ino) -> Option<Locator> {
        let file = self.files.get(&ino).filter(|_| ino != ROOT)?;
        file.used.store(true, Relaxed);
        let above = self.ancestry(file.home).take_while(|(ino, _)| *ino != ROOT);
        Some(Locator::new(file.clue.clone(), above.map(|(_, dir)| dir.clue.mark)))
    }

    /// Records that a file has changed.
    pub(super) fn touch(&mut self, ino: Ino) {
        self.clock.0 += 1;
        self.caches.forget_vnode(self.id, ino);
        if let Some(file) = self.files.get_mut(&ino) {
            file.changed = self.clock;
        }
    }

    /// Keeps a file out of the caches until [`end_change`](Self::end_change).
    pub(super) fn begin_change(&mut self, ino: Ino) {
        self.caches.forget_vnode(self.id, ino);
        if let Some(file) = self.files.get_mut(&ino) {
            file.changing += 1;
        }
    }

    pub(super) fn end_change(&mut self, ino: Ino) {
        if let Some(file) = self.files.get_mut(&ino) {
            file.changing = file.changing.saturating_sub(1);
        }
        self.touch(ino);
    }

    /// Returns the file's descriptor, if that was its last pin.
    pub(super) fn unpin(&mut self, ino: Ino) -> Option<Box<Held>> {
        let file = self.files.get_mut(&ino)?;
        file.pins -= 1;
        file.held.take_if(|_| file.pins == 0)
    }

    /// Makes sure that there is an entry for a file, though it may have no place.
    pub(super) fn know(&mut self, ino: Ino, home: Ino, clue: &Clue) -> &mut Known {
        self.files.entry(ino).or_insert_with(|| {
            self.room = self.room.saturating_sub(1);
            Known::new(home, clue.clone())
        })
    }
}
