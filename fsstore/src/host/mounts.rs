//! The host's mounts inside an exported directory.

use std::{
    fs::File,
    io::{Read, Seek},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use farwalk_namei::Result;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// File systems that change only through this kernel, and compare names exactly.
const LOCAL: &[&str] = &[
    "bcachefs", "btrfs", "erofs", "ext2", "ext3", "ext4", "f2fs", "jfs", "overlay", "ramfs", "squashfs", "tmpfs",
    "xfs", "zfs",
];
/// The server would wait on itself in the first, and give away its own memory in the second.
const CLOSED: &[&str] = &["fuse.farwalk", "proc"];

/// How far a mounted file system can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// inotify sees every change.
    Local,
    /// It may change elsewhere, so nothing in it is cached.
    Remote,
    /// It is never entered.
    Closed,
}

/// The mount that a file is on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mount {
    pub(super) kind: Kind,
    /// Goes into its files' numbers. It is zero for the mount of the exported directory, and
    /// otherwise depends on the mount point, so a directory that is bound twice has two numbers.
    pub(super) salt: u64,
}

/// A copy of the host's mount table.
pub(super) struct MountInfo {
    file: File,
    text: Vec<u8>,
}

impl MountInfo {
    pub(super) fn open() -> Result<Self> {
        let mut info = Self { file: File::open("/proc/thread-self/mountinfo")?, text: Vec::new() };
        info.reload().map(|()| info)
    }

    pub(super) fn reload(&mut self) -> Result<()> {
        self.text.clear();
        self.file.rewind()?;
        Ok(self.file.read_to_end(&mut self.text).map(drop)?)
    }

    /// Ready once after each change to the table.
    pub(super) fn changes(&self) -> PollFd<'_> {
        PollFd::new(&self.file, PollFlags::PRI)
    }

    /// Each mount's id, mount point and type.
    fn rows(&self) -> impl Iterator<Item = (&[u8], &[u8], &[u8])> {
        self.text.split(|byte| *byte == b'\n').filter_map(|line| {
            let mut fields = line.split(|byte| *byte == b' ');
            Some((fields.next()?, fields.nth(3)?, fields.skip_while(|field| *field != b"-").nth(1)?))
        })
    }

    /// The ids and places of the mounts below the directory at `path`.
    pub(super) fn below(&self, path: &[u8]) -> Vec<Vec<u8>> {
        let escape = |byte: &u8| match byte {
            b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
            _ => vec![*byte],
        };
        let prefix: Vec<u8> = path.strip_suffix(b"/").unwrap_or(path).iter().chain(b"/").flat_map(escape).collect();
        self.rows().filter(|(_, at, _)| at.starts_with(&prefix)).map(|(id, at, _)| [id, at].concat()).collect()
    }
}

/// Tells what a descriptor is mounted on without asking that file system, which may be ourselves.
pub(super) struct Mounts(Mutex<MountInfo>);

impl Mounts {
    pub(super) fn open() -> Result<Self> {
        MountInfo::open().map(Mutex::new).map(Self)
    }

    /// `None` if the mount is not in the table, as when the process is in a chroot within it.
    pub(super) fn kind_of(&self, fd: BorrowedFd<'_>) -> Result<Option<Kind>> {
        let about = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.as_fd().as_raw_fd()))?;
        let id = about.lines().find_map(|line| line.strip_prefix("mnt_id:")).unwrap_or_default().trim();
        let mut info = self.0.lock();
        if poll(&mut [info.changes()], Some(&Timespec::default())) != Ok(0) || info.text.is_empty() {
            info.reload()?;
        }
        let is_one_of = |names: &[&str], name: &[u8]| names.iter().any(|each| each.as_bytes() == name);
        Ok(info.rows().find(|row| row.0 == id.as_bytes()).map(|(_, _, name)| match name {
            _ if is_one_of(CLOSED, name) => Kind::Closed,
            _ if is_one_of(LOCAL, name) => Kind::Local,
            _ => Kind::Remote,
        }))
    }
}
