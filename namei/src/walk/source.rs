//! What the walker runs over.

use super::Way;
use crate::{Attr, Name, Result};

/// A file as a walk sees it.
pub trait Node: Clone + Send + Sync {
    /// Its attributes. Inode numbers are unique among the nodes of one [`Source`].
    fn attr(&self) -> &Attr;

    /// The target of a symbolic link.
    fn link_target(&self) -> &[u8];

    /// Whether it is on a read-only mount.
    fn is_read_only(&self) -> bool;

    /// Whether it is the root of a mount, or a directory that a mount covers.
    fn is_mount_point(&self) -> bool;

    /// The object that stands for a whiteout in this directory.
    #[must_use]
    fn whiteout_within(&self) -> Self;

    /// Whether both are the same file.
    #[inline]
    fn is(&self, other: &Self) -> bool {
        self.attr().ino == other.attr().ino
    }
}

/// What a name in a directory means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<N> {
    /// A file.
    Found(N),
    /// Nothing.
    Absent,
    /// Nothing, and a whiteout says so.
    Whiteout,
}

impl<N> Entry<N> {
    /// The file, if there is one.
    #[inline]
    pub fn found(self) -> Option<N> {
        if let Self::Found(node) = self { Some(node) } else { None }
    }

    /// Borrows the file.
    #[inline]
    pub fn as_ref(&self) -> Entry<&N> {
        match self {
            Self::Found(node) => Entry::Found(node),
            Self::Absent => Entry::Absent,
            Self::Whiteout => Entry::Whiteout,
        }
    }

    /// Converts the file.
    #[inline]
    pub fn map<M>(self, convert: impl FnOnce(N) -> M) -> Entry<M> {
        match self {
            Self::Found(node) => Entry::Found(convert(node)),
            Self::Absent => Entry::Absent,
            Self::Whiteout => Entry::Whiteout,
        }
    }
}

/// How far a walk has come when it asks for a step: BSD's `componentname`.
#[derive(Clone, Copy, Debug)]
pub struct Position<'a> {
    /// This component and all that follows it. A source that cannot answer may fail the walk and
    /// have the rest resolved elsewhere, which is what `cn_consume` is for.
    pub rest: &'a [u8],
    /// The links followed so far.
    pub links_followed: u32,
    /// Whether the step crosses a mount point.
    pub crosses_mounts: bool,
    /// Whether the caller allows the answer to be cached (`MAKEENTRY`).
    pub makes_entry: bool,
    /// Whether this is the last component (`ISLASTCN`).
    pub is_last: bool,
}

/// Single steps through a tree. The walker checks permissions before it asks for one.
pub trait Source {
    /// What the steps lead to.
    type Node: Node;

    /// What `name` means in `dir`.
    fn child(
        &mut self,
        dir: &Self::Node,
        name: Name<'_>,
        position: &Position<'_>,
    ) -> impl Future<Output = Result<Entry<Self::Node>>> + Send;

    /// Moves `dir` along `way`, as far as that takes no waiting and crosses no mount. A source may
    /// always decline.
    #[inline]
    fn skim(&mut self, _dir: &mut Self::Node, _way: Way<'_, '_>) {}

    /// The directory above `dir`.
    fn parent(&mut self, dir: &Self::Node, position: &Position<'_>) -> impl Future<Output = Result<Self::Node>> + Send;

    /// Whether no step of this source can leave `root`, so that a walk need not check.
    fn is_top(&self, root: &Self::Node) -> bool;

    /// Whether `dir` is `root` or lies under it.
    fn is_beneath(&mut self, dir: &Self::Node, root: &Self::Node) -> impl Future<Output = Result<bool>> + Send;
}

/// One step of a walk, as told to an observer.
#[derive(Debug)]
pub struct Visit<'a, N> {
    /// The number of links whose targets the step is inside.
    pub depth: usize,
    /// The directory searched. `None` when a leading slash led to the root.
    pub dir: Option<&'a N>,
    /// The component, or `/`.
    pub name: &'a [u8],
    /// What it led to.
    pub entry: Entry<&'a N>,
}
