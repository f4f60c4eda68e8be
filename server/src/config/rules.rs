//! The `allow` rules of the configuration file.

use std::ops::Range;

use farwalk_namei::{Credentials, IdentityMap};
use farwalk_proto::document::{Document, Mistake, Spanned};
use serde::Deserialize;

use super::{Rule, mounts::inner_path};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule, such as { name = \"laptop\", uid = 1000 }")]
pub(super) struct Allow {
    name: Spanned<String>,
    uid: Option<Spanned<i64>>,
    #[serde(default)]
    gids: Vec<Spanned<i64>>,
    #[serde(default)]
    asserts_users: bool,
    squash_root: Option<bool>,
    #[serde(default)]
    read_only: bool,
    root: Option<Spanned<String>>,
    #[serde(default)]
    admin: bool,
}

/// The rules of one export, in the order written.
pub(super) fn check_all(document: &Document, written: &[Spanned<Allow>]) -> Result<Vec<Rule>, Mistake> {
    let mut rules: Vec<Rule> = Vec::new();
    for allow in written {
        let rule = allow.get_ref().check(document, allow.span())?;
        if let Some(earlier) = rules.iter().position(|earlier| earlier.name == rule.name) {
            let line = document.line_of(&written[earlier].span());
            let message = format!("line {line} already has a rule for this name; remove one of them");
            return Err(document.mistake(allow.get_ref().name.span(), message));
        }
        rules.push(rule);
    }
    Ok(rules)
}

impl Allow {
    fn check(&self, document: &Document, span: Range<usize>) -> Result<Rule, Mistake> {
        let refuse = |message| Err(document.mistake(span.clone(), message));
        let name = self.name.get_ref();
        if name.is_empty() || name == "*" || name.trim() != name {
            let message = "give the exact name in the client's certificate; there are no patterns";
            return Err(document.mistake(self.name.span(), message));
        }
        let id = |value: &Option<_>| document.number(value, 0..=u32::MAX - 1);
        let gids = self.gids.iter().filter_map(|gid| id(&Some(gid.clone())).transpose());
        let gids = gids.collect::<Result<Vec<_>, _>>()?;
        let identity = match (id(&self.uid)?, self.asserts_users) {
            (Some(_), false) if self.squash_root.is_some() => {
                return refuse("`squash_root` goes with `asserts_users`, not with a `uid`; remove it");
            }
            (Some(uid), false) => {
                let gid = gids.first().copied().unwrap_or(Credentials::NOBODY.gid());
                IdentityMap::Fixed(Credentials::new(uid, gid).with_groups(gids.into_iter().skip(1)))
            }
            (None, true) if !gids.is_empty() => {
                return refuse("a client that asserts users names their groups too; remove `gids`");
            }
            (None, true) if self.squash_root == Some(false) => IdentityMap::Trusted,
            (None, true) => IdentityMap::RootSquashed,
            _ => return refuse("give either a `uid` or `asserts_users = true`"),
        };
        let root = self.root.as_ref().map(|root| inner_path(document, root)).transpose()?;
        if self.admin && root.is_some() {
            return refuse("an `admin` can back up every volume, so no `root` confines it; remove one of the two");
        }
        Ok(Rule { name: name.clone(), identity, read_only: self.read_only, root, admin: self.admin })
    }
}
