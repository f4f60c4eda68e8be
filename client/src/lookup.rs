//! All of `namei`: modes, flags, locks and traces.

use std::{
    ffi::{OsStr, OsString},
    fmt,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use farwalk_namei::{
    Errno,
    walk::{Flags, Op, Resolved},
};
use farwalk_proto::{limits::MAX_BATCH, v1};
use smallvec::SmallVec;

use crate::{
    Client, Error, Handle, Hint, Node, Result, Target,
    cache::Cached,
    link::{Link, Manner},
    target::path_bytes,
};

pub(crate) const LOCKS: Flags = Flags::LOCK_PARENT.union(Flags::LOCK_LEAF);
/// A batch is cut at this many bytes of paths.
const BATCH_BYTES: usize = 1 << 20;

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
    pub(crate) fn to_wire(&self) -> v1::LookupOptions {
        v1::LookupOptions {
            emulation_root: handle_of(&self.emulation_root),
            ..v1::LookupOptions::new(self.op, self.flags)
        }
    }

    /// Whether the result names the directory and the last component.
    fn wants_parent(&self) -> bool {
        self.flags.intersects(Flags::WANT_PARENT | Flags::LOCK_PARENT)
    }
}

#[inline]
fn handle_of(node: &Option<Node>) -> Bytes {
    node.as_ref().map(|node| node.handle().to_wire()).unwrap_or_default()
}

/// The result of a lookup. Dropping it releases its locks.
#[derive(Debug)]
pub struct Found {
    node: Option<Node>,
    /// What only the flags and the changing modes ask for.
    more: Option<Box<More>>,
}

#[derive(Debug, Default)]
struct More {
    parent: Option<Node>,
    /// The parent's handle, which the changing modes keep even if no flag asked for the parent.
    directory: Option<Handle>,
    name: SmallVec<[u8; 32]>,
    whiteout: bool,
    hint: Option<Hint>,
    lock: Option<Lock>,
}

struct Lock {
    link: Arc<Link>,
    token: u64,
}

impl Lock {
    fn give_back(&mut self) -> crate::link::Reply<v1::ReleaseRequest> {
        self.link.post(v1::ReleaseRequest { caller: None, lock_token: std::mem::take(&mut self.token) }, Manner::Plain)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.token != 0 {
            drop(self.give_back());
        }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lock")
    }
}

impl Found {
    pub(crate) fn from_walk(resolved: Resolved<Node>, how: &Lookup) -> Self {
        let (changes, hint) = (how.op != Op::Lookup, Hint(resolved.hint()));
        let Resolved { node, parent, name, whiteout, .. } = resolved;
        let more = (changes || whiteout || how.wants_parent()).then(|| More {
            directory: parent.as_ref().filter(|_| changes).map(|dir| dir.handle().clone()),
            parent: parent.filter(|_| how.wants_parent()),
            name: if changes || how.wants_parent() { name } else { SmallVec::new() },
            whiteout,
            hint: changes.then_some(hint),
            lock: None,
        });
        Self { node, more: more.map(Box::new) }
    }

    #[inline]
    pub(crate) fn from_wire(sent: Option<v1::Resolution>, link: &Arc<Link>) -> Result<Self> {
        let sent = sent.ok_or_else(|| Error::protocol("no resolution"))?;
        if let Some(error) = sent.error {
            return Err((*error).into());
        }
        let node = |sent: Option<&v1::Node>| sent.map(|sent| Node::from_wire(Some(sent))).transpose();
        let mut more = None;
        if sent.hint.is_some() || sent.whiteout || sent.lock_token != 0 || !sent.name.is_empty() {
            let lock = (sent.lock_token != 0).then(|| Lock { link: link.clone(), token: sent.lock_token });
            let (name, hint) = (sent.name[..].into(), sent.hint.map(|hint| Hint(hint.into())));
            more = Some(Box::new(More {
                parent: node(sent.parent.as_deref())?,
                directory: (!sent.directory.is_empty()).then(|| Handle::from_bytes(&sent.directory)),
                name,
                whiteout: sent.whiteout,
                hint,
                lock,
            }));
        }
        Ok(Self { node: node(sent.node.as_ref())?, more })
    }

