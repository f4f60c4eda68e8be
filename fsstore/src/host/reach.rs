//! Getting from the root to a file, and from a file to its vnode.

use farwalk_namei::{Errno, Ino, Name, Result};

use super::{
    ROOT, Tree,
    file::{HostFile, Spot},
    locator::Locator,
    table::{Moment, Step, Witness},
    xattrs,
};
use crate::{Caching, Vnode};

/// How often a file that others keep moving is followed before it is searched for.
const CHASES: usize = 3;

impl Tree {
    pub(super) fn now(&self) -> Moment {
        self.table.read().now()
    }

    pub(super) fn vnode(&self, ino: Ino) -> Result<Vnode> {
        self.describe_afresh(&mut self.reach(ino)?)
    }

    /// Opens the file with this number.
    pub(super) fn reach(&self, ino: Ino) -> Result<HostFile> {
        self.reach_with(ino, None)
    }

    /// `locator` is for a file that the table does not know.
    pub(super) fn reach_with(&self, ino: Ino, locator: Option<Locator>) -> Result<HostFile> {
        let mut reached = self.reach_by_places(ino);
        for _ in 0..CHASES {
            if !matches!(reached, Ok(None)) {
                break;
            }
            let _unmoved = self.moving.lock();
            self.catch_up();
            reached = self.reach_by_places(ino);
        }
        if let Ok(Some(file)) = reached {
            return Ok(file);
        }
        let (held, lost, remembered) = {
            let table = self.table.read();
            let known = table.files.get(&ino);
            let held = known.and_then(|known| known.held.as_ref()).map(|held| held.file.clone());
            (held, known.is_some_and(|known| known.lost), table.locator(ino))
        };
        if let Some(mut file) = held {
            return file.refresh().map(|()| file);
        }
        reached?;
        self.find(ino, &remembered.or(locator).filter(|_| !lost).ok_or(Errno::ESTALE)?)
    }

    /// Opens a file if it is still where the table has it.
    pub(super) fn reach_by_places(&self, ino: Ino) -> Result<Option<HostFile>> {
        if ino == ROOT {
            return self.root.file().map(Some);
        }
        let (routes, mut outcome) = (self.table.read().routes(ino), Ok(None));
        for route in routes {
            match self.follow(&route) {
                Ok(Some(file)) => return Ok(Some(file)),
                Ok(None) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// Whatever the names on the way have come to mean, the end lies under the root, and is checked
    /// to be the right file. Steps that are not sure are looked at, so that caching resumes.
    fn follow(&self, route: &[Step]) -> Result<Option<HostFile>> {
        let Some((last, above)) = route.split_last() else { return Ok(None) };
        let mut spot = self.root.spot.clone();
        let arrive = |from: &Spot, step: &Step| -> Result<Option<HostFile>> {
            let since = self.now();
            let file = from.child(step.name.as_name(), &self.root.mounts)?.filter(|file| file.ino() == step.ino);
            if let Some(file) = file.as_ref().filter(|_| !step.sure) {
                self.table.write().enter(step.dir, step.name.as_name(), file, since, Witness::Lookup)?;
                self.watch(file);
            }
            Ok(file)
        };
        for step in above {
            let next = match step.sure {
                true => spot.step(step.name.as_name(), &self.root.mounts)?,
                false => arrive(&spot, step)?.map(|dir| dir.spot),
            };
            let Some(next) = next else { return Ok(None) };
            spot = next;
        }
        arrive(&spot, last)
    }

    /// Opens `name` in `dir`, and enters it in the table.
    pub(super) fn sight(&self, dir: &HostFile, name: Name<'_>, since: Moment) -> Result<Option<HostFile>> {
        let Some(file) = dir.spot.child(name, &self.root.mounts)? else { return Ok(None) };
        self.table.write().enter(dir.ino(), name, &file, since, Witness::Lookup)?;
        Ok(Some(file))
    }

    pub(super) fn look_up(&self, dir: &HostFile, name: Name<'_>, caching: Caching) -> Result<Option<Vnode>> {
        let since = self.now();
        let vnode = match self.sight(dir, name, since)? {
            Some(mut file) if file.attr.is_dir() => Some(self.describe_afresh(&mut file)?),
            Some(mut file) => match self.describe(&file, since)? {
                // Entering a file at a new place counts as a change to it.
                vnode if !vnode.leasable && !file.is_linked() && self.table.read().is_watched(dir.ino()) => {
                    Some(self.describe_afresh(&mut file)?)
                }
                vnode => Some(vnode),
            },
            None => None,
        };
        // It was removed after it was opened, and the name may never have been free.
        if vnode.as_ref().is_some_and(|vnode| vnode.attr.nlink == 0) {
            let again = self.sight(dir, name, since)?;
            return again.map(|file| self.describe(&file, since)).transpose();
        }
        self.table.write().admit_name(dir.ino(), name, vnode.as_ref().map(|vnode| vnode.attr.ino), since, caching);
        Ok(vnode)
    }

    /// The file as it is now. A directory gets its watch first, or it could not be cached.
    pub(super) fn describe_afresh(&self, file: &mut HostFile) -> Result<Vnode> {
        self.watch(file);
        let since = self.now();
        file.refresh()?;
        self.describe(file, since)
    }

    /// `file` was looked at after `since`.
    fn describe(&self, file: &HostFile, since: Moment) -> Result<Vnode> {
        let (attr, link_target) = (xattrs::complete_attr(file)?, file.link_target()?);
        let mut vnode = Vnode { attr, parent: Ino(0), link_target, leasable: false };
        self.table.write().admit(&mut vnode, since);
        Ok(vnode)
    }
}
