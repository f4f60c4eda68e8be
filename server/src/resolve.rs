//! From a call's handles and paths to nodes.

use bytes::Bytes;
use farwalk_fsstore::{Caching, Node};
use farwalk_namei::{
    Access, Errno, Error, IdentityMap, Result,
    walk::{self, Entry, Flags, Hint, Node as _, Op, Request, Resolved},
};
use farwalk_proto::v1::{self, fact::Kind};

use crate::call::Call;

/// The directories that a call's walks begin from.
pub(crate) struct Origin {
    root: Node,
    /// `None` if it is the root.
    start: Option<Node>,
    emulation_root: Option<Node>,
}

/// What a walk is asked, besides its origin.
#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    pub(crate) path: &'a [u8],
    pub(crate) op: Op,
    pub(crate) flags: Flags,
    pub(crate) links_followed: u32,
    /// What the last step may enter in the namecache.
    pub(crate) caching: Caching,
}

impl Call<'_> {
    /// The node that a handle names.
    pub(crate) async fn node(&self, handle: &[u8]) -> Result<Node> {
        let (grant, namespace) = (&self.client.grant, self.namespace());
        let (ino, locator) = grant.handles.open(namespace, handle)?;
        let node = namespace.revive(ino, locator).await?;
        // A directory may have been moved out of the client's root since it got the handle.
        if grant.rule.root.is_some() && node.attr().is_dir() && !namespace.is_beneath(ino, grant.root).await? {
            return Err(Errno::ESTALE.into());
        }
        Ok(node)
    }

    /// The first of `handles` that is not empty.
    async fn first_node(&self, handles: [&[u8]; 2]) -> Result<Option<Node>> {
        match handles.into_iter().find(|handle| !handle.is_empty()) {
            // Boxed, since most lookups name no handle and should not carry this future's weight.
            Some(handle) => Box::pin(self.node(handle)).await.map(Some),
            None => Ok(None),
        }
    }

    /// `start` and `emulation_root` take the place of the caller's own, unless they are empty.
    pub(crate) async fn origin(&self, start: &[u8], emulation_root: &[u8], flags: Flags) -> Result<Origin> {
        let caller = &self.caller;
        let chosen = self.first_node([&caller.root, b""]).await?;
        Errno::ENOTDIR.when(chosen.as_ref().is_some_and(|root| !root.attr().is_dir()))?;
        let start = self.first_node([start, &caller.working_directory]).await?;
        let (root, start) = match chosen {
            Some(root) if !flags.contains(Flags::NO_CHROOT) => (root, start),
            chosen => (self.namespace().get(self.client.grant.root).await?, start.or(chosen)),
        };
        let mut origin = Origin { root, start, emulation_root: None };
        if flags.contains(Flags::TRY_EMUL_ROOT)
            && let Some(dir) = self.first_node([emulation_root, &caller.emulation_root]).await?
            && dir.attr().is_dir()
            && Box::pin(self.namespace().is_beneath(dir.ino(), origin.root.ino())).await?
        {
            origin.emulation_root = Some(dir);
        }
        Ok(origin)
    }

    /// Walks, and offers the client what each step found. The steps are also added to any `trace`.
    pub(crate) async fn walk(
        &mut self,
        origin: &Origin,
        question: Question<'_>,
        mut trace: Option<&mut Vec<v1::Step>>,
    ) -> Result<Resolved<Node>> {
        let Question { path, op, mut flags, links_followed, caching } = question;
        flags.set(Flags::READ_ONLY, flags.contains(Flags::READ_ONLY) || self.client.grant.rule.read_only);
        let request = Request {
            op,
            flags,
            start: origin.start.as_ref().unwrap_or(&origin.root),
            emulation_root: origin.emulation_root.as_ref(),
            limits: self.export().limits,
            links_followed,
            ..Request::new(path, &self.user, &origin.root)
        };
        let leases = self.offers.is_some() && !flags.intersects(Flags::NO_CROSS_MOUNT | Flags::NO_CACHE);
        let mut steps = Vec::new();
        let mut walker = self.namespace().walker(caching);
        walker.skims = !leases && trace.is_none();
        let resolved = walk::walk(&mut walker, &request, |visit| {
            if let Some(trace) = &mut trace {
                let node = visit.entry.found().map(|node| self.describe(node));
                trace.push(v1::Step { depth: visit.depth as u32, name: Bytes::copy_from_slice(visit.name), node });
            }
            if let Some(dir) = visit.dir.filter(|_| leases) {
                steps.push((dir.clone(), Bytes::copy_from_slice(visit.name), visit.entry.map(Node::clone)));
            }
        })
        .await;
        self.steps.hits += walker.steps.hits;
        self.steps.misses += walker.steps.misses;
        if leases {
            Box::pin(self.offer_steps(steps)).await;
        }
        resolved
    }

    async fn offer_steps(&mut self, steps: Vec<(Node, Bytes, Entry<Node>)>) {
        let mut offered = None;
        for (dir, name, entry) in &steps {
            let found = entry.as_ref().found();
            if offered != Some(dir.ino()) {
                self.offer_node(dir);
            }
            found.inspect(|node| self.offer_node(node));
            offered = found.map(Node::ino);
            // Where `..` leads at a root depends on the caller, and on other file systems.
            let is_plain_parent = found.is_some_and(|parent| parent.ino() == dir.vnode.parent && !parent.is(dir));
            if *name != "." && (*name != ".." || is_plain_parent) {
                self.offer(dir, name_fact(dir.ino().0, name.clone(), entry.as_ref().map(|node| node.ino().0)));
            }
        }
        if let Some((dir, ..)) = steps.last().filter(|_| self.fetch_ahead) {
            self.offer_small_listing(dir).await;
        }
    }

    /// Resolves the path of a target. Every change finds its name through here.
    pub(crate) async fn resolve(
        &mut self,
        target: &Option<v1::Target>,
        op: Op,
        flags: Flags,
    ) -> Result<Resolved<Node>> {
        self.resolved = false;
        let target = target.as_ref().ok_or(Errno::ENOENT)?;
        let origin = self.origin(&target.handle, b"", flags).await?;
        // A change is about to read the name again and overwrite it, so it may as well be cached.
        let question = Question { path: &target.path, op, flags, links_followed: 0, caching: Caching::All };
        let resolved = match (self.walk(&origin, question, None).await, target.hint.map(Hint::from)) {
            (Ok(resolved), Some(hint)) => hint.check(resolved.hint()).map(|()| resolved),
            (Err(error), Some(hint)) if error.errno() == Errno::ENOENT => {
                hint.check(Hint { dir: hint.dir, node: Default::default() }).and(Err(error))
            }
            (resolved, _) => resolved,
        }?;
        self.reveal(&resolved.node).await?;
        self.resolved = true;
        Ok(resolved)
    }

    /// The file that a target names, by path or by handle alone.
    pub(crate) async fn target(&mut self, target: &Option<v1::Target>) -> Result<Node> {
        let Some(handle) = bare_handle(target) else {
            return Ok(self.resolve(target, Op::Lookup, following(target)).await?.node.ok_or(Errno::ENOENT)?);
        };
        self.resolved = false;
        let node = self.node(handle).await?;
        self.reveal([&node]).await?;
        self.offer_node(&node);
        self.resolved = true;
        Ok(node)
    }

    pub(crate) fn check_changeable(&self, node: &Node) -> Result<()> {
        Errno::EROFS.when(node.is_read_only() || self.client.grant.rule.read_only)
    }

    /// Whether the caller may read or write (`access`) the contents of the target's `node`.
    pub(crate) fn check_contents(&self, target: &Option<v1::Target>, node: &Node, access: Access) -> Result<()> {
        if access.contains(Access::WRITE) {
            self.check_changeable(node)?;
        }
        let open = self.client.session.as_ref().zip(target.as_ref()).and_then(|(session, target)| {
            session.with_open(target.open_id, |open| (open.key, open.access, open.lost_a_lock))
        });
        if access.contains(Access::WRITE) && open.is_some_and(|(.., lost_a_lock)| lost_a_lock) {
            return Err(Error::new(Errno::EIO, "a lock on the file was lost"));
        }
        let was_granted =
            open.is_some_and(|(key, granted, _)| key == self.export().key_of(node) && granted.contains(access));
        if was_granted || (bare_handle(target).is_some() && self.may_go_on_using(node, access)) {
            return Ok(());
        }
        node.attr().check(&self.user, access)
    }

    /// The rights of one who holds a handle, and so may have opened the file under another mode.
    /// Neither adds anything: an owner could change the mode, and a trusted host could claim to be
    /// the owner. Its kernel must read a program to run it.
    pub(crate) fn may_go_on_using(&self, node: &Node, access: Access) -> bool {
        let is_trusted_host = !matches!(self.client.grant.rule.identity, IdentityMap::Fixed(_));
        let runs = is_trusted_host && access == Access::READ && node.attr().is_file();
        node.attr().is_owned_by(&self.user) || (runs && node.attr().permits(&self.user, Access::EXECUTE))
    }
}

pub(crate) fn name_fact(directory: u64, name: Bytes, entry: Entry<u64>) -> Kind {
    let (ino, whiteout) = (entry.found().unwrap_or(0), entry == Entry::Whiteout);
    Kind::Name(v1::NameFact { directory, name, ino, whiteout, unknown: false })
}

/// The handle of a target that has no path.
pub(crate) fn bare_handle(target: &Option<v1::Target>) -> Option<&[u8]> {
    target
        .as_ref()
        .filter(|target| target.path.is_empty() && !target.handle.is_empty())
        .map(|target| &target.handle[..])
}

pub(crate) fn following(target: &Option<v1::Target>) -> Flags {
    if target.as_ref().is_some_and(|target| target.no_follow) { Flags::empty() } else { Flags::FOLLOW }
}
