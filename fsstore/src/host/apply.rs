//! The course of a change: draft a new file, lock, make the system calls, unlock, sync.
//!
//! No lock is held during the sync, so concurrent changes share the commits of the host's journal.

use std::{fs::File, os::fd::OwnedFd, sync::Arc};

use farwalk_namei::{Credentials, Errno, Error, FileType, Ino, Name, Result};
use parking_lot::Mutex;
use rustix::{
    fs::{self, OFlags, RenameFlags, inotify::ReadFlags as Event},
    io::Errno as HostErrno,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    HostDir, Tree,
    caller::act_as,
    contents,
    descriptors::{Held, Pinned, Turn},
    echoes::Window,
    failed,
    file::HostFile,
    listing::read_entries,
    make,
    table::Witness,
    watcher::Visit,
    xattrs,
};
use crate::{Change, Context, NewFile, Outcome, Receipt, Slot, Update, blocking};

/// The changes that may be visible, and are not yet durable.
#[derive(Default)]
pub(super) struct Unsynced(Mutex<Vec<CancellationToken>>);

impl Unsynced {
    fn begin(&self) -> DropGuard {
        let mut changes = self.0.lock();
        changes.retain(|change| !change.is_cancelled());
        changes.push_mut(CancellationToken::new()).clone().drop_guard()
    }

    pub(super) async fn settle(&self) {
        let changes = self.0.lock().clone();
        for change in changes {
            change.cancelled().await;
        }
    }
}

impl HostDir {
    pub(super) async fn apply_change(&self, change: &Change, context: &Context) -> Result<Outcome> {
        let _turn = Turn::to_change().await;
        let (tree, job) = (self.tree.clone(), Arc::new((change.clone(), context.user.clone())));
        let draft = match change {
            Change::Make { new, .. } if !needs_draft(new) => None,
            Change::Make { at: Slot { dir, .. }, new } | Change::MakeUnnamed { dir, new } => {
                let (tree, dir, new, user) = (tree.clone(), *dir, new.clone(), context.user.clone());
                blocking(move || {
                    let dir = tree.reach(dir)?;
                    make::check(&dir, &new, &user).and_then(|()| make::draft(&dir, &new, &user))
                })
                .await?
            }
            _ => None,
        };

        let held = self.locks.exclusive(&change.touched()).await;
        let _unsynced = self.unsynced.begin();
        let (outcome, syncs) = blocking(move || Edit::run(&tree, &job.0, &job.1, draft)).await?;
        drop(held);

        let tree = self.tree.clone();
        blocking(move || syncs.run(&tree)).await?;
        if let Some(id) = context.id {
            self.receipts.put(id, outcome.receipt.clone());
        }
        Ok(outcome)
    }
}

/// Whether the file would be seen unfinished if it were made under its name.
fn needs_draft(new: &NewFile) -> bool {
    new.kind == FileType::File && !(new.contents.is_empty() && new.set.is_empty())
}

/// What must be synced for a change to be durable.
#[derive(Default)]
struct Syncs {
    files: Vec<OwnedFd>,
    /// A file that cannot be opened, such as a link, is synced with all of its file system.
    file_system: Option<OwnedFd>,
    /// Closing a removed file frees its blocks, which can be slow, so that waits until now too.
    removed: Option<HostFile>,
    /// It is closed well after it was written, so that the close of another writer stands out.
    written: Option<(Ino, File)>,
}

impl Syncs {
    fn run(self, tree: &Tree) -> Result<()> {
        // Some file systems cannot sync a directory, and have no need to.
        let synced = |result| if result == Err(HostErrno::INVAL) { Ok(()) } else { result };
        self.files.iter().try_for_each(|file| synced(fs::fsync(file))).map_err(failed)?;
        if let Some((ino, contents)) = self.written {
            tree.close_quietly(ino, contents);
        }
        self.file_system.map_or(Ok(()), fs::syncfs).map_err(failed)
    }
}

/// One change in the making. Its vnodes are locked.
struct Edit<'a> {
    tree: &'a Arc<Tree>,
    user: &'a Credentials,
    window: Window<'a>,
    /// The touched files that the outcome reports, besides the subject.
    others: Vec<HostFile>,
    syncs: Syncs,
    offset: u64,
}

