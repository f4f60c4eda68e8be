//! A mount table of file systems. `walker` has the steps that a walk takes through it.

mod walker;

use std::sync::Arc;

use farwalk_namei::{
    Attr, Credentials, Errno, Error, Escaped, FileType, Ino, Mode, Name, Result,
    walk::{self, Entry},
};
use xxhash_rust::xxh3::xxh3_64;

pub use self::walker::Walker;
use crate::{Caches, Caching, Change, Context, FileSystem, FsId, NewFile, Pin, Slot, Vnode};

/// The most directories above any directory. It only stops a climb through a damaged store.
const MAX_DEPTH: usize = 1 << 20;

/// A file system to be mounted.
pub struct MountSpec {
    /// Where: an absolute path with no `.`, `..` or symbolic link in it.
    pub at: Vec<u8>,
    /// What.
    pub fs: Arc<dyn FileSystem>,
    /// Whether changes are refused.
    pub read_only: bool,
}

/// A file system in its place.
pub struct Mount {
    /// Its path in the namespace.
    pub at: Vec<u8>,
    /// The file system.
    pub fs: Arc<dyn FileSystem>,
    /// Its id.
    pub id: FsId,
    /// Its fingerprint.
    pub fingerprint: u64,
    /// Whether changes are refused.
    pub read_only: bool,
    /// The directory that it covers, by its number in the namespace. The root mount covers none.
    pub covers: Option<Ino>,
    root: Ino,
    /// The low byte of the namespace's inode numbers. It comes from the mount's path, so that
    /// adding or reordering mounts leaves the numbers and handles of the others alone.
    number: u8,
    /// A host directory could otherwise forget where the covered directory is.
    _covered: Option<Pin>,
}

impl Mount {
    /// The namespace's number for one of this file system's.
    #[inline]
    pub fn outer(&self, inner: Ino) -> Ino {
        Ino(inner.0 << 8 | u64::from(self.number))
    }

    /// The namespace's number for this file system's root.
    pub fn root(&self) -> Ino {
        self.outer(self.root)
    }
}

/// A vnode as a namespace shows it: its numbers are unique across the mounts.
#[derive(Clone, Debug)]
pub struct Node {
    /// The vnode, with the namespace's numbers.
    pub vnode: Vnode,
    mount: u8,
    read_only: bool,
    mount_point: bool,
}

impl Node {
    /// Its number in the namespace.
    #[inline]
    pub fn ino(&self) -> Ino {
        self.vnode.attr.ino
    }

    /// Its number in its file system.
    #[inline]
    pub fn inner(&self) -> Ino {
        Ino(self.ino().0 >> 8)
    }

    /// Whether both are on one mount.
    pub fn shares_mount_with(&self, other: &Self) -> bool {
        self.mount == other.mount
    }
}

impl walk::Node for Node {
    #[inline]
    fn attr(&self) -> &Attr {
        &self.vnode.attr
    }

    fn link_target(&self) -> &[u8] {
        self.vnode.link_target.as_deref().unwrap_or_default()
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn is_mount_point(&self) -> bool {
        self.mount_point
    }

    fn whiteout_within(&self) -> Self {
        let mut attr = Attr::blank(Ino(0), FileType::Whiteout);
        (attr.uid, attr.gid) = (self.vnode.attr.uid, self.vnode.attr.gid);
        let vnode = Vnode { attr, parent: Ino(0), link_target: None, leasable: false };
        Self { vnode, mount_point: false, ..*self }
    }
}

/// A tree made of mounted file systems.
pub struct Namespace {
    /// The root mount comes first.
    mounts: Vec<Mount>,
    /// The covered directories, sorted, each with the index of its mount.
    covered: Vec<(Ino, u8)>,
    caches: Arc<Caches>,
}

impl Namespace {
    /// Mounts file systems, one of them at `/`, and none twice. A missing mount point is made if
    /// the mount that it lies in is writable.
    pub async fn new(mut specs: Vec<MountSpec>, caches: Arc<Caches>) -> Result<Self> {
        specs.sort_by(|a, b| a.at.cmp(&b.at));
        if specs.first().is_none_or(|spec| spec.at != b"/") || specs.len() > 256 {
            return Err(Error::new(Errno::EINVAL, "an export has one mount at / and at most 255 others"));
        }
        let mut namespace = Self { mounts: Vec::new(), covered: Vec::new(), caches };
        for spec in specs {
            let at = Escaped(&spec.at).to_string();
            let explain = |error: Error| Error::new(error.errno(), format_args!("cannot mount at {at}: {error}"));
            namespace.mount(spec).await.map_err(explain)?;
        }
        Ok(namespace)
    }

