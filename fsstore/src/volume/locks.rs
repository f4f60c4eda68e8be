//! The locks that changes take.
//!
//! Lock order: the volume's `tree` lock, if a directory moves to another parent; then the stripes
//! of the vnodes, in ascending order; then the journal. All are released before the wait for the
//! disk. Lookups and listings take none.

use farwalk_namei::Ino;
use smallvec::SmallVec;
use tokio::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

const STRIPES: u64 = 1024;

pub(super) type Held<'a> = SmallVec<[RwLockWriteGuard<'a, ()>; 4]>;

pub(super) struct Locks {
    tree: Mutex<()>,
    stripes: Box<[RwLock<()>]>,
}

impl Locks {
    pub(super) fn new() -> Self {
        Self { tree: Mutex::new(()), stripes: (0..STRIPES).map(|_| RwLock::new(())).collect() }
    }

    /// While this is held, no directory changes its parent.
    pub(super) async fn tree(&self) -> MutexGuard<'_, ()> {
        self.tree.lock().await
    }

    pub(super) async fn exclusive(&self, inos: &[Ino]) -> Held<'_> {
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
    pub(super) async fn shared(&self, ino: Ino) -> RwLockReadGuard<'_, ()> {
        self.stripes[stripe(ino)].read().await
    }
}

fn stripe(ino: Ino) -> usize {
    (ino.0 % STRIPES) as usize
}
