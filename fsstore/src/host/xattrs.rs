//! Extended attributes, and the ACLs that the host keeps among them.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use farwalk_namei::{Access, Acl, AclEntry, Attr, Credentials, Errno, Result, rules};
use rustix::{
    fs::{self, XattrFlags},
    io::Errno as HostErrno,
};

use super::{failed, file::HostFile};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
/// The most that Linux returns, for a value and for a list of names.
const MAX_BYTES: usize = 64 << 10;

const NAMED_USER: u16 = 2;
const OWN_GROUP: u16 = 4;
const NAMED_GROUP: u16 = 8;

/// Calls `fill` with a small buffer, and with the largest if that was too small.
fn fetch(fill: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let mut small = [0; 256];
    match fill(&mut small) {
        Err(HostErrno::RANGE) => {
            let mut large = vec![0; MAX_BYTES];
            fill(&mut large).map(|length| large[..length].to_vec())
        }
        filled => filled.map(|length| small[..length].to_vec()),
    }
}

fn all_names(file: &HostFile) -> Result<Vec<Bytes>> {
    let Ok(alias) = file.spot.alias() else { return Ok(Vec::new()) };
    let list = match fetch(|buffer| fs::listxattr(&alias, buffer)) {
        Err(HostErrno::NOTSUP | HostErrno::ACCESS) => Vec::new(),
        list => list.map_err(failed)?,
    };
    Ok(list.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(Bytes::copy_from_slice).collect())
}

/// The names that some client could see.
pub(super) fn names(file: &HostFile) -> Result<Vec<Bytes>> {
    let mut names = all_names(file)?;
    names.retain(|name| rules::lists_xattr(&Credentials::ROOT, name));
    Ok(names)
}

pub(super) fn get(file: &HostFile, name: &[u8]) -> Result<Bytes> {
    let alias = file.spot.alias().map_err(|_| Errno::ENODATA)?;
    match fetch(|buffer| fs::getxattr(&alias, name, buffer)) {
        Err(HostErrno::NOTSUP) => Err(Errno::ENODATA.into()),
        value => value.map(Bytes::from).map_err(failed),
    }
}

pub(super) fn set(file: &HostFile, name: &[u8], value: Option<&[u8]>, must_exist: Option<bool>) -> Result<()> {
    let alias = file.spot.alias()?;
    let result = match (value, must_exist) {
        (Some(value), None) => fs::setxattr(alias, name, value, XattrFlags::empty()),
        (Some(value), Some(true)) => fs::setxattr(alias, name, value, XattrFlags::REPLACE),
        (Some(value), Some(false)) => fs::setxattr(alias, name, value, XattrFlags::CREATE),
        (None, Some(false)) => return Errno::EEXIST.when(get(file, name).is_ok()),
        (None, _) => fs::removexattr(alias, name),
    };
    match result {
        Err(HostErrno::NODATA) if must_exist.is_none() => Ok(()),
        result => result.map_err(failed),
    }
}

/// All of a file's attributes.
pub(super) fn complete_attr(file: &HostFile) -> Result<Attr> {
    let (mut attr, names) = (file.attr.clone(), all_names(file)?);
    attr.has_xattrs = names.iter().any(|name| rules::lists_xattr(&Credentials::ROOT, name));
    if names.iter().any(|name| name == ACCESS_ACL) {
        attr.acl = match get(file, ACCESS_ACL) {
            Err(error) if error.errno() == Errno::ENODATA => None,
            value => Some(Arc::new(parse_acl(&value?))),
        };
    }
    Ok(attr)
}

/// Whether the host takes the permissions of new files in `dir` from an ACL, and not the umask.
pub(super) fn has_default_acl(dir: &HostFile) -> bool {
    get(dir, DEFAULT_ACL).is_ok()
}

/// After a version, each entry is a tag, permission bits and an id. The mode has the rest.
fn parse_acl(value: &[u8]) -> Acl {
    let mut acl = Acl::default();
    for mut entry in value.get(4..).unwrap_or_default().chunks_exact(8) {
        let (tag, access) = (entry.get_u16_le(), Access::from_bits_truncate(entry.get_u16_le() as u8));
        match tag {
            NAMED_USER => acl.users.push(AclEntry { id: entry.get_u32_le(), access }),
            NAMED_GROUP => acl.groups.push(AclEntry { id: entry.get_u32_le(), access }),
            OWN_GROUP => acl.groups.push(AclEntry { id: AclEntry::OWN_GROUP, access }),
            _ => {}
        }
    }
    acl
}
