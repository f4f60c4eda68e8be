//! What the client knows under its leases.
//!
//! Only the connection writes here, and it applies facts and recalls in the order in which the
//! server sent them. The cache therefore needs no versions and has no races of its own. All of it
//! is trusted until one deadline, which each heartbeat moves.
//!
//! `walk` answers calls from it, and `ahead` decides what to fetch before it is asked for.

mod ahead;
mod walk;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use bytes::Bytes;
use farwalk_namei::{Ino, NameBuf, walk::Entry};
use farwalk_proto::v1::{self, fact::Kind};
use parking_lot::{RwLock, RwLockReadGuard};
use quick_cache::{Weighter, unsync};
use rustix::time::{ClockId, clock_gettime};
pub(crate) use walk::Cached;

use self::ahead::Forecast;
use crate::{Node, Result};

const OBJECT_BYTES: u64 = 400;
const NAME_BYTES: u64 = 80;

/// A reading of a clock that keeps running while the machine is suspended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Clock(u64);

impl Clock {
    #[inline]
    pub(crate) fn now() -> Self {
        let now = clock_gettime(ClockId::Boottime);
        Self(now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
    }
}

/// One leased file. Each part may be unknown.
#[derive(Default)]
struct Object {
    node: Option<Node>,
    /// Changes whenever the contents may have.
    epoch: u64,
    sole: bool,
    contents: Option<Bytes>,
    names: BTreeMap<NameBuf, Entry<Ino>>,
    name_bytes: u64,
    listed: Listed,
    /// Where `..` leads.
    parent: Option<Ino>,
    /// A directory that the file was seen in. It only guides fetching ahead.
    seen_in: Option<Ino>,
    /// The listing or contents were fetched ahead, and it takes so many more uses to repay that.
    uses_owed: AtomicU8,
    listing_was_asked: AtomicBool,
    /// How often the listing of a subdirectory, and the contents of a file, were missing here.
    listing_misses: AtomicU8,
    contents_misses: AtomicU8,
}

#[derive(Default, PartialEq, Eq)]
enum Listed {
    #[default]
    Not,
    /// Every name up to this one is known.
    Through(Box<[u8]>),
    Wholly,
}

impl Object {
    #[inline]
    fn entry(&self, name: &[u8]) -> Option<Entry<Ino>> {
        self.names.get(name).copied().or((self.listed == Listed::Wholly).then_some(Entry::Absent))
    }

    fn set_entry(&mut self, name: NameBuf, entry: Option<Entry<Ino>>) {
        let bytes = NAME_BYTES + name.heap_size() as u64;
        if entry.is_none() {
            self.listed = Listed::Not;
        }
        let (old, added) = match entry.filter(|entry| *entry != Entry::Absent || self.listed != Listed::Wholly) {
            Some(entry) => (self.names.insert(name, entry), bytes),
            None => (self.names.remove(&*name), 0),
        };
        self.name_bytes = self.name_bytes + added - old.map_or(0, |_| bytes);
    }
}

#[derive(Clone)]
struct Footprint;

impl Weighter<Ino, Object> for Footprint {
    fn weight(&self, _: &Ino, object: &Object) -> u64 {
        let target = object.node.as_ref().filter(|node| node.is_symlink()).map_or(0, |link| link.size.min(4096));
        OBJECT_BYTES + target + object.name_bytes + object.contents.as_ref().map_or(0, |contents| contents.len() as u64)
    }
}

type Objects = unsync::Cache<Ino, Object, Footprint>;

pub(crate) struct Cache {
    objects: RwLock<Objects>,
    trusted_until: AtomicU64,
    epochs: AtomicU64,
    forecast: Forecast,
}

impl Cache {
    pub(crate) fn new(bytes: u64) -> Self {
        let objects = Objects::with_weighter(bytes, Footprint);
        Self { objects: objects.into(), trusted_until: 0.into(), epochs: 0.into(), forecast: Forecast::default() }
    }

    /// Trusts the cache for a term from when a heartbeat was `sent`, less a margin for clock drift.
    pub(crate) fn trust(&self, sent: Clock, term: Duration) {
        self.trusted_until.fetch_max(sent.0 + (term - term / 50).as_nanos() as u64, SeqCst);
    }

    /// How much longer what is cached may be believed, if no recall comes.
    pub(crate) fn time_left(&self) -> Duration {
        Duration::from_nanos(self.trusted_until.load(SeqCst).saturating_sub(Clock::now().0))
    }

    /// The deadline is read first, since it moves only after the recalls before it have been applied.
    #[inline]
    fn trusted(&self) -> Option<RwLockReadGuard<'_, Objects>> {
        (!self.time_left().is_zero()).then(|| self.objects.read())
    }

    pub(crate) fn clear(&self) {
        self.trusted_until.store(0, SeqCst);
        self.objects.write().clear();
    }

    pub(crate) fn forget(&self, inos: &[Ino]) {
        let mut objects = self.objects.write();
        inos.iter().for_each(|ino| drop(objects.remove(ino)));
    }

