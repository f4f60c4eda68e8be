//! One file of the host, held by a descriptor that is only a path.
//!
//! This is the only place where a name is opened. A file is opened for its contents only through
//! such a descriptor, once its type is known, so a FIFO or a device never is.

use std::{
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    path::Path,
    sync::Arc,
};

use farwalk_namei::{Attr, Errno, Error, FileType, FsStats, Ino, Mode, Name, Result, Timestamp};
use rustix::{
    fs::{self, AtFlags, OFlags, ResolveFlags, Statx, StatxFlags, StatxTimestamp},
    io::Errno as HostErrno,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    ROOT, failed,
    kernel_handle::KernelHandle,
    locator::{Clue, Mark},
    mounts::{Kind, Mount, Mounts},
};

const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const NO_LINKS: ResolveFlags = ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS);

/// A file that has been opened, but not looked at.
#[derive(Clone)]
pub(super) struct Spot {
    /// `None` for a mount that is not entered.
    fd: Option<Arc<OwnedFd>>,
    pub(super) mount: Mount,
    is_mount_root: bool,
}

/// A file, and what it was when it was last looked at.
#[derive(Clone)]
pub(super) struct HostFile {
    pub(super) spot: Spot,
    /// Without what only extended attributes tell.
    pub(super) attr: Attr,
    pub(super) clue: Clue,
}

/// The exported directory.
pub(super) struct Root {
    pub(super) spot: Spot,
    pub(super) mounts: Mounts,
    pub(super) fingerprint: u64,
}

impl Root {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let fd = fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, fs::Mode::empty());
        let fd = fd.map_err(failed)?;
        let mounts = Mounts::open().map_err(|error| Error::new(error.errno(), "/proc is not mounted"))?;
        let mount = Mount { kind: mounts.kind_of(fd.as_fd())?.unwrap_or(Kind::Remote), salt: 0 };
        if mount.kind == Kind::Closed {
            return Err(Error::new(Errno::EINVAL, "it is in a farwalk mount, or in /proc"));
        }
        // Syncing a file system and opening by handle take a descriptor that is more than a path.
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = fs::openat2(fd, c".", flags, fs::Mode::empty(), NO_LINKS).map_err(|errno| match errno {
            HostErrno::NOSYS => Error::new(Errno::ENOTSUP, "a host directory needs Linux 5.6 or later"),
            errno => failed(errno),
        })?;
        let file_system = fs::fstatvfs(&fd).map_err(failed)?.f_fsid;
        let spot = Spot { fd: Some(Arc::new(fd)), mount, is_mount_root: true };
        let fingerprint = xxh3_64_with_seed(&spot.clone().examine(b"")?.attr.ino.0.to_le_bytes(), file_system);
        Ok(Self { spot, mounts, fingerprint })
    }

    pub(super) fn file(&self) -> Result<HostFile> {
        let mut file = self.spot.clone().examine(b"")?;
        file.attr.ino = ROOT;
        Ok(file)
    }

    pub(super) fn stats(&self) -> Result<FsStats> {
        let (host, mut stats) = (fs::fstatvfs(self.spot.fd()?).map_err(failed)?, FsStats::default());
        stats.total_bytes = host.f_blocks.saturating_mul(host.f_frsize);
        stats.used_bytes = host.f_blocks.saturating_sub(host.f_bfree).saturating_mul(host.f_frsize);
        stats.available_bytes = host.f_bavail.saturating_mul(host.f_frsize);
        stats.files = host.f_files.saturating_sub(host.f_ffree);
        Ok(stats)
    }
}

