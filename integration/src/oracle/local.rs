//! Steps as system calls.

use std::{
    io::{Read, Write},
    os::fd::{AsRawFd, OwnedFd},
};

use farwalk_client::{Credentials, FileType, SetTime, XattrMode};
use rustix::{
    fs::{self, AtFlags, CWD, FallocateFlags, Gid, Mode, OFlags, RenameFlags, ResolveFlags, Timespec, Uid, XattrFlags},
    io::{self, Errno, Result},
};

use super::{
    Backing, Form,
    kernel::{Local, errno, protects, stat},
    step::{Answer, At, Creation, Flavour, Opening, Outcome, Step},
};

/// A path that leads to an open file itself, even if that is a link.
fn path_of(file: &OwnedFd) -> String {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd())
}

fn timespec(time: Option<SetTime>) -> Timespec {
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(SetTime::Now) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(SetTime::At(time)) => Timespec { tv_sec: time.seconds(), tv_nsec: time.nanos().into() },
    }
}

/// Gives a new file the bits of `mode` that the process's umask took. farwalk applies none.
fn undo_umask(file: &OwnedFd, mode: u32) -> Result<()> {
    let made = stat(file)?.mode;
    if mode & 0o777 & !made == 0 { Ok(()) } else { fs::chmod(path_of(file), Mode::from_raw_mode(made | mode & 0o777)) }
}

impl Local {
    /// Takes a step, and says what farwalk must answer to it. `None` if it was not taken.
    pub(super) fn predict(&mut self, step: &Step) -> Option<Outcome> {
        if self.depends_on_the_machine(step) || self.moves_a_fixed_dir(step) {
            return None;
        }
        let outcome = match (self.look_for(step), self.perform(step)) {
            (Err(refusal), Ok(_)) if !self.renames_onto_itself(step) => panic!("{step:?} was done despite {refusal}"),
            (Err(refusal), _) => Err(refusal),
            // Like an NFS server, farwalk leaves this protection to the kernels of its clients.
            (_, Err(Errno::PERM))
                if matches!(step, Step::Link(..))
                    && protects("hardlinks")
                    && self.form == Form::Root
                    && self.backing != Backing::Host =>
            {
                self.act_as(Credentials::ROOT);
                self.perform(step)
            }
            (_, outcome) => outcome,
        };
        Some(outcome.map_err(errno))
    }

    /// An open pipe is no file on a server, and file systems differ on a hole past the end.
    fn depends_on_the_machine(&self, step: &Step) -> bool {
        let stat = |at| self.find(&at).and_then(|file| stat(&file));
        match step {
            Step::Read(path)
            | Step::Write(path, _)
            | Step::Append(path, _)
            | Step::Truncate(At::Follow(path), _)
            | Step::Open(_, path, _) => stat(At::Follow(path.clone())).is_ok_and(|stat| stat.kind == FileType::Fifo),
            Step::Punch(slot, range) => stat(At::Open(*slot)).is_ok_and(|stat| range.start >= stat.size),
            _ => false,
        }
    }

    pub(super) fn note_original_dir(&mut self, at: &At) {
        if self.backing == Backing::Union {
            self.fixed.push(self.find(at).unwrap());
        }
    }

    fn moves_a_fixed_dir(&self, step: &Step) -> bool {
        let Step::Rename(from, to, flavour) = step else { return false };
        let identity = |file: &OwnedFd| fs::fstat(file).map(|stat| (stat.st_dev, stat.st_ino));
        let is_fixed = |path: &String| {
            let moved = self.find(&At::NoFollow(path.clone())).and_then(|file| identity(&file));
            self.fixed.iter().any(|dir| identity(dir) == moved)
        };
        is_fixed(from) || (matches!(flavour, Flavour::Exchange) && is_fixed(to))
    }