    /// What the path names. `None` means that the name is absent, and may be made.
    pub fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    /// The directory of the last component, if a flag asked for it. The root has none.
    pub fn parent(&self) -> Option<&Node> {
        self.more.as_ref()?.parent.as_ref()
    }

    /// The last component, after links. It is empty unless the mode is a changing one or a flag
    /// asked for the parent.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(self.more.as_ref().map_or(b"", |more| &more.name))
    }

    /// Whether a whiteout stands at the name (`ISWHITEOUT`).
    pub fn is_whiteout(&self) -> bool {
        self.more.as_ref().is_some_and(|more| more.whiteout)
    }

    /// What the name meant, in the three changing modes.
    pub fn hint(&self) -> Option<Hint> {
        self.more.as_ref()?.hint
    }

    /// Releases the locks, and waits until the server has done so.
    pub async fn release(self) -> Result<()> {
        let Some(mut lock) = self.more.and_then(|more| more.lock) else { return Ok(()) };
        lock.give_back().await.map(drop)
    }

    /// The directory that the last name is in, if the result holds it.
    pub(crate) fn directory(&self) -> Option<Target> {
        let handle = || self.more.as_ref()?.directory.as_ref().map(Target::from);
        self.parent().map(Target::from).or_else(handle)
    }

    pub(crate) fn lock_token(&self) -> u64 {
        self.more.as_ref().and_then(|more| more.lock.as_ref()).map_or(0, |lock| lock.token)
    }

    pub(crate) fn into_node(self) -> Result<Node> {
        self.node.ok_or(Errno::ENOENT.into())
    }
}

/// One step of a traced walk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The number of links whose targets the step is inside.
    pub depth: usize,
    /// The component, or `/` for the root.
    pub name: OsString,
    /// What it led to. `None` if the name was absent.
    pub node: Option<Node>,
}

/// A walk, step by step.
#[derive(Debug)]
#[non_exhaustive]
pub struct Trace {
    /// The steps that were taken.
    pub steps: Vec<Step>,
    /// How the walk ended.
    pub result: Result<Found>,
}

impl Client {
    /// Resolves a whole path, in at most one round trip (`namei`).
    pub async fn lookup(&self, path: impl AsRef<Path>, how: &Lookup) -> Result<Found> {
        self.lookup_bytes(path_bytes(path.as_ref()), how).await
    }

    pub(crate) async fn lookup_bytes(&self, path: Bytes, how: &Lookup) -> Result<Found> {
        let found = match how.walk {
            Walk::Client => Box::pin(self.walk_stepwise(&path, how, |_| ())).await,
            Walk::Server if self.link().cache.is_some() => match Box::pin(self.lookup_with_cache(&path, how)).await {
                Some(found) => found,
                None => self.lookup_whole(path.clone(), how).await,
            },
            Walk::Server => self.lookup_whole(path.clone(), how).await,
        };
        found.map_err(|error| error.on(&path))
    }

    /// `None` if the whole path must be sent.
    async fn lookup_with_cache(&self, path: &[u8], how: &Lookup) -> Option<Result<Found>> {
        let walk = || self.walk_cache(how.start.as_ref().map(|dir| dir.ino), path, how.op, how.flags);
        let mut cached = walk();
        if let Cached::Until(rest) = &cached
            && rest.is_last
            && self.fetch_subtrees_around(rest.dir.ino).await
        {
            cached = walk();
        }
        let rest = match cached {
            Cached::Known(resolved) => return Some(resolved.map(|resolved| Found::from_walk(resolved, how))),
            Cached::Until(rest) => rest,
            Cached::Unknown => return None,
        };
        let lists = rest.is_last && self.link().cache.as_ref()?.wants_listing(rest.dir.ino);
        let (start, options) = (rest.dir.handle().to_wire(), Some(how.to_wire()));
        let request =
            v1::LookupRequest { caller: None, path: rest.path, start, options, links_followed: rest.links_followed };
        let reply = self
            .link()
            .send_as(self.signed(request, &[]), if lists { Manner::FetchAhead } else { Manner::Plain })
            .await;
        match reply.await {
            // The directory was removed while the request was on its way.
            Err(error) if error.errno() == Errno::ESTALE => None,
            response => Some(response.and_then(|response| Found::from_wire(response.resolution, self.link()))),
        }
    }