impl Spot {
    pub(super) fn fd(&self) -> Result<BorrowedFd<'_>> {
        let closed = || Error::new(Errno::EACCES, "what is mounted here is not exported");
        self.fd.as_deref().map(AsFd::as_fd).ok_or_else(closed)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.fd.is_none()
    }

    /// Names this very file, for the calls that take no path-only descriptor. The host stops at the
    /// file even if it is a symbolic link.
    pub(super) fn alias(&self) -> Result<String> {
        self.fd().map(alias)
    }

    /// What `name` leads to in this directory.
    pub(super) fn step(&self, name: Name<'_>, mounts: &Mounts) -> Result<Option<Self>> {
        let Some(dir) = &self.fd else { return Ok(None) };
        let open = |resolve| fs::openat2(dir, name.as_bytes(), PATH_ONLY, fs::Mode::empty(), resolve);
        let opened = match open(NO_LINKS | ResolveFlags::NO_XDEV) {
            Ok(fd) => return Ok(Some(self.beside(fd))),
            Err(HostErrno::XDEV) => open(NO_LINKS),
            error => error,
        };
        match opened {
            Ok(fd) => self.cross_into(fd, name, mounts).map(Some),
            Err(HostErrno::NOENT | HostErrno::NOTDIR) => Ok(None),
            Err(errno) => Err(failed(errno)),
        }
    }

    pub(super) fn child(&self, name: Name<'_>, mounts: &Mounts) -> Result<Option<HostFile>> {
        self.step(name, mounts)?.map(|spot| spot.examine(name.as_bytes())).transpose()
    }

    /// Another file on the same mount.
    pub(super) fn beside(&self, fd: OwnedFd) -> Self {
        Self { fd: Some(Arc::new(fd)), mount: self.mount, is_mount_root: false }
    }

    fn cross_into(&self, fd: OwnedFd, name: Name<'_>, mounts: &Mounts) -> Result<Self> {
        let kind = mounts.kind_of(fd.as_fd())?.unwrap_or(Kind::Closed);
        // A mount that does not answer, such as another user's FUSE, must not fail a whole listing.
        let entered = kind != Kind::Closed && stat(fd.as_fd()).is_ok();
        let file_system = if kind == Kind::Local { fs::fstatvfs(&fd).map_err(failed)?.f_fsid } else { 0 };
        let place = [self.mount.salt, stat(self.fd()?)?.stx_ino, file_system].map(u64::to_le_bytes);
        let salt = xxh3_64_with_seed(name.as_bytes(), xxh3_64(place.as_flattened())) | 1;
        let mount = Mount { kind: if entered { kind } else { Kind::Closed }, salt };
        Ok(Self { fd: entered.then(|| Arc::new(fd)), mount, is_mount_root: true })
    }

    /// Looks at the file, which was reached as `name`.
    pub(super) fn examine(self, name: &[u8]) -> Result<HostFile> {
        let Some(fd) = &self.fd else {
            let mut attr = Attr::blank(number(b"", self.mount.salt), FileType::Dir);
            (attr.mode, attr.nlink) = (Mode::new(0o555), 2);
            let clue = Clue { host_ino: 0, mark: Mark::of_name(name), handle: KernelHandle::default() };
            return Ok(HostFile { spot: self, attr, clue });
        };
        let (stat, is_local) = (stat(fd.as_fd())?, self.mount.kind == Kind::Local);
        // FUSE, for one, gives a file a new handle whenever the kernel has forgotten it.
        let handle = if is_local { KernelHandle::of(fd.as_fd()) } else { KernelHandle::default() };
        let ino = if handle.0.is_empty() {
            let identity = [stat.stx_ino, stat.stx_btime.tv_sec as u64, stat.stx_btime.tv_nsec.into()];
            number(identity.map(u64::to_le_bytes).as_flattened(), self.mount.salt)
        } else {
            number(&handle.0, self.mount.salt)
        };
        // A listing shows the inode number of what a mount covers.
        let mark = if is_local && !self.is_mount_root { Mark::of_ino(stat.stx_ino) } else { Mark::of_name(name) };
        let handle = if self.mount.salt == 0 { handle } else { KernelHandle::default() };
        Ok(HostFile { attr: attr(ino, &stat)?, clue: Clue { host_ino: stat.stx_ino, mark, handle }, spot: self })
    }

    /// Opens this directory to read its entries.
    pub(super) fn open_dir(&self) -> Result<OwnedFd> {
        reopen(&self.alias()?, OFlags::RDONLY | OFlags::DIRECTORY).map_err(failed)
    }
}

impl HostFile {
    pub(super) fn ino(&self) -> Ino {
        self.attr.ino
    }

    pub(super) fn refresh(&mut self) -> Result<()> {
        if let Some(fd) = &self.spot.fd {
            self.attr = attr(self.ino(), &stat(fd.as_fd())?)?;
        }
        Ok(())
    }

    /// Whether the file has names besides the one that it was reached by.
    pub(super) fn is_linked(&self) -> bool {
        !self.attr.is_dir() && self.attr.nlink > 1
    }

    pub(super) fn link_target(&self) -> Result<Option<Arc<[u8]>>> {
        if !self.attr.is_symlink() {
            return Ok(None);
        }
        Ok(Some(fs::readlinkat(self.spot.fd()?, c"", Vec::new()).map_err(failed)?.as_bytes().into()))
    }

    /// Opens a regular file's contents.
    pub(super) fn open(&self, flags: OFlags) -> Result<OwnedFd> {
        farwalk_namei::rules::check_regular(&self.attr)?;
        reopen(&self.spot.alias()?, flags).map_err(failed)
    }

    pub(super) fn set_mode(&self, mode: Mode) -> Result<()> {
        Errno::ENOTSUP.when(self.attr.is_symlink())?;
        fs::chmod(self.spot.alias()?, fs::Mode::from_raw_mode(mode.bits())).map_err(failed)
    }
}

/// Stands for an entry that the server may list, but not look at.
pub(super) fn unseen(dir: Ino, name: Name<'_>, kind: FileType) -> Attr {
    let mut attr = Attr::blank(number(name.as_bytes(), dir.0), kind);
    attr.nlink = 1;
    attr
}

pub(super) fn alias(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

/// Reading leaves the access time alone where the host lets it.
fn reopen(alias: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let open = |flags| fs::open(alias, flags | OFlags::CLOEXEC, fs::Mode::empty());
    open(flags | OFlags::NOATIME).or_else(|errno| if errno == HostErrno::PERM { open(flags) } else { Err(errno) })
}

fn stat(fd: BorrowedFd<'_>) -> Result<Statx> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    fs::statx(fd, c"", flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME).map_err(failed)
}

/// 55 bits, which leaves a union one to mark its base's files with.
fn number(identity: &[u8], salt: u64) -> Ino {
    Ino((xxh3_64_with_seed(identity, salt) >> 9).max(ROOT.0 + 1))
}

fn attr(ino: Ino, stat: &Statx) -> Result<Attr> {
    let kind = FileType::from_code(u32::from(stat.stx_mode) >> 12);
    let mut attr = Attr::blank(ino, kind.ok_or_else(|| Error::new(Errno::EIO, "the file has an unknown type"))?);
    let time = |time: StatxTimestamp| Timestamp::new(time.tv_sec, time.tv_nsec);
    (attr.mode, attr.uid, attr.gid) = (Mode::new(stat.stx_mode.into()), stat.stx_uid, stat.stx_gid);
    (attr.nlink, attr.size, attr.allocated) = (stat.stx_nlink, stat.stx_size, stat.stx_blocks.saturating_mul(512));
    (attr.atime, attr.mtime, attr.ctime) = (time(stat.stx_atime), time(stat.stx_mtime), time(stat.stx_ctime));
    attr.rdev = fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor);
    Ok(attr)
}
