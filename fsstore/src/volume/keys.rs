//! The keys of a volume's records. Numbers are big-endian, so keys sort as the numbers do.

use bytes::Buf;
use farwalk_namei::{Ino, Name, NameBuf};

use crate::{
    ChangeId, ClientKey,
    engine::{Key, Span, successor},
};

/// A key, taken apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Parsed {
    Superblock,
    /// An inode's record, its names and its extended attributes lie together, in this order.
    Inode(Ino),
    Name(Ino, Ino, NameBuf),
    Xattr(Ino, Key),
    Entry(Ino, NameBuf),
    /// An extent is keyed by its end, so the first key past an offset is the extent that holds it.
    Extent(Ino, u64),
    Blob(u64),
    /// One file's use of a blob. A blob is dead when it has no users.
    BlobUse(u64, Ino),
    Garbage(u64),
    Orphan(Ino),
    /// What a union has done with a file of its base.
    Origin(Ino),
    Fragmented(Ino, u64),
    Receipt(ChangeId),
}

pub(super) const SUPERBLOCK: Key = Key::from_static(b"!");
/// The superblock of a restore that has not finished.
pub(super) const DRAFT: Key = Key::from_static(b"!!");
pub(super) const BLOBS: u8 = b'b';
pub(super) const RECEIPTS: u8 = b'c';
const ENTRIES: u8 = b'd';
pub(super) const FRAGMENTED: u8 = b'f';
pub(super) const GARBAGE: u8 = b'g';
const INODES: u8 = b'i';
pub(super) const ORPHANS: u8 = b'o';
pub(super) const ORIGINS: u8 = b'u';
const EXTENTS: u8 = b'x';

const NAME: u8 = 1;
const XATTR: u8 = 2;

fn key(kind: u8, number: u64, rest: &[&[u8]]) -> Key {
    let mut key = Vec::with_capacity(9 + rest.iter().map(|part| part.len()).sum::<usize>());
    key.push(kind);
    key.extend(number.to_be_bytes());
    rest.iter().for_each(|part| key.extend_from_slice(part));
    key.into()
}

/// All keys that start with `prefix`, which has a byte below 0xff.
fn starting_with(prefix: Key) -> Span {
    let mut end = prefix.to_vec();
    while end.pop_if(|last| *last == 0xff).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    prefix..end.into()
}

pub(super) fn all(kind: u8) -> Span {
    starting_with(vec![kind].into())
}

pub(super) fn inode(ino: Ino) -> Key {
    key(INODES, ino.0, &[])
}

pub(super) fn name(ino: Ino, dir: Ino, name: Name<'_>) -> Key {
    key(INODES, ino.0, &[&[NAME], &dir.0.to_be_bytes(), name.as_bytes()])
}

pub(super) fn names(ino: Ino) -> Span {
    starting_with(key(INODES, ino.0, &[&[NAME]]))
}

pub(super) fn xattr(ino: Ino, name: &[u8]) -> Key {
    key(INODES, ino.0, &[&[XATTR], name])
}

pub(super) fn xattrs(ino: Ino) -> Span {
    starting_with(xattr(ino, b""))
}

pub(super) fn entry(dir: Ino, name: Name<'_>) -> Key {
    key(ENTRIES, dir.0, &[name.as_bytes()])
}

pub(super) fn entries_after(dir: Ino, after: &[u8]) -> Span {
    successor(&key(ENTRIES, dir.0, &[after]))..key(ENTRIES, dir.0 + 1, &[])
}

pub(super) fn extent(ino: Ino, end: u64) -> Key {
    key(EXTENTS, ino.0, &[&end.to_be_bytes()])
}

/// The extents that end after `after`, and no later than `through`.
pub(super) fn extents(ino: Ino, after: u64, through: u64) -> Span {
    successor(&extent(ino, after))..successor(&extent(ino, through))
}

pub(super) fn blob(id: u64) -> Key {
    key(BLOBS, id, &[])
}

pub(super) fn blob_use(id: u64, ino: Ino) -> Key {
    key(BLOBS, id, &[&ino.0.to_be_bytes()])
}

pub(super) fn blob_uses(id: u64) -> Span {
    blob_use(id, Ino(0))..blob_use(id, Ino(u64::MAX))
}

pub(super) fn garbage(id: u64) -> Key {
    key(GARBAGE, id, &[])
}

pub(super) fn orphan(ino: Ino) -> Key {
    key(ORPHANS, ino.0, &[])
}

pub(super) fn origin(ino: Ino) -> Key {
    key(ORIGINS, ino.0, &[])
}

pub(super) fn fragmented(ino: Ino, region: u64) -> Key {
    key(FRAGMENTED, ino.0, &[&region.to_be_bytes()])
}

pub(super) fn receipt(client: ClientKey, sequence: u64) -> Key {
    [&[RECEIPTS][..], &client.0, &sequence.to_be_bytes()].concat().into()
}

pub(super) fn receipts_below(client: ClientKey, sequence: u64) -> Span {
    receipt(client, 0)..receipt(client, sequence)
}

/// `None` if this is no key of a volume.
pub(super) fn parse(key: &Key) -> Option<Parsed> {
    let whole = |rest: &[u8]| rest.try_into().ok().map(u64::from_be_bytes);
    let (&kind, mut rest) = key.split_first()?;
    if *key == SUPERBLOCK || *key == DRAFT {
        return Some(Parsed::Superblock);
    }
    if kind == RECEIPTS {
        let (client, sequence) = rest.split_first_chunk()?;
        return Some(Parsed::Receipt(ChangeId { client: ClientKey(*client), sequence: whole(sequence)? }));
    }
    let number = rest.try_get_u64().ok()?;
    let ino = Ino(number);
    Some(match (kind, rest) {
        (INODES, []) => Parsed::Inode(ino),
        (INODES, [NAME, rest @ ..]) => {
            let (dir, name) = rest.split_first_chunk()?;
            Parsed::Name(ino, Ino(u64::from_be_bytes(*dir)), NameBuf::new(name).ok()?)
        }
        (INODES, [XATTR, name @ ..]) => Parsed::Xattr(ino, key.slice_ref(name)),
        (ENTRIES, name) => Parsed::Entry(ino, NameBuf::new(name).ok()?),
        (EXTENTS, end) => Parsed::Extent(ino, whole(end)?),
        (BLOBS, []) => Parsed::Blob(number),
        (BLOBS, user) => Parsed::BlobUse(number, Ino(whole(user)?)),
        (GARBAGE, []) => Parsed::Garbage(number),
        (ORPHANS, []) => Parsed::Orphan(ino),
        (ORIGINS, []) => Parsed::Origin(ino),
        (FRAGMENTED, region) => Parsed::Fragmented(ino, whole(region)?),
        _ => return None,
    })
}
