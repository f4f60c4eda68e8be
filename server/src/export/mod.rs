//! An export: a named namespace, with its sessions and its handle key.

mod group;
mod handle;
mod routes;
mod source;

use std::sync::Arc;

use bytes::Bytes;
use farwalk_fsstore::{Namespace, Node, engine::Engine};
use farwalk_namei::{Errno, Error, Ino, Result, walk::Limits};
pub(crate) use group::Group;
pub(crate) use handle::{Handles, is_foreign_handle};
pub(crate) use routes::{Exports, Route};

use crate::{
    access::token::random,
    coherence::{Coherence, FileKey},
    session::Sessions,
};

/// Where the handle key is in the export's state.
const HANDLE_KEY: Bytes = Bytes::from_static(b"k");

pub(crate) struct Export {
    pub(crate) namespace: Arc<Namespace>,
    pub(crate) limits: Limits,
    pub(crate) coherence: Arc<Coherence>,
    pub(crate) sessions: Sessions,
    key: [u8; 16],
}

impl Export {
    async fn open(
        namespace: Namespace,
        limits: Limits,
        state: Arc<dyn Engine>,
        coherence: Arc<Coherence>,
    ) -> Result<Self> {
        let key = match state.get_one(HANDLE_KEY).await? {
            Some(key) => key[..].try_into().map_err(|_| Error::new(Errno::EIO, "its handle key is damaged"))?,
            None => {
                let key = random()?;
                state.commit(vec![(HANDLE_KEY, Some(key.to_vec().into()))]).await.map(|()| key)?
            }
        };
        let namespace = Arc::new(namespace);
        let sessions = Sessions::recover(state, key, namespace.clone(), coherence.clone()).await?;
        Ok(Self { namespace, limits, coherence, sessions, key })
    }

    /// The handles of the clients that are confined to `root`.
    pub(crate) fn handles(&self, root: Ino) -> Result<Handles> {
        Handles::new(&self.key, &self.namespace, root)
    }

    /// What identifies `node` to every export that shares its file system.
    #[inline]
    pub(crate) fn key_of(&self, node: &Node) -> FileKey {
        FileKey(self.namespace.mount_of(node).id, node.inner())
    }
}
