//! The kernel's requests, as calls.

use std::{ffi::OsStr, io, path::Path, sync::Arc, time::SystemTime};

use farwalk_namei::{Errno, FileType, Mode, SetAttr, SetTime};
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, PollEvents, PollFlags, PollNotifier, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyPoll, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};

use super::{
    Shared, TRANSFER,
    call::{
        Call,
        Waits::{Changing, ForAttributes, ForLock, Reading},
    },
    locks::{Holder, Wanted},
    replies::{Refuse, plus_size},
};
use crate::{NewNode, XattrMode};

const BACKGROUND_REQUESTS: u16 = 256;
const NOT_IMPLEMENTED: fuser::Errno = fuser::Errno::ENOSYS;

/// Coherence and locks need these. Linux 4.9 has them all.
const NEEDED: InitFlags = InitFlags::FUSE_AUTO_INVAL_DATA
    .union(InitFlags::FUSE_POSIX_LOCKS)
    .union(InitFlags::FUSE_FLOCK_LOCKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV);
/// These only save requests.
const WANTED: InitFlags = InitFlags::FUSE_ATOMIC_O_TRUNC
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_ASYNC_DIO);

pub(super) struct Adapter(pub(super) Arc<Shared>);

impl Adapter {
    fn call(&self, request: &Request, id: INodeNo) -> Call {
        Call::new(&self.0, request, id)
    }
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => time.into(),
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(TRANSFER);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        let missing = |flags| io::Error::other(format!("this kernel's FUSE lacks {flags:?}"));
        config.add_capabilities(NEEDED | (WANTED & config.capabilities())).map_err(missing)
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.call(request, dir).answer(reply, Reading, |call| call.lookup(name.into()));
    }

    fn forget(&self, _: &Request, id: INodeNo, lookups: u64) {
        self.0.ledger.lock().forget(self.0.numbers.ino(id), lookups);
    }

    fn getattr(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.call(request, id).answer(reply, ForAttributes, Call::attributes);
    }

    fn setattr(
        &self,
        request: &Request,
        id: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let (mut set, numbers) = (SetAttr::new(), &self.0.numbers);
        (set.mode, set.size) = (mode.map(Mode::new), size);
        (set.uid, set.gid) = (uid.map(|uid| numbers.uid(uid)), gid.map(|gid| numbers.remote_gid(gid)));
        (set.atime, set.mtime) = (atime.map(set_time), mtime.map(set_time));
        self.call(request, id).answer(reply, Changing, |call| call.set_attributes(set, handle.map(|handle| handle.0)));
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        self.call(request, id).answer(reply, Reading, Call::read_link);
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let Some(kind) = FileType::from_code(mode >> 12) else { return reply.refuse(Errno::EINVAL) };
        let new = NewNode::new(kind).mode(Mode::new(mode)).device(rdev.into());
        self.call(request, dir).answer(reply, Changing, |call| call.make(name.into(), new));
    }

    fn mkdir(&self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let new = NewNode::new(FileType::Dir).mode(Mode::new(mode));
        self.call(request, dir).answer(reply, Changing, |call| call.make(name.into(), new));
    }

    fn symlink(&self, request: &Request, dir: INodeNo, name: &OsStr, original: &Path, _: Owner, reply: ReplyEntry) {
        self.call(request, dir).answer(reply, Changing, |call| call.make(name.into(), NewNode::symlink(original)));
    }

    fn link(&self, request: &Request, id: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.call(request, dir).and(id).answer(reply, Changing, |call| call.link(name.into()));
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.call(request, dir).answer(reply, Changing, |call| call.remove_file(name.into()));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.call(request, dir).answer(reply, Changing, |call| call.remove_dir(name.into()));
    }

    fn rename(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let call = self.call(request, dir).and(new_dir);
        call.answer(reply, Changing, |call| call.rename(name.into(), new_name.into(), flags));
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.call(request, id).answer(reply, Changing, |call| call.open(open_flags(flags.0)));
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (mode, flags) = (Mode::new(mode), open_flags(flags));
        self.call(request, dir).answer(reply, Changing, |call| call.create(name.into(), mode, flags));
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.call(request, dir).answer(reply, Reading, |call| call.create_unnamed(Mode::new(mode), open_flags(flags)));
    }

    fn read(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.call(request, id).answer(reply, Reading, |call| call.read(handle.0, offset, length));
    }

    fn write(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        origin: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let flags = if origin.contains(WriteFlags::FUSE_WRITE_CACHE) { OFlags::empty() } else { open_flags(flags.0) };
        self.call(request, id).answer(reply, Changing, |call| call.write(handle.0, offset, data.into(), flags));
    }

    fn flush(&self, request: &Request, id: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        self.call(request, id).answer(reply, Changing, |call| call.flush(handle.0, owner.0));
    }

    fn fsync(&self, request: &Request, id: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.call(request, id).answer(reply, Changing, |call| call.sync(handle.0));
    }

    fn release(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.call(request, id).answer(reply, Changing, |call| call.release(handle.0));
    }

    fn fallocate(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        how: i32,
        reply: ReplyEmpty,
    ) {
        let how = FallocateFlags::from_bits_retain(how as u32);
        self.call(request, id).answer(reply, Changing, |call| call.allocate(handle.0, offset, length, how));
    }

    fn lseek(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.call(request, id).answer(reply, Reading, |call| call.seek(handle.0, offset, whence));
    }

    fn opendir(&self, request: &Request, id: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.call(request, id).answer(reply, Reading, Call::open_dir);
    }

    fn readdir(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: u64, reply: ReplyDirectory) {
        let most = reply.remaining_capacity() / 32;
        self.call(request, id).answer(reply, Reading, |call| call.read_dir(handle.0, offset, most));
    }

    fn readdirplus(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let most = reply.remaining_capacity() / plus_size(1);
        self.call(request, id).answer(reply, Reading, |call| call.read_dir(handle.0, offset, most));
    }

    fn releasedir(&self, request: &Request, id: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.call(request, id).answer(reply, Reading, |call| call.release_dir(handle.0));
    }

    fn statfs(&self, request: &Request, id: INodeNo, reply: ReplyStatfs) {
        self.call(request, id).answer(reply, Reading, Call::fs_stats);
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.call(request, id).answer(reply, Reading, |call| call.get_xattr(name.into(), room));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        self.call(request, id).answer(reply, Reading, |call| call.list_xattrs(room));
    }

    fn setxattr(
        &self,
        request: &Request,
        id: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match XattrFlags::from_bits_truncate(flags as _) {
            XattrFlags::CREATE => XattrMode::Create,
            XattrFlags::REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        self.call(request, id).answer(reply, Changing, |call| call.set_xattr(name.into(), value.into(), mode));
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.call(request, id).answer(reply, Changing, |call| call.remove_xattr(name.into()));
    }

    fn getlk(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let holder = Holder { handle: handle.0, owner: owner.0, is_flock: false };
        self.call(request, id).answer(reply, Reading, |call| call.test_lock(Wanted { holder, start, last, kind, pid }));
    }

    fn setlk(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        pid: u32,
        may_wait: bool,
        reply: ReplyEmpty,
    ) {
        let holder = Holder { handle: handle.0, owner: owner.0, is_flock: false };
        let mut wanted = Wanted { holder, start, last, kind, pid };
        wanted.holder.is_flock = match wanted.is_flock(request) {
            Ok(is_flock) => is_flock,
            Err(error) => return reply.refuse(error.errno()),
        };
        self.call(request, id).answer(reply, ForLock, |call| call.set_lock(wanted, may_wait));
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(fuser::Errno::ENOTTY);
    }

    // The kernel asks for each of the rest once, and then does without. fuser would log a warning.

    /// A name is durable before its change returns, so the kernel is right to report success.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.error(NOT_IMPLEMENTED);
    }

    fn statx(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        reply.error(NOT_IMPLEMENTED);
    }

    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        reply.error(NOT_IMPLEMENTED);
    }

    fn copy_file_range(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        reply.error(NOT_IMPLEMENTED);
    }
}
