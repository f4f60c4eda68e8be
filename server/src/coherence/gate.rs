//! The locks that `LOCKPARENT` and `LOCKLEAF` take, and the changes that they hold back.
//!
//! A waiter takes all of its files at once, so it holds nothing while it waits. Waiters go in order
//! of arrival, except that one whose client holds a lock never queues: others may be waiting for it.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_fsstore::ClientKey;
use farwalk_namei::{Errno, Error, Result};
use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::FileKey;

const MAX_TOKENS: usize = 1 << 16;
const MAX_TOKENS_PER_CLIENT: usize = 4096;

pub(crate) type Keys = SmallVec<[FileKey; 4]>;

pub(crate) struct Gate {
    state: Mutex<State>,
    moved: Notify,
    term: Duration,
}

#[derive(Default)]
struct State {
    /// How many changes are under way on each file.
    changing: HashMap<FileKey, usize>,
    locked: HashMap<FileKey, u64>,
    tokens: HashMap<u64, Token>,
    held_by: HashMap<Option<ClientKey>, usize>,
    waiting: BTreeMap<u64, Keys>,
    arrivals: u64,
}

struct Token {
    keys: Keys,
    /// A lock with a client ends with that client's term, not with `expires`.
    client: Option<ClientKey>,
    expires: Instant,
}

/// Leave to change some files. No lock is granted on them until it is dropped.
pub(crate) struct Pass {
    gate: Arc<Gate>,
    pub(crate) keys: Keys,
}

/// One call's claim to be served. A lookup that has to lock again, because its path has come to
/// mean other files, keeps its place and its deadline; otherwise newer calls could starve it.
pub(crate) struct Turn {
    arrival: Option<u64>,
    deadline: tokio::time::Instant,
}

/// A place in the queue.
struct Place<'a>(&'a Gate, u64);

impl Gate {
    pub(super) fn new(term: Duration) -> Self {
        Self { state: Mutex::default(), moved: Notify::new(), term }
    }

    pub(crate) fn turn(&self) -> Turn {
        // Long enough to outlast a dead holder, and the one after it.
        Turn { arrival: None, deadline: tokio::time::Instant::now() + self.term * 3 }
    }

    /// Waits until no lock but those in `tokens` is on `keys`. Also says whether it had to wait.
    pub(crate) async fn enter(
        self: &Arc<Self>,
        keys: Keys,
        client: Option<ClientKey>,
        tokens: &[u64],
    ) -> Result<(Pass, bool)> {
        let mut turn = self.turn();
        let waited = self.wait(&mut turn, &keys, client, !tokens.is_empty(), |state| {
            state.check_presented(client, tokens)?;
            let is_open = keys.iter().all(|key| state.locked.get(key).is_none_or(|token| tokens.contains(token)));
            keys.iter().filter(|_| is_open).for_each(|key| *state.changing.entry(*key).or_default() += 1);
            Ok(is_open)
        });
        let waited = waited.await?;
        Ok((Pass { gate: self.clone(), keys }, waited))
    }

    /// Drops the keys that `tokens` lock already, so that a caller does not wait for itself.
    pub(crate) fn leave_out_held(&self, keys: &mut Keys, client: Option<ClientKey>, tokens: &[u64]) -> Result<()> {
        if !keys.is_empty() && !tokens.is_empty() {
            let state = self.state.lock();
            state.check_presented(client, tokens)?;
            keys.retain(|key| state.locked.get(key).is_none_or(|token| !tokens.contains(token)));
        }
        Ok(())
    }