impl<'a> Edit<'a> {
    fn run(
        tree: &'a Arc<Tree>,
        change: &Change,
        user: &'a Credentials,
        draft: Option<HostFile>,
    ) -> Result<(Outcome, Syncs)> {
        // Reaching a file may start its watch, which must not look like a change by someone else.
        let subject_or_dirs = match change {
            Change::MakeUnnamed { .. } => Vec::new(),
            Change::Update { ino, .. } | Change::SetXattr { ino, .. } => vec![*ino],
            Change::Link { ino, at } => vec![*ino, at.dir],
            _ => change.slots().iter().map(|slot| slot.dir).collect(),
        };
        let files = subject_or_dirs.into_iter().map(|ino| tree.reach(ino)).collect::<Result<Vec<_>>>()?;
        let window = Window::open(tree, change);
        let mut edit = Self { tree, user, window, others: Vec::new(), syncs: Syncs::default(), offset: 0 };
        let mut subject = edit.make_calls(change, &files, draft)?;

        let Self { window, mut others, syncs, offset, .. } = edit;
        let mut outcome = Outcome { receipt: Receipt { offset, ..Default::default() }, ..Outcome::default() };
        outcome.receipt.made = matches!(change, Change::Make { .. } | Change::MakeUnnamed { .. });
        if let (Some(file), Change::Make { new: NewFile { pinned: true, .. }, .. } | Change::MakeUnnamed { .. }) =
            (&mut subject, change)
        {
            file.refresh()?;
            let readable = contents::open_as_owner(file, OFlags::RDONLY).ok().map(OwnedFd::from);
            outcome.pin = Some(Box::new(Pinned::new(tree.clone(), file, readable)?));
        }
        drop(window);

        if let Some(file) = &mut subject {
            let mut vnode = tree.describe_afresh(file)?;
            // A lease on a new directory says that it is empty, and its watch came only now.
            if outcome.receipt.made && vnode.leasable && file.attr.is_dir() {
                vnode.leasable = read_entries(&file.spot).is_ok_and(|entries| entries.is_empty());
            }
            outcome.receipt.subject = Some(vnode);
        }
        outcome.others = others.iter_mut().filter_map(|file| tree.describe_afresh(file).ok()).collect();
        Ok((outcome, syncs))
    }

    /// Returns the subject.
    fn make_calls(&mut self, change: &Change, files: &[HostFile], draft: Option<HostFile>) -> Result<Option<HostFile>> {
        Ok(match (change, files) {
            (Change::Make { at, new }, [dir]) => Some(self.make(dir, at, new, draft)?),
            (Change::Link { at, .. }, [file, dir]) => Some(self.link(file, dir, at)?),
            (Change::Remove { at }, [dir]) => self.remove(dir, at).map(|()| None)?,
            (Change::Rename { from, to, exchange }, [from_dir, to_dir]) => {
                self.rename((from_dir, from), (to_dir, to), *exchange).map(|()| None)?
            }
            (Change::Update { update, .. }, [file]) => self.update(file, update).map(|()| Some(file.clone()))?,
            (Change::SetXattr { name, value, must_exist, .. }, [file]) => {
                self.sync(file)?;
                self.window.expect_on(file.ino(), Event::ATTRIB);
                act_as(self.user, || xattrs::set(file, name, value.as_deref(), *must_exist))?;
                Some(file.clone())
            }
            _ => Some(draft.ok_or_else(|| {
                Error::new(Errno::ENOTSUP, "the host's file system cannot make a file without a name")
            })?),
        })
    }

    /// The file that has the slot's name, which must be the one that the slot says.
    fn verify(&self, dir: &HostFile, slot: &Slot) -> Result<Option<HostFile>> {
        Errno::ENOTDIR.when(!dir.attr.is_dir())?;
        Errno::ENOENT.when(dir.attr.nlink == 0)?;
        let file = dir.spot.child(slot.name.as_name(), &self.tree.root.mounts)?;
        Errno::ESTALE.when(file.as_ref().map(HostFile::ino) != slot.was.found())?;
        Ok(file)
    }

