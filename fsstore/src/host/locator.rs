//! Finding the file of a handle when the table does not know where it is.
//!
//! Each way of finding only suggests a path. The path is then walked from the root like any other,
//! and the file at its end must have the number that was asked for.

use std::{collections::VecDeque, os::fd::AsFd};

use bytes::{Buf, BufMut};
use farwalk_namei::{Errno, Error, FileType, Ino, NameBuf, Result};
use foldhash::HashSet;
use rustix::{fs, io::Errno as HostErrno};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    ROOT, Tree,
    file::{self, HostFile, Spot},
    kernel_handle::KernelHandle,
    listing::{Listed, read_entries},
    mounts::Kind,
};

/// How many directories below the root a locator leads through. A search covers the rest.
const MAX_MARKS: usize = 32;
/// How many entries one search reads before it gives up.
const SEARCH_LIMIT: usize = 200_000;

/// Picks a file out of a listing, with few false matches. One that is made from the inode number
/// still does so after a rename within the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark(u16);

impl Mark {
    pub(super) fn of_ino(host_ino: u64) -> Self {
        Self((host_ino.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16)
    }

    pub(super) fn of_name(name: &[u8]) -> Self {
        Self(xxh3_64(name) as u16)
    }

    fn fits(self, entry: &Listed) -> bool {
        self == Self::of_ino(entry.host_ino) || self == Self::of_name(&entry.name)
    }
}

/// What the host knows a file by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Clue {
    pub(super) host_ino: u64,
    pub(super) mark: Mark,
    /// Empty unless the file is on the root's mount.
    pub(super) handle: KernelHandle,
}

/// What a handle holds of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Locator {
    clue: Clue,
    /// Those of the directories between the root and the file, from the top.
    marks: SmallVec<[Mark; 16]>,
}

/// The names that lead from the root to a file.
type Path = Vec<NameBuf>;

impl Locator {
    pub(super) fn new(clue: Clue, upward: impl Iterator<Item = Mark>) -> Self {
        let mut marks: SmallVec<_> = upward.collect();
        marks.reverse();
        marks.truncate(MAX_MARKS);
        Self { clue, marks }
    }

    /// Clients keep this for ever, so the layout cannot change.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(16 + self.clue.handle.0.len() + 2 * self.marks.len());
        prost::encoding::encode_varint(self.clue.host_ino, &mut bytes);
        bytes.put_u8(self.clue.handle.0.len() as u8);
        bytes.put_slice(&self.clue.handle.0);
        [self.clue.mark].iter().chain(&self.marks).for_each(|mark| bytes.put_u16_le(mark.0));
        bytes
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let host_ino = prost::encoding::decode_varint(&mut bytes).ok()?;
        let length = bytes.try_get_u8().ok()?;
        let (handle, marks) = bytes.split_at_checked(length.into())?;
        let mut marks = marks.as_chunks().0.iter().map(|mark| Mark(u16::from_le_bytes(*mark)));
        let clue = Clue { host_ino, mark: marks.next()?, handle: KernelHandle(handle.into()) };
        Some(Self { clue, marks: marks.take(MAX_MARKS).collect() })
    }
}

/// What the kernel says of a handle.
enum Whereabouts {
    At(Path),
    Deleted,
    Unknown,
}

impl Tree {
    pub(super) fn find(&self, ino: Ino, locator: &Locator) -> Result<HostFile> {
        let found = match self.ask_the_kernel(&locator.clue.handle) {
            Whereabouts::Deleted => None,
            Whereabouts::At(path) if let Some(file) = self.confirm(ino, &path)? => Some(file),
            _ => self.look_for(ino, locator)?,
        };
        found.ok_or_else(|| {
            let mut table = self.table.write();
            table.know(ino, ROOT, &locator.clue).lost = true;
            table.evict_if_full();
            Errno::ESTALE.into()
        })
    }

    fn ask_the_kernel(&self, handle: &KernelHandle) -> Whereabouts {
        let Ok(root) = self.root.spot.fd() else { return Whereabouts::Unknown };
        let path_of = |fd| fs::readlink(file::alias(fd), Vec::new()).ok().map(|path| path.into_bytes());
        let inside = |fd| -> Option<Path> {
            let (path, top) = (path_of(fd)?, path_of(root)?);
            let rest = path.strip_prefix(top.strip_suffix(b"/").unwrap_or(&top))?.strip_prefix(b"/")?;
            rest.split(|byte| *byte == b'/').map(|name| NameBuf::new(name).ok()).collect()
        };
        match handle.open(root) {
            Ok(fd) => inside(fd.as_fd()).map_or(Whereabouts::Unknown, Whereabouts::At),
            // A file system that cannot open by handle says this of every file.
            Err(HostErrno::STALE) if KernelHandle::of(root).open(root).is_ok() => Whereabouts::Deleted,
            Err(_) => Whereabouts::Unknown,
        }
    }

