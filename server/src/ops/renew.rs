//! The heartbeat.

use farwalk_namei::{Access, Result, walk::Node as _};
use farwalk_proto::v1;

use super::{at_most, files::access};
use crate::{
    call::{Call, Client, Op},
    session::{OpenFile, Session},
};

const MAX_ITEMS: usize = 1 << 16;

/// Starts a new term, and returns for how many milliseconds the client may trust its leases.
pub(crate) async fn begin_term(client: &Client, session: &Session) -> u32 {
    let term = || client.grant.export.coherence.term_to_grant().as_millis() as u32;
    let Some(lessee) = &client.lessee else {
        session.renew();
        return term();
    };
    match session.enrol().await {
        Ok(expires) => {
            lessee.extend(expires);
            term()
        }
        Err(error) => {
            tracing::warn!(%error, "a session cannot be recorded, so it gets no leases");
            0
        }
    }
}

impl Call<'_> {
    /// Holds a file open with those of the claimed rights that its user has now.
    async fn hold_open(&mut self, session: &Session, claimed: &v1::OpenFile) -> Result<()> {
        let node = self.node(&claimed.handle).await?;
        let key = self.export().key_of(&node);
        if session.opened(claimed.open_id).is_some_and(|(open, _)| open == key) {
            return Ok(());
        }
        self.user = self.client.grant.user(claimed.credentials.clone())?;
        let has = |wanted: &Access| {
            let is_allowed = node.attr().permits(&self.user, *wanted) || self.may_go_on_using(&node, *wanted);
            is_allowed && (*wanted == Access::READ || self.check_changeable(&node).is_ok())
        };
        let access = access(claimed.read, claimed.write).iter().filter(has).collect();
        session.open(claimed.open_id, OpenFile::new(key, access, self.fs_of(&node).pin(node.inner()).await?))
    }
}

impl Op for v1::RenewRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::RenewResponse> {
        at_most(self.opened.len().max(self.closed.len()).max(self.confirmed.len()), MAX_ITEMS, "files or recalls")?;
        let (session, coherence, lessee) = (call.session()?, call.coherence(), call.client.lessee.as_ref());
        for file in &self.opened {
            // A file that is gone shows as ESTALE when it is next used.
            let _ = call.hold_open(session, file).await;
        }
        for key in self.closed.iter().filter_map(|open_id| session.close(*open_id)) {
            lessee.inspect(|lessee| coherence.leases.share(lessee, key));
        }
        if let Some(lessee) = lessee {
            self.confirmed.iter().for_each(|id| coherence.leases.confirm(lessee, *id));
        }
        if self.recovered {
            session.recovered();
        }
        let term_ms = begin_term(call.client, session).await;
        if !self.opened.is_empty() {
            let _ = session.enrol().await;
        }

        session.ledger.settle_below(call.caller.settled_below);
        if session.ledger.is_time_to_forget() {
            let (ledger, namespace) = (session.ledger.clone(), call.export().namespace.clone());
            coherence.spawn(async move { ledger.forget_settled(&namespace).await });
        }
        Ok(v1::RenewResponse { term_ms, lapsed: session.take_lapsed() })
    }
}
