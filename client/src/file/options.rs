//! Opening a file.

use std::sync::Arc;

use bytes::Bytes;
use farwalk_namei::{Access, Errno, Mode};
use farwalk_proto::v1;

use super::{File, Opened};
use crate::{Client, Error, Node, Result, Target, link::OpenFile, names::FILE_MODE};

/// How to open a file.
///
/// ```
/// # farwalk_client::doctest!(|client| {
/// use farwalk_client::OpenOptions;
/// use tokio::io::AsyncWriteExt;
///
/// let mut log = OpenOptions::new().append().create().open(&client, "/log").await?;
/// log.write_all(b"started\n").await?;
/// log.close().await?; // Now it is durable, and others see it.
/// # });
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct OpenOptions {
    request: v1::OpenRequest,
    pub(super) append: bool,
    creates: bool,
    mode: Mode,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { request: v1::OpenRequest::default(), append: false, creates: false, mode: FILE_MODE }
    }
}

impl OpenOptions {
    /// No access, and nothing made.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens for reading.
    pub fn read(mut self) -> Self {
        self.request.read = true;
        self
    }

    /// Opens for writing.
    pub fn write(mut self) -> Self {
        self.request.write = true;
        self
    }

    /// Opens for writing at the end. Each write of up to 4 MiB stays in one piece, whoever else appends.
    pub fn append(self) -> Self {
        Self { append: true, ..self.write() }
    }

    /// Empties the file.
    pub fn truncate(mut self) -> Self {
        self.request.truncate = true;
        self
    }

    /// Makes the file if it is absent.
    pub fn create(self) -> Self {
        Self { creates: true, ..self }
    }

    /// Makes the file, and fails with `EEXIST` if the name exists.
    pub fn create_new(mut self) -> Self {
        self.request.exclusive = true;
        self.create()
    }

    /// Makes a file with no name, in the directory that is given as the target. Flush it and pass
    /// its [`node`](File::node) to [`Client::hard_link`] to name it, so that it appears whole.
    pub fn unnamed(mut self) -> Self {
        self.request.unnamed = true;
        self.create()
    }

    /// Sets the mode of a file that is made. The default is 0644, and no umask is applied.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Lets [`File::hold_attributes`] work, if the file is made.
    pub(crate) fn sole_lease(mut self) -> Self {
        self.request.sole_lease = true;
        self
    }

    /// Opens a file. That costs no round trip if the file is cached, and is not to be emptied.
    pub async fn open(&self, client: &Client, target: impl Into<Target>) -> Result<File> {
        let target = target.into();
        let path = target.path.clone();
        self.open_as(client, target, path).await
    }

    /// `path` is what errors name.
    pub(crate) async fn open_as(&self, client: &Client, target: Target, path: Bytes) -> Result<File> {
        if self.access().is_empty() {
            return Err(Error::new(Errno::EINVAL, "a file is opened for reading, writing or both").on(&path));
        }
        if let Some(file) = self.open_leased(client, &target, &path) {
            return Ok(file);
        }
        let open_id = client.link().opens.lock().fresh_id();
        let create_mode = self.creates.then_some(self.mode.bits());
        let generation = client.link().generation();
        let reply = client
            .send(&target, v1::OpenRequest { target: target.to_wire(), open_id, create_mode, ..self.request.clone() })
            .await;
        let (options, client, link) = (self.clone(), client.clone(), client.link());
        link.detached(async move {
            let response = reply.await.map_err(|error| error.on(&path))?;
            let file =
                options.register(&client, Node::from_wire(response.node.as_ref())?, &target, path, open_id, true);
            // A connection that began meanwhile has not told its server of this file.
            if client.link().generation() != generation {
                client.link().opens.lock().announce_again(open_id);
            }
            Ok(file)
        })
        .await
    }

    /// The lease keeps the file alive until the server is told of it, which happens with the next
    /// heartbeat, and before any recall is confirmed.
    fn open_leased(&self, client: &Client, target: &Target, path: &Bytes) -> Option<File> {
        let v1::OpenRequest { truncate, exclusive, unnamed, write, .. } = self.request;
        let (node, (cache, user)) = (client.cached(target)?.ok()?, client.cache()?);
        if truncate
            || exclusive
            || unnamed
            || !node.is_file()
            || (write && node.is_read_only())
            || !node.permits(&user, self.access())
        {
            return None;
        }
        let (epoch, open_id) = (cache.epoch(node.ino)?, client.link().opens.lock().fresh_id());
        let file = self.register(client, node, target, path.clone(), open_id, false);
        // A recall that came before the file was registered has not announced it.
        (cache.epoch(file.node().ino) == Some(epoch)).then_some(file)
    }

    fn register(
        &self,
        client: &Client,
        node: Node,
        opened_as: &Target,
        path: Bytes,
        open_id: u64,
        announced: bool,
    ) -> File {
        let v1::OpenRequest { read, write, sole_lease, .. } = self.request;
        let claim = v1::OpenFile {
            open_id,
            handle: node.handle().to_wire(),
            credentials: Some((&client.view.user).into()),
            read,
            write,
        };
        let target = Target { open_id, lock_token: opened_as.lock_token, ..(&node).into() };
        let opened = Arc::new(Opened::new(client.clone(), node, target, path, self));
        let sole_writer = sole_lease.then(|| Arc::downgrade(&opened));
        client.link().opens.lock().insert(OpenFile {
            ino: opened.node.ino,
            claim,
            announced,
            lock_lost: opened.lock_lost.clone(),
            sole_writer,
        });
        File::new(opened)
    }

    pub(super) fn access(&self) -> Access {
        let mut access = Access::empty();
        access.set(Access::READ, self.request.read);
        access.set(Access::WRITE, self.request.write);
        access
    }
}

impl Client {
    /// Opens a file for reading.
    pub async fn open(&self, target: impl Into<Target>) -> Result<File> {
        OpenOptions::new().read().open(self, target).await
    }

    /// Opens a file for writing, emptied. It is made, with mode 0644, if it is absent.
    pub async fn create(&self, target: impl Into<Target>) -> Result<File> {
        let (target, options) = (target.into(), OpenOptions::new().write().truncate());
        if target.is_bare_handle() { options } else { options.create() }.open(self, target).await
    }
}
