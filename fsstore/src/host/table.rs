//! Where the known files are, and which of them may be cached.
//!
//! Everything that a host directory puts in the shared caches goes through here, under one lock.
//!
//! - A file is *sure* if it was seen at its place, and inotify has watched that directory since.
//! - A directory is *watched* if it is sure and has a watch. So are all directories above it.
//! - Only a watched directory, or a sure file with one name, is cached or leased.
//! - What the host said is kept only if no change was recorded since the question was asked.

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use farwalk_namei::{Errno, Error, Ino, Name, NameBuf, Result, walk::Entry};
use foldhash::HashMap;
use rustix::fs::inotify;
use smallvec::SmallVec;
use tokio::sync::broadcast;

use super::{
    ROOT,
    descriptors::Held,
    file::HostFile,
    locator::{Clue, Locator},
};
use crate::{Caches, Caching, FsId, Notice, Vnode};

/// How many of a file's hard links are remembered.
const MAX_PLACES: usize = 16;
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

    /// Records that `file` was seen as `name` in `dir`, after `since`.
    pub(super) fn enter(
        &mut self,
        dir: Ino,
        name: Name<'_>,
        file: &HostFile,
        since: Moment,
        witness: Witness,
    ) -> Result<()> {
        let (ino, parent) = (file.ino(), self.files.get(&dir).ok_or(Errno::ESTALE)?);
        parent.used.store(true, Relaxed);
        let current = parent.changed <= since && (parent.changing == 0 || witness == Witness::Change);
        let (confirms, watched_since) = (current && parent.is_watched(), parent.changed);
        let is_placed = self.child(dir, name) == Some(ino);

        let known = self.know(ino, dir, &file.clue);
        if known.clue.handle != file.clue.handle {
            return Err(Error::new(Errno::EIO, "two files have the same number").at(name.as_bytes()));
        }
        (known.lost, known.used) = (false, true.into());
        if file.attr.is_dir() {
            known.dir.get_or_insert_default();
        }
        // What a slow lookup saw must not undo a later move.
        let is_outdated = witness == Witness::Lookup && !known.places.is_empty() && !(current && known.is_quiet(since));
        let gained_a_name = file.is_linked() && !std::mem::replace(&mut known.linked, true) && known.sure;
        if gained_a_name {
            self.touch(ino);
            self.announce(Notice::Files(vec![ino]));
        }
        if !is_placed {
            if is_outdated {
                return Ok(());
            }
            // The table is behind on some other move. Places must form no cycle meanwhile.
            if self.ancestry(dir).any(|(above, _)| above == ino) {
                self.doubt(ino);
                return Ok(());
            }
            self.place(dir, name, file, witness);
            if !confirms {
                self.doubt(ino);
            }
        }
        if let Some(known) = self.files.get_mut(&ino).filter(|known| confirms && !known.sure) {
            (known.sure, known.changed) = (true, known.changed.max(watched_since));
            // Its watch has been idle, so what was read in it meanwhile may be old.
            if known.is_watched() {
                self.touch(ino);
            }
        }
        self.evict_if_full();
        Ok(())
    }

    fn place(&mut self, dir: Ino, name: Name<'_>, file: &HostFile, witness: Witness) {
        let (ino, mut outdated) = (file.ino(), Vec::new());
        if let Some(displaced) = self.vacate(dir, name) {
            outdated.push(displaced);
            self.strand(displaced);
        }
        let (places, was_sure) = (self.places(ino), self.files.get(&ino).is_some_and(|known| known.sure));
        let kept = if file.is_linked() { MAX_PLACES - 1 } else { 0 };
        for (old_dir, old_name) in places.iter().rev().skip(kept) {
            self.vacate(*old_dir, old_name.as_name());
            outdated.extend(was_sure.then_some(ino));
        }
        if let Some(entries) = self.files.get_mut(&dir).and_then(|parent| parent.dir.as_mut()) {
            entries.names.insert(name.into(), Some(ino));
            let known = self.know(ino, dir, &file.clue);
            known.places.push((dir, name.into()));
            (known.home, known.clue.mark) = (dir, file.clue.mark);
        }
        // An event that is still to come will no longer find these files at their names.
        if witness != Witness::Change {
            self.announce(Notice::Files(outdated));
        }
    }

    /// Forgets what a name means, and returns the file that had it. The caller gives that file
    /// another place, or calls [`strand`](Self::strand).
    pub(super) fn vacate(&mut self, dir: Ino, name: Name<'_>) -> Option<Ino> {
        self.caches.forget_name(self.id, dir, name);
        let ino = self.files.get_mut(&dir)?.dir.as_mut()?.names.remove(name.as_bytes())??;
        self.files.get_mut(&ino)?.places.retain(|place| place.0 != dir || place.1.as_name() != name);
        self.touch(ino);
        Some(ino)
    }

    /// Stops caching a file that has lost a name, and watching under it. A name that it has left
    /// was not necessarily watched.
    pub(super) fn strand(&mut self, ino: Ino) {
        let mut under = self.doubt_subtree(ino);
        under.iter().for_each(|ino| self.unwatch(*ino));
        // Whoever took the name answers for the file itself.
        under.retain(|each| *each != ino);
        self.announce(Notice::Files(under));
    }

    /// Stops caching a file, and all that is under it, until they are seen again.
    pub(super) fn doubt(&mut self, ino: Ino) {
        let doubted = self.doubt_subtree(ino);
        self.announce(Notice::Files(doubted));
    }

    /// For when events were missed. The watches stay, since removing them floods the queue again.
    pub(super) fn doubt_everything(&mut self) {
        self.doubt_subtree(ROOT);
        self.announce(Notice::Everything);
    }

    /// Returns the files that were sure.
    fn doubt_subtree(&mut self, top: Ino) -> Vec<Ino> {
        let (mut doubted, mut pending) = (Vec::new(), vec![top]);
        while let Some(ino) = pending.pop() {
            let Some(file) = self.files.get_mut(&ino).filter(|file| file.sure) else { continue };
            file.sure = ino == ROOT;
            if let Some(dir) = &mut file.dir {
                dir.names.keys().for_each(|name| self.caches.forget_name(self.id, ino, name.as_name()));
                dir.names.retain(|_, child| child.is_some());
                pending.extend(dir.names.values().flatten());
            }
            self.touch(ino);
            doubted.push(ino);
        }
        doubted
    }

    /// Whether a watch on `dir` would make it watched.
    pub(super) fn wants_watch(&self, dir: Ino) -> bool {
        self.files.get(&dir).is_some_and(|known| known.sure && !known.is_watched())
    }

    /// Takes over a watch that was just added.
    pub(super) fn start_watch(&mut self, dir: Ino, watch: i32) {
        // The host has one watch for a directory, however often it is bound into the tree.
        if self.watches.contains_key(&watch) {
            return;
        }
        match self.files.get_mut(&dir).and_then(|known| known.dir.as_mut()) {
            Some(entries) => {
                entries.watch = Some(watch);
                self.watches.insert(watch, dir);
                self.touch(dir);
            }
            None => self.remove_watch(watch),
        }
    }

    pub(super) fn unwatch(&mut self, dir: Ino) {
        if let Some(watch) = self.files.get_mut(&dir).and_then(|known| known.dir.as_mut()?.watch.take()) {
            self.watches.remove(&watch);
            self.remove_watch(watch);
        }
    }

    fn remove_watch(&self, watch: i32) {
        // The host may have ended it already.
        let _ = self.inotify.as_ref().map(|inotify| inotify::remove_watch(inotify, watch));
    }

    /// Completes a vnode that was read after `since`, and caches it if it may be.
    pub(super) fn admit(&mut self, vnode: &mut Vnode, since: Moment) {
        let Some(known) = self.files.get_mut(&vnode.attr.ino) else { return };
        let is_quiet = known.is_quiet(since);
        if vnode.attr.is_dir() {
            (vnode.parent, vnode.leasable) = (known.home, is_quiet && known.is_watched() && vnode.attr.nlink > 0);
        } else if is_quiet && known.sure && vnode.attr.nlink == 1 {
            (known.linked, vnode.leasable) = (false, true);
        }
        if vnode.leasable {
            self.caches.set_vnode(self.id, vnode.clone());
        }
    }

    /// Caches what a name was found to mean after `since`, if it may be.
    pub(super) fn admit_name(&mut self, dir: Ino, name: Name<'_>, ino: Option<Ino>, since: Moment, caching: Caching) {
        let wanted = caching == Caching::All || (caching == Caching::Present && ino.is_some());
        let agrees = self.child(dir, name) == ino;
        let parent = self.files.get_mut(&dir).filter(|parent| parent.is_watched() && parent.is_quiet(since));
        let Some(entries) = parent.and_then(|parent| parent.dir.as_mut()).filter(|_| wanted && agrees) else { return };
        if ino.is_none() && entries.names.insert(name.into(), None).is_none() {
            self.room = self.room.saturating_sub(1);
        }
        self.caches.set_name(self.id, dir, name.into(), ino.map_or(Entry::Absent, Entry::Found));
        self.evict_if_full();
    }
}
