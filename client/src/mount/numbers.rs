//! Inode numbers, owners and attributes, as the kernel has them.

use farwalk_namei::{Attr, Credentials, FileType, Ino};
use fuser::{FileAttr, INodeNo};
use rustix::process::{getegid, geteuid};

/// What programs size their buffers by. Each write is a request, so small ones are dear.
const BLOCK_SIZE: u32 = 128 << 10;

pub(super) struct Numbers {
    /// FUSE wants 1 for the root, so the two change places.
    root: Ino,
    stand_in: Option<StandIn>,
}

/// The kernel checks permissions by local ids. When the server takes an ordinary user for someone
/// else, that one's files must therefore look like the user's own.
struct StandIn {
    remote: Credentials,
    uid: u32,
    gid: u32,
}

fn swap<T: PartialEq>(value: T, one: T, other: T) -> T {
    match value {
        _ if value == one => other,
        _ if value == other => one,
        _ => value,
    }
}

impl Numbers {
    /// `one_user` is whom the server takes every caller for, if there is such a user.
    pub(super) fn new(root: Ino, one_user: Option<Credentials>) -> Self {
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        let remote = one_user.filter(|remote| uid != 0 && remote.uid() != uid);
        Self { root, stand_in: remote.map(|remote| StandIn { remote, uid, gid }) }
    }

    pub(super) fn ino(&self, id: INodeNo) -> Ino {
        Ino(swap(id.0, 1, self.root.0))
    }

    pub(super) fn id(&self, ino: Ino) -> INodeNo {
        INodeNo(swap(ino.0, 1, self.root.0))
    }

    /// The same in both directions.
    pub(super) fn uid(&self, uid: u32) -> u32 {
        self.stand_in.as_ref().map_or(uid, |local| swap(uid, local.uid, local.remote.uid()))
    }

    pub(super) fn remote_gid(&self, gid: u32) -> u32 {
        self.stand_in.as_ref().filter(|local| local.gid == gid).map_or(gid, |local| local.remote.gid())
    }

    fn local_gid(&self, gid: u32) -> u32 {
        self.stand_in.as_ref().filter(|local| local.remote.in_group(gid)).map_or(gid, |local| local.gid)
    }

    pub(super) fn attr(&self, attr: &Attr) -> FileAttr {
        FileAttr {
            ino: self.id(attr.ino),
            size: attr.size,
            blocks: attr.allocated.div_ceil(512),
            atime: attr.atime.into(),
            mtime: attr.mtime.into(),
            ctime: attr.ctime.into(),
            crtime: attr.ctime.into(),
            kind: kind(attr.kind),
            perm: attr.mode.bits() as u16,
            nlink: attr.nlink,
            uid: self.uid(attr.uid),
            gid: self.local_gid(attr.gid),
            // The low half of `makedev`'s number is the kernel's own encoding.
            rdev: attr.rdev as u32,
            blksize: BLOCK_SIZE,
            flags: 0,
        }
    }

    /// Attributes that say nothing of the file.
    pub(super) fn blank(&self, ino: Ino, kind: FileType) -> FileAttr {
        self.attr(&Attr::blank(ino, kind))
    }
}

pub(super) fn kind(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::Dir => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::CharDevice | FileType::Whiteout => fuser::FileType::CharDevice,
        _ => fuser::FileType::RegularFile,
    }
}
