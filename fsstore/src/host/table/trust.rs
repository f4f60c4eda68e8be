//! What may be cached: the watches that make it so, and the doubts that end it.

use farwalk_namei::{Ino, Name, walk::Entry};
use rustix::fs::inotify;

use super::{Moment, Table};
use crate::{Caching, Notice, Vnode, host::ROOT};

impl Table {
    /// Stops caching a file that has lost a name, and watching under it. A name that it has left
    /// was not necessarily watched.
    pub(in crate::host) fn strand(&mut self, ino: Ino) {
        let mut under = self.doubt_subtree(ino);
        under.iter().for_each(|ino| self.unwatch(*ino));
        // Whoever took the name answers for the file itself.
        under.retain(|each| *each != ino);
        self.announce(Notice::Files(under));
    }

    /// Stops caching a file, and all that is under it, until they are seen again.
    pub(in crate::host) fn doubt(&mut self, ino: Ino) {
        let doubted = self.doubt_subtree(ino);
        self.announce(Notice::Files(doubted));
    }

    /// For when events were missed. The watches stay, since removing them floods the queue again.
    pub(in crate::host) fn doubt_everything(&mut self) {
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
    pub(in crate::host) fn wants_watch(&self, dir: Ino) -> bool {
        self.files.get(&dir).is_some_and(|known| known.sure && !known.is_watched())
    }

    /// Takes over a watch that was just added.
    pub(in crate::host) fn start_watch(&mut self, dir: Ino, watch: i32) {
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

    pub(in crate::host) fn unwatch(&mut self, dir: Ino) {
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
    pub(in crate::host) fn admit(&mut self, vnode: &mut Vnode, since: Moment) {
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
    pub(in crate::host) fn admit_name(
        &mut self,
        dir: Ino,
        name: Name<'_>,
        ino: Option<Ino>,
        since: Moment,
        caching: Caching,
    ) {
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
