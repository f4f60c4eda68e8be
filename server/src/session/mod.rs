//! What a client keeps between calls and connections: open files, locks, leases and change ids.
//!
//! A session that goes a term without a heartbeat lapses, and loses its locks. Its open files are
//! kept for [`LINGER`] more, so that a client which was only cut off can go on with them.

mod ledger;
mod roster;
mod table;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_fsstore::{ClientKey, Namespace, Pin};
use farwalk_namei::{Access, Errno, Error, Result};
use foldhash::HashMap;
pub(crate) use ledger::Claim;
use parking_lot::Mutex;
pub(crate) use table::Sessions;

use self::{ledger::Ledger, roster::Roster};
use crate::{
    access::{Grant, Peer},
    coherence::{Coherence, FileKey},
    config::Rule,
    stream::Connection,
};

const LINGER: Duration = Duration::from_secs(60);
const MAX_OPEN_FILES: usize = 1 << 16;

struct Surroundings {
    roster: Roster,
    namespace: Arc<Namespace>,
    coherence: Arc<Coherence>,
}

pub(crate) struct Session {
    pub(crate) key: ClientKey,
    pub(crate) ledger: Arc<Ledger>,
    /// Taken before any lock in `coherence`.
    state: Mutex<State>,
    /// Whether the session is on the roster. It is held while the roster is written.
    enrolled: tokio::sync::Mutex<bool>,
    surroundings: Arc<Surroundings>,
}

struct State {
    expires: Instant,
    /// It has not lapsed since it was last renewed.
    active: bool,
    /// It has lapsed, and the client has not been told.
    lapsed: bool,
    opens: HashMap<u64, OpenFile>,
    /// The newest is last. An older one stays while its leases may be trusted.
    connections: Vec<Arc<Connection>>,
    /// Who used it last, and the rule that its open files and locks were granted under.
    holder: Option<(Arc<Peer>, Rule)>,
}

pub(crate) struct OpenFile {
    pub(crate) key: FileKey,
    pub(crate) access: Access,
    /// A lock that was taken through it has been lost. Another client may hold that lock now, so
    /// writes that were on their way are refused.
    pub(crate) lost_a_lock: bool,
    _pin: Pin,
}

impl OpenFile {
    pub(crate) fn new(key: FileKey, access: Access, pin: Pin) -> Self {
        Self { key, access, lost_a_lock: false, _pin: pin }
    }
}

impl Session {
    fn new(key: ClientKey, surroundings: Arc<Surroundings>, expires: Instant, enrolled: bool) -> Arc<Self> {
        let state = State {
            expires,
            active: true,
            lapsed: false,
            opens: HashMap::default(),
            connections: Vec::new(),
            holder: None,
        };
        Arc::new(Self {
            key,
            ledger: Ledger::new(key),
            state: Mutex::new(state),
            enrolled: enrolled.into(),
            surroundings,
        })
    }

    fn coherence(&self) -> &Coherence {
        &self.surroundings.coherence
    }

    /// Notes who uses the session. What was granted under other rights does not pass to them.
    fn hand_to(self: &Arc<Self>, grant: &Grant) {
        let mut state = self.state.lock();
        match &mut state.holder {
            Some((peer, rule)) if *rule == grant.rule && !peer.withdrawn.is_cancelled() => {
                return peer.clone_from(&grant.peer);
            }
            Some(_) => self.evict(&mut state),
            None => {}
        }
        state.holder = Some((grant.peer.clone(), grant.rule.clone()));
    }

    /// Takes away its locks, open files and streams. Its leases run out by themselves, since the
    /// client may not have noticed.
    fn evict(self: &Arc<Self>, state: &mut State) {
        self.lapse(state);
        state.opens.clear();
        state.connections.iter().for_each(|connection| connection.closed.cancel());
    }

    /// Starts a new term, and returns when it ends.
    pub(crate) fn renew(&self) -> Instant {
        let mut state = self.state.lock();
        (state.expires, state.active) = (state.expires.max(Instant::now() + self.coherence().term), true);
        state.expires
    }

    /// Whether the session has lapsed since this was last asked.
    pub(crate) fn take_lapsed(&self) -> bool {
        std::mem::take(&mut self.state.lock().lapsed)
    }

    /// Starts a new term, and makes sure that the next server will wait for this session. Nothing
    /// that must survive a restart is granted before this.
    pub(crate) async fn enrol(&self) -> Result<Instant> {
        let expires = self.renew();
        let mut enrolled = self.enrolled.lock().await;
        if !*enrolled {
            self.surroundings.roster.set(self.key, Some(self.coherence().term)).await?;
            *enrolled = true;
        }
        Ok(expires)
    }

