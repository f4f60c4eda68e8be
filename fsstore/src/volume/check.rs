//! fsck: every invariant of docs/storage.md, in one pass over the records.

use std::sync::Arc;

use bytes::Bytes;
use farwalk_namei::{Escaped, FileType, Ino, Name, Result, rules};
use foldhash::{HashMap, HashSet};
use object_store::ObjectStore;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    ROOT,
    blobs::{BLOCK, Blobs},
    extents::{Extent, Place},
    keys::{self, Parsed},
    layer::is_borrowed,
    records::{self, BlobRecord, BlobUse, Origin, Orphan, ReceiptRecord, Superblock},
};
use crate::{
    engine::{self, Key, Pages, Reader},
    folder,
};

const MAX_PROBLEMS: usize = 1000;

/// What a check of one volume found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The number of files of all types.
    pub files: u64,
    /// The bytes of data in them.
    pub bytes: u64,
    /// The number of blobs that were read.
    pub blobs: u64,
    /// What is wrong. Only the first thousand faults are listed.
    pub problems: Vec<String>,
}

/// What an inode's record claims, less what the other records show. A sound file comes to zero.
#[derive(Default)]
struct Balance {
    kind: Option<FileType>,
    parent: Ino,
    size: u64,
    links: i64,
    /// The directory entries that lead to it.
    named: u32,
    entries: i64,
    allocated: i64,
    /// The sum of the hashes of its directory entries, less those of its name records.
    names: u64,
    nameless: bool,
    orphan: bool,
    claims_xattrs: bool,
    has_xattrs: bool,
    last_extent_end: u64,
    copied: bool,
}

#[derive(Default)]
struct Checker {
    report: Report,
    files: HashMap<Ino, Balance>,
    blobs: HashMap<u64, BlobRecord>,
    /// Each use record, less the extents that it counts.
    uses: HashMap<(u64, Ino), i64>,
    garbage: HashSet<u64>,
}

pub(crate) async fn check(records: &dyn Reader, objects: &Arc<dyn ObjectStore>) -> Result<Report> {
    let superblock = match records.get_one(keys::SUPERBLOCK).await? {
        Some(value) => records::decode(value),
        None if records.range(engine::everything(), 1).await?.is_empty() => return Ok(Report::default()),
        None => Err(super::unfinished_restore()),
    };
    match superblock {
        Ok(superblock) => check_against(&superblock, records, objects).await,
        Err(error) => Ok(Report { problems: vec![error.to_string()], ..Report::default() }),
    }
}

pub(super) async fn check_against(
    superblock: &Superblock,
    records: &dyn Reader,
    objects: &Arc<dyn ObjectStore>,
) -> Result<Report> {
    folder::check_version(superblock.version)?;
    let mut checker = Checker::default();
    let mut pages = Pages::new(records, engine::everything());
    while let Some(rows) = pages.next().await? {
        for (key, value) in rows {
            if let Err(error) = checker.tally(superblock, &key, value) {
                checker.fault(format!("record {}: {}", Escaped(&key), error.detail().unwrap_or_default()));
            }
        }
    }
    checker.balance_files(superblock);
    checker.find_detached();
    checker.read_blobs(records, &Blobs::new(objects.clone(), superblock)).await?;
    Ok(checker.report)
}

fn name_hash(dir: Ino, name: Name<'_>) -> u64 {
    xxh3_64_with_seed(name.as_bytes(), dir.0)
}

fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(records::damaged(otherwise)) }
}

impl Checker {
    fn fault(&mut self, problem: String) {
        if self.report.problems.len() < MAX_PROBLEMS {
            self.report.problems.push(problem);
        }
    }

    fn file(&mut self, ino: Ino) -> &mut Balance {
        self.files.entry(ino).or_default()
    }

