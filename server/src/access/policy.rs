//! How clients are recognised, and the rules for them: all that a reload replaces.

use std::collections::BTreeMap;

use farwalk_namei::{Escaped, IdentityMap, Result};
use farwalk_proto::token::SCHEME;

use super::{Peer, refused, tls::Tls, token::Token};
use crate::{Config, Error, config::Rule};

/// What the holder of the local token may do, in every export.
static EVERYTHING: Rule =
    Rule { name: String::new(), identity: IdentityMap::Trusted, read_only: false, root: None, admin: true };

enum Proof {
    Token(Token),
    Certificate(Tls),
}

pub(super) struct Policy {
    proof: Proof,
    rules: BTreeMap<String, Vec<Rule>>,
}

impl Policy {
    /// Reads the files that `config` names, which blocks.
    pub(super) fn load(config: &Config) -> Result<Self, Error> {
        let proof = match &config.tls {
            Some(files) => Proof::Certificate(Tls::load(files).map_err(Error::config)?),
            None => {
                let file = config.token_file.clone().or_else(farwalk_proto::token::default_path);
                let homeless = || Error::config("this user has no home folder; choose a file with --token-file");
                Proof::Token(Token::load(&file.ok_or_else(homeless)?)?)
            }
        };
        let rules = config.exports.iter().map(|(name, export)| (name.clone(), export.allow.clone())).collect();
        Ok(Self { proof, rules })
    }

    /// Logs what is valid, and yet unlikely to be meant.
    pub(super) fn warn(&self) {
        for (export, rules) in &self.rules {
            match (self.tls(), rules.is_empty()) {
                (Some(_), true) => tracing::warn!(export, "the export has no `allow` rule, so nobody can use it"),
                (None, false) => tracing::warn!(export, "`allow` rules have no effect without `tls`"),
                _ => {}
            }
        }
        if let Some(tls) = self.tls().filter(|tls| tls.summary.has_expired()) {
            tracing::error!("the server's certificate expired at {}, so clients will refuse it", tls.summary.expires);
        }
    }

    pub(super) fn tls(&self) -> Option<&Tls> {
        if let Proof::Certificate(tls) = &self.proof { Some(tls) } else { None }
    }

    /// Fails unless `peer` has shown the token, or has a certificate that some rule names.
    pub(super) fn authenticate(&self, peer: &Peer, authorization: Option<&[u8]>) -> Result<()> {
        const ADVICE: &str = "run the client as the user who runs the server";
        match (&self.proof, &peer.certificate) {
            (Proof::Token(token), _) => match authorization.and_then(|value| value.strip_prefix(SCHEME.as_bytes())) {
                Some(presented) if token.matches(presented) => Ok(()),
                Some(_) => Err(refused(format_args!("the token is not this server's; {ADVICE}"))),
                None => Err(refused(format_args!("no token was sent; {ADVICE}"))),
            },
            (Proof::Certificate(_), Some(_)) if self.permitted(peer).next().is_some() => Ok(()),
            (Proof::Certificate(_), _) => Err(refused(format_args!(
                "no export allows the certificate of '{}'; add a rule with that name to the server's `allow`",
                Escaped(peer.name().unwrap_or_default().as_bytes())
            ))),
        }
    }

    /// The exports that an authenticated `peer` may use, each with the first rule that matches it.
    pub(super) fn permitted<'a>(&'a self, peer: &Peer) -> impl Iterator<Item = (&'a str, &'a Rule)> {
        self.rules.iter().filter_map(|(export, rules)| {
            let rule = match &peer.certificate {
                Some(certificate) => rules.iter().find(|rule| certificate.summary.names.contains(&rule.name))?,
                None => self.tls().is_none().then_some(&EVERYTHING)?,
            };
            Some((export.as_str(), rule))
        })
    }

    /// Whether `peer` would get now just what it got under an earlier policy.
    pub(super) fn upholds(&self, peer: &Peer) -> bool {
        let is_trusted = match (self.tls(), &peer.certificate) {
            (Some(tls), Some(certificate)) => tls.trusts(certificate),
            (tls, certificate) => tls.is_none() && certificate.is_none(),
        };
        let stands = |(export, rule): (&String, &Rule)| self.permitted(peer).any(|now| now == (export, rule));
        is_trusted && peer.used.lock().iter().all(stands)
    }
}
