//! An export's sessions, from first call to expiry.

use std::{
    hash::Hasher,
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_fsstore::{ClientKey, Namespace, engine::Engine};
use farwalk_namei::{Errno, Error, Result};
use foldhash::HashMap;
use parking_lot::Mutex;
use siphasher::sip128::{Hasher128, SipHasher24};

use super::{Session, Surroundings, roster::Roster};
use crate::{access::Grant, coherence::Coherence};

const MAX_SESSIONS: usize = 16_384;

pub(crate) struct Sessions {
    table: Mutex<HashMap<ClientKey, Arc<Session>>>,
    surroundings: Arc<Surroundings>,
    /// Keeps the client keys of different exports apart where they share a volume.
    salt: [u8; 16],
}

impl Sessions {
    /// Starts with the sessions of the last run, which the grace period waits for.
    pub(crate) async fn recover(
        state: Arc<dyn Engine>,
        salt: [u8; 16],
        namespace: Arc<Namespace>,
        coherence: Arc<Coherence>,
    ) -> Result<Self> {
        let (roster, earlier) = Roster::open(state).await?;
        let surroundings = Arc::new(Surroundings { roster, namespace, coherence });
        let mut table = HashMap::default();
        for (client, term) in earlier {
            let until = Instant::now() + term.max(surroundings.coherence.term);
            surroundings.coherence.grace.await_session(client, until);
            // If the term has grown, the next server must wait for the new one.
            let new_term = surroundings.coherence.term;
            let enrolled = term >= new_term || surroundings.roster.set(client, Some(new_term)).await.is_ok();
            table.insert(client, Session::new(client, surroundings.clone(), until, enrolled));
        }
        Ok(Self { table: Mutex::new(table), surroundings, salt })
    }

    /// The session that the holder of `grant` calls `client_id`, which is made if there is none.
    pub(crate) fn get(&self, grant: &Grant, client_id: &[u8]) -> Result<Arc<Session>> {
        if client_id.len() != 16 {
            return Err(Error::new(Errno::EINVAL, "a client id is 16 random bytes"));
        }
        let mut hasher = SipHasher24::new_with_key(&self.salt);
        // A change that is replayed returns its file, which must not carry over to another root.
        let (name, root) = (grant.rule.name.as_bytes(), grant.rule.root.as_deref().unwrap_or_default().as_bytes());
        [b"session", client_id, name, b"\xff", root].iter().for_each(|part| hasher.write(part));
        let client = ClientKey(hasher.finish128().as_bytes());

        let mut table = self.table.lock();
        if table.len() >= MAX_SESSIONS && !table.contains_key(&client) {
            return Err(Error::new(Errno::EAGAIN, format_args!("the export has its limit of {MAX_SESSIONS} sessions")));
        }
        let expires = Instant::now() + self.surroundings.coherence.term;
        let new = || Session::new(client, self.surroundings.clone(), expires, false);
        let session = table.entry(client).or_insert_with(new).clone();
        drop(table);
        session.hand_to(grant);
        Ok(session)
    }

    pub(crate) fn count(&self) -> usize {
        self.table.lock().len()
    }

    /// Ends whatever has outlived its term.
    pub(crate) async fn expire_for_ever(&self) {
        let coherence = &self.surroundings.coherence;
        loop {
            tokio::time::sleep((coherence.term / 50).max(Duration::from_millis(10))).await;
            let now = Instant::now();
            coherence.grace.expire(now);
            coherence.gate.expire(now);
            let sessions: Vec<_> = self.table.lock().values().cloned().collect();
            sessions.into_iter().for_each(|session| session.expire(now));
            // Nobody can take a new reference while the table is locked.
            self.table.lock().retain(|_, session| Arc::strong_count(session) > 1 || !session.is_spent());
        }
    }
}
