//! How attributes are born and changed, and by whom. Where POSIX leaves a choice, this is Linux's.

use crate::{Access, Attr, Credentials, Errno, Error, FileType, Ino, Mode, Result, SetAttr, SetTime, Timestamp};

/// The largest file size and offset.
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// The longest link target.
pub const MAX_LINK_TARGET: usize = 4095;
/// The longest value of an extended attribute.
pub const MAX_XATTR_VALUE: usize = 64 << 10;
/// The attribute that gives a program capabilities. A write takes it away, as it does set-id bits.
pub const CAPABILITIES: &[u8] = b"security.capability";

const GROUP_EXECUTE: Mode = Mode::new(0o010);

/// The attributes of a file that `user` makes in `dir`. The caller fills in the inode number.
pub fn new_attr(dir: &Attr, user: &Credentials, kind: FileType, mode: Mode, now: Timestamp) -> Attr {
    let inherits = dir.mode.contains(Mode::SET_GID);
    let gid = if inherits { dir.gid } else { user.gid() };
    let mode = match kind {
        FileType::Symlink => Mode::new(0o777),
        FileType::Dir if inherits => mode.without(Mode::SET_UID).with(Mode::SET_GID),
        FileType::Dir => mode.without(Mode::SET_UID.with(Mode::SET_GID)),
        _ if mode.contains(GROUP_EXECUTE) && !may_set_gid(user, gid) => mode.without(Mode::SET_GID),
        _ => mode,
    };
    let nlink = if kind == FileType::Dir { 2 } else { 1 };
    Attr { mode, uid: user.uid(), gid, nlink, atime: now, mtime: now, ctime: now, ..Attr::blank(Ino(0), kind) }
}

/// Whether `user` may make a file of this type at all.
pub fn check_make(user: &Credentials, kind: FileType) -> Result<()> {
    Errno::EPERM.when(matches!(kind, FileType::CharDevice | FileType::BlockDevice) && !user.is_root())
}

/// Whether `target` can be stored in a symbolic link.
pub fn check_link_target(target: &[u8]) -> Result<()> {
    Errno::ENOENT.when(target.is_empty())?;
    Errno::EINVAL.when(target.contains(&0))?;
    Errno::ENAMETOOLONG.when(target.len() > MAX_LINK_TARGET)
}

/// Whether `user` may take `victim`'s name out of `dir`, given write permission there.
pub fn check_sticky(dir: &Attr, victim: &Attr, user: &Credentials) -> Result<()> {
    Errno::EPERM.when(dir.mode.contains(Mode::STICKY) && !dir.is_owned_by(user) && !victim.is_owned_by(user))
}

/// Whether `attr` has contents to read or write.
pub fn check_regular(attr: &Attr) -> Result<()> {
    Errno::EISDIR.when(attr.is_dir())?;
    if attr.is_file() { Ok(()) } else { Err(Error::new(Errno::EINVAL, "not a regular file")) }
}

/// Applies `set` on behalf of `user`, or says why it may not be. The right to change the size is
/// the caller's to check, since an open file has it whatever the mode says.
pub fn set_attr(attr: &Attr, user: &Credentials, set: &SetAttr, now: Timestamp) -> Result<Attr> {
    let mut new = Attr { ctime: now, ..attr.clone() };
    if let Some(size) = set.size {
        check_regular(attr)?;
        Errno::EFBIG.when(size > MAX_FILE_SIZE)?;
        new.size = size;
        note_write(&mut new, user, now);
    }
    if set.uid.is_some() || set.gid.is_some() {
        change_owner(&mut new, user, set)?;
    }
    if let Some(mode) = set.mode {
        Errno::ENOTSUP.when(attr.is_symlink())?;
        Errno::EPERM.when(!attr.is_owned_by(user))?;
        new.mode = if may_set_gid(user, new.gid) { mode } else { mode.without(Mode::SET_GID) };
    }
    match (set.atime, set.mtime) {
        _ if attr.is_owned_by(user) => {}
        (None, None) => {}
        (None, Some(SetTime::Now)) if set.size.is_some() => {}
        (Some(SetTime::Now), Some(SetTime::Now)) => attr.check(user, Access::WRITE)?,
        _ => return Err(Errno::EPERM.into()),
    }
    let resolve = |time| if let SetTime::At(time) = time { time } else { now };
    new.atime = set.atime.map_or(new.atime, resolve);
    new.mtime = set.mtime.map_or(new.mtime, resolve);
    Ok(new)
}

fn change_owner(attr: &mut Attr, user: &Credentials, set: &SetAttr) -> Result<()> {
    let (uid, gid) = (set.uid.unwrap_or(attr.uid), set.gid.unwrap_or(attr.gid));
    Errno::EINVAL.when(uid == u32::MAX || gid == u32::MAX)?;
    let stays_own = user.uid() == attr.uid && uid == attr.uid && (gid == attr.gid || user.in_group(gid));
    Errno::EPERM.when(!user.is_root() && !stays_own)?;
    if !attr.is_dir() {
        drop_set_id(attr, user);
    }
    (attr.uid, attr.gid) = (uid, gid);
    Ok(())
}

/// Records that `user` changed a file's contents.
pub fn note_write(attr: &mut Attr, user: &Credentials, now: Timestamp) {
    (attr.mtime, attr.ctime) = (now, now);
    if !user.is_root() {
        drop_set_id(attr, user);
    }
}

fn drop_set_id(attr: &mut Attr, user: &Credentials) {
    attr.mode = attr.mode.without(Mode::SET_UID);
    if attr.mode.contains(GROUP_EXECUTE) || !may_set_gid(user, attr.gid) {
        attr.mode = attr.mode.without(Mode::SET_GID);
    }
}

fn may_set_gid(user: &Credentials, gid: u32) -> bool {
    user.is_root() || user.in_group(gid)
}

/// Whether `user` may read or write (`access`) the extended attribute `name`.
pub fn check_xattr(attr: &Attr, user: &Credentials, name: &[u8], access: Access) -> Result<()> {
    Errno::ERANGE.when(name.is_empty() || name.len() > crate::NAME_MAX)?;
    let writes = access.contains(Access::WRITE);
    let hidden = if writes { Errno::EPERM } else { Errno::ENODATA };
    let (namespace, rest) = name.split_at(name.iter().position(|byte| *byte == b'.').map_or(0, |dot| dot + 1));
    match namespace {
        b"security." => Errno::EPERM.when(writes && !user.is_root())?,
        b"trusted." => hidden.when(!user.is_root())?,
        b"user." => {
            hidden.when(!attr.is_file() && !attr.is_dir())?;
            let guarded = attr.is_dir() && attr.mode.contains(Mode::STICKY);
            Errno::EPERM.when(writes && guarded && !attr.is_owned_by(user))?;
            attr.check(user, access)?;
        }
        _ => return Err(Error::new(Errno::ENOTSUP, "a name starts with user., trusted. or security.")),
    }
    Errno::EINVAL.when(rest.is_empty() || rest.contains(&0))
}

/// Whether a listing of extended attributes shows `name` to `user`.
pub fn lists_xattr(user: &Credentials, name: &[u8]) -> bool {
    name.starts_with(b"user.") || name.starts_with(b"security.") || (user.is_root() && name.starts_with(b"trusted."))
}
