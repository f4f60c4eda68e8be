//! The walker, run over the cache. Where the cache cannot answer, the walk stops and says what is
//! left, for the server to finish.

use bytes::Bytes;
use farwalk_namei::{
    Credentials, Errno, Name,
    walk::{self, Entry, Flags, Op, Position, Request, Resolved, Source},
};
use futures::FutureExt;

use super::{Cache, Objects};
use crate::{Client, Error, Node, Result, Target};

/// What the cache can say about a path.
pub(crate) enum Cached {
    Known(Result<Resolved<Node>>),
    /// Part of the way is known.
    Until(Rest),
    Unknown,
}

/// The part of a walk that is left.
pub(crate) struct Rest {
    pub(crate) dir: Node,
    pub(crate) path: Bytes,
    pub(crate) links_followed: u32,
    pub(crate) is_last: bool,
}

struct CacheSource<'a> {
    cache: &'a Cache,
    objects: &'a Objects,
    /// Only the server can tell whether `..` leaves a root that the caller chose.
    may_go_up: bool,
    rest: Option<Rest>,
}

impl CacheSource<'_> {
    #[inline]
    fn node(&self, ino: farwalk_namei::Ino) -> Option<Node> {
        self.objects.get(&ino)?.node.clone()
    }

    fn decline(&mut self, dir: &Node, position: &Position<'_>) -> farwalk_namei::Error {
        let Position { links_followed, is_last, .. } = *position;
        self.rest =
            Some(Rest { dir: dir.clone(), path: Bytes::copy_from_slice(position.rest), links_followed, is_last });
        Errno::EAGAIN.into()
    }
}

impl Source for CacheSource<'_> {
    type Node = Node;

    #[inline]
    async fn child(
        &mut self,
        dir: &Node,
        name: Name<'_>,
        position: &Position<'_>,
    ) -> farwalk_namei::Result<Entry<Node>> {
        let known = self.objects.get(&dir.ino).and_then(|dir| {
            self.cache.forecast.listings.repay(dir, 1);
            Some(match dir.entry(name.as_bytes())? {
                Entry::Found(ino) => Entry::Found(self.node(ino)?),
                Entry::Absent => Entry::Absent,
                Entry::Whiteout => Entry::Whiteout,
            })
        });
        known.ok_or_else(|| self.decline(dir, position))
    }

    async fn parent(&mut self, dir: &Node, position: &Position<'_>) -> farwalk_namei::Result<Node> {
        let known = self.objects.get(&dir.ino).filter(|_| self.may_go_up).and_then(|dir| self.node(dir.parent?));
        known.ok_or_else(|| self.decline(dir, position))
    }

    /// The cache is one consistent view, so a walk that only goes down in it stays under its root.
    fn is_top(&self, _: &Node) -> bool {
        true
    }

    async fn is_beneath(&mut self, _: &Node, _: &Node) -> farwalk_namei::Result<bool> {
        Ok(true)
    }
}

impl Client {
    /// The cache, and the user whose permissions apply to what it holds.
    pub(crate) fn cache(&self) -> Option<(&Cache, Credentials)> {
        let link = self.link();
        Some((link.cache.as_ref()?, link.last_welcome()?.identity.apply(self.view.user.clone())))
    }

    /// Walks as far as the cache goes. `start` is where a relative path starts.
    pub(crate) fn walk_cache(&self, start: Option<farwalk_namei::Ino>, path: &[u8], op: Op, flags: Flags) -> Cached {
        let needs_server =
            Flags::LOCK_PARENT | Flags::LOCK_LEAF | Flags::NO_CROSS_MOUNT | Flags::NO_CHROOT | Flags::TRY_EMUL_ROOT;
        let (link, view) = (self.link(), &self.view);
        let start = start.or(view.working_directory.as_ref().map(|dir| dir.ino)).filter(|_| !path.starts_with(b"/"));
        let attempt = || {
            let cache = link
                .cache
                .as_ref()
                .filter(|_| !flags.intersects(needs_server) && (view.root.is_none() || start.is_none()))?;
            let (welcome, objects) = (link.last_welcome()?, cache.trusted()?);
            let mut source = CacheSource { cache, objects: &objects, may_go_up: view.root.is_none(), rest: None };
            // A relative walk needs of the root only which file it is, unless a link leads there.
            let old_root = view.root.as_ref().unwrap_or(&welcome.root);
            let (root, user) = (source.node(old_root.ino), welcome.identity.apply(view.user.clone()));
            let start = start.map_or_else(|| root.clone(), |start| source.node(start))?;
            let request = Request {
                op,
                flags,
                start: &start,
                limits: welcome.limits,
                ..Request::new(path, &user, root.as_ref().unwrap_or(old_root))
            };
            let mut used_root = false;
            let walked = walk::walk(&mut source, &request, |visit| used_root |= visit.dir.is_none()).now_or_never()?;
            match source.rest {
                _ if used_root && root.is_none() => None,
                Some(rest) => (rest.path.len() <= welcome.limits.max_path as usize).then_some(Cached::Until(rest)),
                None => Some(Cached::Known(walked.map_err(|error| Error::from(error).on(path)))),
            }
        };
        attempt().unwrap_or(Cached::Unknown)
    }

    /// The file that `target` names, or why there is none, if the cache can tell.
    pub(crate) fn cached(&self, target: &Target) -> Option<Result<Node>> {
        let cache = self.link().cache.as_ref()?;
        if target.is_bare_handle() {
            return cache.node(target.ino?).map(Ok);
        }
        if target.hint.is_some() || (target.ino.is_none() && !target.handle.is_empty()) {
            return None;
        }
        let flags = if target.no_follow { Flags::empty() } else { Flags::FOLLOW };
        match self.walk_cache(target.ino, &target.path, Op::Lookup, flags) {
            Cached::Known(resolved) => resolved.map(|resolved| resolved.node).transpose(),
            _ => None,
        }
    }
}
