//! Recording the names that files are seen at, and that they lose.

use std::sync::atomic::Ordering::Relaxed;

use farwalk_namei::{Errno, Error, Ino, Name, Result};

use super::{Moment, Table, Witness};
use crate::{Notice, host::file::HostFile};

/// How many of a file's hard links are remembered.
const MAX_PLACES: usize = 16;

impl Table {
    /// Records that `file` was seen as `name` in `dir`, after `since`.
    pub(in crate::host) fn enter(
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
        // A union merges by path, so there each directory below now lies under another.
        if was_sure && !places.is_empty() && witness != Witness::Change {
            outdated.extend(self.directories_from(ino));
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

    /// The known directories at and under `top`.
    fn directories_from(&self, top: Ino) -> Vec<Ino> {
        let (mut found, mut pending) = (Vec::new(), vec![top]);
        while let Some(ino) = pending.pop() {
            if let Some(entries) = self.files.get(&ino).and_then(|known| known.dir.as_ref()) {
                found.push(ino);
                pending.extend(entries.names.values().flatten());
            }
        }
        found
    }

    /// Forgets what a name means, and returns the file that had it. The caller gives that file
    /// another place, or calls [`strand`](Self::strand).
    pub(in crate::host) fn vacate(&mut self, dir: Ino, name: Name<'_>) -> Option<Ino> {
        self.caches.forget_name(self.id, dir, name);
        let ino = self.files.get_mut(&dir)?.dir.as_mut()?.names.remove(name.as_bytes())??;
        self.files.get_mut(&ino)?.places.retain(|place| place.0 != dir || place.1.as_name() != name);
        self.touch(ino);
        Some(ino)
    }
}
