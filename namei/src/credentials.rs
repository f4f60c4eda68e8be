//! Who a request acts as.

use std::{fmt, str::FromStr};

use smallvec::SmallVec;

/// A user, a primary group and any number of supplementary groups.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Credentials {
    uid: u32,
    gid: u32,
    groups: SmallVec<[u32; 4]>,
}

impl Credentials {
    /// The superuser.
    pub const ROOT: Self = Self::new(0, 0);
    /// The user that a squashed root becomes.
    pub const NOBODY: Self = Self::new(65534, 65534);

    /// A user with no supplementary groups.
    pub const fn new(uid: u32, gid: u32) -> Self {
        Self { uid, gid, groups: SmallVec::new_const() }
    }

    /// Adds supplementary groups.
    #[must_use]
    pub fn with_groups(mut self, groups: impl IntoIterator<Item = u32>) -> Self {
        self.groups.extend(groups);
        self
    }

    /// The user id.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// The primary group, which new files get.
    pub fn gid(&self) -> u32 {
        self.gid
    }

    /// The supplementary groups.
    pub fn groups(&self) -> &[u32] {
        &self.groups
    }

    /// Whether this is the superuser.
    #[inline]
    pub fn is_root(&self) -> bool {
        self.uid == 0
    }

    /// Whether `gid` is the primary group or a supplementary one.
    #[inline]
    pub fn in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }
}

/// Parses `UID:GID[,GID...]`.
impl FromStr for Credentials {
    type Err = ParseCredentialsError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (uid, gids) = text.split_once(':')?;
            let gids = gids.split(',').map(|gid| gid.parse().ok()).collect::<Option<Vec<u32>>>()?;
            let (gid, groups) = gids.split_first()?;
            Some(Self::new(uid.parse().ok()?, *gid).with_groups(groups.iter().copied()))
        };
        parse().ok_or(ParseCredentialsError)
    }
}

/// Text that is not `UID:GID[,GID...]`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParseCredentialsError;

impl fmt::Display for ParseCredentialsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected numbers, as in 1000:1000 or 1000:1000,27")
    }
}

impl std::error::Error for ParseCredentialsError {}

impl fmt::Display for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.uid, self.gid)?;
        self.groups.iter().try_for_each(|gid| write!(f, ",{gid}"))
    }
}

/// How the user that a client claims becomes the user that it acts as. The server enforces the
/// map; the client applies it too, to check permissions on answers from its cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum IdentityMap {
    /// Every claim is believed.
    Trusted,
    /// Every claim is believed, but user 0 and group 0 become nobody's.
    RootSquashed,
    /// Claims are ignored.
    Fixed(Credentials),
}

impl IdentityMap {
    /// The user that `claimed` acts as.
    pub fn apply(&self, claimed: Credentials) -> Credentials {
        let squash = |gid| if gid == 0 { Credentials::NOBODY.gid } else { gid };
        match self {
            Self::Trusted => claimed,
            Self::Fixed(credentials) => credentials.clone(),
            Self::RootSquashed if claimed.is_root() => Credentials::NOBODY,
            Self::RootSquashed => {
                Credentials::new(claimed.uid, squash(claimed.gid)).with_groups(claimed.groups.into_iter().map(squash))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_parse_and_print_alike() {
        assert_eq!("1:2,3,4".parse::<Credentials>().unwrap().to_string(), "1:2,3,4");
        for bad in ["", "1", "1:", "a:b", "1:2,", "-1:2"] {
            assert!(bad.parse::<Credentials>().is_err(), "{bad}");
        }
    }

    #[test]
    fn squashing_removes_the_root_group_too() {
        let claimed = Credentials::new(7, 0).with_groups([0, 9]);
        assert_eq!(IdentityMap::RootSquashed.apply(claimed).to_string(), "7:65534,65534,9");
        assert_eq!(IdentityMap::RootSquashed.apply(Credentials::ROOT), Credentials::NOBODY);
    }
}
