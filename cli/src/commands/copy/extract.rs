//! Making local files for `get`.
//!
//! Nothing that a server sends can lead outside the destination. A name is one plain component,
//! which the library checks. It is used only with the descriptor of its directory, which was opened
//! without following a link. What already has the name is replaced, and never opened.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
        unix::fs::FileExt,
    },
    path::Path,
};

use farwalk_client::{Attr, FileType, Node, Timestamp};
use rustix::{
    fs::{self, AtFlags, CWD, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid, XattrFlags},
    io::{Errno, Result},
};

use super::SET_ID;

/// Zeros in a sparse file are left out a block at a time.
const BLOCK: usize = 4096;

pub(super) struct Directory(OwnedFd);

impl Directory {
    /// Opens a directory that the user named.
    pub(super) fn open(path: &Path) -> Result<Self> {
        fs::openat(CWD, path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).map(Self)
    }

    /// Opens a subdirectory, and says whether it had to be made.
    pub(super) fn enter(&self, name: &OsStr, mode: u32) -> Result<(Self, bool)> {
        let is_new = match fs::mkdirat(&self.0, name, Mode::from_raw_mode(mode)) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok((Self(fs::openat(&self.0, name, flags, Mode::empty())?), is_new))
    }

    pub(super) fn itself(&self) -> Subject<'_> {
        Subject::Open(self.0.as_fd())
    }

    pub(super) fn has(&self, name: &OsStr) -> bool {
        fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    pub(super) fn create_file<'a>(&'a self, name: &'a OsStr, mode: u32) -> Result<(Draft<'a>, File)> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        self.draft(name, |name| fs::openat(&self.0, name, flags, Mode::from_raw_mode(mode)).map(File::from))
    }

    /// Makes a symbolic link, a device, a pipe or a socket.
    pub(super) fn create_special<'a>(&'a self, name: &'a OsStr, node: &Node, mode: u32) -> Result<Draft<'a>> {
        let kind = fs::FileType::from_raw_mode((node.kind as u32) << 12);
        let create = |name: &OsStr| match node.link_target() {
            Some(target) => fs::symlinkat(target, &self.0, name),
            None if node.kind == FileType::Whiteout => Err(Errno::NOTSUP),
            None => fs::mknodat(&self.0, name, kind, Mode::from_raw_mode(mode), node.rdev),
        };
        self.draft(name, create).map(|(draft, ())| draft)
    }

    /// `original` is a path from `base` through directories that were entered. Nothing replaces
    /// those, and a link at its end is not followed.
    pub(super) fn link(&self, name: &OsStr, base: &Self, original: &Path) -> Result<()> {
        self.draft(name, |name| fs::linkat(&base.0, original, &self.0, name, AtFlags::empty()))?.0.publish()
    }

    /// Makes a file under its name if that is free, and else under one that is to replace it.
    fn draft<'a, T>(&'a self, name: &'a OsStr, create: impl Fn(&OsStr) -> Result<T>) -> Result<(Draft<'a>, T)> {
        let draft = |written: OsString, replaced| Draft { dir: self, name, written, replaced, stays: false };
        match create(name) {
            Err(Errno::EXIST) => {}
            created => return created.map(|created| (draft(name.into(), None), created)),
        }
        let replaced = fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW)?;
        if fs::FileType::from_raw_mode(replaced.st_mode).is_dir() {
            return Err(Errno::ISDIR);
        }
        let temporary = OsString::from(format!(".farwalk-{}-{}", std::process::id(), Timestamp::now().nanos()));
        create(&temporary).map(|created| (draft(temporary, Some(replaced)), created))
    }
}

/// A file that is being made. It is removed unless it is published.
pub(super) struct Draft<'a> {
    dir: &'a Directory,
    name: &'a OsStr,
    written: OsString,
    replaced: Option<Stat>,
    stays: bool,
}

impl Draft<'_> {
    pub(super) fn itself(&self) -> Subject<'_> {
        Subject::Named(self.dir.0.as_fd(), &self.written)
    }

    /// Gives a file the owner and mode of the one that it replaces, as writing into that would.
    pub(super) fn inherit(&self, file: &File) -> Result<()> {
        let Some(old) = self.replaced.filter(|old| fs::FileType::from_raw_mode(old.st_mode).is_file()) else {
            return Ok(());
        };
        let file = Subject::Open(file.as_fd());
        file.set_owner(old.st_uid, old.st_gid)?;
        file.set_mode(old.st_mode & 0o777)
    }

    pub(super) fn publish(mut self) -> Result<()> {
        match self.replaced {
            // If both are names of one file, the rename leaves the temporary one to be removed.
            Some(_) => fs::renameat(&self.dir.0, &self.written, &self.dir.0, self.name)?,
            None => self.stays = true,
        }
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.stays {
            let _ = fs::unlinkat(&self.dir.0, &self.written, AtFlags::empty());
        }
    }
}

/// A file whose attributes are to be set.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Open(BorrowedFd<'a>),
    /// One that was just made, and cannot be opened.
    Named(BorrowedFd<'a>, &'a OsStr),
}

impl Subject<'_> {
    /// Sets as much of the owner as this user may, and says whether that was all of it.
    pub(super) fn set_owner(self, uid: u32, gid: u32) -> Result<bool> {
        let (uid, gid) = ((uid != u32::MAX).then(|| Uid::from_raw(uid)), (gid != u32::MAX).then(|| Gid::from_raw(gid)));
        let chown = |uid| match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(dir, name) => fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        };
        match chown(uid) {
            Err(Errno::PERM | Errno::INVAL) => _ = chown(None),
            changed => return changed.map(|()| uid.is_some() && gid.is_some()),
        }
        Ok(false)
    }

    /// It must not be a symbolic link.
    pub(super) fn set_mode(self, mode: u32) -> Result<()> {
        match self {
            Self::Open(file) => fs::fchmod(file, Mode::from_raw_mode(mode)),
            Self::Named(dir, name) => fs::chmodat(dir, name, Mode::from_raw_mode(mode), AtFlags::empty()),
        }
    }

    pub(super) fn set_xattr(self, attribute: &OsStr, value: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => fs::fsetxattr(file, attribute, value, XattrFlags::empty()),
            Self::Named(dir, name) => {
                let path = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string()).join(name);
                fs::lsetxattr(path, attribute, value, XattrFlags::empty())
            }
        }
    }

    /// Sets the mode and times. Set-id bits go only with the owner that they were meant for.
    pub(super) fn set_mode_and_times(self, attr: &Attr, has_owner: bool) -> Result<()> {
        if !attr.is_symlink() {
            self.set_mode(attr.mode.bits() & if has_owner { !0 } else { !SET_ID })?;
        }
        let spec = |time: Timestamp| Timespec { tv_sec: time.seconds(), tv_nsec: time.nanos() as _ };
        let times = Timestamps { last_access: spec(attr.atime), last_modification: spec(attr.mtime) };
        match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Named(dir, name) => fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        }
    }
}

/// Writes into a new file, and leaves holes for blocks of zeros.
pub(super) fn write_sparsely(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    let is_hole = |start: usize| data[start..data.len().min(start + BLOCK)].iter().all(|byte| *byte == 0);
    let next = |from: usize, hole| (from..data.len()).step_by(BLOCK).find(|start| is_hole(*start) == hole);
    let mut end = 0;
    while let Some(start) = next(end, false) {
        end = next(start, true).unwrap_or(data.len());
        file.write_all_at(&data[start..end], offset.saturating_add(start as u64))?;
    }
    Ok(())
}