    pub(crate) async fn lookup_whole(&self, path: Bytes, how: &Lookup) -> Result<Found> {
        let request = v1::LookupRequest {
            path,
            start: handle_of(&how.start),
            options: Some(how.to_wire()),
            ..Default::default()
        };
        self.resolve(request, how, |response| response.resolution).await
    }

    /// Sends a lookup of any kind. A lock that is granted to a caller who has gone is given back.
    pub(crate) async fn resolve<R: farwalk_proto::Rpc>(
        &self,
        request: R,
        how: &Lookup,
        resolution: fn(R::Response) -> Option<v1::Resolution>,
    ) -> Result<Found> {
        let reply = self.link().send(self.signed(request, &[])).await;
        if !how.flags.intersects(LOCKS) {
            return Found::from_wire(resolution(reply.await?), self.link());
        }
        let link = self.link().clone();
        self.link().detached(async move { Found::from_wire(resolution(reply.await?), &link) }).await
    }

    /// Resolves many paths, each by itself, in few messages. The results are in the order asked.
    /// The cache is neither used nor filled, and no locks may be asked for.
    pub async fn lookup_many(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        how: &Lookup,
    ) -> Result<Vec<Result<Found>>> {
        // The paths share one allocation.
        let (mut text, mut spans) = (Vec::new(), Vec::new());
        for path in paths {
            let start = text.len();
            text.extend_from_slice(path.as_ref().as_os_str().as_bytes());
            spans.push(start..text.len());
        }
        let text = Bytes::from(text);
        if how.walk == Walk::Client {
            Errno::EINVAL.when(how.flags.intersects(LOCKS))?;
            return Ok(futures::future::join_all(
                spans.into_iter().map(|span| self.lookup_bytes(text.slice(span), how)),
            )
            .await);
        }

        let (mut replies, mut rest) = (Vec::new(), &spans[..]);
        while let Some(first) = rest.first() {
            let count = rest.iter().take(MAX_BATCH).take_while(|span| span.start - first.start < BATCH_BYTES).count();
            // One byte past any server's limit is as wrong as a million, and still fits in a request.
            let paths =
                rest[..count].iter().map(|span| text.slice(span.start..span.end.min(span.start + 4096))).collect();
            let request = v1::LookupManyRequest {
                caller: None,
                paths,
                start: handle_of(&how.start),
                options: Some(how.to_wire()),
            };
            replies.push(self.link().send(self.signed(request, &[])).await);
            rest = &rest[count..];
        }
        let mut results = Vec::with_capacity(spans.len());
        for reply in replies {
            for (resolution, span) in reply.await?.resolutions.into_iter().zip(&spans[results.len()..]) {
                results.push(
                    Found::from_wire(Some(resolution), self.link()).map_err(|error| error.on(&text[span.clone()])),
                );
            }
        }
        if results.len() == spans.len() { Ok(results) } else { Err(Error::protocol("too few results")) }
    }

    /// Resolves a path, and reports each step on the way. The cache is not used.
    pub async fn trace(&self, path: impl AsRef<Path>, how: &Lookup) -> Trace {
        let (path, mut steps) = (path_bytes(path.as_ref()), Vec::new());
        let result = match how.walk {
            Walk::Client => self.walk_stepwise(&path, how, |step| steps.push(step)).await,
            Walk::Server => self.trace_whole(path.clone(), how, &mut steps).await,
        };
        Trace { steps, result: result.map_err(|error| error.on(&path)) }
    }

