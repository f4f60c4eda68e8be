//! What the kernel has been told, and for how long.
//!
//! A timeout is read from the cache, recorded and sent while the ledger is locked. A recall empties
//! the cache and then locks the ledger, so each answer either has no timeout or is taken back.

use std::time::{Duration, Instant};

use farwalk_namei::{Attr, Errno, Ino, NameBuf};
use foldhash::{HashMap, HashSet};

use super::{Shared, files::Sharing, listing::Directory, recall::Cleanup, unsent::Unsent};
use crate::{Node, Result};

/// The kernel starts a timeout only when the caller runs again, and rounds it up to its tick.
const MARGIN: Duration = Duration::from_millis(100);
/// A timeout is taken to be over this long after it should be.
const SLACK: Duration = Duration::from_secs(1);

pub(super) struct Ledger {
    root: Ino,
    pub(super) inodes: HashMap<Ino, Inode>,
    pub(super) directories: HashMap<Ino, Directory>,
    /// The names in each directory that the kernel trusts, and until when.
    pub(super) names: HashMap<Ino, HashMap<NameBuf, Instant>>,
    pub(super) open: HashMap<Ino, Sharing>,
    pub(super) unsent: HashMap<Ino, Unsent>,
    /// The inodes whose names or pages in the kernel are out of date.
    pub(super) stale: HashMap<Ino, Cleanup>,
    /// How many requests wait for the server, with the inode perhaps locked.
    pub(super) busy: HashMap<Ino, u32>,
    /// The directories that two machines change at once, and until when their names get no timeout.
    pub(super) contended: HashMap<Ino, Instant>,
    /// The threads that found a file gone between looking it up and opening it.
    pub(super) retrying: HashSet<u32>,
}

/// A file that the kernel knows.
pub(super) struct Inode {
    pub(super) node: Node,
    /// How many more the kernel has to forget.
    lookups: u64,
    /// The name that last led to it.
    pub(super) seen_as: Option<(Ino, NameBuf)>,
    /// When the kernel last heard of it, or of a name in it.
    pub(super) told: Instant,
    /// The cache's epoch when it was last opened. Its pages are good while that stays.
    pub(super) epoch: Option<u64>,
}

/// Attributes, and how long the kernel may keep them.
pub(super) struct Told {
    pub(super) attr: Attr,
    pub(super) timeout: Duration,
}

impl Ledger {
    pub(super) fn new(root: Node) -> Self {
        let (inodes, directories, names, open, unsent, stale, busy, contended, retrying) = Default::default();
        let mut ledger =
            Self { root: root.ino, inodes, directories, names, open, unsent, stale, busy, contended, retrying };
        ledger.count_lookup(&root);
        ledger
    }

    pub(super) fn node(&self, ino: Ino) -> Result<Node> {
        self.inodes.get(&ino).map(|inode| inode.node.clone()).ok_or(Errno::ESTALE.into())
    }

    /// Records that a reply names `node`.
    pub(super) fn count_lookup(&mut self, node: &Node) -> &mut Inode {
        let fresh = || Inode { node: node.clone(), lookups: 0, seen_as: None, told: Instant::now(), epoch: None };
        let inode = self.inodes.entry(node.ino).or_insert_with(fresh);
        inode.lookups += 1;
        inode
    }

    pub(super) fn forget(&mut self, ino: Ino, lookups: u64) {
        let Some(inode) = self.inodes.get_mut(&ino).filter(|_| ino != self.root) else { return };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups == 0 {
            self.inodes.remove(&ino);
            self.directories.remove(&ino);
            self.names.remove(&ino);
        }
    }

    pub(super) fn trust_name(&mut self, dir: Ino, name: NameBuf, until: Instant) {
        self.names.entry(dir).or_default().insert(name, until);
        if let Some(dir) = self.inodes.get_mut(&dir) {
            dir.told = Instant::now();
        }
    }

    /// Drops the names whose timeouts are over.
    pub(super) fn sweep_names(&mut self, now: Instant) {
        self.names.retain(|_, names| {
            names.retain(|_, until| *until + SLACK > now);
            !names.is_empty()
        });
    }
}

impl Shared {
    /// How long the kernel may keep what the cache holds now.
    pub(super) fn timeout(&self) -> Duration {
        self.cache().map_or(Duration::ZERO, |cache| cache.time_left().saturating_sub(MARGIN))
    }

    /// The newest attributes of a file that a request which `began` then has found to be `node`.
    pub(super) fn tell_attributes(&self, ledger: &mut Ledger, node: &Node, began: Instant) -> Told {
        let (timeout, leased) = (self.timeout(), self.cache().and_then(|cache| cache.node(node.ino)));
        let unsent = ledger.unsent.get(&node.ino).filter(|unsent| unsent.is_news(leased.is_none().then_some(began)));
        let is_firm = leased.is_some() && unsent.is_none() && !ledger.stale.contains_key(&node.ino);
        let node = leased.unwrap_or_else(|| node.clone());
        let attr = unsent.map_or_else(|| node.attr().clone(), |unsent| unsent.applied_to(&node));
        if let Some(inode) = ledger.inodes.get_mut(&node.ino) {
            (inode.node, inode.told) = (node, Instant::now());
        }
        Told { attr, timeout: if is_firm { timeout } else { Duration::ZERO } }
    }

    /// How long the kernel may keep what a name means.
    pub(super) fn tell_name(&self, ledger: &mut Ledger, dir: Ino, name: &NameBuf, node: Option<&Node>) -> Duration {
        if let Some(node) = node {
            ledger.count_lookup(node).seen_as = Some((dir, name.clone()));
        }
        let timeout = self.timeout();
        let is_leased = self.cache().and_then(|cache| cache.meaning(dir, name)) == Some(node.map(|node| node.ino));
        // An old kernel can only detach a name, with the mounts and working directories under it.
        let can_take_back = node.is_none_or(|node| !node.is_dir()) || self.kernel().can_expire();
        if !is_leased || !can_take_back || ledger.contended.contains_key(&dir) || timeout.is_zero() {
            return Duration::ZERO;
        }
        ledger.trust_name(dir, name.clone(), Instant::now() + timeout);
        timeout
    }
}