    pub(super) fn find(&self, at: &At) -> Result<OwnedFd> {
        match at {
            At::Follow(path) => self.open(path, OFlags::PATH),
            At::NoFollow(path) => self.open(path, OFlags::PATH | OFlags::NOFOLLOW),
            At::Open(slot) => io::fcntl_dupfd_cloexec(self.file(*slot), 0),
        }
    }

    fn file(&self, slot: usize) -> &OwnedFd {
        self.files[slot].as_ref().unwrap()
    }

    fn on<T>(&self, at: &At, call: impl FnOnce(String) -> Result<T>) -> Result<T> {
        call(path_of(&self.find(at)?))
    }

    pub(super) fn perform(&mut self, step: &Step) -> Result<Answer> {
        let mut buffer = [0; 1024];
        match step {
            Step::List(path) => {
                let entries = fs::Dir::new(self.open(path, OFlags::DIRECTORY)?)?;
                let names = entries.map(|entry| entry.unwrap().file_name().to_str().unwrap().to_owned());
                let mut names: Vec<_> = names.filter(|name| name != "." && name != "..").collect();
                names.sort();
                Ok(Answer::Names(names))
            }
            Step::ReadLink(path) => {
                let link = self.find(&At::NoFollow(path.clone()))?;
                // With an empty path, readlinkat has another errno for what is not a link.
                let target = fs::readlinkat(link, "", Vec::new()).map_err(|_| Errno::INVAL)?;
                Ok(Answer::data(target.into_bytes()))
            }
            Step::Stat(at) => stat(&self.find(at)?).map(Answer::Stat),
            Step::GetXattr(at, name) => {
                let length = self.on(at, |path| fs::getxattr(path, name, &mut buffer))?;
                Ok(Answer::data(buffer[..length].to_vec()))
            }
            Step::ListXattrs(at) => {
                let length = self.on(at, |path| fs::listxattr(path, &mut buffer))?;
                Ok(Answer::xattr_names(String::from_utf8_lossy(&buffer[..length]).split('\0').map(String::from)))
            }
            Step::Read(path) => {
                let mut contents = Vec::new();
                let read = std::fs::File::from(self.open(path, OFlags::RDONLY)?).read_to_end(&mut contents);
                read.map_err(|error| Errno::from_io_error(&error).unwrap()).map(|_| Answer::data(contents))
            }
            Step::ReadAt(slot, range) => {
                let mut contents = vec![0; (range.end - range.start) as usize];
                let length = io::pread(self.file(*slot), &mut contents[..], range.start)?;
                contents.truncate(length);
                Ok(Answer::data(contents))
            }
            _ => self.change(step).map(|()| Answer::Done),
        }
    }

