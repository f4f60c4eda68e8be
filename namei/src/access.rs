//! Reading, writing and searching: what mode bits and ACLs allow.

use crate::{Attr, Credentials, Errno, Result};

bitflags::bitflags! {
    /// Kinds of access, with the values of `access(2)`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Access: u8 {
        /// Read a file or list a directory.
        const READ = 4;
        /// Write a file or change a directory's entries.
        const WRITE = 2;
        /// Execute a file or search a directory.
        const EXECUTE = 1;
    }
}

/// What a POSIX access ACL adds to the mode. The mode's group bits are the ACL's mask.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Acl {
    /// The named users.
    pub users: Vec<AclEntry>,
    /// The named groups, and the file's own group.
    pub groups: Vec<AclEntry>,
}

/// The access of one user or group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AclEntry {
    /// The uid or gid.
    pub id: u32,
    /// What it may do, before the mask.
    pub access: Access,
}

impl AclEntry {
    /// Stands for the file's group, whichever that comes to be.
    pub const OWN_GROUP: u32 = u32::MAX;
}

impl Acl {
    /// Whether the entries that match `user` allow `wanted`; `None` if none matches.
    fn verdict(&self, own_group: u32, user: &Credentials, wanted: Access) -> Option<bool> {
        let allows = |entry: &AclEntry| entry.access.contains(wanted);
        let named = self.users.iter().find(|entry| entry.id == user.uid());
        let is_member = |id| user.in_group(if id == AclEntry::OWN_GROUP { own_group } else { id });
        named.map(allows).or_else(|| self.groups.iter().filter(|entry| is_member(entry.id)).map(allows).max())
    }
}

impl Attr {
    /// Whether the file's permissions give `user` all of `wanted`.
    #[inline]
    pub fn permits(&self, user: &Credentials, wanted: Access) -> bool {
        let class = |shift: u32| Access::from_bits_truncate((self.mode.bits() >> shift) as u8).contains(wanted);
        if user.is_root() {
            return self.is_dir() || !wanted.contains(Access::EXECUTE) || self.mode.bits() & 0o111 != 0;
        }
        if user.uid() == self.uid {
            return class(6);
        }
        match &self.acl {
            // Linux does not consult an ACL whose mask is empty.
            Some(acl) if self.mode.bits() & 0o070 != 0 => {
                acl.verdict(self.gid, user, wanted).map_or(class(0), |allowed| allowed && class(3))
            }
            _ => class(if user.in_group(self.gid) { 3 } else { 0 }),
        }
    }

    /// Like [`permits`](Self::permits), with `EACCES` for a denial.
    #[doc(hidden)]
    #[inline]
    pub fn check(&self, user: &Credentials, wanted: Access) -> Result<()> {
        Errno::EACCES.when(!self.permits(user, wanted))
    }

    /// Whether `user` has an owner's rights over the file.
    #[doc(hidden)]
    pub fn is_owned_by(&self, user: &Credentials) -> bool {
        user.is_root() || user.uid() == self.uid
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{FileType, Ino, Mode};

    fn file(mode: u32) -> Attr {
        Attr { mode: Mode::new(mode), uid: 1, gid: 21, ..Attr::blank(Ino(1), FileType::File) }
    }

    #[test]
    fn only_the_first_matching_class_counts() {
        assert!(!file(0o077).permits(&Credentials::new(1, 21), Access::READ));
        assert!(!file(0o707).permits(&Credentials::new(2, 21), Access::READ));
        assert!(file(0o040).permits(&Credentials::new(2, 2).with_groups(1..=21), Access::READ));
    }

    #[test]
    fn root_executes_only_what_someone_may() {
        assert!(file(0).permits(&Credentials::ROOT, Access::READ | Access::WRITE));
        assert!(!file(0o666).permits(&Credentials::ROOT, Access::EXECUTE));
        assert!(file(0o001).permits(&Credentials::ROOT, Access::EXECUTE));
    }

    #[test]
    fn an_acl_grants_and_denies_within_its_mask() {
        let users = vec![AclEntry { id: 5, access: Access::all() }, AclEntry { id: 6, access: Access::empty() }];
        let attr = Attr { acl: Some(Acl { users, groups: vec![] }.into()), ..file(0o644) };
        assert!(attr.permits(&Credentials::new(5, 5), Access::READ));
        assert!(!attr.permits(&Credentials::new(5, 5), Access::WRITE));
        assert!(!attr.permits(&Credentials::new(6, 6), Access::READ));
        assert!(attr.permits(&Credentials::new(7, 7), Access::READ));
    }

    #[test]
    fn the_entry_of_the_files_group_follows_a_change_of_group() {
        let groups = vec![AclEntry { id: AclEntry::OWN_GROUP, access: Access::READ }];
        let attr = Attr { acl: Some(Acl { users: vec![], groups }.into()), gid: 22, ..file(0o660) };
        assert!(attr.permits(&Credentials::new(5, 22), Access::READ));
        assert!(!attr.permits(&Credentials::new(5, 21), Access::READ));
    }
}
