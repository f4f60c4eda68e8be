//! Reading and writing whole files by name.

use bytes::Bytes;
use farwalk_namei::{Access, Errno};
use farwalk_proto::{limits::MAX_TRANSFER, v1};
use futures::TryStreamExt;

use crate::{Client, Error, Node, OpenOptions, Result, Target, names::FILE_MODE};

/// A file of up to this size is read in one round trip.
const FIRST_READ: usize = 1 << 20;

impl Client {
    /// A file's contents. One of up to 1 MiB takes one round trip.
    pub async fn read(&self, target: impl Into<Target>) -> Result<Bytes> {
        let pieces: Vec<_> = self.read_stream(target).await?.try_collect().await?;
        Ok(if let [whole] = &pieces[..] { whole.clone() } else { pieces.concat().into() })
    }

    /// A file's contents, piece by piece and in bounded memory. It keeps to the file that it began
    /// with, even if another takes its name.
    pub async fn read_stream(
        &self,
        target: impl Into<Target>,
    ) -> Result<impl futures::Stream<Item = Result<Bytes>> + Send + Unpin + 'static> {
        use futures::{StreamExt, stream};
        let target = target.into();
        let whole = |data: Bytes| Ok(stream::iter([Ok(data)]).boxed());
        if let Some((file, (_, user))) = self.cached(&target).transpose()?.zip(self.cache())
            && file.permits(&user, Access::READ)
            && let Some(contents) = self.cached_contents(&file).await
        {
            return whole(contents);
        }
        loop {
            let request =
                v1::ReadRequest { caller: None, target: target.to_wire(), offset: 0, length: FIRST_READ as u32 };
            let first = self.call(&target, request).await?;
            let node = Node::from_wire(first.node.as_ref())?;
            if first.data.len() as u64 >= node.size {
                return whole(first.data);
            }
            match OpenOptions::new().read().open_as(self, (&node).into(), target.path.clone()).await {
                // It was replaced or removed just now.
                Err(error) if error.errno() == Errno::ESTALE && !target.is_bare_handle() => {}
                file => {
                    let rest = file?.stream(first.data.len() as u64..node.size);
                    return Ok(stream::iter([Ok(first.data)]).chain(rest).boxed());
                }
            }
        }
    }

    /// All of a small file, if the cache has it or a traversal brings it.
    pub(crate) async fn cached_contents(&self, file: &Node) -> Option<Bytes> {
        let cache = self.link().cache.as_ref()?;
        match cache.contents(file.ino) {
            None if self.fetch_files_around(file.ino).await => cache.contents(file.ino),
            known => known,
        }
    }

    /// Makes a file hold `contents`, and makes the file, with mode 0644, if it is absent. Up to
    /// 4 MiB take one round trip, and are written atomically. They are durable on return.
    pub async fn write(&self, target: impl Into<Target>, contents: impl AsRef<[u8]>) -> Result<()> {
        let (target, contents) = (target.into(), contents.as_ref());
        if contents.len() <= MAX_TRANSFER {
            return self
                .write_once(&target, contents, v1::WriteRequest { truncate: true, ..Default::default() })
                .await
                .map(drop);
        }
        let file = self.create(target).await?;
        file.write_at(0, contents).await?;
        file.close().await
    }

    /// Adds up to 4 MiB to the end of a file, in one piece whoever else appends, and returns where
    /// they went. The file is made, with mode 0644, if it is absent.
    pub async fn append(&self, target: impl Into<Target>, data: impl AsRef<[u8]>) -> Result<u64> {
        let (target, data) = (target.into(), data.as_ref());
        if data.len() > MAX_TRANSFER {
            return Err(Error::new(Errno::E2BIG, "an atomic append is at most 4 MiB").on(&target.path));
        }
        self.write_once(&target, data, v1::WriteRequest { append: true, ..Default::default() }).await
    }

    async fn write_once(&self, target: &Target, data: &[u8], how: v1::WriteRequest) -> Result<u64> {
        let create_mode = (!target.is_bare_handle()).then_some(FILE_MODE.bits());
        let request =
            v1::WriteRequest { target: target.to_wire(), data: Bytes::copy_from_slice(data), create_mode, ..how };
        Ok(self.call(target, request).await?.offset)
    }
}
