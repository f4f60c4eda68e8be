//! What a union keeps in its upper volume.
//!
//! A copy of a base's file is an ordinary inode, under the number that the union had for it all
//! along. It counts as the file only once its [`Origin`] says so, and one change writes that record,
//! the inode and its name. Large contents are written beforehand, to a *draft*: an orphan of the
//! same number, which a crash leaves to be reaped.

use bytes::Bytes;
use farwalk_namei::{Attr, Errno, FileType, Ino, NameBuf, Result, walk::Entry};
use smallvec::SmallVec;

pub(crate) use super::records::Origin;
use super::{
    ROOT, Volume,
    contents::Staged,
    extents::REGION,
    keys::{self, Parsed},
    records::{self, Orphan},
    txn::Txn,
};
use crate::{
    Change, Pin, Slot, Vnode,
    engine::{Pages, Reader},
};

/// Marks the numbers of a base's files. A volume's own stay below it.
pub(crate) const BORROWED: u64 = 1 << 55;
/// The most contents that are copied in one piece.
pub(crate) const PIECE: u64 = REGION;

pub(crate) fn is_borrowed(ino: Ino) -> bool {
    ino.0 >> 55 == 1
}

/// A file of the base, to be entered in the volume.
pub(crate) struct Replica {
    /// As the union shows it. With no links, it is a file that was removed while open.
    pub(crate) vnode: Vnode,
    pub(crate) xattrs: Vec<(Bytes, Bytes)>,
    /// A name that it has, in a directory that the volume has already.
    pub(crate) name: Option<(Ino, NameBuf)>,
}

/// What a union adds to a change, in the same step.
#[derive(Default)]
pub(crate) struct Layering {
    /// A file to enter first, without its contents, since the change empties it.
    pub(crate) emptied: Option<Replica>,
    /// The file that is changed, which a failed commit may have turned from a copy back into a draft.
    pub(crate) subject: Option<Ino>,
    /// A file of the base that loses its only name.
    pub(crate) hidden: Option<Ino>,
    /// The name that the change frees, if the base has it too.
    pub(crate) whiteout: Option<(Ino, NameBuf)>,
}

impl Replica {
    fn touched(&self) -> impl Iterator<Item = Ino> {
        [self.vnode.attr.ino].into_iter().chain(self.name.as_ref().map(|(dir, _)| *dir))
    }
}

impl Layering {
    pub(super) fn touched(&self, change: &Change) -> SmallVec<[Ino; 4]> {
        let mut inos = change.touched();
        inos.extend(self.emptied.iter().flat_map(Replica::touched).chain(self.hidden));
        inos
    }
}

impl Volume {
    pub(crate) async fn origin(&self, ino: Ino) -> Result<Option<Origin>> {
        self.journal.get_one(keys::origin(ino)).await?.map(records::decode).transpose()
    }

    /// Calls `each` with every number that has an origin.
    pub(crate) async fn for_each_origin(&self, each: impl Fn(Ino)) -> Result<()> {
        let mut pages = Pages::new(&self.journal, keys::all(keys::ORIGINS));
        while let Some(rows) = pages.next().await? {
            for (key, _) in rows {
                if let Some(Parsed::Origin(ino)) = keys::parse(&key) {
                    each(ino);
                }
            }
        }
        Ok(())
    }

    /// Pins a number, whether or not the volume has that inode yet.
    pub(crate) async fn pin_number(&self, ino: Ino) -> Pin {
        let _still = self.locks.shared(ino).await;
        Box::new(self.pins.pin(ino))
    }

    pub(crate) fn is_pinned(&self, ino: Ino) -> bool {
        self.pins.holds(ino)
    }

    /// Gives the root of a volume that was never used the attributes of the base's.
    pub(crate) async fn adopt_root(&self, replica: &Replica) -> Result<()> {
        let mut txn = self.begin(&[ROOT]).await;
        if txn.origin(ROOT).await?.is_some() {
            return Ok(());
        }
        let mut root = txn.vnode(ROOT).await?;
        if root.attr.size == 0 && !root.attr.has_xattrs {
            root.attr = replica.vnode.attr.clone();
            (root.attr.ino, root.attr.nlink, root.attr.size, root.attr.allocated) = (ROOT, 2, 0, 0);
            txn.put_xattrs(&mut root, &replica.xattrs);
            txn.save(root);
        }
        txn.put(keys::origin(ROOT), records::encode(&Origin { copied: true, base_links: 0 }));
        txn.submit()?.durable().await
    }

    /// Removes what an unfinished copy has left. The caller keeps other copies of `ino` out.
    pub(crate) async fn clear_draft(&self, ino: Ino) -> Result<()> {
        let mut is_clear = self.journal.get_one(keys::orphan(ino)).await?.is_none();
        while !is_clear {
            let mut txn = self.begin(&[ino]).await;
            Errno::ESTALE.when(txn.origin(ino).await?.is_some_and(|origin| origin.copied))?;
            is_clear = match txn.vnode(ino).await {
                Err(error) if error.errno() == Errno::ESTALE => txn.discard_extents(ino).await?,
                draft => txn.discard(&draft?).await?,
            };
            txn.submit()?.durable().await?;
        }
        Ok(())
    }

