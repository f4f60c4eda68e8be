//! Handles: an inode number, the file system's locator, and a MAC over both.

use std::hash::Hasher;

use bytes::Bytes;
use farwalk_fsstore::{Namespace, Node};
use farwalk_namei::{Errno, Error, Ino, Result};
use siphasher::sip128::{Hasher128, SipHasher24};

const MAC_LEN: usize = 16;
const FOREIGN: &str = "the handle is not from this export and root";

/// Makes and checks the handles of one export under one root.
pub(crate) struct Handles(SipHasher24);

impl Handles {
    pub(super) fn new(export_key: &[u8; 16], namespace: &Namespace, root: Ino) -> Result<Self> {
        let export = Self(SipHasher24::new_with_key(export_key));
        Ok(Self(SipHasher24::new_with_key(&export.mac(namespace.split(root)?.0.fingerprint, &root.0.to_le_bytes()))))
    }

    /// The fingerprint keeps a handle from meaning a file of whatever is mounted in its place later.
    #[inline]
    fn mac(&self, fingerprint: u64, body: &[u8]) -> [u8; MAC_LEN] {
        let mut hasher = self.0;
        hasher.write(&fingerprint.to_le_bytes());
        hasher.write(body);
        hasher.finish128().as_bytes()
    }

    #[inline]
    pub(crate) fn seal(&self, namespace: &Namespace, node: &Node) -> Bytes {
        let mount = namespace.mount_of(node);
        let locator = mount.fs.locator(node.inner());
        let mut handle = Vec::with_capacity(8 + locator.len() + MAC_LEN);
        handle.extend_from_slice(&node.ino().0.to_le_bytes());
        handle.extend_from_slice(&locator);
        handle.extend_from_slice(&self.mac(mount.fingerprint, &handle));
        handle.into()
    }

    /// The number and the locator in a handle.
    pub(crate) fn open<'a>(&self, namespace: &Namespace, handle: &'a [u8]) -> Result<(Ino, &'a [u8])> {
        let verified = || {
            let (body, mac) = handle.split_last_chunk::<MAC_LEN>()?;
            let (ino, locator) = body.split_first_chunk()?;
            let ino = Ino(u64::from_le_bytes(*ino));
            let expected = self.mac(namespace.split(ino).ok()?.0.fingerprint, body);
            // One wide comparison takes the same time wherever the difference is.
            (u128::from_ne_bytes(expected) ^ u128::from_ne_bytes(*mac) == 0).then_some((ino, locator))
        };
        verified().ok_or_else(|| Error::new(Errno::ESTALE, FOREIGN))
    }
}

/// Whether `error` is about a handle that was never valid here, rather than one whose file is gone.
pub(crate) fn is_foreign_handle(error: &Error) -> bool {
    error.detail() == Some(FOREIGN)
}
