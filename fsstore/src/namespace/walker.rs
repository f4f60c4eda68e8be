//! The steps that a walk takes through a mount table.

use farwalk_namei::{
    Errno, Error, Name, Result,
    walk::{Entry, Position, Source, Way},
};

use super::{Namespace, Node};
use crate::{Caching, Steps, cache::Step};

/// The walker's view of a [`Namespace`].
pub struct Walker<'a> {
    namespace: &'a Namespace,
    last: Caching,
    /// Whether it may pass through directories unobserved. It does by default.
    pub skims: bool,
    /// The names that it has looked up.
    pub steps: Steps,
}

impl<'a> Walker<'a> {
    pub(super) fn new(namespace: &'a Namespace, last: Caching) -> Self {
        Self { namespace, last, skims: true, steps: Steps::default() }
    }
}

/// The rare steps are boxed, since a walk's future is moved at each level of its callers.
impl Source for Walker<'_> {
    type Node = Node;

    #[inline]
    async fn child(&mut self, dir: &Node, name: Name<'_>, position: &Position<'_>) -> Result<Entry<Node>> {
        let namespace = self.namespace;
        let (caches, fs) = (&namespace.caches, namespace.mount_of(dir).id);
        let cached = match self.skims && !position.is_last {
            true => caches.pass(fs, dir.inner(), name),
            false => caches.lookup(fs, dir.inner(), name),
        };
        let entry = match cached {
            Some(entry) => {
                self.steps.hits += 1;
                entry.map(|vnode| namespace.beside(dir, vnode))
            }
            None => {
                self.steps.misses += 1;
                let caching = if position.is_last { self.last } else { Caching::All };
                let caching = if position.makes_entry { caching } else { Caching::Nothing };
                Box::pin(namespace.child(dir, name, caching)).await.map_err(vanished)?
            }
        };
        match entry {
            Entry::Found(node) if node.mount_point && position.crosses_mounts => {
                Box::pin(namespace.cross_down(node)).await.map(Entry::Found)
            }
            entry => Ok(entry),
        }
    }

    #[inline]
    fn skim(&mut self, dir: &mut Node, mut way: Way<'_, '_>) {
        if !self.skims {
            return;
        }
        let (namespace, mount) = (self.namespace, self.namespace.mount_of(dir));
        namespace.caches.passed(|copies| {
            let child = |from, name: Name<'_>| {
                let copy = copies.get(Step { fs: mount.id, from, name: Some(name) });
                copy.filter(|child| namespace.mounted_on(mount.outer(child.attr.ino)).is_none())
            };
            let Some(mut reached) = way.step(&dir.vnode.attr, |name| child(dir.inner(), name)) else { return };
            self.steps.hits += 1;
            while let Some(next) = way.step(&reached.attr, |name| child(reached.attr.ino, name)) {
                (reached, self.steps.hits) = (next, self.steps.hits + 1);
            }
            *dir = namespace.beside(dir, reached.clone());
        });
    }

    async fn parent(&mut self, dir: &Node, position: &Position<'_>) -> Result<Node> {
        let namespace = self.namespace;
        let parent = if position.crosses_mounts {
            Box::pin(namespace.parent(dir)).await
        } else {
            namespace.get(dir.vnode.parent).await
        };
        parent.map_err(vanished)
    }

    #[inline]
    fn is_top(&self, root: &Node) -> bool {
        root.ino() == self.namespace.mounts[0].root()
    }

    async fn is_beneath(&mut self, dir: &Node, root: &Node) -> Result<bool> {
        Box::pin(self.namespace.is_beneath(dir.ino(), root.ino())).await.map_err(vanished)
    }
}

/// To a walk, a directory that was removed under it is absent, not stale.
fn vanished(error: Error) -> Error {
    if error.errno() == Errno::ESTALE { Errno::ENOENT.into() } else { error }
}