    async fn mount(&mut self, MountSpec { at, fs, read_only }: MountSpec) -> Result<()> {
        Errno::EBUSY.when(self.mount_by_id(fs.id()).is_some())?;
        let (mut covers, mut pin, mut number) = (None, None, 0);
        if !self.mounts.is_empty() {
            let dir = self.mount_point(&at).await?;
            Errno::EBUSY.when(dir.mount_point)?;
            covers = Some(dir.ino());
            pin = Some(self.mount_of(&dir).fs.pin(dir.inner()).await?);
            self.covered.push((dir.ino(), self.mounts.len() as u8));
            self.covered.sort_unstable();
            number = xxh3_64(&at) as u8;
            while self.mounts.iter().any(|mount| mount.number == number) {
                number = number.wrapping_add(1);
            }
        }
        let (id, fingerprint, root) = (fs.id(), fs.fingerprint(), fs.root());
        self.mounts.push(Mount { at, fs, id, fingerprint, read_only, covers, root, number, _covered: pin });
        Ok(())
    }

    async fn mount_point(&self, path: &[u8]) -> Result<Node> {
        let mut dir = self.root().await?;
        for name in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()) {
            let name = Name::new(name)?;
            let entry = self.child(&dir, name, Caching::All).await?;
            dir = match entry {
                Entry::Found(node) => self.cross_down(node).await?,
                _ if dir.read_only => return Err(Error::from(Errno::ENOENT).at(name.as_bytes())),
                absent => self.make_dir(&dir, name, absent.map(|node| node.inner())).await?,
            };
            Errno::ENOTDIR.when(!dir.vnode.attr.is_dir()).map_err(|error| error.at(name.as_bytes()))?;
        }
        Ok(dir)
    }

    async fn make_dir(&self, dir: &Node, name: Name<'_>, was: Entry<Ino>) -> Result<Node> {
        let at = Slot { dir: dir.inner(), name: name.into(), was };
        let change = Change::Make { at, new: NewFile::new(FileType::Dir, Mode::new(0o755)) };
        let context = Context { user: Credentials::new(dir.vnode.attr.uid, dir.vnode.attr.gid), id: None };
        let made = self.mount_of(dir).fs.apply(&change, &context).await?.receipt.subject;
        Ok(self.beside(dir, made.ok_or(Errno::EIO)?))
    }

    /// The mounts. The first is the root.
    pub fn mounts(&self) -> &[Mount] {
        &self.mounts
    }

    /// The caches that its walks go through.
    pub fn caches(&self) -> &Caches {
        &self.caches
    }

    /// The mount that holds a node.
    #[inline]
    pub fn mount_of(&self, node: &Node) -> &Mount {
        &self.mounts[usize::from(node.mount)]
    }

    /// The mount of a file system.
    pub fn mount_by_id(&self, id: FsId) -> Option<&Mount> {
        self.mounts.iter().find(|mount| mount.id == id)
    }

    /// The mount that a number of this namespace belongs to, and the number within it.
    #[inline]
    pub fn split(&self, ino: Ino) -> Result<(&Mount, Ino)> {
        let mount = self.mounts.iter().find(|mount| mount.number == ino.0 as u8);
        Ok((mount.ok_or(Errno::ESTALE)?, Ino(ino.0 >> 8)))
    }