    pub(super) fn look_for(&self, ino: Ino, locator: &Locator) -> Result<Option<HostFile>> {
        let mut deepest = Path::new();
        let marks: Vec<_> = locator.marks.iter().copied().chain([locator.clue.mark]).collect();
        match self.follow_marks(&self.root.file()?, &marks, ino, &mut Path::new(), &mut deepest)? {
            Some(file) => Ok(Some(file)),
            None => self.search(ino, locator.clue.host_ino, deepest),
        }
    }

    /// `path` leads to `dir`. `deepest` becomes the longest path that fitted the marks.
    fn follow_marks(
        &self,
        dir: &HostFile,
        marks: &[Mark],
        ino: Ino,
        path: &mut Path,
        deepest: &mut Path,
    ) -> Result<Option<HostFile>> {
        let Some((mark, rest)) = marks.split_first() else { return Ok(None) };
        if path.len() > deepest.len() {
            deepest.clone_from(path);
        }
        let Some(entries) = passable(self.current_entries(dir))? else { return Ok(None) };
        for entry in entries.iter().filter(|entry| mark.fits(entry)) {
            let Some(file) = passable(self.sight(dir, entry.name.as_name(), self.now()))?.flatten() else { continue };
            if file.ino() == ino {
                return Ok(Some(file));
            }
            if file.attr.is_dir() {
                path.push(entry.name.clone());
                if let Some(found) = self.follow_marks(&file, rest, ino, path, deepest)? {
                    return Ok(Some(found));
                }
                path.pop();
            }
        }
        Ok(None)
    }

    /// Reads the tree under `near`, and then under each directory above it, for the host's number.
    fn search(&self, ino: Ino, host_ino: u64, near: Path) -> Result<Option<HostFile>> {
        let _alone = self.searching.lock();
        let starts: HashSet<_> = (0..=near.len()).map(|depth| &near[..depth]).collect();
        let mut budget = SEARCH_LIMIT;
        for depth in (0..=near.len()).rev() {
            let mut pending = VecDeque::from([near[..depth].to_vec()]);
            while let Some(path) = pending.pop_front().filter(|_| budget > 0) {
                budget = budget.saturating_sub(path.len());
                let Some(dir) = passable(self.open_path(&path))?.flatten() else { continue };
                // Another machine's files are too slow to read through.
                if dir.mount.kind != Kind::Local && path.len() > depth {
                    continue;
                }
                for entry in passable(read_entries(&dir))?.unwrap_or_default() {
                    budget = budget.saturating_sub(1);
                    let is_dir = entry.kind.is_none_or(|kind| kind == FileType::Dir);
                    if !is_dir && entry.host_ino != host_ino {
                        continue;
                    }
                    let below = [&path[..], &[entry.name]].concat();
                    if entry.host_ino == host_ino
                        && let Some(file) = self.confirm(ino, &below)?
                    {
                        return Ok(Some(file));
                    }
                    if is_dir && !starts.contains(&below[..]) {
                        pending.push_back(below);
                    }
                }
            }
        }
        Ok(None)
    }

    fn open_path(&self, path: &[NameBuf]) -> Result<Option<Spot>> {
        let mut spot = self.root.spot.clone();
        for name in path {
            let Some(next) = spot.step(name.as_name(), &self.root.mounts)? else { return Ok(None) };
            spot = next;
        }
        Ok(Some(spot))
    }

    /// The file at `path`, if it is `ino`. The way there is entered in the table.
    fn confirm(&self, ino: Ino, path: &[NameBuf]) -> Result<Option<HostFile>> {
        let mut file = self.root.file()?;
        for name in path {
            let Some(next) = passable(self.sight(&file, name.as_name(), self.now()))?.flatten() else {
                return Ok(None);
            };
            file = next;
        }
        Ok((file.ino() == ino).then_some(file))
    }
}

/// A search goes round what is forbidden or gone. Other failures must not pass for "not found".
fn passable<T>(result: Result<T>) -> Result<Option<T>> {
    let is_obstacle =
        |error: &Error| matches!(error.errno(), Errno::EACCES | Errno::ENOENT | Errno::ENOTDIR | Errno::ESTALE);
    result.map(Some).or_else(|error| if is_obstacle(&error) { Ok(None) } else { Err(error) })
}
