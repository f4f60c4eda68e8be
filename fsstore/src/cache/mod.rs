//! The vnode table and the namecache, which all file systems of a server share.
//!
//! Both are sharded and bounded in bytes. Concurrent misses on a key wait for one load. Setting or
//! forgetting a key cancels the load that is under way for it, so an answer that raced with a
//! change is never installed. In front of both, `recent` gives each thread its own copies of the
//! directories that it walks through.

mod recent;

use std::{
    hash::Hash,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use farwalk_namei::{Ino, Name, NameBuf, Result, walk::Entry};
use quick_cache::{Equivalent, OptionsBuilder, Weighter, sync::Cache};

pub(crate) use self::recent::Step;
use self::recent::{Copies, Recent};
use crate::{FsId, Stats, Vnode, stats::Counter};

/// What a cached vnode and a cached name cost, with their share of the cache's own tables.
const VNODE_BYTES: u64 = 200;
const NAME_BYTES: u64 = 100;

/// Which answers a lookup may enter in the namecache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// Any.
    All,
    /// Any but "absent".
    Present,
    /// None.
    Nothing,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct NameKey(FsId, Ino, NameBuf);

/// Hashes as the [`NameKey`] with the same contents does.
#[derive(Hash)]
struct NameRef<'a>(FsId, Ino, Name<'a>);

impl Equivalent<NameKey> for NameRef<'_> {
    #[inline]
    fn equivalent(&self, key: &NameKey) -> bool {
        self.0 == key.0 && self.1 == key.1 && self.2 == key.2.as_name()
    }
}

#[derive(Clone)]
struct Footprint;

impl Weighter<NameKey, Entry<Ino>> for Footprint {
    fn weight(&self, key: &NameKey, _: &Entry<Ino>) -> u64 {
        NAME_BYTES + key.2.heap_size() as u64
    }
}

impl Weighter<(FsId, Ino), Vnode> for Footprint {
    fn weight(&self, _: &(FsId, Ino), vnode: &Vnode) -> u64 {
        VNODE_BYTES + vnode.link_target.as_ref().map_or(0, |target| 16 + target.len() as u64)
    }
}

/// A cache of `count` items of about so many `bytes`. It remembers few of the keys that it has
/// evicted, since each of those takes as much memory as an item. Half of it is for new items
/// instead, so that a new working set is still there when it is used again.
fn bounded<K: Eq + Hash, V: Clone>(count: u64, bytes: u64) -> Cache<K, V, Footprint>
where
    Footprint: Weighter<K, V>,
{
    let mut options = OptionsBuilder::new();
    options.estimated_items_capacity(count as usize).weight_capacity(count * bytes);
    match options.hot_allocation(0.5).ghost_allocation(0.05).build() {
        Ok(options) => Cache::with_options(options, Footprint, Default::default(), Default::default()),
        Err(_) => Cache::with_weighter(count as usize, count * bytes, Footprint),
    }
}

/// The vnode table and the namecache.
pub struct Caches {
    vnodes: Cache<(FsId, Ino), Vnode, Footprint>,
    names: Cache<NameKey, Entry<Ino>, Footprint>,
    recent: Recent,
    vnode_loads: Counter,
    name_loads: Counter,
    clears: AtomicU64,
}

impl Caches {
    /// Caches that together hold at most `bytes`, and as many names as vnodes.
    pub fn new(bytes: u64) -> Self {
        let pairs = (bytes / (VNODE_BYTES + NAME_BYTES)).max(1);
        Self {
            vnodes: bounded(pairs, VNODE_BYTES),
            names: bounded(pairs, NAME_BYTES),
            recent: Recent::new(),
            vnode_loads: Counter::default(),
            name_loads: Counter::default(),
            clears: AtomicU64::new(0),
        }
    }

    /// About how many vnodes fit.
    pub(crate) fn capacity(&self) -> usize {
        (self.vnodes.capacity() / VNODE_BYTES) as usize
    }

    /// A cached vnode.
    #[inline]
    pub fn vnode(&self, fs: FsId, ino: Ino) -> Option<Vnode> {
        self.vnodes.get(&(fs, ino))
    }

    /// A cached name.
    #[inline]
    pub fn name(&self, fs: FsId, dir: Ino, name: Name<'_>) -> Option<Entry<Ino>> {
        self.names.get(&NameRef(fs, dir, name))
    }

    /// A cached vnode that many walks may start from.
    #[inline]
    pub fn start(&self, fs: FsId, ino: Ino) -> Option<Vnode> {
        let step = Step { fs, from: ino, name: None };
        self.recent.with(|copies| copies.get(step).cloned()).or_else(|| {
            let version = self.recent.version(ino);
            self.vnode(fs, ino).inspect(|vnode| self.recent.keep(step, [version; 2], vnode))
        })
    }

