//! Taking leases back.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use farwalk_proto::v1::{self, session_response::Answer};
use foldhash::HashMap;
use tokio_util::sync::CancellationToken;

use super::{FileKey, Holding, Leases, Lessee, Table};

pub(super) struct Recall {
    id: u64,
    keys: Vec<FileKey>,
    /// Any heartbeat that is answered later reaches the client after the recall does.
    deadline: Instant,
    done: CancellationToken,
}

/// Recalls that have been sent. Someone must wait for them, or a silent client keeps its entries.
#[must_use]
pub(crate) struct Recalls {
    leases: Arc<Leases>,
    pending: Vec<(Arc<Lessee>, Arc<Recall>)>,
}

impl Recalls {
    pub(crate) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Returns when each client has confirmed, or its lease has run out.
    pub(crate) async fn wait(self) {
        for (lessee, recall) in self.pending {
            if tokio::time::timeout_at(recall.deadline.into(), recall.done.cancelled()).await.is_err() {
                tracing::debug!(files = recall.keys.len(), "a lease ran out before its recall was confirmed");
                self.leases.confirm(&lessee, recall.id);
            }
        }
    }
}

impl Leases {
    /// Sends one recall to each client that has a `wanted` lease on any of `keys`. Recalls that are
    /// already under way are waited for too.
    pub(super) fn recall(
        self: &Arc<Self>,
        table: &mut Table,
        keys: &[FileKey],
        wanted: impl Fn(&Holding) -> bool,
    ) -> Recalls {
        let mut fresh: HashMap<usize, (Arc<Lessee>, u64, Vec<FileKey>)> = HashMap::default();
        let mut pending = Vec::new();
        for key in keys {
            for holding in table.holdings.get_mut(key).into_iter().flatten().filter(|holding| wanted(holding)) {
                let lessee = &holding.lessee;
                if let Some(id) = holding.recall {
                    pending.extend(lessee.state.lock().recalls.get(&id).map(|recall| (lessee.clone(), recall.clone())));
                    continue;
                }
                let (_, id, keys) = fresh
                    .entry(Arc::as_ptr(lessee).addr())
                    .or_insert_with(|| (lessee.clone(), self.tick().0, Vec::new()));
                keys.push(*key);
                holding.recall = Some(*id);
            }
        }
        for (lessee, id, keys) in fresh.into_values() {
            let inos =
                keys.iter().filter_map(|FileKey(fs, ino)| Some(lessee.namespace.mount_by_id(*fs)?.outer(*ino).0));
            lessee.outbox.notify(Vec::new(), Some(Answer::Recall(v1::Recall { id, inos: inos.collect() })));
            let recall = Arc::new(Recall { id, keys, deadline: lessee.expires(), done: CancellationToken::new() });
            lessee.state.lock().recalls.insert(id, recall.clone());
            pending.push((lessee, recall));
        }
        Recalls { leases: self.clone(), pending }
    }

    /// Ends the leases of a recall.
    pub(crate) fn confirm(&self, lessee: &Arc<Lessee>, id: u64) {
        let mut table = self.table.lock();
        let recall = lessee.state.lock().recalls.remove(&id);
        if let Some(recall) = recall {
            recall.keys.iter().for_each(|key| self.remove(&mut table, *key, lessee));
            recall.done.cancel();
        }
    }

    /// Ends every lease of a client that has given them up, or whose time is over.
    pub(crate) fn end_lessee(&self, lessee: &Arc<Lessee>) {
        let mut table = self.table.lock();
        let mut state = lessee.state.lock();
        state.ended = true;
        std::mem::take(&mut state.granted).into_iter().for_each(|key| self.remove(&mut table, key, lessee));
        for recall in std::mem::take(&mut state.recalls).into_values() {
            recall.keys.iter().for_each(|key| self.remove(&mut table, *key, lessee));
            recall.done.cancel();
        }
    }

    fn remove(&self, table: &mut Table, key: FileKey, lessee: &Arc<Lessee>) {
        let Some(holdings) = table.holdings.get_mut(&key) else { return };
        if let Some(index) = holdings.iter().position(|holding| Arc::ptr_eq(&holding.lessee, lessee)) {
            self.sole_leases.fetch_sub(holdings.swap_remove(index).sole.into(), SeqCst);
            table.total -= 1;
        }
        if holdings.is_empty() {
            table.holdings.remove(&key);
        }
    }
}