    /// Keys arrive in order: blobs, then entries, then inodes, then origins, then extents.
    fn tally(&mut self, superblock: &Superblock, key: &Key, value: Bytes) -> Result<()> {
        match keys::parse(key).ok_or_else(|| records::damaged("the key is unknown"))? {
            Parsed::Superblock | Parsed::Fragmented(..) => {}
            Parsed::Receipt(_) => drop(records::decode::<ReceiptRecord>(value)?.into_receipt()?),
            Parsed::Garbage(id) => drop(self.garbage.insert(id)),
            Parsed::Blob(id) => {
                let record: BlobRecord = records::decode(value)?;
                require(record.checksums.len() == (record.length as usize).div_ceil(BLOCK), "checksums are missing")?;
                require(Blobs::boot_of(id) <= superblock.boot, "the blob's id has not been given out")?;
                self.blobs.insert(id, record);
            }
            Parsed::BlobUse(id, ino) => {
                let bytes = records::decode::<BlobUse>(value)?.bytes;
                require(self.blobs.contains_key(&id) && bytes > 0, "the blob has no record, or is not used")?;
                self.uses.insert((id, ino), bytes as i64);
            }
            Parsed::Entry(dir, name) => {
                let ino = records::entry(Some(value))?.found();
                self.file(dir).entries -= i64::from(ino.is_some());
                if let Some(ino) = ino {
                    let file = self.file(ino);
                    file.links -= 1;
                    file.named += 1;
                    file.names = file.names.wrapping_add(name_hash(dir, name.as_name()));
                }
            }
            Parsed::Inode(ino) => self.tally_inode(superblock, ino, value)?,
            Parsed::Name(ino, dir, name) => {
                let file = self.file(ino);
                file.names = file.names.wrapping_sub(name_hash(dir, name.as_name()));
                if file.kind == Some(FileType::Dir) {
                    require(file.parent == dir && ino != ROOT, "the directory is not in its parent")?;
                    self.file(dir).links -= 1;
                }
            }
            Parsed::Xattr(ino, _) => self.file(ino).has_xattrs = true,
            Parsed::Orphan(ino) => self.file(ino).orphan = records::decode::<Orphan>(value).map(|_| true)?,
            Parsed::Origin(ino) => self.tally_origin(ino, &records::decode(value)?)?,
            Parsed::Extent(ino, _) => self.tally_extent(ino, &Extent::from_row((key.clone(), value))?)?,
        }
        Ok(())
    }

    fn tally_inode(&mut self, superblock: &Superblock, ino: Ino, value: Bytes) -> Result<()> {
        let vnode = records::vnode(ino, value)?;
        let attr = &vnode.attr;
        self.report.files += 1;
        self.report.bytes = self.report.bytes.wrapping_add(attr.allocated);
        let file = self.file(ino);
        require(!attr.is_dir() || file.named <= 1, "the directory has several names")?;
        (file.kind, file.parent, file.size) = (Some(attr.kind), vnode.parent, attr.size);
        (file.nameless, file.claims_xattrs, file.allocated) = (attr.nlink == 0, attr.has_xattrs, attr.allocated as i64);
        // A directory's `.` is a link, and so is the root's `..`.
        file.links += i64::from(attr.nlink) - i64::from(attr.is_dir() && attr.nlink > 0) - i64::from(ino == ROOT);
        if attr.is_dir() {
            file.entries = file.entries.wrapping_add(attr.size as i64);
        }
        require(
            (1..superblock.next_ino).contains(&ino.0) || is_borrowed(ino),
            "the inode number has not been given out",
        )?;
        require(attr.size <= rules::MAX_FILE_SIZE, "the size is out of range")
    }

    fn tally_origin(&mut self, ino: Ino, origin: &Origin) -> Result<()> {
        require(is_borrowed(ino) || ino == ROOT, "the number is not that of a base's file")?;
        match self.files.get_mut(&ino).filter(|file| file.kind.is_some()) {
            Some(file) => (file.copied, file.links) = (origin.copied, file.links - i64::from(origin.base_links)),
            None => require(origin.base_links == 0, "names in the base lead to a copy that does not exist")?,
        }
        Ok(())
    }

    fn tally_extent(&mut self, ino: Ino, extent: &Extent) -> Result<()> {
        let file = self.files.entry(ino).or_default();
        let previous_end = std::mem::replace(&mut file.last_extent_end, extent.range.end);
        file.allocated = file.allocated.wrapping_sub(extent.len() as i64);
        let fits = file.kind.map_or(file.orphan, |kind| kind == FileType::File && extent.range.end <= file.size);
        if let Place::Blob { id, offset } = extent.place {
            let used = self.uses.entry((id, ino)).or_default();
            *used = used.wrapping_sub(extent.len() as i64);
            let length = self.blobs.get(&id).map_or(0, |blob| blob.length);
            require(u64::from(offset) + extent.len() <= length.into(), "the extent lies outside its blob")?;
        }
        require(fits && previous_end <= extent.range.start, "the extent overlaps another, or lies outside its file")?;
        extent.verify()
    }