    fn change(&mut self, step: &Step) -> Result<()> {
        match step {
            Step::Make(path, kind, mode) => {
                let ((dir, name), bits) = (self.parent(path)?, Mode::from_raw_mode(*mode));
                match kind {
                    FileType::Dir => fs::mkdirat(&dir, name, bits)?,
                    _ => fs::mknodat(&dir, name, fs::FileType::from_raw_mode((*kind as u32) << 12), bits, 0)?,
                }
                undo_umask(&fs::openat(&dir, name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?, *mode)
            }
            Step::Symlink { target, path } => {
                self.parent(path).and_then(|(dir, name)| fs::symlinkat(target, dir, name))
            }
            Step::Link(from, to) => self.on(from, |from| {
                self.parent(to).and_then(|(dir, name)| fs::linkat(CWD, from, dir, name, AtFlags::SYMLINK_FOLLOW))
            }),
            Step::Unlink(path) => self.parent(path).and_then(|(dir, name)| fs::unlinkat(dir, name, AtFlags::empty())),
            Step::Rmdir(path) => self.parent(path).and_then(|(dir, name)| fs::unlinkat(dir, name, AtFlags::REMOVEDIR)),
            Step::Rename(from, to, flavour) => {
                let flags = match flavour {
                    Flavour::Replace => RenameFlags::empty(),
                    Flavour::NoReplace => RenameFlags::NOREPLACE,
                    Flavour::Exchange => RenameFlags::EXCHANGE,
                };
                let ((from_dir, from), (to_dir, to)) = (self.parent(from)?, self.parent(to)?);
                fs::renameat_with(from_dir, from, to_dir, to, flags)
            }
            Step::Access(path, access) => self.on(&At::Follow(path.clone()), |path| {
                fs::access(path, fs::Access::from_bits_truncate(access.bits().into()))
            }),
            Step::Chmod(at, mode) => self.on(at, |path| fs::chmod(path, Mode::from_raw_mode(*mode))),
            Step::Chown(at, uid, gid) => {
                self.on(at, |path| fs::chown(path, uid.map(Uid::from_raw), gid.map(Gid::from_raw)))
            }
            Step::Truncate(At::Follow(path), size) => fs::ftruncate(self.open(path, OFlags::WRONLY)?, *size),
            Step::Truncate(at, size) => fs::ftruncate(self.find(at)?, *size),
            Step::SetTimes(at, atime, mtime) => {
                let times = fs::Timestamps { last_access: timespec(*atime), last_modification: timespec(*mtime) };
                self.on(at, |path| fs::utimensat(CWD, path, &times, AtFlags::empty()))
            }
            Step::SetXattr(at, name, value, mode) => {
                let flags = match mode {
                    XattrMode::Create => XattrFlags::CREATE,
                    XattrMode::Replace => XattrFlags::REPLACE,
                    _ => XattrFlags::empty(),
                };
                self.on(at, |path| fs::setxattr(path, name, &value.0, flags))
            }
            Step::RemoveXattr(at, name) => self.on(at, |path| fs::removexattr(path, name)),
            Step::Write(path, data) | Step::Append(path, data) => {
                let (append, creation) = (matches!(step, Step::Append(..)), Creation::IfAbsent);
                let how =
                    Opening { write: true, append, truncate: !append, creation, mode: 0o644, ..Opening::default() };
                std::fs::File::from(self.open_file(path, how)?).write_all(&data.0).unwrap();
                Ok(())
            }
            Step::Open(slot, path, how) => self.open_file(path, *how).map(|file| self.files[*slot] = Some(file)),
            Step::WriteAt(slot, offset, data) => {
                io::pwrite(self.file(*slot), &data.0, *offset).map(|length| assert_eq!(length, data.0.len()))
            }
            Step::Allocate(slot, range) => {
                fs::fallocate(self.file(*slot), FallocateFlags::empty(), range.start, range.end - range.start)
            }
            Step::Punch(slot, range) => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fs::fallocate(self.file(*slot), flags, range.start, range.end - range.start)
            }
            Step::Close(slot) => {
                self.files[*slot] = None;
                Ok(())
            }
            _ => unreachable!("{step:?} has an answer"),
        }
    }

    fn open_file(&self, path: &str, how: Opening) -> Result<OwnedFd> {
        let mut flags = match (how.read, how.write) {
            (true, true) => OFlags::RDWR,
            (false, _) => OFlags::WRONLY,
            (_, false) => OFlags::RDONLY,
        };
        flags.set(OFlags::APPEND, how.append);
        flags.set(OFlags::TRUNC, how.truncate);
        flags.set(OFlags::NOFOLLOW, how.no_follow);
        flags |= match how.creation {
            Creation::Never => return self.open(path, flags),
            Creation::IfAbsent => OFlags::CREATE,
            Creation::Exclusive => OFlags::CREATE | OFlags::EXCL,
            Creation::Unnamed => OFlags::TMPFILE,
        };
        let is_new = how.creation == Creation::Unnamed || self.open(path, OFlags::PATH).is_err();
        let file = self.open_with(path, flags, Mode::from_raw_mode(how.mode), ResolveFlags::empty())?;
        undo_umask(&file, if is_new { how.mode } else { 0 }).map(|()| file)
    }
}
