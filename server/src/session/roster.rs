//! The durable list of sessions that hold leases, locks or open files. It tells the next server
//! whom to wait for, so a restart that interrupts nobody delays nothing.

use std::{sync::Arc, time::Duration};

use bytes::{Buf, Bytes};
use farwalk_fsstore::{
    ClientKey,
    engine::{Engine, Pages},
};
use farwalk_namei::Result;
use tokio::sync::Mutex;

/// A key is this byte and the client's key. The value is the session's term, in milliseconds.
const PREFIX: u8 = b's';

pub(super) struct Roster(Mutex<Arc<dyn Engine>>);

impl Roster {
    /// Also returns the sessions that are on it, each with its term.
    pub(super) async fn open(state: Arc<dyn Engine>) -> Result<(Self, Vec<(ClientKey, Duration)>)> {
        let rows =
            Pages::new(&*state, Bytes::from_static(&[PREFIX])..Bytes::from_static(&[PREFIX + 1])).collect().await?;
        let session = |(key, mut term): (Bytes, Bytes)| {
            Some((ClientKey(key[1..].try_into().ok()?), Duration::from_millis(term.try_get_u32().ok()?.into())))
        };
        Ok((Self(Mutex::new(state)), rows.into_iter().filter_map(session).collect()))
    }

    /// Enters a session with its term or, with none, strikes it off.
    pub(super) async fn set(&self, client: ClientKey, term: Option<Duration>) -> Result<()> {
        let value = term.map(|term| (term.as_millis() as u32).to_be_bytes().to_vec().into());
        self.0.lock().await.commit(vec![([&[PREFIX][..], &client.0].concat().into(), value)]).await
    }
}
