//! One request: who makes it, and how it waits.

use std::{sync::Arc, time::Instant};

use farwalk_namei::{Access, Credentials, Errno, Ino};
use futures::FutureExt;

use super::{
    Shared,
    process::{self, Signals},
    replies::{Answer, Refuse},
};
use crate::{Client, Node, Result};

/// What a request is, for the time that it waits for the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waits {
    /// The kernel may hold the locks of the request's inodes meanwhile.
    Reading,
    /// Likewise, and it goes on to its end even if the caller is interrupted.
    Changing,
    /// It may itself wait for the kernel to be invalidated.
    ForAttributes,
    /// Any signal ends it.
    ForLock,
}

#[derive(Clone)]
pub(super) struct Call {
    pub(super) mount: Arc<Shared>,
    pub(super) uid: u32,
    gid: u32,
    pub(super) thread: u32,
    pub(super) began: Instant,
    /// The file, or the directory of the name.
    pub(super) ino: Ino,
    /// The second directory of a rename, or the file of a link.
    pub(super) other: Ino,
}

impl Call {
    pub(super) fn new(mount: &Arc<Shared>, request: &fuser::Request, id: fuser::INodeNo) -> Self {
        let (ino, nobody) = (mount.numbers.ino(id), Credentials::NOBODY);
        let (uid, gid) = (request.uid().unwrap_or(nobody.uid()), request.gid().unwrap_or(nobody.gid()));
        Self { mount: mount.clone(), uid, gid, thread: request.pid(), began: Instant::now(), ino, other: ino }
    }

    pub(super) fn and(self, other: fuser::INodeNo) -> Self {
        Self { other: self.mount.numbers.ino(other), ..self }
    }

    /// The request's file, as the kernel last heard of it.
    pub(super) fn node(&self) -> Result<Node> {
        self.mount.ledger.lock().node(self.ino)
    }

    pub(super) fn other_node(&self) -> Result<Node> {
        self.mount.ledger.lock().node(self.other)
    }

    /// A client that acts as the caller.
    pub(super) fn client(&self) -> Client {
        self.client_with(|| if self.uid == 0 { Vec::new() } else { process::groups(self.thread) })
    }

    /// One that has `access` to `node` if the caller does. Reading the caller's groups costs more
    /// than all the rest of a cached answer, so it is done only if they are needed.
    pub(super) fn client_for(&self, node: &Node, access: Access) -> Client {
        if node.permits(&Credentials::new(self.uid, self.gid), access) {
            self.client_with(Vec::new)
        } else {
            self.client()
        }
    }

    fn client_with(&self, groups: impl FnOnce() -> Vec<u32>) -> Client {
        if self.mount.has_one_user {
            return self.mount.client.clone();
        }
        self.mount.client.as_user(Credentials::new(self.uid, self.gid).with_groups(groups()))
    }

    /// Runs an operation and replies. It runs on this thread until it must wait, so an answer from
    /// the cache changes no thread.
    pub(super) fn answer<R, T, F>(self, reply: R, waits: Waits, operation: impl FnOnce(Self) -> F)
    where
        R: Refuse + Send + 'static,
        T: Answer<R> + Send,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let runtime = self.mount.client.link().runtime.clone();
        let (_context, mut work) = (runtime.enter(), Box::pin(operation(self.clone())));
        if let Some(result) = work.as_mut().now_or_never() {
            return self.reply(reply, result);
        }
        let holds_locks = matches!(waits, Waits::Reading | Waits::Changing);
        let busy = holds_locks.then(|| self.mount.busy_with([self.ino, self.other]));
        runtime.spawn(async move {
            let signals = if waits == Waits::ForLock { Signals::Any } else { Signals::Stopping };
            let result = tokio::select! {
                biased;
                result = &mut work => Some(result),
                () = process::signalled(self.thread, signals) => None,
            };
            let is_interrupted = result.is_none();
            self.reply(reply, result.unwrap_or(Err(Errno::EINTR.into())));
            if waits == Waits::Changing {
                self.mount.ledger.lock().note_finished(self.ino, self.thread);
            }
            drop(busy);
            if is_interrupted && waits == Waits::Changing {
                // The server recalls none of our own changes, and the kernel has not seen this one.
                drop(work.await);
                // A change of names touches more files than the request says.
                let is_confined = self.node().is_ok_and(|node| !node.is_dir());
                self.mount.invalidate(is_confined.then(|| vec![self.ino])).await;
            }
        });
    }

    fn reply<R: Refuse, T: Answer<R>>(&self, reply: R, result: Result<T>) {
        match result {
            Ok(answer) => answer.send(self, reply),
            Err(error) => {
                if matches!(error.errno(), Errno::EIO | Errno::EPROTO | Errno::ENOTCONN | Errno::EKEYREJECTED) {
                    tracing::warn!(%error, ino = self.ino.0, "an operation failed");
                }
                reply.refuse(error.errno());
            }
        }
    }
}