    fn balance_files(&mut self, superblock: &Superblock) {
        let mut faults = Vec::new();
        for (ino, file) in &self.files {
            let exists = file.kind.is_some();
            let tests = [
                (exists || file.orphan, "records refer to it, but it does not exist"),
                (file.links == 0, "its link count is wrong"),
                (file.entries == 0, "its count of entries is wrong"),
                (file.names == 0, "its names do not match its directory entries"),
                (!exists || file.allocated == 0, "its extents do not add up to its allocated size"),
                (!exists || file.nameless == file.orphan, "it has no name and is no orphan, or has one and is"),
                (
                    !exists || !is_borrowed(*ino) || file.copied || file.nameless,
                    "it is an unfinished copy, and has a name",
                ),
                (file.claims_xattrs == file.has_xattrs, "its extended attributes do not match its flag"),
            ];
            faults.extend(tests.iter().filter(|(holds, _)| !holds).map(|(_, fault)| format!("inode {ino}: {fault}")));
        }
        if self
            .files
            .get(&ROOT)
            .is_none_or(|root| root.kind != Some(FileType::Dir) || root.parent != ROOT || root.nameless)
        {
            faults.push("the root directory is missing".into());
        }
        if (superblock.files, superblock.bytes) != (self.report.files, self.report.bytes) {
            faults.push("the superblock's totals are wrong".into());
        }
        if superblock.next_ino >= 1 << 55 || superblock.boot >= 1 << 23 || superblock.batch >= 1 << 63 {
            faults.push("the superblock's counters are out of range".into());
        }
        faults.sort();
        faults.into_iter().for_each(|fault| self.fault(fault));
    }

    fn find_detached(&mut self) {
        let is_live_dir = |file: &Balance| file.kind == Some(FileType::Dir) && !file.nameless;
        let parents: HashMap<_, _> =
            self.files.iter().filter(|(_, file)| is_live_dir(file)).map(|(ino, file)| (*ino, file.parent)).collect();
        let mut settled = HashSet::from_iter([ROOT]);
        for start in parents.keys() {
            let (mut climbed, mut dir) = (HashSet::default(), Some(*start));
            while let Some(ino) = dir.filter(|ino| !settled.contains(ino) && climbed.insert(*ino)) {
                dir = parents.get(&ino).copied();
            }
            if !dir.is_some_and(|ino| settled.contains(&ino)) {
                self.fault(format!("directory {start} cannot be reached from the root"));
            }
            settled.extend(climbed);
        }
    }

    async fn read_blobs(&mut self, records: &dyn Reader, blobs: &Blobs) -> Result<()> {
        let mut users = HashMap::default();
        for ((id, ino), balance) in std::mem::take(&mut self.uses) {
            users.insert(id, ino);
            if balance != 0 {
                self.fault(format!("inode {ino}: its use of blob {id:016x} is miscounted"));
            }
        }
        for (id, record) in std::mem::take(&mut self.blobs) {
            let Some(ino) = users.get(&id) else {
                if !self.garbage.contains(&id) {
                    self.fault(format!("blob {id:016x} is neither used nor marked as garbage"));
                }
                continue;
            };
            self.report.blobs += 1;
            if let Err(error) = blobs.get(id, &record, 0..record.length as usize).await {
                let path = path_of(records, *ino).await?;
                self.fault(format!("{} (inode {ino}): {}", Escaped(&path), error.detail().unwrap_or_default()));
            }
        }
        Ok(())
    }
}

/// One path of a file, or as much of its end as can be found.
async fn path_of(records: &dyn Reader, mut ino: Ino) -> Result<Vec<u8>> {
    let mut path = Vec::new();
    while path.len() < 4096 {
        let first = records.range(keys::names(ino), 1).await?;
        let Some(Parsed::Name(_, dir, name)) = first.first().and_then(|(key, _)| keys::parse(key)) else { break };
        (ino, path) = (dir, [b"/", &*name, &path].concat());
    }
    Ok(path)
}
