//! Who a client is, and what it is granted.
//!
//! | module | holds |
//! |---|---|
//! | `policy` | the rules, and how clients are recognised: by `token` or by `tls` |
//! | `peer`, `peers` | the other end of a connection, and all of them together |
//! | `quota` | limits on what clients have in use |

mod peer;
mod peers;
mod policy;
mod quota;
mod tls;
pub(crate) mod token;

use std::sync::Arc;

use arc_swap::ArcSwap;
use farwalk_namei::{
    Credentials, Errno, Error, Escaped, Ino, Result,
    walk::{self, Flags, Request},
};
use farwalk_proto::v1;
use parking_lot::Mutex;
use tonic::metadata::MetadataMap;

pub(crate) use self::{
    peer::{Certificate, Peer},
    peers::Seat,
    quota::{CallKind, Ticket},
};
use self::{peers::Peers, policy::Policy, quota::Quota};
use crate::{
    Config,
    config::{Quotas, Rule},
    export::{Export, Exports, Handles},
    observe::Observers,
};

/// One client's rights in one export.
pub(crate) struct Grant {
    pub(crate) export: Arc<Export>,
    pub(crate) export_name: String,
    pub(crate) peer: Arc<Peer>,
    pub(crate) rule: Rule,
    /// Who it acts as if it claims to be nobody in particular.
    default_user: Credentials,
    /// The export's root, or the one that the rule imposes.
    pub(crate) root: Ino,
    /// A host directory could otherwise forget where an imposed root is.
    _root_pin: Option<farwalk_fsstore::Pin>,
    pub(crate) handles: Handles,
    /// `None` if calls are neither measured nor audited.
    pub(crate) observers: Option<Arc<Observers>>,
}

impl Grant {
    /// The user that a request acts as.
    #[inline]
    pub(crate) fn user(&self, claimed: Option<v1::Credentials>) -> Result<Credentials> {
        if claimed.as_ref().is_some_and(|user| user.groups.len() > farwalk_proto::limits::MAX_GROUPS) {
            return Err(Error::new(Errno::E2BIG, "too many groups"));
        }
        let user = self.rule.identity.apply(claimed.map_or_else(|| self.default_user.clone(), Credentials::from));
        // To the kernel this id means "unchanged", which would leave a host's file the server's own.
        if user.uid() == u32::MAX || user.in_group(u32::MAX) {
            return Err(Error::new(Errno::EINVAL, "4294967295 is not a user or a group"));
        }
        Ok(user)
    }
}

/// Decides what each client is granted. Anything that no rule allows is refused.
pub(crate) struct Guard {
    policy: ArcSwap<Policy>,
    peers: Mutex<Peers>,
    connections: Quota,
    backups: Quota,
    pub(crate) quotas: Quotas,
    pub(crate) observers: Arc<Observers>,
}

impl Guard {
    /// Reads the token or the certificates, which blocks.
    pub(crate) fn new(config: &Config, observers: Arc<Observers>) -> Result<Self, crate::Error> {
        let policy = Policy::load(config)?;
        policy.warn();
        Ok(Self {
            policy: ArcSwap::from_pointee(policy),
            peers: Mutex::default(),
            connections: Quota::new(config.quotas.connections, "the server", "connections"),
            backups: Quota::new(config.quotas.backups, "the server", "backups at a time"),
            quotas: config.quotas,
            observers,
        })
    }

    /// Replaces the certificates and the rules, or fails and leaves them alone. It blocks.
    pub(crate) fn reload(&self, config: &Config) -> Result<(), crate::Error> {
        // The token has no rules, and its holders have no way to learn of a new one mid-stream.
        if config.tls.is_some() {
            let policy = Policy::load(config)?;
            if let Some(tls) = policy.tls().filter(|tls| tls.summary.has_expired()) {
                return Err(crate::Error::config(format_args!("the certificate expired at {}", tls.summary.expires)));
            }
            policy.warn();
            self.enforce(policy);
        }
        Ok(())
    }

    /// Authenticates a call and counts it, by its headers alone.
    pub(crate) fn let_in(&self, peer: &Arc<Peer>, authorization: Option<&[u8]>, kind: CallKind) -> Result<Ticket> {
        self.policy.load().authenticate(peer, authorization)?;
        peer.excess.clone().map_or(Ok(()), Err)?;
        let quota = match kind {
            CallKind::Unary => &peer.share.calls,
            CallKind::Session => &peer.session_streams,
            CallKind::Watch => &peer.share.watches,
            CallKind::Backup => self.admin_quota(peer)?,
        };
        Ok(Ticket::new(peer.clone(), quota.take()?))
    }

