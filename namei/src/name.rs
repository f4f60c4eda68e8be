//! One component of a path.

use std::{borrow::Borrow, fmt, hash, ops::Deref};

use smallvec::SmallVec;

use crate::{Errno, Error, Escaped, Result};

/// The longest name, in bytes.
pub const NAME_MAX: usize = 255;

/// A borrowed name: 1 to 255 bytes, none of them `/` or NUL, and neither `.` nor `..`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name<'a>(&'a [u8]);

impl<'a> Name<'a> {
    /// Checks that `bytes` can name a directory entry.
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        if matches!(bytes, b"" | b"." | b"..") || bytes.iter().any(|byte| matches!(byte, b'/' | 0)) {
            return Err(Error::from(Errno::EINVAL).at(bytes));
        }
        Self::component(bytes)
    }

    /// For a piece of a checked path, which can only be too long.
    #[inline]
    pub(crate) fn component(bytes: &'a [u8]) -> Result<Self> {
        if bytes.len() > NAME_MAX {
            return Err(Error::from(Errno::ENAMETOOLONG).at(bytes));
        }
        Ok(Self(bytes))
    }

    /// The name's bytes.
    #[inline]
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }
}

/// An owned [`Name`]. Most fit without an allocation.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct NameBuf(SmallVec<[u8; 24]>);

impl NameBuf {
    /// Checks and copies `bytes`.
    pub fn new(bytes: &[u8]) -> Result<Self> {
        Name::new(bytes).map(Self::from)
    }

    /// Borrows the name.
    #[inline]
    pub fn as_name(&self) -> Name<'_> {
        Name(&self.0)
    }

    /// The bytes that the name occupies outside itself.
    pub fn heap_size(&self) -> usize {
        if self.0.spilled() { self.0.capacity() } else { 0 }
    }
}

impl From<Name<'_>> for NameBuf {
    #[inline]
    fn from(name: Name<'_>) -> Self {
        Self(SmallVec::from_slice(name.0))
    }
}

impl Deref for NameBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for NameBuf {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl hash::Hash for NameBuf {
    #[inline]
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        self.as_name().hash(state);
    }
}

impl fmt::Debug for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", Escaped(self.0))
    }
}

impl fmt::Debug for NameBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_name().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_any_bytes_but_slash_and_nul() {
        assert!(Name::new(b"R\xe9sa\n").is_ok());
        assert!(Name::new(&[b'x'; 255]).is_ok());
        for bad in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
            assert_eq!(Name::new(bad).unwrap_err().errno(), Errno::EINVAL);
        }
        assert_eq!(Name::new(&[b'x'; 256]).unwrap_err().errno(), Errno::ENAMETOOLONG);
    }
}
