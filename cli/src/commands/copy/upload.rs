//! Making one file on the server, so that it appears whole.

use std::{
    collections::HashMap,
    ffi::{OsStr, OsString},
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use farwalk_client::{
    Client, Credentials, Errno, FileType, Mode, NewNode, Node, OpenOptions, Result, SetAttr, Target, Timestamp,
    XattrMode,
};
use futures::future::join_all;

use super::{
    Options, Refusals, SET_ID,
    progress::Progress,
    read::{Contents, Source},
};
use crate::{
    failure::{Failure, Outcome},
    modes,
};

/// A directory on the server that files are copied into.
pub(super) struct Folder {
    pub(super) node: Node,
    /// What was in it before. `None` if it is new.
    pub(super) before: Option<HashMap<OsString, Node>>,
}

impl Folder {
    fn existing(&self, name: &OsStr) -> Option<&Node> {
        self.before.as_ref()?.get(name)
    }
}

/// What all the uploads of a command share.
pub(super) struct Uploader<'a> {
    pub(super) client: &'a Client,
    pub(super) options: &'a Options,
    pub(super) user: Credentials,
    pub(super) progress: Progress,
    pub(super) refusals: Refusals,
}

pub(super) struct Upload<'a> {
    pub(super) uploader: &'a Uploader<'a>,
    pub(super) source: Source,
    pub(super) name: OsString,
    /// The path on the server, for messages.
    pub(super) path: PathBuf,
}

