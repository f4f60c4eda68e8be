//! The names of users and groups. A server knows only numbers, so the names are this machine's.

use std::collections::HashMap;

use farwalk_client::Escaped;
use nix::unistd::{Group, User};

/// Remembers the names that it has looked up.
#[derive(Default)]
pub(crate) struct Accounts {
    users: HashMap<u32, String>,
    groups: HashMap<u32, String>,
}

impl Accounts {
    /// The user's name, or else the number.
    pub(crate) fn user(&mut self, uid: u32) -> String {
        let find = || name_or(User::from_uid(uid.into()).ok().flatten().map(|user| user.name), uid);
        self.users.entry(uid).or_insert_with(find).clone()
    }

    /// The group's name, or else the number.
    pub(crate) fn group(&mut self, gid: u32) -> String {
        let find = || name_or(Group::from_gid(gid.into()).ok().flatten().map(|group| group.name), gid);
        self.groups.entry(gid).or_insert_with(find).clone()
    }
}

fn name_or(name: Option<String>, number: u32) -> String {
    name.map_or_else(|| number.to_string(), |name| Escaped::prose(&name).to_string())
}

/// Parses a user's name or number.
pub(crate) fn uid(text: &str) -> Result<u32, String> {
    let named = || Some(User::from_name(text).ok()??.uid.as_raw());
    text.parse().ok().or_else(named).ok_or_else(|| format!("this machine has no user '{text}'; give a number"))
}

/// Parses a group's name or number.
pub(crate) fn gid(text: &str) -> Result<u32, String> {
    let named = || Some(Group::from_name(text).ok()??.gid.as_raw());
    text.parse().ok().or_else(named).ok_or_else(|| format!("this machine has no group '{text}'; give a number"))
}

pub(crate) fn login_group(uid: u32) -> Result<u32, String> {
    let user = User::from_uid(uid.into()).ok().flatten();
    user.map(|user| user.gid.as_raw()).ok_or_else(|| format!("user {uid} has no login group on this machine"))
}
