//! Steps as calls of the client library.

use std::{ffi::OsStr, os::unix::ffi::OsStringExt};

use farwalk_client::{Client, File, Mode, NewNode, OpenOptions, Result, SetAttr, Target};
use futures::TryStreamExt;

use super::step::{Answer, At, Creation, Flavour, Opening, SLOTS, Step};

/// The files that are open on the server.
#[derive(Default)]
pub(super) struct Remote([Option<File>; SLOTS]);

pub(super) fn text(name: impl AsRef<OsStr>) -> String {
    name.as_ref().to_str().expect("the oracle's names are UTF-8").to_owned()
}

impl Remote {
    fn file(&self, slot: usize) -> &File {
        self.0[slot].as_ref().unwrap()
    }

    fn target(&self, at: &At) -> Target {
        match at {
            At::Follow(path) => path.into(),
            At::NoFollow(path) => Target::from(path).no_follow(),
            At::Open(slot) => self.file(*slot).node().into(),
        }
    }

    pub(super) async fn perform(&mut self, client: &Client, step: &Step) -> Result<Answer> {
        Ok(match step {
            Step::List(path) => {
                let entries = client.read_dir(path).await?.into_stream();
                Answer::Names(entries.map_ok(|entry| text(entry.file_name())).try_collect().await?)
            }
            Step::ReadLink(path) => Answer::data(client.read_link(path).await?.into_os_string().into_vec()),
            Step::Stat(At::Open(slot)) => Answer::Stat(self.file(*slot).metadata().await?.attr().into()),
            Step::Stat(at) => Answer::Stat(client.metadata(self.target(at)).await?.attr().into()),
            Step::GetXattr(at, name) => Answer::data(client.get_xattr(self.target(at), name).await?),
            Step::ListXattrs(at) => Answer::xattr_names(client.list_xattrs(self.target(at)).await?.iter().map(text)),
            Step::Read(path) => Answer::data(client.read(path).await?),
            Step::ReadAt(slot, range) => {
                Answer::data(self.file(*slot).read_at(range.start, (range.end - range.start) as usize).await?)
            }
            _ => Box::pin(self.change(client, step)).await.map(|()| Answer::Done)?,
        })
    }

    async fn change(&mut self, client: &Client, step: &Step) -> Result<()> {
        match step {
            Step::Make(path, kind, mode) => {
                client.make(path, NewNode::new(*kind).mode(Mode::new(*mode))).await.map(drop)
            }
            Step::Symlink { target, path } => client.symlink(target, path).await.map(drop),
            Step::Link(from, to) => client.hard_link(self.target(from), to).await.map(drop),
            Step::Unlink(path) => client.remove_file(path).await,
            Step::Rmdir(path) => client.remove_dir(path).await,
            Step::Rename(from, to, Flavour::Replace) => client.rename(from, to).await,
            Step::Rename(from, to, Flavour::NoReplace) => client.rename_no_replace(from, to).await,
            Step::Rename(from, to, Flavour::Exchange) => client.exchange(from, to).await,
            Step::Access(path, access) => client.access(path, *access).await,
            Step::Chmod(at, mode) => self.set(client, at, |set| set.mode = Some(Mode::new(*mode))).await,
            Step::Chown(at, uid, gid) => self.set(client, at, |set| (set.uid, set.gid) = (*uid, *gid)).await,
            Step::Truncate(at, size) => self.set(client, at, |set| set.size = Some(*size)).await,
            Step::SetTimes(at, atime, mtime) => {
                self.set(client, at, |set| (set.atime, set.mtime) = (*atime, *mtime)).await
            }
            Step::SetXattr(at, name, value, mode) => client.set_xattr(self.target(at), name, &value.0, *mode).await,
            Step::RemoveXattr(at, name) => client.remove_xattr(self.target(at), name).await,
            Step::Write(path, data) => client.write(path, &data.0).await,
            Step::Append(path, data) => client.append(path, &data.0).await.map(drop),
            Step::Open(slot, path, how) => open(client, path, *how).await.map(|file| self.0[*slot] = Some(file)),
            Step::WriteAt(slot, offset, data) => {
                self.file(*slot).write_at(*offset, &data.0).await?;
                self.file(*slot).sync_all().await
            }
            Step::Allocate(slot, range) => self.file(*slot).allocate(range.clone()).await,
            Step::Punch(slot, range) => self.file(*slot).punch_hole(range.clone()).await,
            Step::Close(slot) => self.0[*slot].take().unwrap().close().await,
            _ => unreachable!("{step:?} has an answer"),
        }
    }

    async fn set(&self, client: &Client, at: &At, edit: impl FnOnce(&mut SetAttr)) -> Result<()> {
        let mut set = SetAttr::new();
        edit(&mut set);
        match at {
            At::Open(slot) => self.file(*slot).set_attributes(&set).await.map(drop),
            _ => client.set_attributes(self.target(at), &set).await.map(drop),
        }
    }
}

async fn open(client: &Client, path: &str, how: Opening) -> Result<File> {
    let mut options = OpenOptions::new().mode(Mode::new(how.mode));
    for (wanted, add) in [
        (how.read, OpenOptions::read as fn(_) -> _),
        (how.write, OpenOptions::write),
        (how.append, OpenOptions::append),
        (how.truncate, OpenOptions::truncate),
        (how.creation == Creation::IfAbsent, OpenOptions::create),
        (how.creation == Creation::Exclusive, OpenOptions::create_new),
        (how.creation == Creation::Unnamed, OpenOptions::unnamed),
    ] {
        options = if wanted { add(options) } else { options };
    }
    options.open(client, if how.no_follow { Target::from(path).no_follow() } else { path.into() }).await
}
