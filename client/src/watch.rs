//! The calls that have a connection of their own: watching a directory, and backing up.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf, time::Duration};

use bytes::Bytes;
use farwalk_namei::Errno;
use farwalk_proto::v1::{self, EventKind, farwalk_service_client::FarwalkServiceClient};
use futures::{Stream, TryStreamExt};
use tonic::{Status, Streaming};

use crate::{Client, Error, Result, Target};

/// A change under a watched directory. Paths are relative to it, and it is itself the empty path.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A name appeared, or was given to another file.
    Created(PathBuf),
    /// A name went away.
    Removed(PathBuf),
    /// A file moved.
    Renamed {
        /// Where it was.
        from: PathBuf,
        /// Where it is.
        to: PathBuf,
    },
    /// A file's contents changed.
    Modified(PathBuf),
    /// A file's attributes or extended attributes changed.
    Attributes(PathBuf),
    /// Some events were lost here, because the watcher fell behind or was disconnected.
    Dropped,
}

/// The changes under a directory, as far as the user could list it.
pub struct Watch {
    client: Client,
    dir: Target,
    /// `None` after the connection was lost.
    events: Option<Streaming<v1::WatchResponse>>,
}

fn failure(status: Status) -> Error {
    v1::Error::from(status).into()
}

impl Watch {
    /// Waits for the next change.
    pub async fn next_event(&mut self) -> Result<Event> {
        loop {
            let Some(events) = &mut self.events else {
                self.events = Some(self.resubscribe().await?);
                return Ok(Event::Dropped);
            };
            let Ok(Some(event)) = events.message().await else {
                self.events = None;
                continue;
            };
            let path = |bytes: &Bytes| PathBuf::from(OsStr::from_bytes(bytes));
            return Ok(match event.kind() {
                EventKind::Created => Event::Created(path(&event.path)),
                EventKind::Removed => Event::Removed(path(&event.path)),
                EventKind::Renamed => Event::Renamed { from: path(&event.old_path), to: path(&event.path) },
                EventKind::Modified => Event::Modified(path(&event.path)),
                EventKind::Attributes => Event::Attributes(path(&event.path)),
                EventKind::Dropped => Event::Dropped,
                EventKind::Started | EventKind::Unspecified => continue,
            });
        }
    }

    async fn resubscribe(&self) -> Result<Streaming<v1::WatchResponse>> {
        let started = std::time::Instant::now();
        loop {
            match self.client.subscribe(&self.dir).await {
                Err(error) if error.errno() == Errno::ENOTCONN && started.elapsed() < self.client.link().timeout() => {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                settled => return settled,
            }
        }
    }
}

impl Client {
    /// Watches a directory and all that is under it. Every change that begins after this returns
    /// is reported, or else [`Event::Dropped`] is.
    ///
    /// ```
    /// # farwalk_client::doctest!(|client| {
    /// let mut watch = client.watch("/").await?;
    /// client.create_dir("/inbox").await?;
    /// assert_eq!(watch.next_event().await?, farwalk_client::Event::Created("inbox".into()));
    /// # });
    /// ```
    pub async fn watch(&self, dir: impl Into<Target>) -> Result<Watch> {
        let target = dir.into();
        let dir = Target::from(&self.metadata(&target).await?);
        let events = self.subscribe(&dir).await.map_err(|error| error.on(&target.path))?;
        Ok(Watch { client: self.clone(), dir, events: Some(events) })
    }

    async fn subscribe(&self, dir: &Target) -> Result<Streaming<v1::WatchResponse>> {
        let dialed = self.link().dial_again().await?;
        let request = dialed.request(v1::WatchRequest { caller: Some(self.caller(&[])), target: dir.to_wire() });
        Ok(FarwalkServiceClient::new(dialed.channel).watch(request).await.map_err(failure)?.into_inner())
    }

    /// A consistent copy of every volume of the server, for `farwalk restore`. It needs the local
    /// token, or a rule with `admin = true`.
    pub async fn backup(&self) -> Result<impl Stream<Item = Result<Bytes>> + Send + Unpin + 'static> {
        // It is of no one export, so any server that can reach the store will do.
        let (dialed, _) = self.link().ask_any(crate::status::ask).await?;
        let request = dialed.request(v1::BackupRequest {});
        let chunks = FarwalkServiceClient::new(dialed.channel).backup(request).await.map_err(failure)?.into_inner();
        Ok(chunks.map_ok(|response| response.chunk).map_err(failure))
    }
}
