//! Making, linking, removing and renaming.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

use bytes::Bytes;
use farwalk_namei::{Errno, FileType, Mode, SetAttr};
use farwalk_proto::{
    Rpc,
    limits::MAX_TRANSFER,
    v1::{self, RemoveKind, RenameKind},
};
use futures::{StreamExt, stream::FuturesUnordered};

use crate::{Client, Error, Node, Result, ScanOptions, Target, target::path_bytes};

/// The mode of a new file unless another is given. No umask is applied.
pub(crate) const FILE_MODE: Mode = Mode::new(0o644);
const DIR_MODE: Mode = Mode::new(0o755);
/// How many removals of a tree are in flight.
const REMOVALS: usize = 512;

/// A file to be made by [`Client::make`]. It appears whole, with its contents and attributes.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewNode {
    kind: FileType,
    mode: Mode,
    contents: Bytes,
    rdev: u64,
    set: SetAttr,
    replace: bool,
    parents: Option<Mode>,
}

impl NewNode {
    /// The most that [`file`](Self::file) takes. For more, see [`OpenOptions::unnamed`](crate::OpenOptions::unnamed).
    pub const MAX_CONTENTS: usize = MAX_TRANSFER;

    /// An empty file of any type but a link, with mode 0755 if it is a directory and else 0644.
    pub fn new(kind: FileType) -> Self {
        let mode = if kind == FileType::Dir { DIR_MODE } else { FILE_MODE };
        Self { kind, mode, contents: Bytes::new(), rdev: 0, set: SetAttr::new(), replace: false, parents: None }
    }

    /// A regular file.
    pub fn file(contents: impl Into<Bytes>) -> Self {
        Self { contents: contents.into(), ..Self::new(FileType::File) }
    }

    /// A symbolic link to `original`.
    pub fn symlink(original: impl AsRef<Path>) -> Self {
        Self { contents: path_bytes(original.as_ref()), ..Self::new(FileType::Symlink) }
    }

    /// Sets the permission bits.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Sets the device number of a device file.
    pub fn device(self, rdev: u64) -> Self {
        Self { rdev, ..self }
    }

    /// Changes the owner, mode or times before anyone can see the file.
    pub fn attributes(self, set: SetAttr) -> Self {
        Self { set, ..self }
    }

    /// Atomically takes the place of anything but a directory, instead of failing with `EEXIST`.
    pub fn replace(self) -> Self {
        Self { replace: true, ..self }
    }

    /// First makes the directories that are missing on the way, with this mode.
    pub fn parents(self, mode: Mode) -> Self {
        Self { parents: Some(mode), ..self }
    }
}

impl Client {
    /// Makes a file of any type, in one round trip, and returns it.
    ///
    /// ```
    /// # farwalk_client::doctest!(|client| {
    /// use farwalk_client::{Mode, NewNode};
    ///
    /// // Readers see the old script or the new one, never a part.
    /// let script = client.make("/run.sh", NewNode::file("#!/bin/sh\n").mode(Mode::new(0o755)).replace()).await?;
    /// assert_eq!(script.size, 10);
    /// # });
    /// ```
    pub async fn make(&self, target: impl Into<Target>, new: NewNode) -> Result<Node> {
        if new.kind == FileType::Whiteout {
            return Err(Error::new(Errno::EINVAL, "a whiteout is made with make_whiteout"));
        }
        Node::from_wire(self.send_make(&target.into(), new).await?.node.as_ref())
    }

