//! The values of a volume's records. They are protobuf, so a later version can add fields.

use bytes::Bytes;
use farwalk_namei::{Access, Acl, AclEntry, Attr, Errno, Error, FileType, Ino, Mode, Result, Timestamp, walk::Entry};
use prost::Message;

use crate::{Receipt, Vnode};

pub(super) fn encode(record: &impl Message) -> Bytes {
    record.encode_to_vec().into()
}

pub(super) fn decode<M: Message + Default>(value: Bytes) -> Result<M> {
    M::decode(value).map_err(|_| damaged("a record cannot be read"))
}

pub(super) fn damaged(how: impl std::fmt::Display) -> Error {
    Error::new(Errno::EIO, format_args!("the store is damaged: {how}"))
}

/// Every batch rewrites it.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Superblock {
    #[prost(uint32, tag = 1)]
    pub(super) version: u32,
    /// Random. It names the volume's folder in the blob store.
    #[prost(fixed64, tag = 2)]
    pub(super) id: u64,
    /// How often the volume has been opened. It is the top of each new blob's id.
    #[prost(uint64, tag = 3)]
    pub(super) boot: u64,
    /// The number of this batch, which tells whether a failed commit took effect.
    #[prost(uint64, tag = 4)]
    pub(super) batch: u64,
    #[prost(uint64, tag = 5)]
    pub(super) next_ino: u64,
    #[prost(uint64, tag = 6)]
    pub(super) files: u64,
    /// The sum of all inodes' `allocated`.
    #[prost(uint64, tag = 7)]
    pub(super) bytes: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Inode {
    /// The type and permission bits, as in `st_mode`.
    #[prost(uint32, tag = 1)]
    mode: u32,
    #[prost(uint32, tag = 2)]
    uid: u32,
    #[prost(uint32, tag = 3)]
    gid: u32,
    #[prost(uint32, tag = 4)]
    nlink: u32,
    #[prost(uint64, tag = 5)]
    size: u64,
    #[prost(uint64, tag = 6)]
    allocated: u64,
    #[prost(uint64, tag = 7)]
    rdev: u64,
    /// The seconds and nanoseconds of ctime, then of mtime and atime as differences from those.
    #[prost(sint64, repeated, tag = 8)]
    times: Vec<i64>,
    #[prost(uint64, tag = 9)]
    parent: u64,
    #[prost(bytes = "bytes", tag = 10)]
    link_target: Bytes,
    #[prost(bool, tag = 11)]
    has_xattrs: bool,
    /// The access ACL that a union's copy had in its base.
    #[prost(message, repeated, tag = 12)]
    acl: Vec<AclRecord>,
}

#[derive(Clone, PartialEq, Message)]
struct AclRecord {
    #[prost(bool, tag = 1)]
    is_group: bool,
    #[prost(uint32, tag = 2)]
    id: u32,
    #[prost(uint32, tag = 3)]
    access: u32,
}

impl AclRecord {
    fn from_acl(acl: &Acl) -> Vec<Self> {
        let record =
            |is_group| move |entry: &AclEntry| Self { is_group, id: entry.id, access: entry.access.bits().into() };
        acl.users.iter().map(record(false)).chain(acl.groups.iter().map(record(true))).collect()
    }

    fn into_acl(records: &[Self]) -> Acl {
        let entry = |record: &Self| AclEntry { id: record.id, access: Access::from_bits_truncate(record.access as u8) };
        let entries = |is_group| records.iter().filter(|record| record.is_group == is_group).map(entry).collect();
        Acl { users: entries(false), groups: entries(true) }
    }
}

impl From<&Vnode> for Inode {
    fn from(Vnode { attr, parent, link_target, .. }: &Vnode) -> Self {
        let parts = |time: Timestamp| [time.seconds(), time.nanos().into()];
        let base = parts(attr.ctime);
        let relative = |time| [0, 1].map(|part| parts(time)[part].wrapping_sub(base[part]));
        Self {
            mode: (attr.kind as u32) << 12 | attr.mode.bits(),
            uid: attr.uid,
            gid: attr.gid,
            nlink: attr.nlink,
            size: attr.size,
            allocated: attr.allocated,
            rdev: attr.rdev,
            times: [base, relative(attr.mtime), relative(attr.atime)].concat(),
            parent: parent.0,
            link_target: link_target.clone().map(Bytes::from_owner).unwrap_or_default(),
            has_xattrs: attr.has_xattrs,
            acl: attr.acl.as_deref().map(AclRecord::from_acl).unwrap_or_default(),
        }
    }
}

