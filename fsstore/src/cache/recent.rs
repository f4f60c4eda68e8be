//! The directories that each thread has just walked through.
//!
//! Nearly all walks pass the same few directories. Even a shared lock is a write to memory, so in
//! the sharded caches those steps would make the cores take turns. A thread therefore keeps its own
//! copies, and checks them against version counters that only changes write.

use std::{
    cell::RefCell,
    hash::BuildHasher,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use farwalk_namei::{Ino, Name, NameBuf};

use crate::{FsId, Vnode};

/// The copies that a thread keeps: about 1.7 MB, in sets of two.
const SETS: usize = 4096;
const VERSIONS: usize = 1024;

thread_local! {
    static COPIES: RefCell<Vec<[Option<Kept>; 2]>> = const { RefCell::new(Vec::new()) };
}

/// The directory that `name` leads to from `from`. With no name, it is `from` itself.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Step<'a> {
    pub(crate) fs: FsId,
    pub(crate) from: Ino,
    pub(crate) name: Option<Name<'a>>,
}

struct Kept {
    fs: FsId,
    from: Ino,
    name: Option<NameBuf>,
    /// The versions of `from` and of `vnode`, each read before the cache was.
    versions: [u64; 2],
    vnode: Vnode,
}

impl Kept {
    #[inline]
    fn is_of(&self, step: Step<'_>) -> bool {
        self.from == step.from && self.fs == step.fs && self.name.as_ref().map(NameBuf::as_name) == step.name
    }
}

pub(super) struct Recent {
    /// Each counts the changes to the vnodes that map to it, and to the names in them.
    versions: Box<[AtomicU64; VERSIONS]>,
    hasher: foldhash::fast::RandomState,
}

impl Recent {
    pub(super) fn new() -> Self {
        Self { versions: Box::new([const { AtomicU64::new(0) }; VERSIONS]), hasher: Default::default() }
    }

    #[inline]
    pub(super) fn version(&self, ino: Ino) -> u64 {
        self.versions[ino.0 as usize % VERSIONS].load(SeqCst)
    }

    /// Called after a vnode, or a name in it, has changed in the shared caches.
    pub(super) fn outdate(&self, ino: Ino) {
        self.versions[ino.0 as usize % VERSIONS].fetch_add(1, SeqCst);
    }

    pub(super) fn outdate_all(&self) {
        self.versions.iter().for_each(|version| _ = version.fetch_add(1, SeqCst));
    }

    #[inline]
    fn set_of(&self, step: Step<'_>) -> usize {
        self.hasher.hash_one(step) as usize % SETS
    }

    /// Lends this thread's copies to `look`, which must keep none meanwhile.
    #[inline]
    pub(super) fn with<T>(&self, look: impl FnOnce(Copies<'_>) -> T) -> T {
        COPIES.with_borrow(|sets| look(Copies { recent: self, sets }))
    }

    /// Keeps a copy of `vnode` if it is a directory.
    #[inline]
    pub(super) fn keep(&self, step: Step<'_>, versions: [u64; 2], vnode: &Vnode) {
        if !vnode.attr.is_dir() {
            return;
        }
        let copy =
            Kept { fs: step.fs, from: step.from, name: step.name.map(NameBuf::from), versions, vnode: vnode.clone() };
        COPIES.with_borrow_mut(|copies| {
            copies.resize_with(SETS, Default::default);
            let [newer, older] = &mut copies[self.set_of(step)];
            if let Some(other) = newer.replace(copy).filter(|other| !other.is_of(step)) {
                *older = Some(other);
            }
        });
    }
}

/// The calling thread's copies of directories.
#[derive(Clone, Copy)]
pub(crate) struct Copies<'a> {
    recent: &'a Recent,
    sets: &'a [[Option<Kept>; 2]],
}

impl<'a> Copies<'a> {
    #[inline]
    pub(crate) fn get(self, step: Step<'_>) -> Option<&'a Vnode> {
        let Self { recent, sets } = self;
        let copy = sets.get(recent.set_of(step))?.iter().flatten().find(|copy| copy.is_of(step))?;
        (copy.versions == [recent.version(step.from), recent.version(copy.vnode.attr.ino)]).then_some(&copy.vnode)
    }
}