    async fn send_make(&self, target: &Target, new: NewNode) -> Result<v1::MakeResponse> {
        let NewNode { kind, mode, contents, rdev, set, replace, parents } = new;
        let (r#type, mode, attributes) = (kind as i32, mode.bits(), (!set.is_empty()).then(|| (&set).into()));
        self.call(
            target,
            v1::MakeRequest {
                caller: None,
                target: target.to_wire(),
                r#type,
                mode,
                contents,
                rdev,
                attributes,
                replace,
                parents_mode: parents.map(Mode::bits),
            },
        )
        .await
    }

    /// Makes a directory, with mode 0755.
    pub async fn create_dir(&self, target: impl Into<Target>) -> Result<Node> {
        self.make(target, NewNode::new(FileType::Dir)).await
    }

    /// Makes a directory and any that are missing above it, and returns it. One that exists is no
    /// error.
    pub async fn create_dir_all(&self, target: impl Into<Target>) -> Result<Node> {
        let target = target.into();
        match self.make(&target, NewNode::new(FileType::Dir).parents(DIR_MODE)).await {
            Err(error) if error.errno() == Errno::EEXIST => {
                self.metadata(&target).await.ok().filter(|node| node.is_dir()).ok_or(error)
            }
            made => made,
        }
    }

    /// Makes `link` a symbolic link to `original`.
    pub async fn symlink(&self, original: impl AsRef<Path>, link: impl Into<Target>) -> Result<Node> {
        self.make(link, NewNode::symlink(original)).await
    }

    /// Puts a whiteout at an absent name.
    pub async fn make_whiteout(&self, target: impl Into<Target>) -> Result<()> {
        self.send_make(&target.into(), NewNode::new(FileType::Whiteout)).await.map(drop)
    }

    /// Gives `original` another name. If it is a symbolic link, the link itself gets it.
    pub async fn hard_link(&self, original: impl Into<Target>, link: impl Into<Target>) -> Result<Node> {
        self.send_link(original.into(), link.into(), false).await
    }

    /// As [`hard_link`](Self::hard_link), atomically in place of anything but a directory.
    pub async fn hard_link_replacing(&self, original: impl Into<Target>, link: impl Into<Target>) -> Result<Node> {
        self.send_link(original.into(), link.into(), true).await
    }

    async fn send_link(&self, from: Target, to: Target, replace: bool) -> Result<Node> {
        let from = from.no_follow();
        let request = v1::LinkRequest { caller: None, from: from.to_wire(), to: to.to_wire(), replace };
        Node::from_wire(self.call_on_both(&from, &to, request).await?.node.as_ref())
    }

    async fn call_on_both<R: Rpc>(&self, from: &Target, to: &Target, request: R) -> Result<R::Response> {
        let response = self.link().send(self.signed(request, &[from, to])).await.await;
        response.map_err(|error| if error.in_destination { error.on(&to.path) } else { error.on(&from.path) })
    }

    /// Moves a file, atomically in place of whatever is at `to`.
    pub async fn rename(&self, from: impl Into<Target>, to: impl Into<Target>) -> Result<()> {
        self.send_rename(from.into(), to.into(), RenameKind::Replace).await
    }

    /// Moves a file, or fails with `EEXIST` if something is at `to`.
    pub async fn rename_no_replace(&self, from: impl Into<Target>, to: impl Into<Target>) -> Result<()> {
        self.send_rename(from.into(), to.into(), RenameKind::NoReplace).await
    }

    /// Swaps two names atomically.
    pub async fn exchange(&self, one: impl Into<Target>, other: impl Into<Target>) -> Result<()> {
        self.send_rename(one.into(), other.into(), RenameKind::Exchange).await
    }

    async fn send_rename(&self, from: Target, to: Target, kind: RenameKind) -> Result<()> {
        let request = v1::RenameRequest { caller: None, from: from.to_wire(), to: to.to_wire(), kind: kind.into() };
        self.call_on_both(&from, &to, request).await.map(drop)
    }

    /// Removes a name of anything but a directory.
    pub async fn remove_file(&self, target: impl Into<Target>) -> Result<()> {
        self.send_remove(target.into(), RemoveKind::File).await
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, target: impl Into<Target>) -> Result<()> {
        self.send_remove(target.into(), RemoveKind::Dir).await
    }

    /// Removes a whiteout.
    pub async fn remove_whiteout(&self, target: impl Into<Target>) -> Result<()> {
        self.send_remove(target.into(), RemoveKind::Whiteout).await
    }

    async fn send_remove(&self, target: Target, kind: RemoveKind) -> Result<()> {
        self.call(&target, v1::RemoveRequest { caller: None, target: target.to_wire(), kind: kind.into() })
            .await
            .map(drop)
    }

    /// Removes a directory and all that is in it, or a file. Links are not followed. It goes on
    /// past what it cannot remove, and returns the first such failure.
    pub async fn remove_dir_all(&self, target: impl Into<Target>) -> Result<()> {
        let target = target.into().no_follow();
        match self.remove_dir(&target).await {
            Err(error) if error.errno() == Errno::ENOTDIR => return self.remove_file(&target).await,
            Err(error) if error.errno() == Errno::ENOTEMPTY => {}
            settled => return settled,
        }
        let remove = async |name: Target, path: std::path::PathBuf, kind| match self.send_remove(name, kind).await {
            Err(error) if error.errno() == Errno::ENOENT => Ok(()),
            removed => removed.map_err(|error| {
                error.on(Path::new(OsStr::from_bytes(&target.path)).join(path).as_os_str().as_bytes())
            }),
        };
        let (mut removals, mut outcome, mut levels) = (FuturesUnordered::new(), Ok(()), Vec::<Vec<_>>::new());
        let mut scan = self.scan(&target, &ScanOptions::new()).await?;
        while let Some(entry) = scan.next_entry().await? {
            let Some(name) = entry
                .parent()
                .map(|parent| Target { lock_token: target.lock_token, ..Target::at(parent, entry.file_name()) })
            else {
                continue;
            };
            outcome = outcome.and(entry.error().cloned().map_or(Ok(()), Err));
            if entry.node().is_dir() {
                levels.resize_with(levels.len().max(entry.depth()), Vec::new);
                levels[entry.depth() - 1].push((name, entry.path().to_owned()));
            } else {
                removals.push(remove(name, entry.path().to_owned(), RemoveKind::File));
            }
            while removals.len() >= REMOVALS {
                outcome = outcome.and(removals.next().await.unwrap_or(Ok(())));
            }
        }
        // Each level of directories is empty once the one below it is gone.
        outcome = removals.fold(outcome, async |outcome, removed| outcome.and(removed)).await;
        for level in levels.into_iter().rev() {
            let removals: Vec<_> = level.into_iter().map(|(name, path)| remove(name, path, RemoveKind::Dir)).collect();
            let mut removals = futures::stream::iter(removals).buffer_unordered(REMOVALS);
            while let Some(removed) = removals.next().await {
                outcome = outcome.and(removed);
            }
        }
        outcome?;
        self.remove_dir(&target).await
    }
}
