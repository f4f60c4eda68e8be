//! One change in the making: the locks that it holds and the records that it will write.

use bytes::Bytes;
use farwalk_namei::{Ino, Name, NameBuf, Result, Timestamp, walk::Entry};
use smallvec::SmallVec;

use super::{
    Volume,
    journal::{Generation, Growth, Ticket},
    keys,
    records::{self, Inode, Link},
};
use crate::{
    Vnode,
    engine::{Key, Pages, Reader, Span, overlay::Writes},
    locks::Held,
};

/// Dropping it without [`submit`](Self::submit) changes nothing.
pub(super) struct Txn<'a> {
    pub(super) volume: &'a Volume,
    pub(super) now: Timestamp,
    began: Generation,
    writes: Writes,
    inodes: SmallVec<[Edited; 3]>,
    entries: SmallVec<[(Ino, NameBuf, Entry<Ino>); 2]>,
    _held: Held<'a>,
}

/// An inode that the change has read or made. `None` means that it does not exist.
struct Edited {
    ino: Ino,
    before: Option<Vnode>,
    after: Option<Vnode>,
}

impl Volume {
    /// Begins a change to these vnodes, and to any that it makes.
    pub(super) async fn begin(&self, inos: &[Ino]) -> Txn<'_> {
        let began = self.journal.begin().await;
        let held = self.locks.exclusive(inos).await;
        let (writes, inodes, entries) = Default::default();
        Txn { volume: self, now: Timestamp::now(), began, writes, inodes, entries, _held: held }
    }
}

impl Txn<'_> {
    /// A locked vnode, as this change has left it so far.
    pub(super) async fn vnode(&mut self, ino: Ino) -> Result<Vnode> {
        if let Some(edited) = self.inodes.iter().find(|edited| edited.ino == ino) {
            return edited.after.clone().ok_or(farwalk_namei::Errno::ESTALE.into());
        }
        let vnode = self.volume.load_vnode(ino).await?;
        self.inodes.push(Edited { ino, before: Some(vnode.clone()), after: Some(vnode.clone()) });
        Ok(vnode)
    }

    /// Stores a vnode that is new, or that came from [`vnode`](Self::vnode).
    pub(super) fn save(&mut self, vnode: Vnode) {
        self.set_inode(vnode.attr.ino, Some(vnode));
    }

    pub(super) fn delete_inode(&mut self, ino: Ino) {
        self.set_inode(ino, None);
    }

    fn set_inode(&mut self, ino: Ino, after: Option<Vnode>) {
        match self.inodes.iter_mut().find(|edited| edited.ino == ino) {
            Some(edited) => edited.after = after,
            None => self.inodes.push(Edited { ino, before: None, after }),
        }
    }

    /// The vnodes that the change has read or made, and that still exist.
    pub(super) fn vnodes(&self) -> impl Iterator<Item = &Vnode> {
        self.inodes.iter().filter_map(|edited| edited.after.as_ref())
    }

    pub(super) fn set_entry(&mut self, dir: Ino, name: Name<'_>, entry: Entry<Ino>) {
        let link = (entry != Entry::Absent).then(|| Link { ino: entry.found().unwrap_or_default().0 });
        self.writes.insert(keys::entry(dir, name), link.as_ref().map(records::encode));
        self.entries.push((dir, name.into(), entry));
    }

    /// A record, as this change has left it so far.
    pub(super) async fn get(&self, key: Key) -> Result<Option<Bytes>> {
        match self.writes.get(&key) {
            Some(value) => Ok(value.clone()),
            None => self.volume.journal.get_one(key).await,
        }
    }

    pub(super) fn put(&mut self, key: Key, value: Bytes) {
        self.writes.insert(key, Some(value));
    }

    pub(super) fn delete(&mut self, key: Key) {
        self.writes.insert(key, None);
    }

    /// Deletes what was in `span` before this change.
    pub(super) async fn delete_all(&mut self, span: Span) -> Result<()> {
        let mut pages = Pages::new(&self.volume.journal, span);
        while let Some(rows) = pages.next().await? {
            self.writes.extend(rows.into_iter().map(|(key, _)| (key, None)));
        }
        Ok(())
    }

    /// Makes the change visible, queues it, and releases its locks.
    pub(super) fn submit(mut self) -> Result<Ticket> {
        self.inodes.retain(|edited| edited.before != edited.after);
        let mut growth = Growth::default();
        for Edited { ino, before, after } in &self.inodes {
            let allocated = |vnode: &Option<Vnode>| vnode.as_ref().map_or(0, |vnode| vnode.attr.allocated as i64);
            growth.files += i64::from(after.is_some()) - i64::from(before.is_some());
            growth.bytes += allocated(after) - allocated(before);
            self.writes.insert(keys::inode(*ino), after.as_ref().map(|vnode| records::encode(&Inode::from(vnode))));
        }
        let (caches, fs) = (&self.volume.store.caches, self.volume.id);
        self.volume.journal.submit(self.began, self.writes, growth, || {
            // Everything old goes before anything new appears, so no reader sees half the change.
            self.entries.iter().for_each(|(dir, name, _)| caches.forget_name(fs, *dir, name.as_name()));
            self.inodes
                .iter()
                .filter(|edited| edited.before.is_some())
                .for_each(|old| caches.forget_vnode(fs, old.ino));
            self.inodes.into_iter().filter_map(|edited| edited.after).for_each(|vnode| caches.set_vnode(fs, vnode));
            self.entries.into_iter().for_each(|(dir, name, entry)| caches.set_name(fs, dir, name, entry));
        })
    }
}
