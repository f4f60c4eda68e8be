//! The walker, run here over single-component requests.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use bytes::Bytes;
use farwalk_namei::{
    Errno, FileType, Name,
    walk::{self, Entry, Flags, Op, Position, Request, Source},
};

use crate::{Client, Error, Found, Lookup, Node, Result, Step, lookup::LOCKS};

struct RemoteSource<'a> {
    client: &'a Client,
    how: &'a Lookup,
    /// A failure of the connection, which is no fault of any component.
    broken: Option<Error>,
}

impl RemoteSource<'_> {
    async fn step(&mut self, dir: &Node, name: &[u8], position: &Position<'_>) -> farwalk_namei::Result<Entry<Node>> {
        let mut flags = Flags::DO_WHITEOUT | (self.how.flags & (Flags::NO_CHROOT | Flags::NO_CROSS_MOUNT));
        flags.set(Flags::NO_CACHE, !position.makes_entry || (position.is_last && self.how.op != Op::Lookup));
        let found =
            self.client.lookup_component(dir, OsStr::from_bytes(name), &Lookup { flags, ..Lookup::new() }).await;
        match found.and_then(Found::into_node) {
            Ok(node) if node.kind == FileType::Whiteout => Ok(Entry::Whiteout),
            Ok(node) => Ok(Entry::Found(node)),
            Err(error) if error.errno() == Errno::ENOENT && error.detail().is_none() => Ok(Entry::Absent),
            Err(error) if matches!(error.errno(), Errno::ENOTCONN | Errno::EKEYREJECTED) => {
                Err(self.broken.insert(error).errno().into())
            }
            // The directory was removed after the walk had reached it.
            Err(error) if error.errno() == Errno::ESTALE => Err(Errno::ENOENT.into()),
            Err(error) => Err(error
                .detail()
                .map_or(error.errno().into(), |detail| farwalk_namei::Error::new(error.errno(), detail))),
        }
    }
}

impl Source for RemoteSource<'_> {
    type Node = Node;

    async fn child(
        &mut self,
        dir: &Node,
        name: Name<'_>,
        position: &Position<'_>,
    ) -> farwalk_namei::Result<Entry<Node>> {
        self.step(dir, name.as_bytes(), position).await
    }

    async fn parent(&mut self, dir: &Node, position: &Position<'_>) -> farwalk_namei::Result<Node> {
        Ok(self.step(dir, b"..", position).await?.found().ok_or(Errno::ENOENT)?)
    }

    /// Each request carries the root, and the server holds every step to it.
    fn is_top(&self, _: &Node) -> bool {
        true
    }

    async fn is_beneath(&mut self, _: &Node, _: &Node) -> farwalk_namei::Result<bool> {
        Ok(true)
    }
}

impl Client {
    pub(crate) async fn walk_stepwise(
        &self,
        path: &[u8],
        how: &Lookup,
        mut observe: impl FnMut(Step) + Send,
    ) -> Result<Found> {
        let (welcome, view) = (self.link().welcome().await?, &self.view);
        let root = view.root.as_ref().filter(|_| !how.flags.contains(Flags::NO_CHROOT)).unwrap_or(&welcome.root);
        let start = how.start.as_ref().or(view.working_directory.as_ref()).or(view.root.as_ref()).unwrap_or(root);
        let emulation_root = how
            .emulation_root
            .as_ref()
            .or(view.emulation_root.as_ref())
            .filter(|_| how.flags.contains(Flags::TRY_EMUL_ROOT));
        // The attributes that these directories were found with may be old.
        let fresh = async |dir: Option<&Node>| match dir {
            Some(dir) => self.fetch_metadata(&dir.into()).await.map(Some),
            None => Ok(None),
        };
        let other_start = Some(start).filter(|start| start.ino != root.ino);
        let (root, start, emulation_root) =
            futures::try_join!(self.metadata(root), fresh(other_start), fresh(emulation_root))?;

        let user = welcome.identity.apply(view.user.clone());
        let request = Request {
            op: how.op,
            flags: how.flags,
            start: start.as_ref().unwrap_or(&root),
            emulation_root: emulation_root.as_ref(),
            limits: welcome.limits,
            ..Request::new(path, &user, &root)
        };
        let mut source = RemoteSource { client: self, how, broken: None };
        let walked = walk::walk(&mut source, &request, |visit| {
            observe(Step {
                depth: visit.depth,
                name: OsStr::from_bytes(visit.name).into(),
                node: visit.entry.found().cloned(),
            });
        });
        let resolved = walked.await.map_err(|error| source.broken.take().unwrap_or(error.into()))?;

        // Only the server can lock, so it takes the last step again.
        match &resolved.parent {
            _ if !how.flags.intersects(LOCKS) => Ok(Found::from_walk(resolved, how)),
            Some(dir) => self.lookup_component(dir, OsStr::from_bytes(&resolved.name), how).await,
            None => {
                self.lookup_whole(
                    Bytes::from_static(b"/"),
                    &Lookup { flags: how.flags - Flags::TRY_EMUL_ROOT, ..how.clone() },
                )
                .await
            }
        }
    }
}
