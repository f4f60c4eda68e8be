//! Who caches what.
//!
//! Facts and recalls enter a client's stream while the table is locked, so the client sees them in
//! the order in which they were true, and need only apply them. A change marks its files, recalls
//! other clients' leases on them, and only then takes effect; no lease is granted while it lasts.
//!
//! This file grants leases, `recall` takes them back, `changes` brackets each change, and
//! `activity` remembers which files are changing.

mod activity;
mod changes;
mod recall;

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

pub(crate) use activity::Moment;
pub(crate) use changes::{Aftermath, Undisturbed};
use farwalk_fsstore::Namespace;
use farwalk_proto::v1::{self, fact::Kind};
use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use self::{
    activity::Activity,
    recall::{Recall, Recalls},
};
use super::FileKey;
use crate::stream::Outbox;

/// Past either bound, a client's oldest leases are recalled to make room for its new ones.
const MAX_PER_LESSEE: usize = 1 << 18;
const MAX_TOTAL: usize = 1 << 20;
const EVICTION_BATCH: usize = 1024;

/// A connection that caches.
pub(crate) struct Lessee {
    outbox: Outbox,
    namespace: Arc<Namespace>,
    /// Locked alone, or inside the table's lock.
    state: Mutex<LesseeState>,
}

struct LesseeState {
    /// The client stops trusting its cache before this.
    expires: Instant,
    /// Its leases, oldest first, among some that it has since lost.
    granted: VecDeque<FileKey>,
    recalls: HashMap<u64, Arc<Recall>>,
    ended: bool,
}

impl Lessee {
    pub(crate) fn new(outbox: Outbox, namespace: Arc<Namespace>) -> Arc<Self> {
        let state = LesseeState {
            expires: Instant::now(),
            granted: VecDeque::new(),
            recalls: HashMap::default(),
            ended: false,
        };
        Arc::new(Self { outbox, namespace, state: Mutex::new(state) })
    }

    /// Call this before the answer that tells the client so is queued.
    pub(crate) fn extend(&self, until: Instant) {
        let mut state = self.state.lock();
        state.expires = state.expires.max(until);
    }

    pub(crate) fn expires(&self) -> Instant {
        self.state.lock().expires
    }
}

struct Holding {
    lessee: Arc<Lessee>,
    sole: bool,
    /// The recall that is under way.
    recall: Option<u64>,
}

/// A fact, and the file whose lease it rests on.
pub(crate) type Offer = (FileKey, Kind);

pub(crate) struct Leases {
    table: Mutex<Table>,
    /// Advanced only while the table is locked.
    clock: AtomicU64,
    sole_leases: AtomicUsize,
}

struct Table {
    holdings: HashMap<FileKey, SmallVec<[Holding; 1]>>,
    total: usize,
    activity: Activity,
}

impl Leases {
    pub(super) fn new() -> Self {
        let table = Table { holdings: HashMap::default(), total: 0, activity: Activity::new() };
        Self { table: Mutex::new(table), clock: AtomicU64::new(0), sole_leases: AtomicUsize::new(0) }
    }

    /// A read takes this before it looks at anything.
    pub(crate) fn now(&self) -> Moment {
        Moment(self.clock.load(SeqCst))
    }

    fn tick(&self) -> Moment {
        Moment(self.clock.fetch_add(1, SeqCst) + 1)
    }

    /// Grants what it can of the facts that a read gathered, and hands those to `send`.
    pub(crate) fn publish(
        self: &Arc<Self>,
        lessee: &Arc<Lessee>,
        began: Moment,
        offers: Vec<Offer>,
        send: impl FnOnce(Vec<v1::Fact>),
    ) -> Recalls {
        let mut table = self.table.lock();
        send(self.grant(&mut table, lessee, began, offers));
        self.evict(&mut table, lessee)
    }

    fn grant(&self, table: &mut Table, lessee: &Arc<Lessee>, began: Moment, offers: Vec<Offer>) -> Vec<v1::Fact> {
        let (now, mut state) = (Instant::now(), lessee.state.lock());
        let mut accept = |key: FileKey, kind: &Kind| {
            if state.ended || !table.activity.is_calm_since(key, began, now) {
                return false;
            }
            let holdings = table.holdings.get_mut(&key).map_or(&mut [][..], |holdings| holdings);
            let (count, others_have_it_alone) = (holdings.len(), holdings.iter().any(|holding| holding.sole));
            match (holdings.iter_mut().find(|holding| Arc::ptr_eq(&holding.lessee, lessee)), kind) {
                (Some(held), _) if held.recall.is_some() => false,
                (Some(held), Kind::Sole(_)) if count == 1 && !held.sole => {
                    self.sole_leases.fetch_add(1, SeqCst);
                    held.sole = true;
                    true
                }
                (Some(_), kind) => !matches!(kind, Kind::Sole(_)),
                (None, Kind::Node(_)) if !others_have_it_alone && table.total < MAX_TOTAL + MAX_PER_LESSEE => {
                    table.holdings.entry(key).or_default().push(Holding {
                        lessee: lessee.clone(),
                        sole: false,
                        recall: None,
                    });
                    table.total += 1;
                    state.granted.push_back(key);
                    true
                }
                (None, _) => false,
            }
        };
        offers
            .into_iter()
            .filter(|(key, kind)| accept(*key, kind))
            .map(|(_, kind)| v1::Fact { kind: Some(kind) })
            .collect()
    }

