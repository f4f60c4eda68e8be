//! The local token, which shuts the machine's other users out of a server on loopback.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::Path,
};

use siphasher::sip128::SipHasher24;

use crate::{Error, ErrorKind};

/// A keyed digest of the secret, so that comparing it leaks nothing.
pub(crate) struct Token {
    key: [u8; 16],
    digest: u128,
}

impl Token {
    /// Reads the token, or makes one that only this user can read.
    pub(crate) fn load(path: &Path) -> Result<Self, Error> {
        let explain =
            |error| Error::new(ErrorKind::Storage, format_args!("cannot use the token in {}: {error}", path.display()));
        let (secret, key) = (read_or_make(path).map_err(explain)?, random().map_err(explain)?);
        Ok(Self { key, digest: SipHasher24::new_with_key(&key).hash(secret.as_bytes()).as_u128() })
    }

    pub(super) fn matches(&self, presented: &[u8]) -> bool {
        SipHasher24::new_with_key(&self.key).hash(presented).as_u128() == self.digest
    }
}

pub(crate) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes)
}

fn read_or_make(path: &Path) -> io::Result<String> {
    if !path.try_exists()? {
        make(path)?;
    }
    if path.metadata()?.permissions().mode() & 0o077 != 0 {
        return Err(io::Error::other("other users can read it; delete it, and a new one will be made"));
    }
    let secret = fs::read_to_string(path)?.trim().to_owned();
    if secret.len() < 16 || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(io::Error::other("it is too short or not plain text; delete it, and a new one will be made"));
    }
    Ok(secret)
}

/// Linking a finished draft lets two servers start together and agree on one token.
fn make(path: &Path) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    let draft = path.with_extension(format!("{:x}", u64::from_be_bytes(random()?)));
    let mut file = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    writeln!(file, "{:032x}{:032x}", u128::from_be_bytes(random()?), u128::from_be_bytes(random()?))?;
    file.sync_all()?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(draft)?;
    linked.or_else(|error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}
