//! The course of a change: copy up what it touches, and have the volume make it.
//!
//! The volume checks, under its own locks, that its part of each name is what was seen here. If
//! another change came between, this one starts again.

use farwalk_namei::{Errno, Error, Ino, Result, Timestamp, rules, walk::Entry};

use super::{Union, copy_up::RESTLESS, resolve::Home};
use crate::{
    Caching, Change, Context, FileSystem, Outcome, Slot, Update, Vnode,
    volume::layer::{Layering, is_borrowed},
};

const ATTEMPTS: usize = 8;

impl Union {
    pub(super) async fn apply_change(&self, change: &Change, context: &Context) -> Result<Outcome> {
        let mut attempts = 1;
        let mut outcome = loop {
            let mut files = Vec::new();
            for slot in change.slots() {
                files.push(self.verify(slot).await?);
            }
            match self.attempt(change, &files, context).await {
                Err(error) if error.errno() == Errno::ESTALE && attempts < ATTEMPTS => attempts += 1,
                Err(error) if error.detail() == Some(RESTLESS) => return Err(Error::new(Errno::EBUSY, RESTLESS)),
                outcome => break outcome?,
            }
        };
        for file in outcome.receipt.subject.iter_mut().chain(&mut outcome.others) {
            self.complete(file).await;
        }
        Ok(outcome)
    }

    /// The file that has the slot's name, which must be the one that the slot says.
    async fn verify(&self, slot: &Slot) -> Result<Option<Vnode>> {
        let entry = self.look_up(slot.dir, slot.name.as_name(), Caching::Present).await?;
        Errno::ESTALE.when(entry.as_ref().map(|file| file.attr.ino) != slot.was)?;
        Ok(entry.found())
    }

    /// `files` are those of the change's slots.
    async fn attempt(&self, change: &Change, files: &[Option<Vnode>], context: &Context) -> Result<Outcome> {
        match change {
            Change::Update { ino, update } => return self.update(*ino, update, change, context).await,
            Change::Remove { at } if at.was == Entry::Whiteout => return self.uncover(at, change, context).await,
            Change::Rename { .. } => check_movable(files, change.victim())?,
            _ => {}
        }
        let victim = files.last().and_then(Option::as_ref).filter(|_| change.victim().is_some());
        let mut _stays_empty = None;
        if let Some(dir) = victim.filter(|victim| victim.attr.is_dir() && is_borrowed(victim.attr.ino)) {
            _stays_empty = Some(self.uncovering.read().await);
            Errno::ENOTEMPTY.when(!self.is_empty(dir.attr.ino).await?)?;
        }

        let (mut above, mut layering) = (change.clone(), Layering::default());
        match change {
            Change::Link { ino, .. } | Change::SetXattr { ino, .. } => {
                self.copy_up(*ino).await?;
                layering.subject = Some(*ino);
            }
            Change::MakeUnnamed { dir, .. } => self.copy_up(*dir).await?,
            _ => {}
        }
        for (slot, file) in slots_of(&mut above).into_iter().zip(files) {
            self.copy_up(slot.dir).await?;
            let Some(file) = file else { continue };
            // The copy of a file with other names counts those that are left.
            let just_goes = Some(file.attr.ino) == change.victim() && (file.attr.is_dir() || file.attr.nlink == 1);
            if just_goes && matches!(self.home(file.attr.ino).await?, Home::Base(_)) {
                self.numbers.take(file.attr.ino);
                (slot.was, layering.hidden) = (Entry::Absent, Some(file.attr.ino));
            } else {
                self.copy_up_name(slot, file.attr.ino).await?;
            }
        }
        if let Change::Remove { at } | Change::Rename { from: at, exchange: false, .. } = change
            && self.base_has(at).await?
        {
            layering.whiteout = Some((at.dir, at.name.clone()));
        }
        let outcome = self.upper.apply_change(&above, context, &layering).await?;
        Ok(Outcome { uncovered: layering.whiteout.map(|_| Entry::Whiteout), ..outcome })
    }

    /// Makes sure that the volume has a file, under the slot's name.
    async fn copy_up_name(&self, slot: &Slot, ino: Ino) -> Result<()> {
        if is_borrowed(ino) {
            self.copy_up(ino).await?;
            if self.upper.lookup(slot.dir, slot.name.as_name(), Caching::Present).await? == Entry::Absent {
                self.upper.adopt_name(ino, slot.dir, &slot.name).await?;
            }
        }
        Ok(())
    }

    async fn base_has(&self, slot: &Slot) -> Result<bool> {
        let Some(below) = self.layers(slot.dir).await?.below else { return Ok(false) };
        Ok(self.base.lookup(below, slot.name.as_name(), Caching::All).await?.found().is_some())
    }

    async fn update(&self, ino: Ino, update: &Update, change: &Change, context: &Context) -> Result<Outcome> {
        let layering = Layering { subject: Some(ino), ..Layering::default() };
        if matches!(self.home(ino).await?, Home::Upper(_)) {
            return self.upper.apply_change(change, context, &layering).await;
        }
        // What will be refused must not cost a copy.
        let file = self.vnode(ino).await?;
        rules::set_attr(&file.attr, &context.user, &update.set, Timestamp::now())?;
        if update.changes_contents() {
            rules::check_regular(&file.attr)?;
        }
        if !update.truncate && update.set.size != Some(0) {
            self.copy_up(ino).await?;
            return self.upper.apply_change(change, context, &layering).await;
        }
        let (emptied, _lock) = self.claim(ino).await?.map(|claimed| (claimed.replica, claimed.lock)).unzip();
        self.upper.apply_change(change, context, &Layering { emptied, ..layering }).await
    }

    /// Removes a whiteout, which brings back what the base has at that name.
    async fn uncover(&self, at: &Slot, change: &Change, context: &Context) -> Result<Outcome> {
        let _alone = self.uncovering.write().await;
        let outcome = self.upper.apply(change, context).await?;
        let entry = self.look_up(at.dir, at.name.as_name(), Caching::Present).await?;
        Ok(Outcome { uncovered: Some(entry.map(|file| file.attr.ino)), ..outcome })
    }
}

/// As in overlayfs, `mv` answers this error by copying the directory.
fn check_movable(files: &[Option<Vnode>], victim: Option<Ino>) -> Result<()> {
    let is_fixed = |file: &Vnode| file.attr.is_dir() && is_borrowed(file.attr.ino) && Some(file.attr.ino) != victim;
    if files.iter().flatten().any(is_fixed) {
        return Err(Error::new(Errno::EXDEV, "a directory of a union's base cannot be renamed; copy it instead"));
    }
    Ok(())
}

fn slots_of(change: &mut Change) -> Vec<&mut Slot> {
    match change {
        Change::Make { at, .. } | Change::Link { at, .. } | Change::Remove { at } => vec![at],
        Change::Rename { from, to, .. } => vec![from, to],
        Change::MakeUnnamed { .. } | Change::Update { .. } | Change::SetXattr { .. } => Vec::new(),
    }
}
