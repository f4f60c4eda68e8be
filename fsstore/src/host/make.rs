//! Making files, and giving them names.

use std::{fs::File, io::Write, os::fd::AsFd};

use farwalk_namei::{Credentials, Errno, Error, FileType, Mode, Name, NameBuf, Result, Timestamp, rules};
use rustix::{
    fs::{self, AtFlags, OFlags},
    io::Errno as HostErrno,
    process::geteuid,
};

use super::{
    caller::act_as,
    contents, failed,
    file::{self, HostFile},
    mounts::Mounts,
    xattrs,
};
use crate::{NewFile, Update};

/// Refuses what the rules or the host's nature forbid, before anything is made.
pub(super) fn check(dir: &HostFile, new: &NewFile, user: &Credentials) -> Result<()> {
    if new.kind == FileType::Whiteout {
        return Err(Error::new(Errno::ENOTSUP, "a host directory cannot hold whiteouts"));
    }
    Errno::ENOENT.when(dir.attr.nlink == 0)?;
    Errno::EINVAL.when(new.set.size.is_some_and(|size| size < new.contents.len() as u64))?;
    // A server that is not root owns what it makes, so the program would run as the server.
    let is_given_away = !geteuid().is_root() && !user.is_root() && user.uid() != geteuid().as_raw();
    let has_set_id = [Some(new.mode), new.set.mode].into_iter().flatten().any(|mode| mode.bits() & 0o6000 != 0);
    Errno::EPERM.when(is_given_away && has_set_id && new.kind == FileType::File)?;
    let now = Timestamp::now();
    rules::set_attr(&rules::new_attr(&dir.attr, user, new.kind, new.mode, now), user, &new.set, now).map(drop)
}

/// A finished regular file with no name; `None` if the file system cannot make one.
pub(super) fn draft(dir: &HostFile, new: &NewFile, user: &Credentials) -> Result<Option<HostFile>> {
    let (at, flags) = (dir.spot.fd()?, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC);
    let contents = match act_as(user, || fs::openat(at, c".", flags, host_mode(new.mode)).map_err(failed)) {
        Err(error) if error.errno() == Errno::ENOTSUP => return Ok(None),
        opened => File::from(opened?),
    };
    // A program cannot be run on the host while a descriptor that writes it is open.
    let fd = fs::open(file::alias(contents.as_fd()), OFlags::PATH | OFlags::CLOEXEC, fs::Mode::empty());
    let file = dir.spot.beside(fd.map_err(failed)?).examine(b"")?;
    fill(dir, &file, Some(&contents), new, user)?;
    contents.sync_all()?;
    Ok(Some(file))
}

/// Makes a file under a name that must be free.
pub(super) fn in_place(
    dir: &HostFile,
    name: Name<'_>,
    new: &NewFile,
    user: &Credentials,
    mounts: &Mounts,
) -> Result<HostFile> {
    let (at, mode) = (dir.spot.fd()?, host_mode(new.mode));
    act_as(user, || {
        let made = match new.kind {
            FileType::Dir => fs::mkdirat(at, name.as_bytes(), mode),
            FileType::Symlink => fs::symlinkat(&new.contents[..], at, name.as_bytes()),
            kind => fs::mknodat(at, name.as_bytes(), fs::FileType::from_raw_mode((kind as u32) << 12), mode, new.rdev),
        };
        made.map_err(raced)
    })?;
    let file = dir.spot.child(name, mounts)?.filter(|file| file.attr.kind == new.kind);
    let file = file.ok_or_else(|| Error::new(Errno::ENOENT, "the new file was taken away on the host"))?;
    let filled = || {
        let has_contents = new.kind == FileType::File && !new.contents.is_empty();
        let contents = has_contents.then(|| act_as(user, || contents::open_as_owner(&file, OFlags::WRONLY)));
        fill(dir, &file, contents.transpose()?.as_ref(), new, user)
    };
    filled().inspect_err(|_| _ = act_as(user, || unlink(dir, name, new.kind)))?;
    Ok(file)
}

/// Gives a file that the host has just made its contents and attributes.
fn fill(dir: &HostFile, file: &HostFile, contents: Option<&File>, new: &NewFile, user: &Credentials) -> Result<()> {
    let mut mode = file.attr.mode;
    if let Some(mut contents) = contents {
        act_as(user, || Ok(contents.write_all(&new.contents)?))?;
    }
    // Undo the server's umask, and the loss of set-id bits by the write.
    let masked = Mode::new(new.mode.bits() & 0o777);
    if !mode.contains(masked) && !file.attr.is_symlink() && !xattrs::has_default_acl(dir) {
        mode = mode.with(masked);
    }
    // The caller could lose an inherited set-group-id bit in doing this, so the server does it. But
    // the name may by now be someone else's file, and that must be left alone.
    let is_callers = file.attr.uid == user.uid() || !geteuid().is_root();
    if is_callers && (mode != file.attr.mode || (!new.contents.is_empty() && mode.bits() & 0o6000 != 0)) {
        file.set_mode(mode)?;
    }
    if !new.set.is_empty() {
        let mut file = file.clone();
        file.refresh()?;
        contents::update(&file, &Update { set: new.set.clone(), ..Update::default() }, user)?;
    }
    Ok(())
}

/// Gives `file` a name that must be free.
pub(super) fn link(file: &HostFile, dir: &HostFile, name: Name<'_>) -> Result<()> {
    // What is followed is the alias, which ends at the file itself.
    let linked = fs::linkat(fs::CWD, file.spot.alias()?, dir.spot.fd()?, name.as_bytes(), AtFlags::SYMLINK_FOLLOW);
    linked.map_err(|errno| if errno == HostErrno::NOENT { failed(errno) } else { raced(errno) })
}

pub(super) fn unlink(dir: &HostFile, name: Name<'_>, kind: FileType) -> Result<()> {
    let flags = if kind == FileType::Dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
    fs::unlinkat(dir.spot.fd()?, name.as_bytes(), flags).map_err(raced)
}

/// Linux replaces a file only by a rename, so the new one has this name for a moment.
pub(super) fn passing_name() -> Result<NameBuf> {
    let random = getrandom::u64().map_err(|error| Error::new(Errno::EIO, error))?;
    NameBuf::new(format!(".farwalk-{random:016x}").as_bytes())
}

/// The names were checked just before the call, so these errors mean that the host changed them.
pub(super) fn raced(errno: HostErrno) -> Error {
    match errno {
        HostErrno::EXIST | HostErrno::NOENT | HostErrno::NOTDIR | HostErrno::ISDIR => Errno::ESTALE.into(),
        errno => failed(errno),
    }
}

fn host_mode(mode: Mode) -> fs::Mode {
    fs::Mode::from_raw_mode(mode.bits())
}