    /// Makes an empty draft, which lasts as long as the pin and is filled by ordinary writes.
    pub(crate) async fn begin_draft(&self, ino: Ino) -> Result<Pin> {
        let mut txn = self.begin(&[ino]).await;
        txn.save(Vnode { attr: Attr::blank(ino, FileType::File), parent: Ino(0), link_target: None, leasable: true });
        txn.put(keys::orphan(ino), records::encode(&Orphan { unnamed: false }));
        let pin = Box::new(self.pins.pin(ino));
        txn.submit()?.durable().await.map(|()| pin as Pin)
    }

    /// Enters a copy, whose contents are `contents` or else its draft's. Nothing that a client sees
    /// changes, so this waits for no disk: a change that rests on it comes later in the history.
    pub(crate) async fn adopt(&self, replica: &Replica, contents: &Bytes) -> Result<()> {
        let mut staged = None;
        if !contents.is_empty() {
            self.store.database.admit(contents.len() as u64).await?;
            staged = Some(self.stage(contents).await?);
        }
        let mut txn = self.begin(&replica.touched().collect::<Vec<_>>()).await;
        let queued = txn.adopt(replica, staged.as_ref()).await.and_then(|()| txn.submit().map(drop));
        if let Some(staged) = staged.filter(|_| queued.is_err()) {
            self.unstage(staged).await;
        }
        queued
    }

    /// Enters one more of the names that a copied file has in the base.
    pub(crate) async fn adopt_name(&self, ino: Ino, dir: Ino, name: &NameBuf) -> Result<()> {
        let mut txn = self.begin(&[ino, dir]).await;
        let origin = txn.origin(ino).await?.filter(|origin| origin.base_links > 0).ok_or(Errno::ESTALE)?;
        let file = txn.vnode(ino).await?;
        txn.enter_quietly(dir, name, &file).await?;
        txn.put(keys::origin(ino), records::encode(&Origin { base_links: origin.base_links - 1, ..origin }));
        txn.submit().map(drop)
    }
}

impl Txn<'_> {
    async fn origin(&self, ino: Ino) -> Result<Option<Origin>> {
        self.get(keys::origin(ino)).await?.map(records::decode).transpose()
    }

    pub(super) async fn prepare_layer(&mut self, layering: &Layering) -> Result<()> {
        if let Some(replica) = &layering.emptied {
            self.adopt(replica, None).await?;
        }
        if let Some(ino) = layering.subject.filter(|ino| is_borrowed(*ino))
            && self.vnode(ino).await?.attr.nlink == 0
        {
            Errno::ESTALE.when(!self.origin(ino).await?.is_some_and(|origin| origin.copied))?;
        }
        if let Some(ino) = layering.hidden {
            Errno::ESTALE.when(self.origin(ino).await?.is_some())?;
            self.put(keys::origin(ino), records::encode(&Origin::default()));
            // This is what keeps an open file open across a restart.
            if self.volume.pins.holds(ino) {
                self.put(keys::orphan(ino), records::encode(&Orphan { unnamed: false }));
            }
        }
        Ok(())
    }

    pub(super) fn finish_layer(&mut self, layering: &Layering) {
        if let Some((dir, name)) = &layering.whiteout {
            self.set_entry(*dir, name.as_name(), Entry::Whiteout);
        }
    }

    /// Fails with `ESTALE` if the file has been copied or removed since `replica` was read.
    async fn adopt(&mut self, replica: &Replica, data: Option<&Staged>) -> Result<()> {
        let mut file = Vnode { leasable: true, ..replica.vnode.clone() };
        let (ino, is_removed) = (file.attr.ino, file.attr.nlink == 0);
        Errno::ESTALE.when(self.origin(ino).await? != is_removed.then(Origin::default))?;
        file.attr.allocated = match self.vnode(ino).await {
            Err(error) if error.errno() == Errno::ESTALE => 0,
            draft => draft?.attr.allocated,
        };
        if let Some(data) = data {
            self.insert(&mut file, 0, data);
        }
        self.put_xattrs(&mut file, &replica.xattrs);
        let mut base_links = 0;
        if file.attr.is_dir() {
            (file.attr.nlink, file.attr.size) = (if is_removed { 0 } else { 2 }, 0);
        } else {
            base_links = file.attr.nlink.saturating_sub(1);
        }
        match &replica.name {
            Some((dir, name)) => {
                self.enter_quietly(*dir, name, &file).await?;
                self.delete(keys::orphan(ino));
            }
            None => self.put(keys::orphan(ino), records::encode(&Orphan { unnamed: false })),
        }
        self.put(keys::origin(ino), records::encode(&Origin { copied: true, base_links }));
        self.save(file);
        Ok(())
    }

    fn put_xattrs(&mut self, file: &mut Vnode, xattrs: &[(Bytes, Bytes)]) {
        file.attr.has_xattrs = !xattrs.is_empty();
        xattrs.iter().for_each(|(name, value)| self.put(keys::xattr(file.attr.ino, name), value.clone()));
    }

    /// Records a name that the union has shown all along, so no time and no link count moves.
    async fn enter_quietly(&mut self, dir: Ino, name: &NameBuf, file: &Vnode) -> Result<()> {
        self.verify(&Slot { dir, name: name.clone(), was: Entry::Absent }).await?;
        let mut parent = self.vnode(dir).await?;
        parent.attr.size += 1;
        parent.attr.nlink = parent.attr.nlink.checked_add(file.attr.is_dir().into()).ok_or(Errno::EMLINK)?;
        self.save(parent);
        self.set_entry(dir, name.as_name(), Entry::Found(file.attr.ino));
        self.put(keys::name(file.attr.ino, dir, name.as_name()), Bytes::new());
        Ok(())
    }
}