    /// Lends `look` the directories that this thread has just passed through.
    #[inline]
    pub(crate) fn passed<T>(&self, look: impl FnOnce(Copies<'_>) -> T) -> T {
        self.recent.with(look)
    }

    /// As [`lookup`](Self::lookup), for a step that [`passed`](Self::passed) should know next time.
    pub(crate) fn pass(&self, fs: FsId, dir: Ino, name: Name<'_>) -> Option<Entry<Vnode>> {
        let dir_version = self.recent.version(dir);
        let Entry::Found(ino) = self.name(fs, dir, name)? else { return self.lookup(fs, dir, name) };
        let versions = [dir_version, self.recent.version(ino)];
        let vnode = self.linked_vnode(fs, ino)?;
        self.recent.keep(Step { fs, from: dir, name: Some(name) }, versions, &vnode);
        Some(Entry::Found(vnode))
    }

    /// What a name leads to, if the caches alone can tell.
    #[inline]
    pub fn lookup(&self, fs: FsId, dir: Ino, name: Name<'_>) -> Option<Entry<Vnode>> {
        Some(match self.name(fs, dir, name)? {
            Entry::Found(ino) => Entry::Found(self.linked_vnode(fs, ino)?),
            Entry::Absent => Entry::Absent,
            Entry::Whiteout => Entry::Whiteout,
        })
    }

    /// A file that has no links lost its name after the name was read.
    #[inline]
    fn linked_vnode(&self, fs: FsId, ino: Ino) -> Option<Vnode> {
        self.vnode(fs, ino).filter(|vnode| vnode.attr.nlink > 0)
    }

    /// A vnode, from the table or else from `load`.
    pub async fn load_vnode(&self, fs: FsId, ino: Ino, load: impl Future<Output = Result<Vnode>>) -> Result<Vnode> {
        let loading = match self.vnodes.get_value_or_guard_async(&(fs, ino)).await {
            Ok(vnode) => return Ok(vnode),
            Err(loading) => loading,
        };
        self.vnode_loads.add(1);
        let vnode = load.await?;
        if vnode.leasable {
            let _ = loading.insert(vnode.clone());
        }
        Ok(vnode)
    }

    /// A name, from the namecache or else from `load`.
    pub async fn load_name(
        &self,
        fs: FsId,
        dir: Ino,
        name: Name<'_>,
        caching: Caching,
        load: impl Future<Output = Result<Entry<Ino>>>,
    ) -> Result<Entry<Ino>> {
        if let Some(entry) = self.name(fs, dir, name) {
            return Ok(entry);
        }
        let loading = match caching {
            Caching::Nothing => None,
            _ => match self.names.get_value_or_guard_async(&NameKey(fs, dir, name.into())).await {
                Ok(entry) => return Ok(entry),
                Err(loading) => Some(loading),
            },
        };
        self.name_loads.add(1);
        let entry = load.await?;
        if let Some(loading) = loading.filter(|_| caching == Caching::All || entry != Entry::Absent) {
            let _ = loading.insert(entry);
        }
        Ok(entry)
    }

    /// Records a vnode. The caller keeps other changes to it out meanwhile.
    pub fn set_vnode(&self, fs: FsId, vnode: Vnode) {
        let ino = vnode.attr.ino;
        self.vnodes.insert((fs, ino), vnode);
        self.recent.outdate(ino);
    }

    /// Records a name. The caller keeps other changes to it out meanwhile.
    pub fn set_name(&self, fs: FsId, dir: Ino, name: NameBuf, entry: Entry<Ino>) {
        self.names.insert(NameKey(fs, dir, name), entry);
        self.recent.outdate(dir);
    }

    /// Forgets a vnode.
    pub fn forget_vnode(&self, fs: FsId, ino: Ino) {
        self.vnodes.remove(&(fs, ino));
        self.recent.outdate(ino);
    }

    /// Forgets a name.
    pub fn forget_name(&self, fs: FsId, dir: Ino, name: Name<'_>) {
        self.names.remove(&NameRef(fs, dir, name));
        self.recent.outdate(dir);
    }

    /// Forgets everything.
    pub fn clear(&self) {
        self.names.clear();
        self.vnodes.clear();
        self.recent.outdate_all();
        self.clears.fetch_add(1, SeqCst);
    }

    /// How often everything was forgotten. While this stays the same, nothing has been rolled back.
    pub fn clears(&self) -> u64 {
        self.clears.load(SeqCst)
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            name_loads: self.name_loads.get(),
            vnode_loads: self.vnode_loads.get(),
            cached_names: self.names.len() as u64,
            cached_vnodes: self.vnodes.len() as u64,
            cached_bytes: self.names.weight() + self.vnodes.weight(),
            ..Stats::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, future::join_all};
    use tokio::sync::oneshot;

    use super::*;

    const DIR: Ino = Ino(1);

    fn name() -> Name<'static> {
        Name::new(b"name").unwrap()
    }

