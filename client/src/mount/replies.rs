//! The results of operations, as replies to the kernel.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use farwalk_namei::{Errno, FileType, FsStats, Ino, NAME_MAX, NameBuf};
use fuser::{
    FileAttr, FileHandle, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};

use super::{
    call::Call,
    files::Opening,
    ledger::{Ledger, Told},
    listing::{OpeningDir, Page, offset_of},
    locks::{F_RDLCK, F_UNLCK, F_WRLCK, OFFSET_MAX},
    numbers,
};
use crate::{FileLock, Node};

/// Inode numbers are never used again.
const GENERATION: Generation = Generation(0);
const BLOCK: u64 = 4096;

/// A reply that can say that an operation failed.
pub(super) trait Refuse {
    fn refuse(self, errno: Errno);
}

macro_rules! refusals {
    ($($reply:ty),*) => {$(
        impl Refuse for $reply {
            fn refuse(self, errno: Errno) {
                self.error(fuser::Errno::from_i32(errno.code()));
            }
        }
    )*};
}

refusals!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry);
refusals!(ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr);

/// The result of an operation. What the kernel must later give back is recorded only here, so
/// the result of an interrupted operation can simply be dropped.
pub(super) trait Answer<R> {
    fn send(self, call: &Call, reply: R);
}

/// What a name means in the call's directory.
pub(super) struct Named {
    pub(super) name: NameBuf,
    pub(super) node: Option<Node>,
}

impl Answer<ReplyEntry> for Named {
    fn send(self, call: &Call, reply: ReplyEntry) {
        let (mount, ledger) = (&call.mount, &mut *call.mount.ledger.lock());
        let name_timeout = mount.tell_name(ledger, call.ino, &self.name, self.node.as_ref());
        let Some(node) = self.node else {
            return reply.entry(&name_timeout, &mount.numbers.blank(Ino(0), FileType::File), GENERATION);
        };
        let Told { attr, timeout } = mount.tell_attributes(ledger, &node, call.began);
        reply.entry_with_ttls(&timeout, &name_timeout, &mount.numbers.attr(&attr), GENERATION);
    }
}

pub(super) enum Attributes {
    Of(Node),
    /// The file as it last was.
    Removed(Node),
}

impl Answer<ReplyAttr> for Attributes {
    fn send(self, call: &Call, reply: ReplyAttr) {
        let (mount, ledger) = (&call.mount, &mut *call.mount.ledger.lock());
        match self {
            Self::Of(node) => {
                let Told { attr, timeout } = mount.tell_attributes(ledger, &node, call.began);
                reply.attr(&timeout, &mount.numbers.attr(&attr));
            }
            Self::Removed(node) => reply.attr(&Duration::ZERO, &FileAttr { nlink: 0, ..mount.numbers.attr(&node) }),
        }
    }
}

impl Answer<ReplyOpen> for Opening {
    fn send(self, call: &Call, reply: ReplyOpen) {
        let (mount, handle) = (&call.mount, call.mount.fresh_handle());
        let (open, treatment) = mount.admit(&mut mount.ledger.lock(), self);
        mount.files.lock().insert(handle, open);
        reply.opened(FileHandle(handle), treatment);
    }
}

/// A file that was opened as it was made.
pub(super) struct Created {
    pub(super) opening: Opening,
    pub(super) name: Option<NameBuf>,
}

impl Answer<ReplyCreate> for Created {
    fn send(self, call: &Call, reply: ReplyCreate) {
        let (mount, node, handle) = (&call.mount, self.opening.file.node().clone(), call.mount.fresh_handle());
        let ledger = &mut *mount.ledger.lock();
        let name_timeout = match &self.name {
            Some(name) => mount.tell_name(ledger, call.ino, name, Some(&node)),
            None => {
                ledger.count_lookup(&node);
                Duration::ZERO
            }
        };
        let Told { attr, timeout } = mount.tell_attributes(ledger, &node, call.began);
        let (open, treatment) = mount.admit(ledger, self.opening);
        // Only a writer's close is waited for, and so can send what was held back.
        if open.is_writable() {
            ledger.open.entry(node.ino).and_modify(|sharing| sharing.maker = Arc::downgrade(&open));
        }
        mount.files.lock().insert(handle, open);
        reply.created(
            &timeout.min(name_timeout),
            &mount.numbers.attr(&attr),
            GENERATION,
            FileHandle(handle),
            treatment,
        );
    }
}

impl Answer<ReplyOpen> for OpeningDir {
    fn send(self, call: &Call, reply: ReplyOpen) {
        let (mount, handle) = (&call.mount, call.mount.fresh_handle());
        let (open, treatment) = mount.admit_dir(&mut mount.ledger.lock(), call.ino, self);
        mount.dirs.lock().insert(handle, open);
        reply.opened(FileHandle(handle), treatment);
    }
}

