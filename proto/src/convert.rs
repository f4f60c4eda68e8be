//! Conversions between messages and `farwalk-namei`'s types.

use bytes::Bytes;
use farwalk_namei::{
    Access, Acl, AclEntry, Attr, Credentials, Errno, Error, FileType, FsStats, Ino, Mode, Result, SetAttr, SetTime,
    Timestamp,
    walk::{Flags, Hint, Op},
};

use crate::v1;

impl From<Error> for v1::Error {
    fn from(error: Error) -> Self {
        Self {
            errno: error.errno().code(),
            component: error.component().map(Bytes::copy_from_slice).unwrap_or_default(),
            detail: error.detail().unwrap_or_default().into(),
            whiteout: error.is_whiteout(),
            ..Self::default()
        }
    }
}

impl From<v1::Error> for Error {
    fn from(sent: v1::Error) -> Self {
        let errno = Errno::from_code(sent.errno);
        let error = if sent.detail.is_empty() { errno.into() } else { Self::new(errno, sent.detail) };
        let error = if sent.component.is_empty() { error } else { error.at(&sent.component) };
        if sent.whiteout { error.under_whiteout() } else { error }
    }
}

impl From<&Credentials> for v1::Credentials {
    #[inline]
    fn from(user: &Credentials) -> Self {
        Self { uid: user.uid(), gid: user.gid(), groups: user.groups().to_vec() }
    }
}

impl From<v1::Credentials> for Credentials {
    #[inline]
    fn from(user: v1::Credentials) -> Self {
        Self::new(user.uid, user.gid).with_groups(user.groups)
    }
}

impl From<&Attr> for v1::Node {
    #[inline]
    fn from(attr: &Attr) -> Self {
        let entries = |entries: &[AclEntry]| {
            entries.iter().map(|entry| v1::AclEntry { id: entry.id, access: entry.access.bits().into() }).collect()
        };
        let acl = |acl: &Acl| Box::new(v1::Acl { users: entries(&acl.users), groups: entries(&acl.groups) });
        Self {
            ino: attr.ino.0,
            r#type: attr.kind as i32,
            mode: attr.mode.bits(),
            uid: attr.uid,
            gid: attr.gid,
            nlink: attr.nlink,
            size: attr.size,
            allocated: attr.allocated,
            atime_seconds: attr.atime.seconds(),
            atime_nanos: attr.atime.nanos(),
            mtime_seconds: attr.mtime.seconds(),
            mtime_nanos: attr.mtime.nanos(),
            ctime_seconds: attr.ctime.seconds(),
            ctime_nanos: attr.ctime.nanos(),
            rdev: attr.rdev,
            has_xattrs: attr.has_xattrs,
            acl: attr.acl.as_deref().map(acl),
            ..Self::default()
        }
    }
}

impl TryFrom<&v1::Node> for Attr {
    type Error = Error;

