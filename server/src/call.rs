//! One call: who makes it, and what it gathers on the way to its answer.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use farwalk_fsstore::{FileSystem, Namespace, Node, Steps};
use farwalk_namei::{Credentials, Errno, Error, FileType, Result, walk::Node as _};
use farwalk_proto::{
    Rpc,
    limits::MAX_LOCK_TOKENS,
    v1::{self, fact::Kind},
};

use crate::{
    access::Grant,
    coherence::{
        Coherence,
        gate::Pass,
        leases::{Lessee, Offer},
    },
    export::Export,
    session::Session,
};

/// How often a call starts again because what it had found was changed under it. Each time, some
/// other change has succeeded.
const MAX_ATTEMPTS: usize = 1000;

/// The handler of an RPC. Unary calls and calls on a stream both end up here.
pub(crate) trait Op: Rpc + Sync {
    /// Whether it runs to its end even if the caller goes away.
    const CHANGES: bool = false;

    /// About how large the response can be, if it can be large.
    fn response_bytes(&self) -> u32 {
        0
    }

    /// An `ESTALE` after the target was resolved makes this run again.
    fn run(&self, call: &mut Call<'_>) -> impl Future<Output = Result<Self::Response>> + Send;
}

/// The other end of a call.
pub(crate) struct Client {
    pub(crate) grant: Arc<Grant>,
    pub(crate) session: Option<Arc<Session>>,
    /// Set if the call came on a stream that takes leases.
    pub(crate) lessee: Option<Arc<Lessee>>,
}

pub(crate) struct Call<'a> {
    pub(crate) client: &'a Client,
    pub(crate) caller: v1::Caller,
    pub(crate) user: Credentials,
    /// What the client may cache, if it wants to.
    pub(crate) offers: Option<Vec<Offer>>,
    pub(crate) fetch_ahead: bool,
    /// Whether the target was found, so that an `ESTALE` now means a lost race.
    pub(crate) resolved: bool,
    /// Whether a failure now is the second target's.
    pub(crate) in_destination: bool,
    pub(crate) claim: Option<crate::session::Claim>,
    /// Kept across attempts, so that a change does not lose its turn.
    pub(crate) pass: Option<Pass>,
    pub(crate) steps: Steps,
}

impl<'a> Call<'a> {
    pub(crate) fn new(client: &'a Client, caller: Option<v1::Caller>) -> Result<Self> {
        let mut caller = caller.unwrap_or_default();
        let user = client.grant.user(caller.credentials.take())?;
        if caller.lock_tokens.len() > MAX_LOCK_TOKENS {
            return Err(Error::new(Errno::E2BIG, format_args!("a request may have {MAX_LOCK_TOKENS} lock tokens")));
        }
        let (offers, claim, pass) = (None, None, None);
        Ok(Self {
            client,
            caller,
            user,
            offers,
            fetch_ahead: false,
            resolved: false,
            in_destination: false,
            claim,
            pass,
            steps: Steps::default(),
        })
    }

    pub(crate) async fn serve<R: Op>(&mut self, request: &R) -> Result<R::Response, v1::Error> {
        if R::NAME != v1::RenewRequest::NAME {
            self.coherence().calls.fetch_add(1, Relaxed);
        }
        let observed = self.client.grant.observers.as_deref().map(|observers| (observers, Instant::now()));
        let mut attempts = 1;
        let result = loop {
            (self.resolved, self.in_destination) = (false, false);
            match request.run(self).await {
                Err(error) if error.errno() == Errno::ESTALE && self.resolved && attempts < MAX_ATTEMPTS => {
                    attempts += 1
                }
                result => break result,
            }
        };
        (self.pass, self.claim) = (None, None);
        if let Some((observers, began)) = observed
            && observers.count::<R>(self, began, result.as_ref().err())
        {
            Box::pin(observers.audit(self, request, result.as_ref().err())).await;
        }
        self.coherence().check_tenure()?;
        result.map_err(|error| v1::Error { in_destination: self.in_destination, ..error.into() })
    }

    #[inline]
    pub(crate) fn export(&self) -> &'a Export {
        &self.client.grant.export
    }

    #[inline]
    pub(crate) fn namespace(&self) -> &'a Namespace {
        &self.export().namespace
    }

    #[inline]
    pub(crate) fn coherence(&self) -> &'a Arc<Coherence> {
        &self.export().coherence
    }

    pub(crate) fn fs_of(&self, node: &Node) -> &'a dyn FileSystem {
        &*self.namespace().mount_of(node).fs
    }

    pub(crate) fn session(&self) -> Result<&'a Arc<Session>> {
        self.client.session.as_ref().ok_or_else(|| Error::new(Errno::EINVAL, "this call needs a client id"))
    }

    /// A node as the client is told of it.
    #[inline]
    pub(crate) fn describe(&self, node: &Node) -> v1::Node {
        let grant = &self.client.grant;
        let mut described = v1::Node::from(node.attr());
        if node.attr().kind != FileType::Whiteout {
            described.handle = grant.handles.seal(self.namespace(), node);
        }
        if let Some(target) = &node.vnode.link_target {
            described.link_target = Bytes::copy_from_slice(target);
        }
        (described.read_only, described.mount_point) =
            (node.is_read_only() || grant.rule.read_only, node.is_mount_point());
        described
    }

    /// Offers the client a lease on `node`.
    pub(crate) fn offer_node(&mut self, node: &Node) {
        if self.offers.is_some() && node.vnode.leasable && node.attr().nlink > 0 {
            self.offer(node, Kind::Node(self.describe(node)));
        }
    }

    /// Offers the client a fact that holds while it has a lease on `node`.
    pub(crate) fn offer(&mut self, node: &Node, fact: Kind) {
        let key = self.export().key_of(node);
        if let Some(offers) = self.offers.as_mut().filter(|_| node.vnode.leasable) {
            offers.push((key, fact));
        }
    }

    /// Fails with `ESTALE`, to start the call again, if another client had attributes of any of
    /// `nodes` held back. By then it has written them.
    #[inline]
    pub(crate) async fn reveal<'n>(&mut self, nodes: impl IntoIterator<Item = &'n Node>) -> Result<()> {
        let (coherence, export) = (self.coherence(), self.export());
        let keys = nodes.into_iter().map(|node| export.key_of(node));
        let Some(recalls) = coherence.leases.break_sole(keys, self.client.lessee.as_ref()) else { return Ok(()) };
        // Nothing may be held that the other client's write would wait for.
        self.pass = None;
        Box::pin(coherence.unless_closing(recalls.wait())).await?;
        self.resolved = true;
        Err(Errno::ESTALE.into())
    }
}