impl Inode {
    fn into_vnode(self, ino: Ino) -> Result<Vnode> {
        let kind = FileType::from_code(self.mode >> 12).filter(|kind| *kind != FileType::Whiteout);
        let (Some(kind), &[seconds, nanos, m_seconds, m_nanos, a_seconds, a_nanos]) = (kind, &self.times[..]) else {
            return Err(damaged(format_args!("inode {ino} cannot be read")));
        };
        let time = |more: i64, more_nanos: i64| {
            Timestamp::new(seconds.wrapping_add(more), nanos.wrapping_add(more_nanos) as u32)
        };
        let mut attr = Attr::blank(ino, kind);
        (attr.mode, attr.uid, attr.gid, attr.nlink) = (Mode::new(self.mode), self.uid, self.gid, self.nlink);
        (attr.size, attr.allocated, attr.rdev) = (self.size, self.allocated, self.rdev);
        (attr.ctime, attr.mtime, attr.atime) = (time(0, 0), time(m_seconds, m_nanos), time(a_seconds, a_nanos));
        attr.has_xattrs = self.has_xattrs;
        attr.acl = (!self.acl.is_empty()).then(|| AclRecord::into_acl(&self.acl).into());
        let link_target = attr.is_symlink().then(|| self.link_target[..].into());
        Ok(Vnode { attr, parent: Ino(self.parent), link_target, leasable: true })
    }
}

pub(super) fn vnode(ino: Ino, value: Bytes) -> Result<Vnode> {
    decode::<Inode>(value)?.into_vnode(ino)
}

/// A directory entry.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Link {
    /// Zero for a whiteout.
    #[prost(uint64, tag = 1)]
    pub(super) ino: u64,
}

pub(super) fn entry(value: Option<Bytes>) -> Result<Entry<Ino>> {
    Ok(match value.map(decode::<Link>).transpose()? {
        None => Entry::Absent,
        Some(Link { ino: 0 }) => Entry::Whiteout,
        Some(Link { ino }) => Entry::Found(Ino(ino)),
    })
}

/// A run of a file's bytes: either `data`, or a part of a blob.
#[derive(Clone, PartialEq, Message)]
pub(super) struct ExtentRecord {
    #[prost(uint32, tag = 1)]
    pub(super) length: u32,
    #[prost(bytes = "bytes", tag = 2)]
    pub(super) data: Bytes,
    #[prost(fixed64, tag = 3)]
    pub(super) checksum: u64,
    #[prost(uint64, tag = 4)]
    pub(super) blob: u64,
    #[prost(uint32, tag = 5)]
    pub(super) blob_offset: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct BlobRecord {
    #[prost(uint32, tag = 1)]
    pub(super) length: u32,
    /// One for each block, so that a small read need not fetch the whole blob.
    #[prost(fixed64, repeated, tag = 2)]
    pub(super) checksums: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct BlobUse {
    /// The total length of the file's extents that point into the blob.
    #[prost(uint64, tag = 1)]
    pub(super) bytes: u64,
}

/// A file that has no name, and whose records are still to be removed.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Orphan {
    /// It has never had a name, and may get one.
    #[prost(bool, tag = 1)]
    pub(super) unnamed: bool,
}

/// Says that a union has copied or removed the file of its base that it showed under this number.
/// The record stays for ever, so the number never means that file again.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Origin {
    /// The inode of this number is, or was, the copy.
    #[prost(bool, tag = 1)]
    pub(crate) copied: bool,
    /// How many of the copy's links are still names in the base.
    #[prost(uint32, tag = 2)]
    pub(crate) base_links: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct ReceiptRecord {
    /// When the change was made, in seconds since 1970.
    #[prost(int64, tag = 1)]
    pub(super) time: i64,
    #[prost(uint64, tag = 2)]
    ino: u64,
    #[prost(message, optional, tag = 3)]
    subject: Option<Inode>,
    #[prost(bool, tag = 4)]
    made: bool,
    #[prost(uint64, tag = 5)]
    offset: u64,
}

impl ReceiptRecord {
    pub(super) fn new(receipt: &Receipt, now: Timestamp) -> Self {
        let ino = receipt.subject.as_ref().map_or(0, |subject| subject.attr.ino.0);
        let subject = receipt.subject.as_ref().map(Inode::from);
        Self { time: now.seconds(), ino, subject, made: receipt.made, offset: receipt.offset }
    }

    pub(super) fn into_receipt(self) -> Result<Receipt> {
        let subject = self.subject.map(|inode| inode.into_vnode(Ino(self.ino))).transpose()?;
        Ok(Receipt { subject, made: self.made, offset: self.offset })
    }
}