    fn admin_quota(&self, peer: &Peer) -> Result<&Quota> {
        self.admit_admin(peer).map(|()| &self.backups)
    }

    /// The rights of a call in the export that its headers ask for.
    pub(crate) async fn admit(
        &self,
        exports: &Exports,
        ticket: &Ticket,
        headers: &MetadataMap,
    ) -> Result<Grant, v1::Error> {
        let (peer, asked) = (&ticket.peer, headers.get(farwalk_proto::EXPORT_HEADER).map(|name| name.as_bytes()));
        let (export_name, rule) = self.use_rule(peer, |permitted| choose(permitted, asked))?;
        let export = exports.get(&export_name).await?;
        let root = match &rule.root {
            Some(path) => imposed_root(&export, path).await?,
            None => export.namespace.mounts()[0].root(),
        };
        let (mount, inner) = export.namespace.split(root)?;
        let _root_pin = if rule.root.is_some() { Some(mount.fs.pin(inner).await?) } else { None };
        let default_user = match peer.certificate {
            None => farwalk_fsstore::VolumeOptions::default().owner,
            Some(_) => Credentials::NOBODY,
        };
        let (peer, observers) = (peer.clone(), self.observers.watch_calls().then(|| self.observers.clone()));
        Ok(Grant {
            handles: export.handles(root)?,
            export,
            export_name,
            peer,
            rule,
            default_user,
            root,
            _root_pin,
            observers,
        })
    }

    /// Fails unless an authenticated peer is an administrator of the whole store.
    pub(crate) fn admit_admin(&self, peer: &Peer) -> Result<()> {
        let admitted = self.use_rule(peer, |permitted| {
            let admin = permitted.into_iter().find(|(_, rule)| rule.admin);
            admin.ok_or_else(|| refused("this needs a rule with `admin = true`"))
        });
        admitted.map(drop)
    }

    /// Picks one of a peer's rules, and notes that the peer now rests on it. A reload either sees
    /// the note, or has already replaced the policy that is read here.
    fn use_rule(
        &self,
        peer: &Peer,
        pick: impl for<'a> FnOnce(Vec<(&'a str, &'a Rule)>) -> Result<(&'a str, &'a Rule)>,
    ) -> Result<(String, Rule)> {
        let (mut used, policy) = (peer.used.lock(), self.policy.load());
        let (export, rule) = pick(policy.permitted(peer).collect())?;
        if !used.contains_key(export) {
            used.insert(export.into(), rule.clone());
        }
        Ok((export.into(), rule.clone()))
    }

    /// The exports that an authenticated peer may use.
    pub(crate) fn exports_of(&self, peer: &Peer) -> Vec<String> {
        self.policy.load().permitted(peer).map(|(name, _)| name.into()).collect()
    }

    /// The number of connections.
    pub(crate) fn connections(&self) -> usize {
        self.connections.in_use()
    }

    /// When the server's certificate expires, in seconds since 1970.
    pub(crate) fn certificate_expiry(&self) -> Option<i64> {
        self.policy.load().tls().map(|tls| tls.summary.expires.as_second())
    }
}

/// An export that does not exist is refused as one that is not allowed is, so names stay private.
fn choose<'a>(permitted: Vec<(&'a str, &'a Rule)>, asked: Option<&[u8]>) -> Result<(&'a str, &'a Rule)> {
    let names = || permitted.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
    match (asked, &permitted[..]) {
        (None, [only]) => Ok(*only),
        (None, _) => Err(refused(format_args!("choose an export with --export: {}", names()))),
        (Some(asked), _) => permitted.iter().copied().find(|(name, _)| name.as_bytes() == asked).ok_or_else(|| {
            let asked = Escaped(&asked[..asked.len().min(100)]);
            refused(format_args!("this client has no export '{asked}'; it may use: {}", names()))
        }),
    }
}

/// Links are not followed, since whoever can make one could move the client's root with it.
async fn imposed_root(export: &Export, path: &str) -> Result<Ino> {
    let (top, user, path) = (export.namespace.root().await?, Credentials::ROOT, format!("{path}/"));
    let request = Request { flags: Flags::NEVER_FOLLOW, ..Request::new(path.as_bytes(), &user, &top) };
    let found = walk::walk(&mut export.namespace.walker(farwalk_fsstore::Caching::All), &request, |_| ()).await;
    let found = found.map_err(|error| refused(format_args!("this client's root is not a directory: {error}")))?;
    Ok(found.node.ok_or(Errno::ENOENT)?.ino())
}

pub(crate) fn refused(why: impl std::fmt::Display) -> Error {
    Error::new(Errno::EKEYREJECTED, why)
}
