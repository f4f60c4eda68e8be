//! One client's view of the feed of changes.

use std::sync::Arc;

use bytes::Bytes;
use farwalk_fsstore::{FsId, Namespace, Node, Observation};
use farwalk_namei::{Access, Credentials, Errno, Ino, NameBuf, Result, walk::Node as _};
use farwalk_proto::v1::{self, EventKind};
use futures::{Stream, StreamExt, stream};
use tokio::sync::broadcast::{Receiver, error::RecvError};

use crate::{
    call::{Call, Client},
    coherence::watchers::{Event, Trail, trails},
};

const VISIBLE: Access = Access::READ.union(Access::EXECUTE);

struct Watcher {
    namespace: Arc<Namespace>,
    user: Credentials,
    dir: Ino,
    /// The root that the client is confined to, which the directory may be moved out of.
    confined_to: Option<Ino>,
    events: Receiver<Arc<Event>>,
    _observations: Vec<Observation>,
}

/// The events under the request's directory, for as long as the stream is read.
pub(crate) async fn watch(
    client: &Client,
    request: v1::WatchRequest,
) -> Result<impl Stream<Item = v1::WatchResponse> + use<>> {
    let mut call = Call::new(client, request.caller)?;
    let dir = call.target(&request.target).await?;
    Errno::ENOTDIR.when(!dir.attr().is_dir())?;
    dir.attr().check(&call.user, VISIBLE)?;
    let (namespace, events) = (call.export().namespace.clone(), call.coherence().watchers.subscribe());
    let observations = observe(&namespace, &dir).await?;
    let gap = observations.iter().any(|observation| !observation.complete).then(|| bare(EventKind::Dropped));
    let confined_to = client.grant.rule.root.as_ref().map(|_| client.grant.root);
    let watcher =
        Watcher { namespace, user: call.user, dir: dir.ino(), confined_to, events, _observations: observations };
    let events = stream::unfold(watcher, |mut watcher| async { Some((watcher.next().await?, watcher)) });
    Ok(stream::iter([bare(EventKind::Started)].into_iter().chain(gap)).chain(events))
}

/// Has every file system under `dir` notice the changes that are made behind the server's back.
async fn observe(namespace: &Namespace, dir: &Node) -> Result<Vec<Observation>> {
    let mut observations = vec![namespace.mount_of(dir).fs.observe(dir.inner()).await?];
    for mount in namespace.mounts().iter().filter(|mount| mount.root() != dir.ino()) {
        if namespace.is_beneath(mount.root(), dir.ino()).await.unwrap_or(false) {
            observations.push(mount.fs.observe(mount.fs.root()).await?);
        }
    }
    Ok(observations)
}

fn bare(kind: EventKind) -> v1::WatchResponse {
    v1::WatchResponse { kind: kind.into(), ..Default::default() }
}

impl Watcher {
    async fn next(&mut self) -> Option<v1::WatchResponse> {
        loop {
            let event = match self.events.recv().await {
                Ok(event) => event,
                Err(RecvError::Lagged(_)) => return Some(bare(EventKind::Dropped)),
                Err(RecvError::Closed) => return None,
            };
            if event.kind == EventKind::Dropped && self.namespace.mount_by_id(event.fs).is_some() {
                return Some(bare(EventKind::Dropped));
            }
            let path = self.path(event.fs, &event.at).await;
            let old_path = match &event.from {
                Some(from) => self.path(event.fs, from).await,
                None => None,
            };
            let (kind, path, old_path) = match (path, old_path) {
                (Some(path), Some(old_path)) => (event.kind, path, old_path),
                (Some(path), None) if event.from.is_some() => (EventKind::Created, path, Bytes::new()),
                (Some(path), None) => (event.kind, path, Bytes::new()),
                // The watched directory itself has moved, and the watch goes with it.
                (None, Some(old_path)) if old_path.is_empty() => (event.kind, Bytes::new(), old_path),
                (None, Some(old_path)) => (EventKind::Removed, old_path, Bytes::new()),
                (None, None) => continue,
            };
            if let Some(root) = self.confined_to
                && self.namespace.is_beneath(self.dir, root).await == Ok(false)
            {
                continue;
            }
            return Some(v1::WatchResponse { kind: kind.into(), path, old_path });
        }
    }

    /// The path from the watched directory to a place, if the user could list the way there.
    async fn path(&self, fs: FsId, place: &Trail) -> Option<Bytes> {
        let (mut mount, mut trail) = (self.namespace.mount_by_id(fs)?, place.clone());
        if place.subject.is_some_and(|ino| mount.outer(ino) == self.dir) {
            return Some(Bytes::new());
        }
        let mut names: Vec<NameBuf> = Vec::new();
        loop {
            for (dir, name) in trail.steps {
                dir.check(&self.user, VISIBLE).ok()?;
                names.push(name);
                if mount.outer(dir.ino) == self.dir {
                    return Some(names.iter().rev().map(|name| &**name).collect::<Vec<_>>().join(&b'/').into());
                }
            }
            let (above, covered) = self.namespace.split(mount.covers?).ok()?;
            (mount, trail) = (above, trails(&*above.fs, covered).await.ok()?.pop()?);
        }
    }
}
