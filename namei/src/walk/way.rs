//! The directories on the way to the last component, for a source that has them at hand.

use super::path::{DirName, Unwalked};
use crate::{Access, Attr, Credentials, Name};

/// Hands out names for as long as each step is an ordinary one: NetBSD's `lookup_fastforward`.
/// Whatever it stops at, a denial included, is left to the walker.
pub struct Way<'w, 'p> {
    pub(super) path: &'w mut Unwalked<'p>,
    pub(super) dir_name: &'w mut DirName,
    pub(super) user: &'w Credentials,
}

impl Way<'_, '_> {
    /// Moves past the next name, if it may be looked up in `dir` and `find` knows the directory
    /// that it leads to.
    #[inline]
    pub fn step<D>(&mut self, dir: &Attr, find: impl FnOnce(Name<'_>) -> Option<D>) -> Option<D> {
        let component = self.path.peek().filter(|component| !component.is_last)?;
        let name = self.path.text(&component);
        if matches!(name, b"." | b"..") || !dir.is_dir() || dir.nlink == 0 || !dir.permits(self.user, Access::EXECUTE) {
            return None;
        }
        let found = find(Name::component(name).ok()?)?;
        self.path.move_past(&component);
        *self.dir_name = component.into();
        Some(found)
    }
}