    /// The node for a vnode of `mount`, which is one of this namespace's.
    #[inline]
    pub fn node(&self, mount: &Mount, vnode: Vnode) -> Node {
        let index = self.mounts.iter().position(|each| each.number == mount.number).unwrap_or_default();
        self.node_at(index as u8, vnode)
    }

    /// The node for a vnode on the same mount as `neighbour`.
    #[inline]
    pub fn beside(&self, neighbour: &Node, vnode: Vnode) -> Node {
        self.node_at(neighbour.mount, vnode)
    }

    #[inline]
    fn node_at(&self, index: u8, mut vnode: Vnode) -> Node {
        let mount = &self.mounts[usize::from(index)];
        let is_root = vnode.attr.ino == mount.root;
        (vnode.attr.ino, vnode.parent) = (mount.outer(vnode.attr.ino), mount.outer(vnode.parent));
        let mount_point = is_root || self.mounted_on(vnode.attr.ino).is_some();
        Node { vnode, mount: index, read_only: mount.read_only, mount_point }
    }

    #[inline]
    fn mounted_on(&self, dir: Ino) -> Option<&Mount> {
        let found = self.covered.binary_search_by_key(&dir, |(covered, _)| *covered).ok()?;
        self.mounts.get(usize::from(self.covered[found].1))
    }

    /// The root directory.
    pub async fn root(&self) -> Result<Node> {
        self.get(self.mounts[0].root()).await
    }

    /// The node with this number.
    #[inline]
    pub async fn get(&self, ino: Ino) -> Result<Node> {
        self.revive(ino, &[]).await
    }

    /// The node that a handle names.
    #[inline]
    pub async fn revive(&self, ino: Ino, locator: &[u8]) -> Result<Node> {
        let (mount, inner) = self.split(ino)?;
        let vnode = match self.caches.start(mount.id, inner) {
            Some(vnode) => vnode,
            None if locator.is_empty() => mount.fs.vnode(inner).await?,
            None => mount.fs.revive(inner, locator).await?,
        };
        Ok(self.node(mount, vnode))
    }

    /// What `name` means in `dir`, with no mount crossed.
    async fn child(&self, dir: &Node, name: Name<'_>, caching: Caching) -> Result<Entry<Node>> {
        let entry = self.mount_of(dir).fs.lookup(dir.inner(), name, caching).await?;
        Ok(entry.map(|vnode| self.beside(dir, vnode)))
    }

    /// The root of the mount that covers `node`, or else `node`.
    pub async fn cross_down(&self, node: Node) -> Result<Node> {
        match self.mounted_on(node.ino()) {
            Some(mount) => self.get(mount.root()).await,
            None => Ok(node),
        }
    }

    /// The directory above `dir`, across mounts. The root is its own parent.
    pub async fn parent(&self, dir: &Node) -> Result<Node> {
        let mount = self.mount_of(dir);
        match mount.covers.filter(|_| dir.ino() == mount.root()) {
            Some(covered) => self.get(self.get(covered).await?.vnode.parent).await,
            None => self.get(dir.vnode.parent).await,
        }
    }

    /// Whether the directory `dir` is `root` or lies under it now.
    pub async fn is_beneath(&self, dir: Ino, root: Ino) -> Result<bool> {
        let mut dir = self.get(dir).await?;
        for _ in 0..MAX_DEPTH {
            if dir.ino() == root || dir.ino() == self.mounts[0].root() {
                return Ok(dir.ino() == root);
            }
            dir = self.parent(&dir).await?;
        }
        Err(Errno::ELOOP.into())
    }

    /// A source for the walker. `last` says what its last step may enter in the namecache.
    pub fn walker(&self, last: Caching) -> Walker<'_> {
        Walker::new(self, last)
    }
}
