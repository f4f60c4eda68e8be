//! Who a client is, and what it is granted.

pub(crate) mod token;

use std::{collections::BTreeMap, sync::Arc};

use farwalk_namei::{
    Credentials, Errno, Error, Escaped, IdentityMap, Ino, Result,
    walk::{self, Flags, Request},
};
use farwalk_proto::v1;
use tonic::metadata::MetadataMap;

use self::token::Token;
use crate::{
    Config,
    config::Rule,
    export::{Export, Exports, Handles},
};

/// What a connection proved about its other end.
#[derive(Clone, Debug)]
pub(crate) enum Peer {
    /// It is on this machine, and has yet to show the token.
    Local,
    /// It has a certificate from our CA, with these names.
    #[expect(dead_code, reason = "nothing listens with TLS")]
    Certified(Arc<[String]>),
}

/// One client's rights in one export.
pub(crate) struct Grant {
    pub(crate) export: Arc<Export>,
    pub(crate) rule: Rule,
    /// Who it acts as if it claims to be nobody in particular.
    default_user: Credentials,
    /// The export's root, or the one that the rule imposes.
    pub(crate) root: Ino,
    /// A host directory could otherwise forget where an imposed root is.
    _root_pin: Option<farwalk_fsstore::Pin>,
    pub(crate) handles: Handles,
}

impl Grant {
    /// The user that a request acts as.
    #[inline]
    pub(crate) fn user(&self, claimed: Option<v1::Credentials>) -> Result<Credentials> {
        if claimed.as_ref().is_some_and(|user| user.groups.len() > farwalk_proto::limits::MAX_GROUPS) {
            return Err(Error::new(Errno::E2BIG, "too many groups"));
        }
        Ok(self.rule.identity.apply(claimed.map_or_else(|| self.default_user.clone(), Credentials::from)))
    }
}

/// Decides what each client is granted. Anything that no rule allows is refused.
pub(crate) struct Guard {
    token: Token,
    rules: BTreeMap<String, Vec<Rule>>,
}

impl Guard {
    pub(crate) fn new(config: &Config, token: Token) -> Self {
        Self {
            token,
            rules: config.exports.iter().map(|(name, export)| (name.clone(), export.allow.clone())).collect(),
        }
    }

    pub(crate) async fn admit(
        &self,
        exports: &Exports,
        peer: &Peer,
        headers: &MetadataMap,
    ) -> Result<Grant, v1::Error> {
        let asked = headers.get(farwalk_proto::EXPORT_HEADER).map(|name| name.as_bytes());
        let (name, rule) = choose(self.permitted(peer, headers)?, asked)?;
        let export = exports.get(name)?;
        let root = match &rule.root {
            Some(path) => imposed_root(&export, path).await?,
            None => export.namespace.mounts()[0].root(),
        };
        let (mount, inner) = export.namespace.split(root)?;
        let _root_pin = if rule.root.is_some() { Some(mount.fs.pin(inner).await?) } else { None };
        let default_user = match peer {
            Peer::Local => farwalk_fsstore::VolumeOptions::default().owner,
            Peer::Certified(_) => Credentials::NOBODY,
        };
        Ok(Grant { handles: export.handles(root)?, export, rule, default_user, root, _root_pin })
    }

    /// Fails unless the client may back up the store.
    pub(crate) fn admit_admin(&self, peer: &Peer, headers: &MetadataMap) -> Result<()> {
        let is_admin = self.permitted(peer, headers)?.iter().any(|(_, rule)| rule.admin);
        if is_admin { Ok(()) } else { Err(refused("this needs a rule with `admin = true`")) }
    }

    /// The exports that the client may use, each with the first rule that matches it.
    fn permitted(&self, peer: &Peer, headers: &MetadataMap) -> Result<Vec<(&str, Rule)>> {
        let rule_in = |rules: &[Rule]| match peer {
            Peer::Local => Some(Rule {
                name: String::new(),
                identity: IdentityMap::Trusted,
                read_only: false,
                root: None,
                admin: true,
            }),
            Peer::Certified(names) => rules.iter().find(|rule| names.contains(&rule.name)).cloned(),
        };
        if matches!(peer, Peer::Local) {
            self.check_token(headers)?;
        }
        Ok(self.rules.iter().filter_map(|(name, rules)| Some((name.as_str(), rule_in(rules)?))).collect())
    }

    fn check_token(&self, headers: &MetadataMap) -> Result<()> {
        use farwalk_proto::token::{HEADER, SCHEME};
        match headers.get(HEADER).and_then(|value| value.as_bytes().strip_prefix(SCHEME.as_bytes())) {
            Some(token) if self.token.matches(token) => Ok(()),
            Some(_) => Err(refused("the token is not this server's; run the client as the user who runs the server")),
            None => Err(refused("no token was sent; run the client as the user who runs the server")),
        }
    }
}

/// An export that does not exist is refused as one that is not allowed is, so names stay private.
fn choose<'a>(mut permitted: Vec<(&'a str, Rule)>, asked: Option<&[u8]>) -> Result<(&'a str, Rule)> {
    let names = || permitted.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
    let index = match asked {
        _ if permitted.is_empty() => return Err(refused("no export allows this certificate")),
        None if permitted.len() == 1 => 0,
        None => return Err(refused(format_args!("choose an export with --export: {}", names()))),
        Some(asked) => permitted.iter().position(|(name, _)| name.as_bytes() == asked).ok_or_else(|| {
            refused(format_args!("this client has no export '{}'; it may use: {}", Escaped(asked), names()))
        })?,
    };
    Ok(permitted.swap_remove(index))
}

/// Links are not followed, since whoever can make one could move the client's root with it.
async fn imposed_root(export: &Export, path: &str) -> Result<Ino> {
    let (top, user, path) = (export.namespace.root().await?, Credentials::ROOT, format!("{path}/"));
    let request = Request { flags: Flags::NEVER_FOLLOW, ..Request::new(path.as_bytes(), &user, &top) };
    let found = walk::walk(&mut export.namespace.walker(farwalk_fsstore::Caching::All), &request, |_| ()).await;
    let found = found.map_err(|error| refused(format_args!("this client's root is not a directory: {error}")))?;
    Ok(found.node.ok_or(Errno::ENOENT)?.ino())
}

fn refused(why: impl std::fmt::Display) -> Error {
    Error::new(Errno::EKEYREJECTED, why)
}
