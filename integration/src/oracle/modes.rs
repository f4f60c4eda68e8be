//! Where farwalk answers otherwise than Linux, as docs/lookup.md lists it.
//!
//! A change first looks its names up in the CREATE, DELETE or RENAME mode, and a refusal there is
//! its error. Linux refuses the same changes, but has its own order among the reasons. So the table
//! of the modes is worked out here from what the kernel says of the parent and the name.

use farwalk_client::{FileType, Op};
use rustix::{
    fs::{self, Access, AtFlags, OFlags, StatVfsMountFlags},
    io::{Errno, Result},
};

use super::{
    kernel::{Local, stat},
    step::{Answer, At, Creation, Flavour, Opening, Step},
};

/// What may follow a name that is absent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Slash {
    Allowed,
    Refused,
}

fn refuse(errno: Errno, condition: bool) -> Result<()> {
    if condition { Err(errno) } else { Ok(()) }
}

impl Local {
    /// A lookup in one of the three changing modes that does not follow a last link.
    pub(super) fn look_to_change(&self, path: &str, op: Op, slash: Slash) -> Result<Answer> {
        let (bare, takes_away) = (path.trim_end_matches('/'), op != Op::Create);
        if bare.is_empty() {
            let root = self.open(path, OFlags::PATH)?;
            return refuse(Errno::BUSY, takes_away).and(stat(&root)).map(Answer::Stat);
        }
        let ((dir, name), has_slash) = (self.parent(bare)?, bare != path);
        let file = match self.open(bare, OFlags::PATH | OFlags::NOFOLLOW) {
            Err(Errno::NOENT) => None,
            file => Some(file?),
        };
        let is_read_only = fs::fstatvfs(&dir)?.f_flag.contains(StatVfsMountFlags::RDONLY);
        let may_write = || fs::accessat(&dir, ".", Access::WRITE_OK, AtFlags::empty());
        refuse(Errno::INVAL, takes_away && matches!(name, "." | ".."))?;
        refuse(Errno::ROFS, takes_away && is_read_only)?;
        let Some(file) = file else {
            refuse(Errno::NOENT, op == Op::Delete || (has_slash && slash == Slash::Refused))?;
            refuse(Errno::ROFS, is_read_only)?;
            return may_write().map(|()| Answer::Absent);
        };
        let (found, parent) = (stat(&file)?, stat(&dir)?);
        let is_dir = found.kind == FileType::Dir;
        refuse(Errno::NOTDIR, has_slash && !is_dir)?;
        if takes_away {
            may_write()?;
            refuse(Errno::BUSY, is_dir && fs::fstat(&file)?.st_dev != fs::fstat(&dir)?.st_dev)?;
            let is_stranger = ![0, parent.owner.0, found.owner.0].contains(&self.user.uid());
            refuse(Errno::PERM, parent.mode & 0o1000 != 0 && is_stranger)?;
        }
        Ok(Answer::Stat(found))
    }

    /// The error that the lookups of a step give, before the step itself is considered.
    pub(super) fn look_for(&self, step: &Step) -> Result<()> {
        let look = |path, op, slash| self.look_to_change(path, op, slash).map(drop);
        match step {
            // mkdir drops trailing slashes, and so has no difference.
            Step::Make(_, FileType::Dir, _) => Ok(()),
            Step::Make(path, ..)
            | Step::Symlink { path, .. }
            | Step::Open(_, path, Opening { creation: Creation::Exclusive, .. }) => {
                look(path, Op::Create, Slash::Refused)?;
                // Linux gives EISDIR to any open that would create `name/`.
                refuse(Errno::EXIST, path.ends_with('/'))
            }
            Step::Write(path, _) | Step::Append(path, _) if path.ends_with('/') => self.find_by_path(path),
            Step::Open(_, path, how) if how.creation == Creation::IfAbsent && path.ends_with('/') => {
                if how.no_follow {
                    look(path, Op::Create, Slash::Refused)
                } else {
                    self.find_by_path(path)
                }
            }
            Step::Link(from, to) => self.find(from).and_then(|_| look(to, Op::Create, Slash::Refused)),
            Step::Unlink(path) | Step::Rmdir(path) => look(path, Op::Delete, Slash::Refused),
            Step::Rename(from, to, flavour) => {
                let op = match flavour {
                    Flavour::Replace => Op::Rename,
                    Flavour::NoReplace => Op::Create,
                    Flavour::Exchange => Op::Delete,
                };
                look(from, Op::Delete, Slash::Refused).and_then(|()| look(to, op, Slash::Allowed))?;
                // What is no entry of a directory is on no mount, so EXDEV does not come first.
                refuse(Errno::EXIST, matches!(to.trim_end_matches('/').rsplit('/').next(), Some("" | "." | "..")))
            }
            _ => Ok(()),
        }
    }

    fn find_by_path(&self, path: &str) -> Result<()> {
        self.find(&At::Follow(path.into())).map(drop)
    }

    /// Linux lets anyone rename a file onto itself, since nothing changes.
    pub(super) fn renames_onto_itself(&self, step: &Step) -> bool {
        let Step::Rename(from, to, _) = step else { return false };
        let identity = |path: &String| {
            self.find(&At::NoFollow(path.clone())).and_then(fs::fstat).map(|stat| (stat.st_dev, stat.st_ino))
        };
        identity(from).is_ok_and(|from| identity(to) == Ok(from))
    }
}
