//! Listing directories.
//!
//! An entry's offset is a hash of its name, so it means the same in every listing. A reader may
//! therefore take some entries from the kernel's cache and the rest from here.

use std::{
    collections::VecDeque,
    hash::BuildHasher,
    os::unix::ffi::OsStrExt,
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_namei::{Access, Errno, Ino, NameBuf};
use foldhash::{HashMap, quality::FixedState};
use fuser::FopenFlags;

use super::{Shared, call::Call, ledger::Ledger};
use crate::{Client, DirEntry, ReadDir, Result};

/// `.` and `..` have the offsets up to this.
pub(super) const DOTS: u64 = 2;
/// The most entries of a directory whose listing the kernel may cache, or that is listed unasked.
const CACHED_ENTRIES: u64 = 1 << 15;
/// A round trip for a lookup costs about as much as this many entries of a listing.
const ENTRIES_PER_MISS: u64 = 256;
/// A listing is sent again when its entries have less than this left, which renews them in bulk.
const WORTH_KEEPING: Duration = Duration::from_millis(300);

const LISTABLE: Access = Access::READ.union(Access::EXECUTE);

/// What the kernel has of a directory's listing.
#[derive(Default)]
pub(super) struct Directory {
    opens: u32,
    /// The cache's epoch when all of it was sent, and when its entries time out.
    complete: Option<(u64, Instant)>,
    /// The names behind the offsets that the kernel has cached, some of which may be gone.
    offsets: HashMap<u64, NameBuf>,
    misses: u64,
}

impl Directory {
    pub(super) fn is_open(&self) -> bool {
        self.opens > 0
    }

    pub(super) fn is_of_use(&self, now: Instant) -> bool {
        self.is_open() || self.complete.is_some_and(|(_, until)| now < until)
    }

    /// Notes a lookup that the cache could not answer.
    pub(super) fn is_worth_listing(&mut self, entries: u64) -> bool {
        self.misses += 1;
        (2 * ENTRIES_PER_MISS..=CACHED_ENTRIES).contains(&entries) && self.misses == entries / ENTRIES_PER_MISS
    }
}

/// What the kernel's directory handle stands for.
pub(super) struct OpenDir {
    client: Client,
    is_cached: bool,
    reader: tokio::sync::Mutex<Option<Reader>>,
}

struct Reader {
    entries: ReadDir,
    /// The offset of the last entry that the kernel is known to have taken.
    offset: u64,
    ahead: VecDeque<DirEntry>,
    /// What [`Directory::complete`] becomes at the end, if this began at the start.
    leased: Option<(u64, Instant)>,
}

/// Entries for the kernel, which takes as many as fit.
pub(super) struct Page {
    pub(super) offset: u64,
    pub(super) entries: Vec<DirEntry>,
}

/// A directory that the kernel is about to be given.
pub(super) struct OpeningDir(Client);

pub(super) fn offset_of(entry: &DirEntry) -> u64 {
    (FixedState::default().hash_one(entry.file_name().as_bytes()) >> 1).max(DOTS + 1)
}

impl Reader {
    /// Moves past the entry at `offset`, if it is among those that were last sent.
    fn advance(&mut self, offset: u64) -> bool {
        let taken = self.ahead.iter().position(|entry| offset_of(entry) == offset).map(|index| index + 1);
        let taken = taken.or((self.offset == offset).then_some(0));
        taken.inspect(|taken| drop(self.ahead.drain(..*taken))).inspect(|_| self.offset = offset).is_some()
    }

    /// Skips to after the entry at `offset`, whose name may be known. Says whether there is such a place.
    async fn seek(&mut self, offset: u64, name: Option<&NameBuf>) -> Result<bool> {
        (self.offset, self.leased) = (offset, None);
        while let Some(entry) = self.entries.next_entry().await? {
            if offset_of(&entry) == offset {
                return Ok(true);
            }
            if name.is_some_and(|name| entry.file_name().as_bytes() > &**name) {
                self.ahead.push_back(entry);
                break;
            }
        }
        Ok(name.is_some())
    }
}

impl Shared {
    /// Gives a directory its handle, and says how the kernel is to treat it.
    pub(super) fn admit_dir(
        &self,
        ledger: &mut Ledger,
        ino: Ino,
        OpeningDir(client): OpeningDir,
    ) -> (Arc<OpenDir>, FopenFlags) {
        let leased = self.cache().and_then(|cache| cache.node(ino).zip(cache.epoch(ino)));
        let epoch = leased.filter(|(node, _)| node.size <= CACHED_ENTRIES).map(|(_, epoch)| epoch);
        let dir = ledger.directories.entry(ino).or_default();
        let keeps =
            dir.complete.is_some_and(|(sent, until)| Some(sent) == epoch && Instant::now() + WORTH_KEEPING < until);
        // Another reader could add entries of an older listing to the kernel's copy.
        let is_cached = keeps || (epoch.is_some() && !dir.is_open());
        if !keeps {
            dir.complete = None;
            dir.offsets.retain(|_, _| dir.opens > 0);
        }
        dir.opens += 1;
        let mut treatment = FopenFlags::empty();
        treatment.set(FopenFlags::FOPEN_CACHE_DIR, is_cached);
        treatment.set(FopenFlags::FOPEN_KEEP_CACHE, keeps);
        (Arc::new(OpenDir { client, is_cached, reader: None.into() }), treatment)
    }
}

impl Call {
    pub(super) async fn open_dir(self) -> Result<OpeningDir> {
        let node = self.node()?;
        let client = self.client_for(&node, LISTABLE);
        // The kernel has checked the caller, but does not know whom the server takes them for.
        node.check(&client.user().await?, Access::READ)?;
        Ok(OpeningDir(client))
    }

    /// Up to `most` entries that follow `offset`.
    pub(super) async fn read_dir(self, handle: u64, offset: u64, most: usize) -> Result<Page> {
        let open = self.mount.dirs.lock().get(&handle).cloned().ok_or(Errno::EBADF)?;
        let mut slot = open.reader.lock().await;
        let kept = slot
            .take()
            .filter(|_| offset > 0)
            .and_then(|mut reader| reader.advance(offset.max(DOTS)).then_some(reader));
        let reader = slot.insert(match kept {
            Some(reader) => reader,
            None => match Box::pin(self.start_reading(&open, offset)).await {
                // It has been removed.
                Err(error) if error.errno() == Errno::ESTALE => return Err(Errno::ENOENT.into()),
                reader => reader?,
            },
        });
        while reader.ahead.len() < most {
            match reader.entries.next_entry().await {
                Ok(Some(entry)) => reader.ahead.push_back(entry),
                Ok(None) => break,
                Err(error) => {
                    *slot = None;
                    return Err(error);
                }
            }
        }
        let entries: Vec<_> = reader.ahead.iter().take(most).cloned().collect();
        if let Some(dir) = self.mount.ledger.lock().directories.get_mut(&self.ino).filter(|_| open.is_cached) {
            if dir.offsets.len() as u64 > 2 * CACHED_ENTRIES {
                (dir.complete, dir.offsets) = Default::default();
            }
            dir.offsets.extend(entries.iter().map(|entry| (offset_of(entry), entry.name().clone())));
            if entries.is_empty() && dir.opens == 1 {
                dir.complete = reader.leased;
            }
        }
        Ok(Page { offset, entries })
    }

    async fn start_reading(&self, open: &OpenDir, offset: u64) -> Result<Reader> {
        let start = async || {
            let epoch = self.mount.cache().and_then(|cache| cache.epoch(self.ino));
            let entries = open.client.read_dir(&self.node()?).await?;
            let leased = epoch.map(|epoch| (epoch, Instant::now() + self.mount.timeout()));
            Ok::<_, crate::Error>(Reader { entries, offset: DOTS, ahead: VecDeque::new(), leased })
        };
        let name =
            self.mount.ledger.lock().directories.get(&self.ino).and_then(|dir| dir.offsets.get(&offset).cloned());
        let mut reader = start().await?;
        if offset > DOTS && !reader.seek(offset, name.as_ref()).await? {
            // The place is lost with its name. Repeating entries is better than missing any.
            reader = Reader { offset, leased: None, ..start().await? };
        }
        Ok(reader)
    }

    pub(super) async fn release_dir(self, handle: u64) -> Result<()> {
        self.mount.dirs.lock().remove(&handle).ok_or(Errno::EBADF)?;
        self.mount.ledger.lock().directories.entry(self.ino).and_modify(|dir| dir.opens = dir.opens.saturating_sub(1));
        Ok(())
    }
}
