//! The results of recent changes. The host cannot store one atomically with its change, so they
//! are kept in memory, and a crash forgets them.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::{ChangeId, ClientKey, Receipt};

/// Clients give theirs up as replies arrive. This bounds those of clients that have gone.
const MAX_RECEIPTS: usize = 1 << 16;

type Key = ([u8; 16], u64);

#[derive(Default)]
pub(super) struct Receipts(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each with its key in `by_age`.
    by_id: BTreeMap<Key, (u64, Receipt)>,
    by_age: BTreeMap<u64, Key>,
}

impl Receipts {
    pub(super) fn put(&self, id: ChangeId, receipt: Receipt) {
        let (mut state, key) = (self.0.lock(), (id.client.0, id.sequence));
        let age = state.by_age.last_key_value().map_or(0, |(newest, _)| newest + 1);
        state.by_age.insert(age, key);
        if let Some((replaced, _)) = state.by_id.insert(key, (age, receipt)) {
            state.by_age.remove(&replaced);
        }
        if state.by_id.len() > MAX_RECEIPTS
            && let Some((_, oldest)) = state.by_age.pop_first()
        {
            state.by_id.remove(&oldest);
        }
    }

    pub(super) fn get(&self, client: ClientKey, sequence: u64) -> Option<Receipt> {
        self.0.lock().by_id.get(&(client.0, sequence)).map(|(_, receipt)| receipt.clone())
    }

    pub(super) fn last(&self, client: ClientKey) -> u64 {
        self.0.lock().by_id.range((client.0, 0)..=(client.0, u64::MAX)).next_back().map_or(0, |(key, _)| key.1)
    }

    pub(super) fn forget_below(&self, client: ClientKey, sequence: u64) {
        let State { by_id, by_age } = &mut *self.0.lock();
        for (_, (age, _)) in by_id.extract_if((client.0, 0)..(client.0, sequence), |_, _| true) {
            by_age.remove(&age);
        }
    }
}