    async fn strike_off(&self) {
        let mut enrolled = self.enrolled.lock().await;
        if *enrolled && !self.state.lock().active {
            // If this fails, the next server only waits a term that it need not.
            let _ = self.surroundings.roster.set(self.key, None).await;
            *enrolled = false;
        }
    }

    /// Makes `connection` the session's only live one.
    pub(crate) fn attach(&self, connection: Arc<Connection>) {
        let mut state = self.state.lock();
        state.connections.iter().for_each(|older| older.closed.cancel());
        state.connections.retain(|older| older.lessee.is_some());
        state.connections.push(connection);
    }

    pub(crate) fn connection(&self, id: u64) -> Option<Arc<Connection>> {
        self.state.lock().connections.iter().find(|connection| connection.id == id).cloned()
    }

    /// The client no longer trusts what any closed connection gave it, and has its locks back.
    pub(crate) fn recovered(&self) {
        self.end_connections(&mut self.state.lock(), |connection| connection.closed.is_cancelled());
        self.coherence().grace.discharge(self.key);
    }

    fn end_connections(&self, state: &mut State, is_over: impl Fn(&Connection) -> bool) {
        for connection in state.connections.extract_if(.., |connection| is_over(connection)) {
            connection.lessee.iter().for_each(|lessee| self.coherence().leases.end_lessee(lessee));
        }
    }

    pub(crate) fn open(&self, open_id: u64, file: OpenFile) -> Result<()> {
        let mut state = self.state.lock();
        if state.opens.len() >= MAX_OPEN_FILES {
            return Err(Error::new(Errno::EMFILE, format_args!("a session may have {MAX_OPEN_FILES} files open")));
        }
        let key = file.key;
        if let Some(replaced) = state.opens.insert(open_id, file).filter(|replaced| replaced.key != key) {
            self.coherence().advisory.close(replaced.key, self.key, open_id);
        }
        Ok(())
    }

    /// The file that is open under this id, and the rights to it.
    pub(crate) fn opened(&self, open_id: u64) -> Option<(FileKey, Access)> {
        self.with_open(open_id, |file| (file.key, file.access))
    }

    /// Runs `work` while the file cannot be closed.
    pub(crate) fn with_open<T>(&self, open_id: u64, work: impl FnOnce(&mut OpenFile) -> T) -> Option<T> {
        self.state.lock().opens.get_mut(&open_id).map(work)
    }

    pub(crate) fn close(&self, open_id: u64) -> Option<FileKey> {
        let file = self.state.lock().opens.remove(&open_id)?;
        self.coherence().advisory.close(file.key, self.key, open_id);
        Some(file.key)
    }

    /// Gives up everything, at the client's wish.
    pub(crate) fn end(self: &Arc<Self>) {
        let mut state = self.state.lock();
        self.ledger.settle_below(u64::MAX);
        self.lapse(&mut state);
        state.opens.clear();
        self.end_connections(&mut state, |_| true);
        self.coherence().grace.discharge(self.key);
    }

    fn lapse(self: &Arc<Self>, state: &mut State) {
        (state.active, state.lapsed) = (false, true);
        let coherence = self.coherence();
        coherence.gate.unlock_all(self.key);
        for (open_id, file) in &mut state.opens {
            file.lost_a_lock |= coherence.advisory.close(file.key, self.key, *open_id);
        }
        let session = self.clone();
        coherence.tasks.spawn(async move {
            session.strike_off().await;
            session.ledger.forget_settled(&session.surroundings.namespace).await;
        });
    }

    fn expire(self: &Arc<Self>, now: Instant) {
        let mut state = self.state.lock();
        if state.holder.take_if(|(peer, _)| peer.withdrawn.is_cancelled()).is_some() {
            self.evict(&mut state);
        }
        if state.active && state.expires <= now {
            self.lapse(&mut state);
        }
        if state.expires + LINGER <= now {
            state
                .opens
                .iter()
                .for_each(|(open_id, file)| _ = self.coherence().advisory.close(file.key, self.key, *open_id));
            state.opens.clear();
            state.connections.iter().for_each(|idle| idle.closed.cancel());
        }
        let is_over = |connection: &Connection| {
            connection.closed.is_cancelled() && connection.lessee.as_ref().is_none_or(|lessee| lessee.expires() <= now)
        };
        self.end_connections(&mut state, is_over);
    }

    /// Whether nothing is left to remember.
    fn is_spent(&self) -> bool {
        let state = self.state.lock();
        !state.active && state.opens.is_empty() && state.connections.is_empty() && self.ledger.is_idle()
    }
}
