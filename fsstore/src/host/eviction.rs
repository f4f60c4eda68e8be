//! Keeping the table of known files to its size.
//!
//! A sweep marks each entry as unused and drops its vnode from the caches, so that the next use
//! must come here and mark it again. The sweep after that removes those that are still unused. An
//! entry therefore never goes while a request that got its vnode from the caches is running.

use std::sync::atomic::Ordering::Relaxed;

use farwalk_namei::Ino;

use super::{ROOT, table::Table};
use crate::Notice;

impl Table {
    pub(super) fn evict_if_full(&mut self) {
        if self.room > 0 {
            return;
        }
        let mut unused = foldhash::HashSet::default();
        for (ino, file) in &mut self.files {
            if file.used.swap(false, Relaxed) {
                self.caches.forget_vnode(self.id, *ino);
            } else {
                unused.insert(*ino);
            }
            if let Some(dir) = &mut file.dir {
                let absent = dir.names.extract_if(|_, child| child.is_none());
                absent.for_each(|(name, _)| self.caches.forget_name(self.id, *ino, name.as_name()));
                dir.names.shrink_to(dir.names.len() * 2);
            }
        }
        let (mut pending, mut leasable): (Vec<_>, Vec<_>) = (unused.iter().copied().collect(), Vec::new());
        while let Some(ino) = pending.pop() {
            if !self.may_evict(ino) {
                continue;
            }
            for (dir, name) in self.places(ino) {
                self.vacate(dir, name.as_name());
                pending.extend(unused.get(&dir));
            }
            self.unwatch(ino);
            leasable.extend(self.files.remove(&ino).filter(|file| file.sure).map(|_| ino));
        }
        self.room = self.capacity.saturating_sub(self.files.len()).max(self.capacity / 4).max(1);
        self.announce(Notice::Files(leasable));
    }

    fn may_evict(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|file| {
            let is_in_use = ino == ROOT || file.pins > 0 || file.changing > 0;
            let has_children = file.dir.as_ref().is_some_and(|dir| !dir.names.is_empty());
            !(is_in_use || has_children || (file.is_watched() && self.is_observed(ino)))
        })
    }

    /// Whether someone wants to hear of every change in `dir`.
    pub(super) fn is_observed(&self, dir: Ino) -> bool {
        !self.observed.is_empty() && self.ancestry(dir).any(|(above, _)| self.observed.contains_key(&above))
    }
}
