//! Reading one file, and changing its contents and attributes.

use std::{
    fs::File,
    io::{Seek as _, Write},
    os::{fd::OwnedFd, unix::fs::FileExt},
};

use bytes::Bytes;
use farwalk_namei::{Credentials, Errno, Mode, Result, SetAttr, SetTime, Timestamp, rules};
use rustix::{
    fs::{self, AtFlags, FallocateFlags, Gid, OFlags, SeekFrom, Timespec, Timestamps, Uid},
    io::Errno as HostErrno,
    process::geteuid,
};

use super::{Tree, caller::act_as, failed, file::HostFile, xattrs};
use crate::{Data, Seek, Update, WritePosition};

impl Tree {
    /// Opens a file to read it. One that has lost its read permission may still be held open.
    pub(super) fn open_to_read(&self, file: &HostFile) -> Result<OwnedFd> {
        file.open(OFlags::RDONLY).or_else(|error| {
            let table = self.table.read();
            match table.files.get(&file.ino()).and_then(|known| known.held.as_ref()).filter(|held| held.is_readable) {
                Some(held) => Ok(held.file.spot.fd()?.try_clone_to_owned()?),
                None => Err(error),
            }
        })
    }
}

pub(super) fn read(tree: &Tree, file: &HostFile, offset: u64, length: usize) -> Result<Bytes> {
    let fd = tree.open_to_read(file)?;
    let length = file.attr.size.saturating_sub(offset).min(length as u64) as usize;
    let (mut data, mut filled) = (vec![0; length], 0);
    while filled < length {
        match rustix::io::retry_on_intr(|| rustix::io::pread(&fd, &mut data[filled..], offset + filled as u64)) {
            Ok(0) => break,
            read => filled += read.map_err(failed)?,
        }
    }
    data.truncate(filled);
    Ok(data.into())
}

pub(super) fn seek(tree: &Tree, file: &HostFile, offset: u64, goal: Seek) -> Result<Option<u64>> {
    Errno::EINVAL.when(!file.attr.is_file())?;
    if offset >= file.attr.size {
        return Ok(None);
    }
    let from = if goal == Seek::Data { SeekFrom::Data(offset) } else { SeekFrom::Hole(offset) };
    match fs::seek(tree.open_to_read(file)?, from) {
        Err(HostErrno::NXIO) => Ok(None),
        found => found.map(Some).map_err(failed),
    }
}

/// Whoever has a file open may use it, whatever its mode has become: git makes its objects
/// read-only before it fills them. A server that is not root lends itself that right for a moment.
pub(super) fn open_as_owner(file: &HostFile, flags: OFlags) -> Result<File> {
    let opened = match file.open(flags) {
        Err(error) if error.errno() == Errno::EACCES && file.attr.uid == geteuid().as_raw() => {
            let needed = Mode::new(if flags.contains(OFlags::WRONLY) { 0o200 } else { 0o400 });
            file.set_mode(file.attr.mode.with(needed))?;
            let opened = file.open(flags);
            file.set_mode(file.attr.mode).and(opened)
        }
        opened => opened,
    };
    opened.map(File::from)
}

/// Refuses what the rules forbid, so that no part of such an update is made.
pub(super) fn check(file: &HostFile, update: &Update, user: &Credentials) -> Result<()> {
    if update.changes_contents() {
        rules::check_regular(&file.attr)?;
    }
    let end = match &update.data {
        Some(Data::Write(WritePosition::At(offset), data)) if !data.is_empty() => {
            offset.saturating_add(data.len() as u64)
        }
        Some(Data::Allocate(range)) => range.end,
        _ => 0,
    };
    Errno::EFBIG.when(end > rules::MAX_FILE_SIZE)?;
    if !update.set.is_empty() {
        rules::set_attr(&xattrs::complete_attr(file)?, user, &update.set, Timestamp::now())?;
    }
    Ok(())
}

/// Returns where a write went, and the descriptor that the contents were changed through.
pub(super) fn update(file: &HostFile, update: &Update, user: &Credentials) -> Result<(u64, Option<File>)> {
    let appends = matches!(update.data, Some(Data::Write(WritePosition::End, _)));
    let flags = if appends { OFlags::APPEND } else { OFlags::empty() };
    let contents = update.changes_contents().then(|| open_as_owner(file, OFlags::WRONLY | flags)).transpose()?;
    let offset = act_as(user, || {
        let mut offset = 0;
        if let Some(contents) = &contents {
            if update.truncate {
                contents.set_len(0)?;
            }
            if let Some(data) = &update.data {
                offset = change_data(contents, data)?;
            }
            if let Some(size) = update.set.size {
                contents.set_len(size)?;
            }
        }
        set_attributes(file, &update.set).map(|()| offset)
    })?;
    Ok((offset, contents))
}

fn change_data(mut contents: &File, data: &Data) -> Result<u64> {
    let size = contents.metadata()?.len();
    match data {
        Data::Write(WritePosition::At(offset), data) => {
            return Ok(contents.write_all_at(data, *offset).map(|()| *offset)?);
        }
        Data::Write(WritePosition::End, data) if data.is_empty() => {}
        Data::Write(WritePosition::End, data) => {
            contents.write_all(data)?;
            return Ok(contents.stream_position()?.saturating_sub(data.len() as u64));
        }
        Data::Allocate(range) if !range.is_empty() => {
            match fs::fallocate(contents, FallocateFlags::empty(), range.start, range.end - range.start) {
                Err(HostErrno::NOTSUP) => contents.set_len(size.max(range.end))?,
                allocated => allocated.map_err(failed)?,
            }
        }
        Data::Punch(range) if range.start < range.end.min(size) => {
            // The host frees a last block only if the hole covers all of it.
            let length = range.end.min(size.saturating_add(1 << 16)).min(rules::MAX_FILE_SIZE) - range.start;
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            fs::fallocate(contents, flags, range.start, length).map_err(failed)?;
        }
        Data::Allocate(_) | Data::Punch(_) => {}
    }
    Ok(size)
}

/// All but the size. The rules have been checked.
fn set_attributes(file: &HostFile, set: &SetAttr) -> Result<()> {
    if set.uid.is_some() || set.gid.is_some() {
        let (uid, gid) = (set.uid.map(Uid::from_raw), set.gid.map(Gid::from_raw));
        fs::chownat(file.spot.fd()?, c"", uid, gid, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW).map_err(failed)?;
    }
    if let Some(mode) = set.mode {
        file.set_mode(mode)?;
    }
    // Truncating has set this time already, which takes no owner's rights.
    let mtime = set.mtime.filter(|time| *time != SetTime::Now || set.size.is_none() || set.atime.is_some());
    if set.atime.is_some() || mtime.is_some() {
        let time = |time| match time {
            None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            Some(SetTime::Now) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
            Some(SetTime::At(time)) => Timespec { tv_sec: time.seconds(), tv_nsec: time.nanos().into() },
        };
        let times = Timestamps { last_access: time(set.atime), last_modification: time(mtime) };
        fs::utimensat(fs::CWD, file.spot.alias()?, &times, AtFlags::empty()).map_err(failed)?;
    }
    Ok(())
}

/// A descriptor that can be synced, if the file is of a type that may be opened.
pub(super) fn open_to_sync(file: &HostFile) -> Option<OwnedFd> {
    if file.attr.is_dir() { file.spot.open_dir().ok() } else { file.open(OFlags::RDONLY).ok() }
}
