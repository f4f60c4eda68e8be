//! Changes to directories: make, link, remove and rename.

use bytes::Bytes;
use farwalk_namei::{Credentials, Errno, Error, FileType, Ino, Result, rules, walk::Entry};

use super::{
    ROOT,
    contents::Staged,
    keys,
    records::{self, Orphan},
    txn::Txn,
};
use crate::{Caching, NewFile, Slot, Vnode};

impl Txn<'_> {
    /// Fails with `ESTALE` if the name has changed since the lookup that made `slot`.
    pub(super) async fn verify(&mut self, slot: &Slot) -> Result<()> {
        let dir = self.vnode(slot.dir).await?;
        Errno::ENOTDIR.when(!dir.attr.is_dir())?;
        Errno::ENOENT.when(dir.attr.nlink == 0)?;
        Errno::ESTALE.when(self.volume.load_name(slot.dir, slot.name.as_name(), Caching::Nothing).await? != slot.was)
    }

    /// A new inode that has no name yet.
    async fn new_inode(&mut self, dir: Ino, new: &NewFile, data: Option<&Staged>, user: &Credentials) -> Result<Ino> {
        let mut attr = rules::new_attr(&self.vnode(dir).await?.attr, user, new.kind, new.mode, self.now);
        (attr.ino, attr.rdev) = (self.volume.journal.fresh_ino(), new.rdev);
        attr.nlink -= 1;
        let mut file = Vnode { attr, parent: Ino(0), link_target: None, leasable: true };
        if new.kind == FileType::Symlink {
            (file.attr.size, file.link_target) = (new.contents.len() as u64, Some(new.contents[..].into()));
        }
        if let Some(data) = data {
            self.write(&mut file, 0, data).await?;
        }
        if !new.set.is_empty() {
            Errno::EINVAL.when(new.set.size.is_some_and(|size| size < file.attr.size))?;
            file.attr = rules::set_attr(&file.attr, user, &new.set, self.now)?;
        }
        let ino = file.attr.ino;
        self.save(file);
        Ok(ino)
    }

    pub(super) async fn make(
        &mut self,
        at: &Slot,
        new: &NewFile,
        data: Option<&Staged>,
        user: &Credentials,
    ) -> Result<Option<Ino>> {
        self.vacate(at).await?;
        if new.kind == FileType::Whiteout {
            self.set_entry(at.dir, at.name.as_name(), Entry::Whiteout);
            return self.count_entry(at.dir, 0, 0).await.map(|()| None);
        }
        let ino = self.new_inode(at.dir, new, data, user).await?;
        self.attach(at, ino).await.map(|()| Some(ino))
    }

    pub(super) async fn make_unnamed(
        &mut self,
        dir: Ino,
        new: &NewFile,
        data: Option<&Staged>,
        user: &Credentials,
    ) -> Result<Ino> {
        let ino = self.new_inode(dir, new, data, user).await?;
        self.put(keys::orphan(ino), records::encode(&Orphan { unnamed: true }));
        Ok(ino)
    }

    pub(super) async fn link(&mut self, ino: Ino, at: &Slot) -> Result<()> {
        if self.vnode(ino).await?.attr.nlink == 0 {
            let orphan = self.get(keys::orphan(ino)).await?.map(records::decode::<Orphan>).transpose()?;
            Errno::ENOENT.when(!orphan.is_some_and(|orphan| orphan.unnamed))?;
            self.delete(keys::orphan(ino));
        }
        if at.was != Entry::Found(ino) {
            self.vacate(at).await?;
            self.attach(at, ino).await?;
        }
        Ok(())
    }

    pub(super) async fn remove(&mut self, at: &Slot) -> Result<()> {
        self.vacate(at).await?;
        self.set_entry(at.dir, at.name.as_name(), Entry::Absent);
        self.count_entry(at.dir, 0, 0).await
    }

    /// The caller holds the tree lock if a directory changes its parent.
    pub(super) async fn rename(&mut self, from: &Slot, to: &Slot, exchange: bool) -> Result<()> {
        let (moved, other) = (from.was.found().ok_or(Errno::ENOENT)?, to.was.found());
        if from.dir != to.dir && self.lies_within(to.dir, moved).await? {
            return Err(Error::new(Errno::EINVAL, "a directory cannot move into itself"));
        }
        match other.filter(|_| exchange) {
            Some(other) => {
                Errno::EINVAL.when(from.dir != to.dir && self.lies_within(from.dir, other).await?)?;
                self.detach(from, moved).await?;
                self.detach(to, other).await?;
                self.attach(from, other).await?;
            }
            None => {
                self.vacate(to).await?;
                self.detach(from, moved).await?;
                self.set_entry(from.dir, from.name.as_name(), Entry::Absent);
            }
        }
        self.attach(to, moved).await
    }

    async fn lies_within(&mut self, mut dir: Ino, ancestor: Ino) -> Result<bool> {
        if !self.vnode(ancestor).await?.attr.is_dir() {
            return Ok(false);
        }
        while dir != ancestor && dir != ROOT {
            dir = self.volume.load_vnode(dir).await?.parent;
        }
        Ok(dir == ancestor)
    }

    /// Enters `ino` under the slot's name.
    async fn attach(&mut self, at: &Slot, ino: Ino) -> Result<()> {
        let mut file = self.vnode(ino).await?;
        file.attr.nlink = file.attr.nlink.checked_add(1).ok_or(Errno::EMLINK)?;
        file.attr.ctime = self.now;
        if file.attr.is_dir() {
            file.parent = at.dir;
        }
        self.count_entry(at.dir, 1, file.attr.is_dir().into()).await?;
        self.save(file);
        self.set_entry(at.dir, at.name.as_name(), Entry::Found(ino));
        self.put(keys::name(ino, at.dir, at.name.as_name()), Bytes::new());
        Ok(())
    }

    /// Takes the slot's name from `ino`. The caller says what the name means next.
    async fn detach(&mut self, at: &Slot, ino: Ino) -> Result<Vnode> {
        let mut file = self.vnode(ino).await?;
        file.attr.nlink = file.attr.nlink.saturating_sub(1);
        file.attr.ctime = self.now;
        self.count_entry(at.dir, -1, -i32::from(file.attr.is_dir())).await?;
        self.save(file.clone());
        self.delete(keys::name(ino, at.dir, at.name.as_name()));
        Ok(file)
    }

    async fn count_entry(&mut self, dir: Ino, entries: i64, subdirectories: i32) -> Result<()> {
        let mut dir = self.vnode(dir).await?;
        dir.attr.size = dir.attr.size.saturating_add_signed(entries);
        dir.attr.nlink = dir.attr.nlink.checked_add_signed(subdirectories).ok_or(Errno::EMLINK)?;
        (dir.attr.mtime, dir.attr.ctime) = (self.now, self.now);
        self.save(dir);
        Ok(())
    }

    /// Takes the slot's name from the file that has it, which dies if that was its last.
    async fn vacate(&mut self, at: &Slot) -> Result<()> {
        let Entry::Found(ino) = at.was else { return Ok(()) };
        let mut file = self.detach(at, ino).await?;
        if file.attr.is_dir() {
            Errno::ENOTEMPTY.when(file.attr.size > 0)?;
            self.delete_all(keys::entries_after(ino, b"")).await?;
            file.attr.nlink = 0;
        }
        if file.attr.nlink > 0 {
            return Ok(());
        }
        if self.volume.pins.holds(ino) {
            self.save(file);
        } else if self.discard(&file).await? {
            return Ok(());
        }
        self.put(keys::orphan(ino), records::encode(&Orphan { unnamed: false }));
        Ok(())
    }

    /// Deletes a nameless file, and says whether that finished it. If not, extents are left.
    pub(super) async fn discard(&mut self, file: &Vnode) -> Result<bool> {
        let ino = file.attr.ino;
        self.delete_inode(ino);
        if file.attr.has_xattrs {
            self.delete_all(keys::xattrs(ino)).await?;
        }
        Ok(file.attr.allocated == 0 || self.discard_extents(ino).await?)
    }
}