    #[inline]
    fn try_from(node: &v1::Node) -> Result<Self> {
        let entry =
            |entry: &v1::AclEntry| AclEntry { id: entry.id, access: Access::from_bits_truncate(entry.access as u8) };
        let acl = |acl: &v1::Acl| Acl {
            users: acl.users.iter().map(entry).collect(),
            groups: acl.groups.iter().map(entry).collect(),
        };
        let kind = FileType::from_code(node.r#type as u32);
        let mut attr = Self::blank(Ino(node.ino), kind.ok_or_else(|| Error::new(Errno::EPROTO, "unknown file type"))?);
        attr.mode = Mode::new(node.mode);
        (attr.uid, attr.gid, attr.nlink) = (node.uid, node.gid, node.nlink);
        (attr.size, attr.allocated, attr.rdev) = (node.size, node.allocated, node.rdev);
        attr.atime = Timestamp::new(node.atime_seconds, node.atime_nanos);
        attr.mtime = Timestamp::new(node.mtime_seconds, node.mtime_nanos);
        attr.ctime = Timestamp::new(node.ctime_seconds, node.ctime_nanos);
        attr.has_xattrs = node.has_xattrs;
        attr.acl = node.acl.as_deref().map(|sent| acl(sent).into());
        Ok(attr)
    }
}

impl From<&SetAttr> for v1::NewAttributes {
    fn from(set: &SetAttr) -> Self {
        let time = |time| match time {
            SetTime::Now => v1::NewTime { now: true, ..Default::default() },
            SetTime::At(time) => v1::NewTime { now: false, seconds: time.seconds(), nanos: time.nanos() },
        };
        let (atime, mtime) = (set.atime.map(time), set.mtime.map(time));
        Self { mode: set.mode.map(Mode::bits), uid: set.uid, gid: set.gid, size: set.size, atime, mtime }
    }
}

impl From<v1::NewAttributes> for SetAttr {
    fn from(new: v1::NewAttributes) -> Self {
        let time =
            |time: v1::NewTime| if time.now { SetTime::Now } else { Timestamp::new(time.seconds, time.nanos).into() };
        let mut set = Self::new();
        (set.mode, set.uid, set.gid, set.size) = (new.mode.map(Mode::new), new.uid, new.gid, new.size);
        (set.atime, set.mtime) = (new.atime.map(time), new.mtime.map(time));
        set
    }
}

impl From<FsStats> for v1::StatFsResponse {
    fn from(stats: FsStats) -> Self {
        let FsStats { total_bytes, used_bytes, available_bytes, files, .. } = stats;
        Self { total_bytes, used_bytes, available_bytes, files }
    }
}

impl From<v1::StatFsResponse> for FsStats {
    fn from(sent: v1::StatFsResponse) -> Self {
        let mut stats = Self::default();
        (stats.total_bytes, stats.used_bytes) = (sent.total_bytes, sent.used_bytes);
        (stats.available_bytes, stats.files) = (sent.available_bytes, sent.files);
        stats
    }
}

impl From<Hint> for v1::Hint {
    fn from(hint: Hint) -> Self {
        Self { directory_ino: hint.dir.0, ino: hint.node.0 }
    }
}

impl From<v1::Hint> for Hint {
    fn from(hint: v1::Hint) -> Self {
        Self { dir: Ino(hint.directory_ino), node: Ino(hint.ino) }
    }
}

macro_rules! lookup_flags {
    ($($field:ident = $flag:ident,)*) => {
        impl v1::LookupOptions {
            /// Options with this mode and these flags.
            #[inline]
            pub fn new(op: Op, flags: Flags) -> Self {
                Self { op: op as i32, $($field: flags.contains(Flags::$flag),)* ..Self::default() }
            }

            /// The flags that are set.
            #[inline]
            pub fn flags(&self) -> Flags {
                let mut flags = Flags::empty();
                $(flags.set(Flags::$flag, self.$field);)*
                flags
            }
        }
    };
}

lookup_flags! {
    follow = FOLLOW,
    create_dir = CREATE_DIR,
    want_parent = WANT_PARENT,
    lock_parent = LOCK_PARENT,
    lock_leaf = LOCK_LEAF,
    read_only = READ_ONLY,
    no_cache = NO_CACHE,
    no_cross_mount = NO_CROSS_MOUNT,
    no_chroot = NO_CHROOT,
    try_emulation_root = TRY_EMUL_ROOT,
    do_whiteout = DO_WHITEOUT,
    never_follow = NEVER_FOLLOW,
}

impl v1::LookupOptions {
    /// The mode, or `EINVAL` for one that this version does not know.
    #[inline]
    pub fn mode(&self) -> Result<Op> {
        match v1::LookupOp::try_from(self.op) {
            Ok(v1::LookupOp::Unspecified | v1::LookupOp::Lookup) => Ok(Op::Lookup),
            Ok(v1::LookupOp::Create) => Ok(Op::Create),
            Ok(v1::LookupOp::Delete) => Ok(Op::Delete),
            Ok(v1::LookupOp::Rename) => Ok(Op::Rename),
            Err(unknown) => Err(Error::new(Errno::EINVAL, unknown)),
        }
    }
}
