//! How a lookup is asked.

use bytes::Bytes;
use farwalk_namei::walk::{Flags, Op};
use farwalk_proto::v1;

use crate::Node;

/// Where a path is walked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Walk {
    /// Through the cache as far as it goes, and the rest in one request.
    #[default]
    Server,
    /// Here, with one request for each component.
    Client,
}

/// The four choices of [`Client::lookup_simple`], as in NetBSD's `namei_simple`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Simple {
    /// Follow a last link.
    Follow,
    /// Return a last link itself.
    NoFollow,
    /// Follow a last link, and try the emulation root first.
    FollowTryEmulRoot,
    /// Return a last link itself, and try the emulation root first.
    NoFollowTryEmulRoot,
}

/// How to look paths up. The default is [`Op::Lookup`], following a last link.
///
/// ```
/// # farwalk_client::doctest!(|client| {
/// use farwalk_client::{Flags, Lookup, Op};
///
/// // Nobody else can change the directory until `found` is dropped.
/// let found = client.lookup("/counter", &Lookup::new().op(Op::Create).with(Flags::LOCK_PARENT)).await?;
/// if found.node().is_none() {
///     client.write(&found, "0").await?;
/// }
/// # });
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Lookup {
    pub(crate) op: Op,
    pub(crate) flags: Flags,
    pub(crate) start: Option<Node>,
    pub(crate) emulation_root: Option<Node>,
    pub(crate) walk: Walk,
}

impl Default for Lookup {
    fn default() -> Self {
        Self { op: Op::Lookup, flags: Flags::FOLLOW, start: None, emulation_root: None, walk: Walk::Server }
    }
}

impl Lookup {
    /// The default lookup.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the mode of the last component.
    pub fn op(self, op: Op) -> Self {
        Self { op, ..self }
    }

    /// Adds flags.
    pub fn with(self, flags: Flags) -> Self {
        Self { flags: self.flags | flags, ..self }
    }

    /// Returns a last link itself (`NOFOLLOW`).
    pub fn no_follow(self) -> Self {
        Self { flags: self.flags - Flags::FOLLOW, ..self }
    }

    /// Starts a relative path at `dir` (`NDAT`).
    pub fn at(self, dir: &Node) -> Self {
        Self { start: Some(dir.clone()), ..self }
    }

    /// Tries an absolute path under `dir` first, whatever the client's emulation root (`EMULROOTSET`).
    pub fn emulation_root(self, dir: &Node) -> Self {
        Self { emulation_root: Some(dir.clone()), ..self.with(Flags::TRY_EMUL_ROOT) }
    }

    /// Chooses where the path is walked.
    pub fn walk(self, walk: Walk) -> Self {
        Self { walk, ..self }
    }

    #[inline]
    pub(super) fn to_wire(&self) -> v1::LookupOptions {
        v1::LookupOptions {
            emulation_root: handle_of(&self.emulation_root),
            ..v1::LookupOptions::new(self.op, self.flags)
        }
    }

    /// Whether the result names the directory and the last component.
    pub(super) fn wants_parent(&self) -> bool {
        self.flags.intersects(Flags::WANT_PARENT | Flags::LOCK_PARENT)
    }
}

#[inline]
pub(super) fn handle_of(node: &Option<Node>) -> Bytes {
    node.as_ref().map(|node| node.handle().to_wire()).unwrap_or_default()
}