    #[tokio::test]
    async fn concurrent_misses_share_one_load() {
        let (caches, fs) = (Caches::new(1 << 20), FsId::fresh());
        let load = || async {
            tokio::task::yield_now().await;
            Ok(Entry::Found(Ino(7)))
        };
        let answers = join_all((0..100).map(|_| caches.load_name(fs, DIR, name(), Caching::All, load()))).await;
        assert!(answers.iter().all(|answer| *answer == Ok(Entry::Found(Ino(7)))));
        assert_eq!(caches.stats().name_loads, 1);
    }

    #[tokio::test]
    async fn a_load_that_raced_with_a_change_is_neither_installed_nor_shared() {
        let changes: [fn(&Caches, FsId); 3] = [
            |caches, fs| caches.set_name(fs, DIR, name().into(), Entry::Whiteout),
            |caches, fs| caches.forget_name(fs, DIR, name()),
            |caches, _| caches.clear(),
        ];
        for change in changes {
            let (caches, fs) = (Caches::new(1 << 20), FsId::fresh());
            let (finish, finished) = oneshot::channel();
            let mut slow = Box::pin(caches.load_name(fs, DIR, name(), Caching::All, finished.map(Result::unwrap)));
            assert!((&mut slow).now_or_never().is_none());

            change(&caches, fs);
            let later = caches.load_name(fs, DIR, name(), Caching::All, async { Ok(Entry::Whiteout) });
            assert_eq!(later.now_or_never(), Some(Ok(Entry::Whiteout)));
            finish.send(Ok(Entry::Absent)).unwrap();
            slow.await.unwrap();
            assert_eq!(caches.name(fs, DIR, name()), Some(Entry::Whiteout));
        }
    }

    #[tokio::test]
    async fn a_lookup_enters_only_what_its_mode_allows() {
        for (caching, entry, kept) in [
            (Caching::All, Entry::Absent, true),
            (Caching::Present, Entry::Absent, false),
            (Caching::Present, Entry::Whiteout, true),
            (Caching::Nothing, Entry::Found(Ino(2)), false),
        ] {
            let (caches, fs) = (Caches::new(1 << 20), FsId::fresh());
            caches.load_name(fs, DIR, name(), caching, async { Ok(entry) }).await.unwrap();
            assert_eq!(caches.name(fs, DIR, name()).is_some(), kept, "{caching:?} {entry:?}");
        }
    }

    #[test]
    fn a_threads_copy_of_a_directory_ends_with_any_change_to_it_or_its_name() {
        let attr = farwalk_namei::Attr::blank(Ino(7), farwalk_namei::FileType::Dir);
        let mut child = Vnode { attr, parent: DIR, link_target: None, leasable: true };
        child.attr.nlink = 2;
        let changes: [fn(&Caches, FsId, Vnode); 5] = [
            |caches, fs, child| caches.set_vnode(fs, child),
            |caches, fs, child| caches.forget_vnode(fs, child.attr.ino),
            |caches, fs, _| caches.set_name(fs, DIR, name().into(), Entry::Absent),
            |caches, fs, _| caches.forget_name(fs, DIR, name()),
            |caches, _, _| caches.clear(),
        ];
        for change in changes {
            let (caches, fs) = (Caches::new(1 << 20), FsId::fresh());
            caches.set_vnode(fs, child.clone());
            caches.set_name(fs, DIR, name().into(), Entry::Found(Ino(7)));
            assert_eq!(caches.pass(fs, DIR, name()), Some(Entry::Found(child.clone())));
            let copy = || caches.passed(|copies| copies.get(Step { fs, from: DIR, name: Some(name()) }).cloned());
            assert_eq!(copy(), Some(child.clone()));
            std::thread::scope(|scope| scope.spawn(|| change(&caches, fs, child.clone())).join().unwrap());
            assert_eq!(copy(), None);
        }
    }

    #[test]
    fn the_namecache_keeps_to_its_size() {
        let (caches, fs) = (Caches::new(1 << 20), FsId::fresh());
        for number in 0..100_000 {
            caches.set_name(fs, DIR, NameBuf::new(format!("{number:0200}").as_bytes()).unwrap(), Entry::Absent);
        }
        assert!((1..1 << 20).contains(&caches.stats().cached_bytes));
    }
}