    /// Locks `keys` under `token`, in place of whatever the token held.
    pub(crate) async fn lock(&self, turn: &mut Turn, keys: &Keys, client: Option<ClientKey>, token: u64) -> Result<()> {
        self.unlock(token, client);
        let locked = self.wait(turn, keys, client, false, |state| {
            if state.tokens.len() >= MAX_TOKENS || state.held_by.get(&client) >= Some(&MAX_TOKENS_PER_CLIENT) {
                return Err(Error::new(Errno::ENOLCK, "too many locks are held"));
            }
            Errno::EBUSY.when(state.tokens.contains_key(&token))?;
            if keys.iter().any(|key| state.locked.contains_key(key) || state.changing.contains_key(key)) {
                return Ok(false);
            }
            state.locked.extend(keys.iter().map(|key| (*key, token)));
            state.tokens.insert(token, Token { keys: keys.clone(), client, expires: Instant::now() + self.term });
            *state.held_by.entry(client).or_default() += 1;
            Ok(true)
        });
        locked.await.map(drop)
    }

    /// Runs `attempt` whenever it is this waiter's turn, until it succeeds.
    async fn wait(
        &self,
        turn: &mut Turn,
        keys: &Keys,
        client: Option<ClientKey>,
        presents_a_lock: bool,
        attempt: impl Fn(&mut State) -> Result<bool>,
    ) -> Result<bool> {
        let mut place: Option<Place<'_>> = None;
        loop {
            let moved = self.moved.notified();
            {
                let mut state = self.state.lock();
                let mut ahead = state.waiting.range(..turn.arrival.unwrap_or(u64::MAX));
                let has_turn = presents_a_lock
                    || (client.is_some() && state.held_by.contains_key(&client))
                    || !ahead.any(|(_, theirs)| theirs.iter().any(|key| keys.contains(key)));
                if has_turn && attempt(&mut state)? {
                    return Ok(place.is_some());
                }
                if place.is_none() {
                    state.arrivals += 1;
                    let arrival = *turn.arrival.get_or_insert(state.arrivals);
                    place = Some(Place(self, arrival));
                    state.waiting.insert(arrival, keys.clone());
                }
            }
            let timed_out = tokio::time::timeout_at(turn.deadline, moved).await.is_err();
            Errno::EDEADLK.when(timed_out)?;
        }
    }

    pub(crate) fn unlock(&self, token: u64, client: Option<ClientKey>) {
        let mut state = self.state.lock();
        if state.tokens.get(&token).is_some_and(|token| token.client == client) {
            state.remove(token);
            self.moved.notify_waiters();
        }
    }

    pub(crate) fn unlock_all(&self, client: ClientKey) {
        self.unlock_where(Some(client), |_| true);
    }

    /// Ends the locks that have no session and whose term is over.
    pub(crate) fn expire(&self, now: Instant) {
        self.unlock_where(None, |token| token.expires <= now);
    }

    fn unlock_where(&self, client: Option<ClientKey>, ends: impl Fn(&Token) -> bool) {
        let mut state = self.state.lock();
        if state.held_by.contains_key(&client) {
            let ended = state.tokens.iter().filter(|(_, token)| token.client == client && ends(token));
            ended.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| state.remove(id));
            self.moved.notify_waiters();
        }
    }
}

impl State {
    fn check_presented(&self, client: Option<ClientKey>, tokens: &[u64]) -> Result<()> {
        if tokens.iter().any(|token| self.tokens.get(token).is_none_or(|token| token.client != client)) {
            return Err(Error::new(Errno::ENOLCK, "a lock that the call presents has ended"));
        }
        Ok(())
    }

    fn remove(&mut self, token: u64) {
        if let Some(token) = self.tokens.remove(&token) {
            token.keys.iter().for_each(|key| _ = self.locked.remove(key));
            count_down(&mut self.held_by, token.client);
        }
    }
}

fn count_down<K: Eq + std::hash::Hash>(counts: &mut HashMap<K, usize>, key: K) {
    match counts.get_mut(&key) {
        Some(count) if *count > 1 => *count -= 1,
        _ => _ = counts.remove(&key),
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut state = self.gate.state.lock();
        self.keys.iter().for_each(|key| count_down(&mut state.changing, *key));
        if !state.waiting.is_empty() {
            self.gate.moved.notify_waiters();
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.state.lock().waiting.remove(&self.1);
        self.0.moved.notify_waiters();
    }
}