    /// `data` is that of the `ReadResponse` which the facts came with.
    pub(crate) fn learn(&self, facts: Vec<v1::Fact>, data: Option<&Bytes>, speculative: bool) -> Result<()> {
        let objects = &mut *self.objects.write();
        for fact in facts.into_iter().filter_map(|fact| fact.kind) {
            match fact {
                Kind::Node(sent) => {
                    let (ino, node) = (Ino(sent.ino), Some(Node::from_wire(Some(&sent))?));
                    if !objects.contains_key(&ino) {
                        objects.insert(ino, Object { epoch: self.fresh_epoch(), ..Object::default() });
                    }
                    edit(objects, sent.ino, |object| object.node = node);
                }
                Kind::Name(fact) => learn_name(objects, &fact)?,
                Kind::Listing(fact) => self.learn_listing(objects, &fact, speculative)?,
                Kind::Contents(fact) => edit(objects, fact.ino, |file| {
                    file.contents = fact.data.as_ref().or(data).map(|data| Bytes::copy_from_slice(data));
                    self.forecast.files.charge(file, speculative.into());
                }),
                Kind::AttributesUnknown(ino) => edit(objects, ino, |object| object.node = None),
                Kind::ContentsUnknown(ino) => {
                    edit(objects, ino, |file| (file.contents, file.epoch) = (None, self.fresh_epoch()))
                }
                Kind::Sole(ino) => edit(objects, ino, |file| file.sole = true),
            }
        }
        Ok(())
    }

    fn fresh_epoch(&self) -> u64 {
        self.epochs.fetch_add(1, SeqCst)
    }

    fn learn_listing(&self, objects: &mut Objects, fact: &v1::ListingFact, speculative: bool) -> Result<()> {
        let names = fact.names.iter().map(|name| NameBuf::new(name)).collect::<Result<Vec<_>, _>>()?;
        fact.inos.iter().for_each(|ino| edit(objects, *ino, |child| child.seen_in = Some(Ino(fact.directory))));
        edit(objects, fact.directory, |dir| {
            for (name, ino) in names.into_iter().zip(&fact.inos) {
                dir.set_entry(name, Some(if *ino == 0 { Entry::Whiteout } else { Entry::Found(Ino(*ino)) }));
            }
            let continues = fact.after.is_empty() || dir.listed == Listed::Through(fact.after[..].into());
            if continues && dir.listed != Listed::Wholly {
                dir.listed = fact
                    .names
                    .last()
                    .filter(|_| fact.more)
                    .map_or(Listed::Wholly, |last| Listed::Through(last[..].into()));
                self.forecast.listings.charge(dir, if speculative { ahead::USES_OF_A_LISTING } else { 0 });
            }
        });
        Ok(())
    }

    /// A file's attributes.
    pub(crate) fn node(&self, ino: Ino) -> Option<Node> {
        self.trusted()?.get(&ino)?.node.clone()
    }

    /// The file that a name leads to, or that it leads to none.
    pub(crate) fn meaning(&self, dir: Ino, name: &[u8]) -> Option<Option<Ino>> {
        Some(self.trusted()?.peek(&dir)?.entry(name)?.found())
    }

    /// A number that stays the same for as long as the file's contents do.
    pub(crate) fn epoch(&self, ino: Ino) -> Option<u64> {
        Some(self.trusted()?.get(&ino)?.epoch)
    }

    /// Whether nobody else can see the file's attributes without a recall.
    pub(crate) fn is_sole(&self, ino: Ino) -> bool {
        self.trusted().is_some_and(|objects| objects.peek(&ino).is_some_and(|file| file.sole))
    }

    /// All of a small file. The caller checks permissions.
    pub(crate) fn contents(&self, ino: Ino) -> Option<Bytes> {
        let objects = self.trusted()?;
        let file = objects.get(&ino)?;
        let is_empty = file.node.as_ref().is_some_and(|node| node.is_file() && node.size == 0);
        file.contents.clone().inspect(|_| self.forecast.files.repay(file, 1)).or(is_empty.then(Bytes::new))
    }

    /// All of a directory, without whiteouts. The caller checks permissions.
    pub(crate) fn listing(&self, ino: Ino) -> Option<Vec<(NameBuf, Node)>> {
        let objects = self.trusted()?;
        let dir = objects.get(&ino).filter(|dir| dir.listed == Listed::Wholly)?;
        self.forecast.listings.repay(dir, ahead::USES_OF_A_LISTING);
        let present = dir.names.iter().filter_map(|(name, entry)| Some((name, entry.found()?)));
        present.map(|(name, ino)| Some((name.clone(), objects.get(&ino)?.node.clone()?))).collect()
    }
}

/// Changes a file's entry, if it has one.
fn edit(objects: &mut Objects, ino: u64, change: impl FnOnce(&mut Object)) {
    if let Some(mut object) = objects.peek_mut(&Ino(ino)) {
        change(&mut object);
    }
}

fn learn_name(objects: &mut Objects, fact: &v1::NameFact) -> Result<()> {
    let entry = match fact {
        v1::NameFact { unknown: true, .. } => None,
        v1::NameFact { whiteout: true, .. } => Some(Entry::Whiteout),
        v1::NameFact { ino: 0, .. } => Some(Entry::Absent),
        v1::NameFact { ino, .. } => Some(Entry::Found(Ino(*ino))),
    };
    if fact.name == ".." {
        edit(objects, fact.directory, |dir| dir.parent = entry.and_then(Entry::found));
    } else {
        let name = NameBuf::new(&fact.name)?;
        edit(objects, fact.directory, |dir| dir.set_entry(name, entry));
        edit(objects, fact.ino, |child| child.seen_in = Some(Ino(fact.directory)));
    }
    Ok(())
}
