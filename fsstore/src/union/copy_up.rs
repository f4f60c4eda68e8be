//! Copying a file of the base into the volume, before it is changed.
//!
//! A copy changes nothing that a client can see. It fails with `ESTALE`, to be tried again, if the
//! file changes on the way.

use bytes::Bytes;
use farwalk_namei::{Credentials, Errno, Error, Ino, NameBuf, Result, walk::Entry};

use super::{ROOT, Union, resolve::Home};
use crate::{
    Caching, Change, Context, Data, FileSystem, Seek, Update, Vnode, WritePosition,
    locks::Held,
    volume::layer::{PIECE, Replica},
};

pub(super) const RESTLESS: &str = "the file keeps changing in the union's base, so it cannot be copied";

/// A file that is about to be copied, and that nobody else is copying.
pub(super) struct Claimed<'a> {
    pub(super) replica: Replica,
    original: Vnode,
    pub(super) lock: Held<'a>,
}

impl Union {
    pub(super) async fn copy_root(&self) -> Result<()> {
        let vnode = self.base.vnode(self.base.root()).await?;
        self.upper.adopt_root(&Replica { xattrs: self.xattrs_of(&vnode).await?, vnode, name: None }).await
    }

    /// Makes sure that the volume has a file.
    pub(super) async fn copy_up(&self, ino: Ino) -> Result<()> {
        match self.claim(ino).await? {
            Some(claimed) => self.copy(claimed).await,
            None => Ok(()),
        }
    }

    /// Copies the directories above a file, and reads all of it but its contents. `None` if the
    /// volume has the file already.
    pub(super) async fn claim(&self, ino: Ino) -> Result<Option<Claimed<'_>>> {
        let (mut missing, mut next) = (Vec::new(), ino);
        while next != ROOT
            && let Home::Base(below) = self.home(next).await?
        {
            let (dir, name) = self.name_of(next, below).await?;
            missing.push((std::mem::replace(&mut next, dir), (dir, name)));
        }
        let mut from_the_file_up = missing.into_iter();
        let name = from_the_file_up.next().map(|(_, name)| name);
        for (dir, name) in from_the_file_up.rev() {
            if let Some(claimed) = self.claim_one(dir, Some(name)).await? {
                self.copy(claimed).await?;
            }
        }
        self.claim_one(ino, name).await
    }

    /// A name that means `ino` now.
    async fn name_of(&self, ino: Ino, below: Ino) -> Result<(Ino, NameBuf)> {
        // A host directory knows the names only of files that it has looked at.
        self.base.vnode(below).await?;
        for (dir, name) in self.names_from_base(below).await? {
            let entry = self.look_up(dir, name.as_name(), Caching::Present).await?;
            if entry.map(|file| file.attr.ino) == Entry::Found(ino) {
                return Ok((dir, name));
            }
        }
        Err(Errno::ESTALE.into())
    }

    async fn claim_one(&self, ino: Ino, name: Option<(Ino, NameBuf)>) -> Result<Option<Claimed<'_>>> {
        // The lock may be shared with a large copy, which changes to the volume's files need not await.
        if matches!(self.home(ino).await?, Home::Upper(_)) {
            return Ok(None);
        }
        let lock = self.copying.exclusive(&[ino]).await;
        let (below, name) = match self.home(ino).await? {
            Home::Upper(_) => return Ok(None),
            Home::Base(below) => (below, Some(name.ok_or(Errno::ESTALE)?)),
            Home::Removed(below) => (below, None),
        };
        let original = self.base.vnode(below).await?;
        let mut vnode = self.show_in(name.as_ref().map_or(ROOT, |(dir, _)| *dir), ino, original.clone());
        if name.is_none() {
            vnode.attr.nlink = 0;
        }
        Errno::ESTALE.when(name.is_some() && vnode.attr.nlink == 0)?;
        self.numbers.take(ino);
        if vnode.attr.is_file() {
            self.upper.clear_draft(ino).await?;
        }
        let replica = Replica { vnode, xattrs: self.xattrs_of(&original).await?, name };
        Ok(Some(Claimed { replica, original, lock }))
    }

    async fn xattrs_of(&self, file: &Vnode) -> Result<Vec<(Bytes, Bytes)>> {
        let mut xattrs = Vec::new();
        for name in if file.attr.has_xattrs { self.base.xattr_names(file.attr.ino).await? } else { Vec::new() } {
            match self.base.xattr(file.attr.ino, &name).await {
                Err(error) if error.errno() == Errno::ENODATA => {}
                value => xattrs.push((name, value?)),
            }
        }
        Ok(xattrs)
    }

    async fn copy(&self, claimed: Claimed<'_>) -> Result<()> {
        let (replica, original) = (&claimed.replica, &claimed.original);
        let size = if original.attr.is_file() { original.attr.size } else { 0 };
        if size == 0 {
            return self.upper.adopt(replica, &Bytes::new()).await;
        }
        if size <= PIECE && original.attr.allocated >= size {
            return self.upper.adopt(replica, &self.read_unchanged(original, 0, size).await?).await;
        }

        let (ino, below, mut offset) = (replica.vnode.attr.ino, original.attr.ino, 0);
        let (_draft, context) = (self.upper.begin_draft(ino).await?, Context { user: Credentials::ROOT, id: None });
        while let Some(start) = self.base.seek(below, offset, Seek::Data).await? {
            let hole = self.base.seek(below, start, Seek::Hole).await?.unwrap_or(size);
            offset = hole.min((start / PIECE + 1) * PIECE).max(start + 1);
            let data =
                Data::Write(WritePosition::At(start), self.read_unchanged(original, start, offset - start).await?);
            let update = Update { data: Some(data), ..Update::default() };
            self.upper.apply(&Change::Update { ino, update }, &context).await?;
        }
        self.read_unchanged(original, 0, 0).await?;
        self.upper.adopt(replica, &Bytes::new()).await
    }

    async fn read_unchanged(&self, original: &Vnode, offset: u64, length: u64) -> Result<Bytes> {
        let (now, data) = self.base.read(original.attr.ino, offset, length as usize).await?;
        let stamp = |file: &Vnode| (file.attr.ctime, file.attr.size);
        let is_unchanged = stamp(&now) == stamp(original) && data.len() as u64 == length;
        if is_unchanged { Ok(data) } else { Err(Error::new(Errno::ESTALE, RESTLESS)) }
    }
}
