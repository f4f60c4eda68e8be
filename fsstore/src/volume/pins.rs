//! The files that are open, and so outlive their last name.

use std::sync::Arc;

use farwalk_namei::Ino;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Pins {
    counts: Mutex<HashMap<Ino, usize>>,
    /// The orphans of an earlier run, kept for clients that have yet to reconnect.
    inherited: Mutex<HashSet<Ino>>,
}

pub(super) struct Pinned(Arc<Pins>, Ino);

impl Pins {
    pub(super) fn pin(self: &Arc<Self>, ino: Ino) -> Pinned {
        *self.counts.lock().entry(ino).or_default() += 1;
        Pinned(self.clone(), ino)
    }

    pub(super) fn holds(&self, ino: Ino) -> bool {
        self.counts.lock().contains_key(&ino) || self.inherited.lock().contains(&ino)
    }

    pub(super) fn set_inherited(&self, orphans: HashSet<Ino>) {
        *self.inherited.lock() = orphans;
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock();
        match counts.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.1)),
        }
    }
}
