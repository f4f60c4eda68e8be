//! Changes to directories' entries.

use farwalk_fsstore::{Change, Namespace, NewFile, Node};
use farwalk_namei::{
    Access, Credentials, Errno, Error, FileType, Mode, Result, rules,
    walk::{Flags, Node as _, Op, Resolved},
};
use farwalk_proto::{
    limits::MAX_TRANSFER,
    v1::{self, RemoveKind, RenameKind},
};

use super::{at_most, known};
use crate::{
    call::Call,
    change::{ChangeOp, Done, slot},
};

impl Call<'_> {
    /// Resolves a name that is to be made. With `replace`, anything but a directory may be there.
    async fn new_name(&mut self, target: &Option<v1::Target>, replace: bool, flags: Flags) -> Result<Resolved<Node>> {
        let found = self.resolve(target, if replace { Op::Rename } else { Op::Create }, flags).await?;
        match &found.node {
            Some(_) if !replace => Err(refuse(Errno::EEXIST, &found)),
            Some(node) if node.attr().is_dir() => Err(refuse(Errno::EISDIR, &found)),
            _ => Ok(found),
        }
    }
}

/// Blames the last component.
pub(super) fn refuse(errno: Errno, found: &Resolved<Node>) -> Error {
    Error::from(errno).at(if found.name.is_empty() { b"/" } else { &found.name })
}

fn new_file(request: &v1::MakeRequest) -> Result<NewFile> {
    let kind =
        FileType::from_code(request.r#type as u32).ok_or_else(|| Error::new(Errno::EINVAL, "the type is unknown"))?;
    match kind {
        FileType::File => at_most(request.contents.len(), MAX_TRANSFER, "bytes of data")?,
        FileType::Symlink => rules::check_link_target(&request.contents)?,
        _ => Errno::EINVAL.when(!request.contents.is_empty() || (request.replace && kind == FileType::Dir))?,
    }
    let rdev = if matches!(kind, FileType::CharDevice | FileType::BlockDevice) { request.rdev } else { 0 };
    let set = request.attributes.map(Into::into).unwrap_or_default();
    Ok(NewFile { rdev, contents: request.contents.clone(), set, ..NewFile::new(kind, Mode::new(request.mode)) })
}

async fn make_parents(call: &mut Call<'_>, whole: &v1::Target, mode: Mode) -> Result<()> {
    for end in (1..whole.path.len()).filter(|end| whole.path[*end] == b'/' && whole.path[end - 1] != b'/') {
        let above = Some(v1::Target { path: whole.path.slice(..end), hint: None, ..whole.clone() });
        let found = call.resolve(&above, Op::Create, Flags::empty()).await?;
        if found.node.is_none() {
            let (dir, at) = slot(&found)?;
            call.apply(dir, Change::Make { at, new: NewFile::new(FileType::Dir, mode) }).await?;
        }
    }
    Ok(())
}

impl ChangeOp for v1::MakeRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        let new = new_file(self)?;
        let flags = if new.kind == FileType::Dir { Flags::CREATE_DIR } else { Flags::empty() };
        let mut target = self.target.clone();
        // `mkdir file/` finds that the name exists, as `mkdir file` does.
        while let Some(target) = target
            .as_mut()
            .filter(|target| new.kind == FileType::Dir && target.path.len() > 1 && target.path.ends_with(b"/"))
        {
            target.path.truncate(target.path.len() - 1);
        }
        let found = match (call.new_name(&target, self.replace, flags).await, target.as_ref().zip(self.parents_mode)) {
            (Err(error), Some((whole, mode))) if error.errno() == Errno::ENOENT => {
                // The change's id stands for its last step. The others can be repeated freely.
                let claim = call.claim.take();
                let made = Box::pin(make_parents(call, whole, Mode::new(mode))).await;
                call.claim = claim;
                made?;
                call.new_name(&target, self.replace, flags).await?
            }
            (found, _) => found?,
        };
        rules::check_make(&call.user, new.kind)?;
        let (dir, at) = slot(&found)?;
        call.apply(dir, Change::Make { at, new }).await
    }

    async fn respond(&self, call: &Call<'_>, done: Done) -> Result<v1::MakeResponse> {
        Ok(v1::MakeResponse { node: done.node.map(|node| call.describe(&node)) })
    }
}

impl ChangeOp for v1::LinkRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        let file = call.target(&self.from).await?;
        call.in_destination = true;
        let found = call.new_name(&self.to, self.replace, Flags::empty()).await?;
        let (dir, at) = slot(&found)?;
        Errno::EXDEV.when(!dir.shares_mount_with(&file))?;
        call.in_destination = false;
        if file.attr().is_dir() {
            return Err(Error::new(Errno::EPERM, "a directory cannot have hard links"));
        }
        if found.node.as_ref().is_some_and(|node| node.is(&file)) {
            return Ok(Done::already(file));
        }
        call.apply(dir, Change::Link { ino: file.inner(), at }).await
    }

    async fn respond(&self, call: &Call<'_>, done: Done) -> Result<v1::LinkResponse> {
        Ok(v1::LinkResponse { node: done.node.map(|node| call.describe(&node)) })
    }
}