    fn make(&mut self, dir: &HostFile, at: &Slot, new: &NewFile, draft: Option<HostFile>) -> Result<HostFile> {
        make::check(dir, new, self.user)?;
        let (user, mounts, is_drafted) = (self.user, &self.tree.root.mounts, draft.is_some());
        let file = self.put_at(dir, at, |name| match draft {
            Some(file) => act_as(user, || make::link(&file, dir, name)).map(|()| file),
            None => make::in_place(dir, name, new, user, mounts),
        })?;
        // The rest is part of the directory's change, or was synced in the draft.
        if !is_drafted && (file.attr.is_dir() || file.attr.is_file() || !new.set.is_empty()) {
            self.sync(&file)?;
        }
        Ok(file)
    }

    fn link(&mut self, file: &HostFile, dir: &HostFile, at: &Slot) -> Result<HostFile> {
        if at.was.found() == Some(file.ino()) {
            return self.verify(dir, at).map(|_| file.clone());
        }
        let user = self.user;
        self.put_at(dir, at, |name| act_as(user, || make::link(file, dir, name)).map(|()| file.clone()))
    }

    /// Has `put` make a name, which becomes the slot's.
    fn put_at(
        &mut self,
        dir: &HostFile,
        at: &Slot,
        put: impl FnOnce(Name<'_>) -> Result<HostFile>,
    ) -> Result<HostFile> {
        let (victim, name) = (self.verify(dir, at)?, at.name.as_name());
        self.prepare(dir, victim.as_ref())?;
        let mut file = if victim.is_some() {
            let passing = make::passing_name()?;
            let passing = passing.as_name();
            self.window.expect_all_at(at.dir, passing);
            let file = put(passing)?;
            self.window.expect_once_at(at.dir, name, Event::MOVED_TO);
            act_as(self.user, || {
                fs::renameat(dir.spot.fd()?, passing.as_bytes(), dir.spot.fd()?, name.as_bytes())
                    .inspect_err(|_| _ = make::unlink(dir, passing, file.attr.kind))
                    .map_err(make::raced)
            })?;
            file
        } else {
            self.window.expect_new_at(at.dir, name);
            put(name)?
        };
        self.bury(at, victim);
        file = file.spot.examine(name.as_bytes())?;
        self.tree.table.write().enter(at.dir, name, &file, self.window.since, Witness::Change)?;
        Ok(file)
    }

    fn remove(&mut self, dir: &HostFile, at: &Slot) -> Result<()> {
        let victim = self.verify(dir, at)?.ok_or(Errno::ENOENT)?;
        self.prepare(dir, Some(&victim))?;
        self.window.expect_once_at(at.dir, at.name.as_name(), Event::DELETE);
        act_as(self.user, || make::unlink(dir, at.name.as_name(), victim.attr.kind))?;
        self.bury(at, Some(victim));
        Ok(())
    }

    fn rename(&mut self, source: (&HostFile, &Slot), target: (&HostFile, &Slot), exchange: bool) -> Result<()> {
        let ((from_dir, from), (to_dir, to)) = (source, target);
        let (moved, mut other) = (self.verify(from_dir, from)?.ok_or(Errno::ENOENT)?, self.verify(to_dir, to)?);
        let flags = match other {
            None => RenameFlags::NOREPLACE,
            Some(_) if exchange => RenameFlags::EXCHANGE,
            Some(_) => RenameFlags::empty(),
        };
        let victim = other.take_if(|_| !exchange);
        self.prepare(to_dir, victim.as_ref())?;
        if from.dir != to.dir {
            self.prepare(from_dir, None)?;
        }
        let moves: Vec<_> = [(moved, from, to)].into_iter().chain(other.map(|other| (other, to, from))).collect();
        for (_, from, to) in &moves {
            self.window.expect_once_at(from.dir, from.name.as_name(), Event::MOVED_FROM);
            self.window.expect_once_at(to.dir, to.name.as_name(), Event::MOVED_TO);
        }

        let (tree, old, new) = (self.tree, from_dir.spot.fd()?, to_dir.spot.fd()?);
        let _moving = tree.moving.lock();
        act_as(self.user, || {
            let rename = |flags| fs::renameat_with(old, &*from.name, new, &*to.name, flags);
            match rename(flags) {
                // NFS, for one, knows no flags.
                Err(HostErrno::INVAL) if flags == RenameFlags::NOREPLACE => rename(RenameFlags::empty()),
                // XFS says this of a directory that is not empty.
                Err(HostErrno::EXIST) if flags.is_empty() => Err(HostErrno::NOTEMPTY),
                renamed => renamed,
            }
            .map_err(make::raced)
        })?;
        if !exchange {
            self.bury(to, victim);
        }
        let mut arrived = Vec::new();
        for (file, _, to) in moves {
            arrived.push((file.spot.examine(&to.name)?, to));
        }
        let mut table = tree.table.write();
        for slot in [from, to] {
            let had_it = table.vacate(slot.dir, slot.name.as_name());
            if let Some(stranger) = had_it.filter(|ino| Some(*ino) != slot.was.found()) {
                table.strand(stranger);
            }
        }
        for (file, to) in arrived {
            table.enter(to.dir, to.name.as_name(), &file, self.window.since, Witness::Change)?;
            if file.attr.is_dir() && table.is_observed(to.dir) && !table.is_observed(from.dir) {
                tree.visit_soon(Visit::quiet(file.ino()));
            }
            self.others.push(file);
        }
        Ok(())
    }

    fn update(&mut self, file: &HostFile, update: &Update) -> Result<()> {
        contents::check(file, update, self.user)?;
        self.sync(file)?;
        // Setting only the modification time is reported as a write.
        let modifies = update.changes_contents() || (update.set.mtime.is_some() && update.set.atime.is_none());
        self.window.expect_on(file.ino(), if modifies { Event::ATTRIB | Event::MODIFY } else { Event::ATTRIB });
        let (offset, written) = contents::update(file, update, self.user)?;
        (self.offset, self.syncs.written) = (offset, written.map(|contents| (file.ino(), contents)));
        Ok(())
    }

    /// Does what could fail before the entries of `dir` change, and `victim` loses its name there.
    fn prepare(&mut self, dir: &HostFile, victim: Option<&HostFile>) -> Result<()> {
        self.sync(dir)?;
        self.others.push(dir.clone());
        let Some(victim) = victim else { return Ok(()) };
        self.window.expect_on(victim.ino(), Event::ATTRIB);
        let mut table = self.tree.table.write();
        // A directory is held only once it is removed, since it could otherwise leave the tree.
        let open = table.files.get_mut(&victim.ino()).filter(|known| known.pins > 0 && known.held.is_none());
        if let Some(known) = open.filter(|_| !victim.attr.is_dir()) {
            known.held = Some(Held::of_necessity(victim)?);
        }
        Ok(())
    }

    /// Records that the slot's name no longer means `victim`.
    fn bury(&mut self, at: &Slot, victim: Option<HostFile>) {
        let Some(mut victim) = victim else { return };
        // The host may have put another directory at the name, and this one outside the tree.
        let may_be_held = !victim.attr.is_dir() || (victim.refresh().is_ok() && victim.attr.nlink == 0);
        let mut table = self.tree.table.write();
        if let Some(ino) = table.vacate(at.dir, at.name.as_name()) {
            table.strand(ino);
        }
        if victim.is_linked() {
            return self.others.push(victim);
        }
        if let Some(known) = table.files.get_mut(&victim.ino()) {
            known.lost = true;
            if may_be_held && known.pins > 0 && known.held.is_none() {
                known.held = Held::of_necessity(&victim).ok();
            }
        }
        self.syncs.removed = Some(victim);
    }

    /// Arranges for `file` to be synced. It is opened first, so that the sync sees all write errors.
    fn sync(&mut self, file: &HostFile) -> Result<()> {
        match contents::open_to_sync(file) {
            Some(fd) => self.syncs.files.push(fd),
            None => self.syncs.file_system = Some(self.open_near(file)?),
        }
        Ok(())
    }

    /// Opens some directory of the file system that `file` is on.
    fn open_near(&self, file: &HostFile) -> Result<OwnedFd> {
        let above: Vec<Ino> = match file.spot.mount.salt {
            0 => Vec::new(),
            _ => self.tree.table.read().ancestry(file.ino()).skip(1).map(|(dir, _)| dir).collect(),
        };
        let dirs = self.others.iter().cloned().chain(above.into_iter().filter_map(|dir| self.tree.reach(dir).ok()));
        let near =
            dirs.filter(|dir| dir.spot.mount.salt == file.spot.mount.salt).find_map(|dir| dir.spot.open_dir().ok());
        near.map_or_else(|| self.tree.root.spot.open_dir(), Ok)
    }
}