impl Page {
    fn dots(&self, call: &Call, ledger: &Ledger) -> impl Iterator<Item = (u64, &'static str, Ino)> + use<> {
        let parent =
            ledger.inodes.get(&call.ino).and_then(|dir| dir.seen_as.as_ref()).map_or(call.ino, |(dir, _)| *dir);
        [(1, ".", call.ino), (2, "..", parent)].into_iter().skip(self.offset.min(2) as usize)
    }
}

impl Answer<ReplyDirectory> for Page {
    fn send(self, call: &Call, mut reply: ReplyDirectory) {
        let numbers = &call.mount.numbers;
        for (offset, name, ino) in self.dots(call, &call.mount.ledger.lock()) {
            let _ = reply.add(numbers.id(ino), offset, fuser::FileType::Directory, name);
        }
        for entry in &self.entries {
            if reply.add(numbers.id(entry.ino()), offset_of(entry), numbers::kind(entry.file_type()), entry.file_name())
            {
                break;
            }
        }
        reply.ok();
    }
}

/// The room that an entry takes in a reply with attributes.
pub(super) const fn plus_size(name_length: usize) -> usize {
    (152 + name_length).next_multiple_of(8)
}

impl Answer<ReplyDirectoryPlus> for Page {
    fn send(self, call: &Call, mut reply: ReplyDirectoryPlus) {
        let (mount, ledger) = (&call.mount, &mut *call.mount.ledger.lock());
        for (offset, name, ino) in self.dots(call, ledger) {
            let attr = mount.numbers.blank(ino, FileType::Dir);
            let _ = reply.add(attr.ino, offset, name, &Duration::ZERO, &attr, GENERATION);
        }
        for entry in &self.entries {
            if reply.remaining_capacity() < plus_size(entry.name().len()) {
                break;
            }
            let cache = mount.cache().filter(|cache| cache.meaning(call.ino, entry.name()) == Some(Some(entry.ino())));
            let (attr, timeout) = match entry.node().and(cache).and_then(|cache| cache.node(entry.ino())) {
                Some(node) => {
                    let name_timeout = mount.tell_name(ledger, call.ino, entry.name(), Some(&node));
                    let Told { attr, timeout } = mount.tell_attributes(ledger, &node, call.began);
                    (mount.numbers.attr(&attr), timeout.min(name_timeout))
                }
                // The listing may be old, and the kernel would cut a file's pages to an old size. Given
                // an impossible one it takes only the name, and forgets the inode at once.
                None => {
                    ledger.count_lookup(entry.listed_node());
                    (FileAttr { size: u64::MAX, ..mount.numbers.blank(entry.ino(), entry.file_type()) }, Duration::ZERO)
                }
            };
            let _ = reply.add(attr.ino, offset_of(entry), entry.file_name(), &timeout, &attr, GENERATION);
        }
        reply.ok();
    }
}

/// An extended attribute or the list of them. With no `room`, only the size is wanted.
pub(super) struct Xattr {
    pub(super) value: Bytes,
    pub(super) room: u32,
}

impl Answer<ReplyXattr> for Xattr {
    fn send(self, _: &Call, reply: ReplyXattr) {
        match self.room as usize {
            0 => reply.size(self.value.len() as u32),
            room if room < self.value.len() => reply.refuse(Errno::ERANGE),
            _ => reply.data(&self.value),
        }
    }
}

impl Answer<ReplyStatfs> for FsStats {
    fn send(self, _: &Call, reply: ReplyStatfs) {
        let (total, free) = (self.total_bytes / BLOCK, self.total_bytes.saturating_sub(self.used_bytes) / BLOCK);
        // Nothing but space limits the number of files.
        let (available, block) = (self.available_bytes / BLOCK, BLOCK as u32);
        reply.statfs(total, free, available, self.files + available, available, block, NAME_MAX as u32, block);
    }
}

impl Answer<ReplyLock> for Option<FileLock> {
    fn send(self, _: &Call, reply: ReplyLock) {
        let Some(lock) = self else { return reply.locked(0, 0, F_UNLCK, 0) };
        let ((start, last), kind) = (lock.bytes().into_inner(), if lock.is_exclusive() { F_WRLCK } else { F_RDLCK });
        reply.locked(start.min(OFFSET_MAX), last.min(OFFSET_MAX), kind, lock.pid());
    }
}

impl Answer<ReplyEmpty> for () {
    fn send(self, _: &Call, reply: ReplyEmpty) {
        reply.ok();
    }
}

impl Answer<ReplyData> for Bytes {
    fn send(self, _: &Call, reply: ReplyData) {
        reply.data(&self);
    }
}

impl Answer<ReplyWrite> for u32 {
    fn send(self, _: &Call, reply: ReplyWrite) {
        reply.written(self);
    }
}

impl Answer<ReplyLseek> for u64 {
    fn send(self, _: &Call, reply: ReplyLseek) {
        reply.offset(self as i64);
    }
}
