//! The locks that changes take.
//!
//! Lock order in a volume: the `tree` lock, if a directory moves to another parent; then the stripes
//! of the vnodes, in ascending order; then the journal. All are released before the wait for the
//! disk. Lookups and listings take none.

use farwalk_namei::Ino;
use smallvec::SmallVec;
use tokio::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

const STRIPES: u64 = 1024;

pub(crate) type Held<'a> = SmallVec<[RwLockWriteGuard<'a, ()>; 4]>;

pub(crate) struct Locks {
    tree: Mutex<()>,
    stripes: Box<[RwLock<()>]>,
}

impl Locks {
    pub(crate) fn new() -> Self {
        Self { tree: Mutex::new(()), stripes: (0..STRIPES).map(|_| RwLock::new(())).collect() }
    }

    /// While this is held, no directory changes its parent.
    pub(crate) async fn tree(&self) -> MutexGuard<'_, ()> {
        self.tree.lock().await
    }

    pub(crate) async fn exclusive(&self, inos: &[Ino]) -> Held<'_> {
        let mut stripes: SmallVec<[usize; 4]> = inos.iter().copied().map(stripe).collect();
        stripes.sort_unstable();
        stripes.dedup();
        let mut held = Held::new();
        for index in stripes {
            held.push(self.stripes[index].write().await);
        }
        held
    }

    /// Keeps a file's records still while several of them are read.
    pub(crate) async fn shared(&self, ino: Ino) -> RwLockReadGuard<'_, ()> {
        self.stripes[stripe(ino)].read().await
    }
}

fn stripe(ino: Ino) -> usize {
    (ino.0 % STRIPES) as usize
}