    fn evict(self: &Arc<Self>, table: &mut Table, lessee: &Arc<Lessee>) -> Recalls {
        let oldest: Vec<_> = {
            let granted = &mut lessee.state.lock().granted;
            let is_over = granted.len() > MAX_PER_LESSEE || (table.total > MAX_TOTAL && granted.len() > EVICTION_BATCH);
            let surplus = granted.len().saturating_sub(MAX_PER_LESSEE) + EVICTION_BATCH;
            granted.drain(..if is_over { surplus } else { 0 }).collect()
        };
        self.recall(table, &oldest, |holding| Arc::ptr_eq(&holding.lessee, lessee))
    }

    /// Whether `lessee` has a lease on the file, or is still giving one back.
    pub(crate) fn holds(&self, lessee: &Arc<Lessee>, key: FileKey) -> bool {
        self.table
            .lock()
            .holdings
            .get(&key)
            .is_some_and(|holdings| holdings.iter().any(|holding| is_of(holding, Some(lessee))))
    }

    /// Recalls the sole leases that hide the newest attributes of any of `keys` from `reader`.
    #[inline]
    pub(crate) fn break_sole(
        self: &Arc<Self>,
        keys: impl Iterator<Item = FileKey>,
        reader: Option<&Arc<Lessee>>,
    ) -> Option<Recalls> {
        if self.sole_leases.load(SeqCst) == 0 {
            return None;
        }
        let keys: Vec<_> = keys.collect();
        let recalls = self.recall(&mut self.table.lock(), &keys, |holding| holding.sole && !is_of(holding, reader));
        (!recalls.is_empty()).then_some(recalls)
    }

    /// Makes a sole lease an ordinary one, once its holder has nothing held back.
    pub(crate) fn share(&self, lessee: &Arc<Lessee>, key: FileKey) {
        if self.sole_leases.load(SeqCst) > 0 {
            let mut table = self.table.lock();
            for holding in
                table.holdings.get_mut(&key).into_iter().flatten().filter(|holding| is_of(holding, Some(lessee)))
            {
                self.sole_leases.fetch_sub(std::mem::take(&mut holding.sole).into(), SeqCst);
            }
        }
    }

    /// The number of leases.
    pub(crate) fn count(&self) -> usize {
        self.table.lock().total
    }
}

impl Table {
    fn is_held(&self, key: FileKey, lessee: &Arc<Lessee>) -> bool {
        let mut holdings = self.holdings.get(&key).into_iter().flatten();
        holdings.any(|holding| is_of(holding, Some(lessee)) && holding.recall.is_none())
    }
}

fn is_of(holding: &Holding, lessee: Option<&Arc<Lessee>>) -> bool {
    lessee.is_some_and(|lessee| Arc::ptr_eq(&holding.lessee, lessee))
}

#[cfg(test)]
mod tests {
    use farwalk_fsstore::{FileSystem, MountSpec, Store, VolumeOptions};
    use farwalk_namei::Ino;

    use super::*;

    #[tokio::test]
    async fn a_client_that_keeps_reading_new_files_gives_up_its_oldest_leases() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open_folder(folder.path(), 1 << 20).await.unwrap();
        let fs = store.volume("v", VolumeOptions::default()).await.unwrap();
        let (id, mounts) = (fs.id(), vec![MountSpec { at: "/".into(), fs, read_only: false }]);
        let namespace = Namespace::new(mounts, store.caches().clone()).await.unwrap();
        let (leases, lessee) = (Arc::new(Leases::new()), Lessee::new(Outbox::unread(), Arc::new(namespace)));
        let key = |number: usize| FileKey(id, Ino(number as u64 + 1));
        for first in (0..MAX_PER_LESSEE + 10_000).step_by(1000) {
            let offers = (first..first + 1000).map(|number| (key(number), Kind::Node(v1::Node::default())));
            let granted = |facts: Vec<_>| assert_eq!(facts.len(), 1000);
            leases.publish(&lessee, leases.now(), offers.collect(), granted).wait().await;
            assert!(leases.count() <= MAX_PER_LESSEE);
        }
        assert!(!leases.holds(&lessee, key(0)) && leases.holds(&lessee, key(MAX_PER_LESSEE)));
        leases.end_lessee(&lessee);
        assert_eq!(leases.count(), 0);
    }
}