    async fn trace_whole(&self, path: Bytes, how: &Lookup, steps: &mut Vec<Step>) -> Result<Found> {
        let options = Some(v1::LookupOptions { trace: true, ..how.to_wire() });
        let request = v1::LookupRequest { path, start: handle_of(&how.start), options, ..Default::default() };
        let (reply, link) = (self.link().send(self.signed(request, &[])).await, self.link().clone());
        let traced = self.link().detached(async move {
            let mut resolution = reply.await?.resolution;
            let sent = resolution.as_mut().map(|resolution| std::mem::take(&mut resolution.steps));
            Ok((sent.unwrap_or_default(), Found::from_wire(resolution, &link)))
        });
        let (sent, found) = traced.await?;
        for step in sent {
            let node = step.node.as_ref().map(|node| Node::from_wire(Some(node))).transpose()?;
            steps.push(Step { depth: step.depth as usize, name: OsStr::from_bytes(&step.name).into(), node });
        }
        found
    }

    /// Resolves a path with no more choice than most callers need (`namei_simple`).
    pub async fn lookup_simple(&self, path: impl AsRef<Path>, how: Simple) -> Result<Node> {
        let flags = match how {
            Simple::Follow => Flags::FOLLOW,
            Simple::NoFollow => Flags::empty(),
            Simple::FollowTryEmulRoot => Flags::FOLLOW | Flags::TRY_EMUL_ROOT,
            Simple::NoFollowTryEmulRoot => Flags::TRY_EMUL_ROOT,
        };
        self.lookup(path, &Lookup { flags, ..Lookup::new() }).await?.into_node()
    }

    /// Resolves a path from `start`, even if it begins with a slash (`lookup_for_nfsd`). Add
    /// [`Flags::NEVER_FOLLOW`] to refuse every link.
    pub async fn lookup_for_nfsd(&self, start: &Node, path: impl AsRef<Path>, how: &Lookup) -> Result<Found> {
        let path = path_bytes(path.as_ref());
        let found = if how.walk == Walk::Client {
            self.walk_stepwise(farwalk_namei::walk::without_leading_slashes(&path), &how.clone().at(start), |_| ())
                .await
        } else {
            let (start, options) = (start.handle().to_wire(), Some(how.to_wire()));
            let request = v1::LookupForNfsdRequest { caller: None, path: path.clone(), start, options };
            self.resolve(request, how, |response| response.resolution).await
        };
        found.map_err(|error| error.on(&path))
    }

    /// Looks up one name in `dir`, and does not follow a link (`VOP_LOOKUP`, `lookup_for_nfsd_index`).
    pub async fn lookup_component(&self, dir: &Node, name: impl AsRef<OsStr>, how: &Lookup) -> Result<Found> {
        let (name, directory) = (path_bytes(name.as_ref().as_ref()), dir.handle().to_wire());
        let request =
            v1::LookupComponentRequest { caller: None, name: name.clone(), directory, options: Some(how.to_wire()) };
        self.resolve(request, how, |response| response.resolution).await.map_err(|error| error.on(&name))
    }

    /// Repeats the last step of a lookup that returned its parent, and crosses no mount
    /// (`relookup`). Through [`holding`](Self::holding), locks that are held already are not taken again.
    pub async fn relookup(&self, parent: &Node, name: impl AsRef<OsStr>, how: &Lookup) -> Result<Found> {
        let (name, directory) = (path_bytes(name.as_ref().as_ref()), parent.handle().to_wire());
        let request = v1::RelookupRequest { caller: None, name: name.clone(), directory, options: Some(how.to_wire()) };
        self.resolve(request, how, |response| response.resolution).await.map_err(|error| error.on(&name))
    }
}