impl Upload<'_> {
    fn remote<T>(&self, result: Result<T>) -> Outcome<T> {
        result.map_err(|error| Failure::remote(&self.path, error))
    }

    fn local<T>(&self, result: std::io::Result<T>) -> Outcome<T> {
        result.map_err(|error| Failure::local(&self.source.path, error))
    }

    /// Makes a directory that the user can fill, or lists the one that is there.
    pub(super) async fn begin_directory(&self, folder: &Folder) -> Outcome<Folder> {
        let (client, target) = (self.uploader.client, Target::at(&folder.node, &self.name));
        let node = match folder.existing(&self.name) {
            Some(node) => node.clone(),
            None => {
                let mode = if self.uploader.options.preserves() { Mode::default() } else { self.plain_mode() };
                match client.make(&target, NewNode::new(FileType::Dir).mode(mode.with(Mode::new(0o700)))).await {
                    Err(error) if error.errno() == Errno::EEXIST => {
                        self.remote(client.symlink_metadata(target).await)?
                    }
                    made => return Ok(Folder { node: self.remote(made)?, before: None }),
                }
            }
        };
        let mut before = HashMap::new();
        match client.read_dir(&node).await {
            Err(error) if error.errno() == Errno::EACCES && node.is_dir() => {}
            listing => {
                let mut listing = self.remote(listing)?;
                while let Some(entry) = self.remote(listing.next_entry().await)? {
                    before.extend(entry.node().map(|node| (entry.file_name().into(), node.clone())));
                }
            }
        }
        Ok(Folder { node, before: Some(before) })
    }

    /// Gives a directory its attributes, once nothing more is to go in.
    pub(super) async fn end_directory(&self, folder: &Folder) -> Outcome {
        let lacking = Mode::new(0o700).without(self.plain_mode());
        let set = match () {
            () if self.uploader.options.preserves() => self.attributes(None).1,
            () if folder.before.is_none() && lacking.bits() != 0 => {
                SetAttr::new().mode(folder.node.mode.without(lacking))
            }
            () => return Ok(()),
        };
        self.finish(&folder.node, &self.xattrs()?, set).await
    }

    /// Makes anything but a directory, as another name of `original` if that is given. `None` if
    /// what was there is to stay.
    pub(super) async fn file(&self, folder: &Folder, original: Option<Node>) -> Outcome<Option<Node>> {
        let (Uploader { client, options, progress, .. }, metadata) = (self.uploader, &self.source.metadata);
        let (existing, target) = (folder.existing(&self.name), Target::at(&folder.node, &self.name));
        match (existing, original) {
            (Some(_), _) if options.no_clobber => return Ok(None),
            (Some(dir), _) if dir.is_dir() => return self.remote(Err(Errno::EISDIR.into())),
            (_, Some(original)) => {
                progress.add_bytes(if original.is_file() { original.size } else { 0 });
                return self.link(&original, target).await;
            }
            _ => {}
        }
        let ((mode, set), xattrs) = (self.attributes(existing), self.xattrs()?);
        let new = match self.source.kind {
            FileType::File => {
                let mut contents = self.local(self.source.contents())?;
                let (offset, data) = self.local(contents.next_piece())?;
                if contents.has_holes || !contents.is_over {
                    return self.stream(folder, contents, (offset, data), &xattrs, set.mode(mode)).await;
                }
                NewNode::file(data)
            }
            FileType::Symlink => NewNode::symlink(self.local(self.source.path.read_link())?),
            kind => NewNode::new(kind).device(metadata.rdev()),
        };
        let new = if options.no_clobber { new } else { new.replace() };
        let make = async |mode, set| client.make(&target, new.clone().mode(mode).attributes(set)).await;
        let made = match xattrs.is_empty() {
            true => owner_if_allowed(set.clone(), async |set| make(mode.without(Mode::new(SET_ID)), set).await).await,
            // Setting an extended attribute takes write permission, and a change of owner drops some.
            false => make(Mode::new(0o600), SetAttr::new()).await,
        };
        let Some(node) = self.unless_taken(made)? else { return Ok(None) };
        if !xattrs.is_empty() {
            self.finish(&node, &xattrs, set).await?;
        }
        progress.add_bytes(if node.is_file() { node.size } else { 0 });
        Ok(Some(node))
    }

    /// Fills a file that has no name, and then names it.
    async fn stream(
        &self,
        folder: &Folder,
        mut contents: Contents,
        mut piece: (u64, Vec<u8>),
        xattrs: &[(OsString, Vec<u8>)],
        set: SetAttr,
    ) -> Outcome<Option<Node>> {
        let unnamed = OpenOptions::new().write().unnamed().mode(Mode::new(0o600));
        let (file, mut counted) = (self.remote(unnamed.open(self.uploader.client, &folder.node).await)?, 0);
        loop {
            self.remote(file.write_at(piece.0, &piece.1).await)?;
            self.uploader.progress.add_bytes(contents.position.saturating_sub(counted));
            if contents.is_over {
                break;
            }
            counted = contents.position;
            piece = self.local(contents.next_piece())?;
        }
        self.remote(file.sync_all().await)?;
        if contents.has_holes {
            self.remote(file.set_len(contents.position).await)?;
        }
        self.finish(file.node(), xattrs, set).await?;
        self.link(file.node(), Target::at(&folder.node, &self.name)).await
    }

    async fn link(&self, original: &Node, target: Target) -> Outcome<Option<Node>> {
        self.unless_taken(match self.uploader.options.no_clobber {
            true => self.uploader.client.hard_link(original, target).await,
            false => self.uploader.client.hard_link_replacing(original, target).await,
        })
    }

    fn unless_taken(&self, made: Result<Node>) -> Outcome<Option<Node>> {
        match made {
            Err(error) if error.errno() == Errno::EEXIST && self.uploader.options.no_clobber => Ok(None),
            made => self.remote(made).map(Some),
        }
    }

    /// Sets the extended attributes and the others, in the order that keeps them all.
    async fn finish(&self, node: &Node, xattrs: &[(OsString, Vec<u8>)], set: SetAttr) -> Outcome {
        let client = self.uploader.client;
        let set_xattrs = async |capabilities: bool| {
            let chosen = || xattrs.iter().filter(|(name, _)| (name == "security.capability") == capabilities);
            let results = join_all(chosen().map(|(name, value)| client.set_xattr(node, name, value, XattrMode::Any)));
            chosen().zip(results.await).try_for_each(|((name, _), result)| {
                result.or_else(|error| {
                    self.uploader.refusals.note(name, error.errno(), Failure::remote(&self.path, error))
                })
            })
        };
        set_xattrs(false).await?;
        self.remote(owner_if_allowed(set, async |set| client.set_attributes(node, &set).await).await)?;
        set_xattrs(true).await
    }

    fn xattrs(&self) -> Outcome<Vec<(OsString, Vec<u8>)>> {
        if self.uploader.options.archive && !self.source.is_stdin() {
            self.local(self.source.xattrs())
        } else {
            Ok(Vec::new())
        }
    }

    fn plain_mode(&self) -> Mode {
        modes::masked(if self.source.is_stdin() { 0o666 } else { self.source.metadata.mode() & 0o777 })
    }

    /// The copy's mode, and all that is to be set on it. Without `-p`, a file keeps the mode and
    /// owner of the one that it replaces, as it would if `cp` wrote into that.
    fn attributes(&self, replaced: Option<&Node>) -> (Mode, SetAttr) {
        let (Uploader { user, options, .. }, source) = (self.uploader, &self.source.metadata);
        let mut set = SetAttr::new();
        let (mut mode, uid, gid) = match replaced {
            _ if options.preserves() && !self.source.is_stdin() => {
                set = set.atime(Timestamp::new(source.atime(), source.atime_nsec() as u32));
                set = set.mtime(Timestamp::new(source.mtime(), source.mtime_nsec() as u32));
                (source.mode(), source.uid(), source.gid())
            }
            Some(old) if old.is_file() && self.source.kind == FileType::File => {
                (old.mode.bits() & 0o777, old.uid, old.gid)
            }
            _ => return (self.plain_mode(), set),
        };
        set.uid = (user.is_root() || user.uid() == uid).then_some(uid);
        set.gid = (user.is_root() || user.in_group(gid)).then_some(gid);
        if set.uid.is_none() || set.gid.is_none() {
            mode &= !SET_ID;
        }
        set.mode = (self.source.kind != FileType::Symlink).then_some(Mode::new(mode));
        (Mode::new(mode), set)
    }
}

/// A server that does not run as root cannot give away the files of a host directory.
async fn owner_if_allowed(mut set: SetAttr, call: impl AsyncFn(SetAttr) -> Result<Node>) -> Result<Node> {
    match call(set.clone()).await {
        Err(error) if error.errno() == Errno::EPERM && (set.uid.is_some() || set.gid.is_some()) => {
            (set.uid, set.gid, set.mode) = (None, None, set.mode.map(|mode| mode.without(Mode::new(SET_ID))));
            call(set).await
        }
        result => result,
    }
}