impl ChangeOp for v1::RemoveRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        let kind = known(self.kind)?;
        let flags = if kind == RemoveKind::Whiteout { Flags::DO_WHITEOUT } else { Flags::empty() };
        let found = call.resolve(&self.target, Op::Delete, flags).await?;
        let is_dir = found.node.as_ref().is_some_and(|node| node.attr().is_dir());
        match kind {
            RemoveKind::File if is_dir => return Err(refuse(Errno::EISDIR, &found)),
            RemoveKind::Dir if !is_dir => return Err(refuse(Errno::ENOTDIR, &found)),
            RemoveKind::Whiteout if !found.whiteout => {
                return Err(Error::new(Errno::EINVAL, "not a whiteout").at(&found.name));
            }
            _ => {}
        }
        let (dir, at) = slot(&found)?;
        call.apply(dir, Change::Remove { at }).await
    }

    async fn respond(&self, _: &Call<'_>, _: Done) -> Result<v1::RemoveResponse> {
        Ok(v1::RemoveResponse {})
    }
}

/// A rename between two different files' names.
struct Move<'a> {
    moved: &'a Node,
    from_dir: &'a Node,
    to_dir: &'a Node,
    destination: &'a Resolved<Node>,
    exchange: bool,
}

impl Move<'_> {
    fn check(&self, user: &Credentials) -> Result<()> {
        let other = self.destination.node.as_ref();
        match other.filter(|_| !self.exchange).map(|other| (self.moved.attr().is_dir(), other.attr().is_dir())) {
            Some((true, false)) => return Err(refuse(Errno::ENOTDIR, self.destination)),
            Some((false, true)) => return Err(refuse(Errno::EISDIR, self.destination)),
            _ => {}
        }
        // A directory that gets a new parent has its `..` rewritten.
        for node in [self.moved].into_iter().chain(other.filter(|_| self.exchange)) {
            if node.attr().is_dir() && !self.from_dir.is(self.to_dir) {
                node.attr().check(user, Access::WRITE)?;
            }
        }
        Ok(())
    }

    /// Fails if one of the files holds the other. The file system decides that under its lock, so
    /// this only puts the reason ahead of those of [`check`](Self::check), as Linux does.
    async fn check_nesting(&self, namespace: &Namespace) -> Result<()> {
        let holds = async |outer: &Node, dir: &Node| namespace.is_beneath(dir.ino(), outer.ino()).await;
        if holds(self.moved, self.to_dir).await? {
            return Err(Error::new(Errno::EINVAL, "a directory cannot move into itself"));
        }
        if let Some(other) = &self.destination.node
            && holds(other, self.from_dir).await?
        {
            return Err(refuse(if self.exchange { Errno::EINVAL } else { Errno::ENOTEMPTY }, self.destination));
        }
        Ok(())
    }
}

impl ChangeOp for v1::RenameRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        let kind = known(self.kind)?;
        let source = call.resolve(&self.from, Op::Delete, Flags::empty()).await?;
        call.in_destination = true;
        let verdict = match call.plan_rename(&source, &self.to, kind).await {
            Ok(Some(change)) => return call.apply(slot(&source)?.0, change).await,
            Ok(None) => Ok(Done { was_so: true, ..Done::default() }),
            Err(error) => Err(error),
        };
        // The two names were read one after the other, and no lock will check this verdict. It
        // holds only if the first has not changed meanwhile.
        let blame = (std::mem::take(&mut call.in_destination), call.resolved);
        let again = call.resolve(&self.from, Op::Delete, Flags::empty()).await?;
        Errno::ESTALE.when(!is_unmoved(&source, &again))?;
        (call.in_destination, call.resolved) = blame;
        verdict
    }

    async fn respond(&self, _: &Call<'_>, _: Done) -> Result<v1::RenameResponse> {
        Ok(v1::RenameResponse {})
    }
}

/// Whether a name meant one file from one lookup to the next. Had the file left and come back,
/// both its change time and its directory's would differ.
fn is_unmoved(before: &Resolved<Node>, after: &Resolved<Node>) -> bool {
    let ctimes = |found: &Resolved<Node>| [&found.node, &found.parent].map(|node| Some(node.as_ref()?.attr().ctime));
    before.hint() == after.hint() && ctimes(before).into_iter().zip(ctimes(after)).any(|(old, new)| old == new)
}

impl Call<'_> {
    /// The change that moves `source` to `to`, or `None` if both are names of one file.
    async fn plan_rename(
        &mut self,
        source: &Resolved<Node>,
        to: &Option<v1::Target>,
        kind: RenameKind,
    ) -> Result<Option<Change>> {
        let moved = source.node.as_ref().ok_or(Errno::ENOENT)?;
        let op = match kind {
            RenameKind::Replace => Op::Rename,
            RenameKind::NoReplace => Op::Create,
            RenameKind::Exchange => Op::Delete,
        };
        let destination = self.resolve(to, op, Flags::CREATE_DIR).await?;
        Errno::EXDEV.when(destination.entry().is_some_and(|(dir, _)| !dir.shares_mount_with(moved)))?;
        if kind == RenameKind::NoReplace && destination.node.is_some() {
            return Err(refuse(Errno::EEXIST, &destination));
        }
        let ((from_dir, from), (to_dir, to)) = (slot(source)?, slot(&destination)?);
        let exchange = kind == RenameKind::Exchange;
        if destination.trailing_slash && !exchange && !moved.attr().is_dir() {
            return Err(refuse(Errno::ENOTDIR, &destination));
        }
        if destination.node.as_ref().is_some_and(|other| other.is(moved)) {
            return Ok(None);
        }
        let moving = Move { moved, from_dir, to_dir, destination: &destination, exchange };
        if let Err(refusal) = moving.check(&self.user) {
            return moving.check_nesting(self.namespace()).await.and(Err(refusal));
        }
        Ok(Some(Change::Rename { from, to, exchange }))
    }
}
