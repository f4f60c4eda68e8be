//! Opening, reading and writing files.

use farwalk_fsstore::{Change, Data, NewFile, Node, Seek, Update, WritePosition};
use farwalk_namei::{
    Access, Errno, Error, FileType, Mode, Result, SetAttr, rules,
    walk::{Flags, Node as _, Op as Intent},
};
use farwalk_proto::{
    limits::{MAX_TRANSFER, SMALL_FILE},
    v1::{self, AllocateKind, fact::Kind},
};

use super::{at_most, known, names::refuse};
use crate::{
    call::{Call, Op},
    change::{ChangeOp, Done, NewLease, slot},
    resolve::{bare_handle, following},
    session::OpenFile,
};

pub(super) fn access(read: bool, write: bool) -> Access {
    let only_if = |wanted, access| if wanted { access } else { Access::empty() };
    only_if(read, Access::READ) | only_if(write, Access::WRITE)
}

async fn open_existing(request: &v1::OpenRequest, call: &mut Call<'_>, node: Node) -> Result<Done> {
    let (attr, wanted) = (node.attr(), access(request.read, request.write || request.truncate));
    Errno::ELOOP.when(attr.is_symlink())?;
    if !attr.is_dir() || wanted.contains(Access::WRITE) || request.create_mode.is_some() {
        rules::check_regular(attr)?;
    }
    if wanted.contains(Access::WRITE) {
        call.check_changeable(&node)?;
    }
    if bare_handle(&request.target).is_none() || !call.may_go_on_using(&node, wanted) {
        attr.check(&call.user, wanted)?;
    }
    let pin = Some(call.fs_of(&node).pin(node.inner()).await?);
    if !request.truncate {
        return Ok(Done { pin, was_so: request.create_mode.is_some(), ..Done::nothing(node) });
    }
    let update = Update { truncate: true, ..Update::default() };
    Ok(Done { pin, ..call.apply(&node, Change::Update { ino: node.inner(), update }).await? })
}

impl ChangeOp for v1::OpenRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        Errno::EINVAL.when(self.open_id == 0)?;
        // On a full disk the file is still opened. It is then only not waited for after a restart.
        let _ = call.session()?.enrol().await;
        let Some(mode) = self.create_mode else {
            let node = call.target(&self.target).await?;
            return open_existing(self, call, node).await;
        };
        let new = NewFile { pinned: true, ..NewFile::new(FileType::File, Mode::new(mode)) };
        if self.unnamed {
            let dir = call.target(&self.target).await?;
            Errno::ENOTDIR.when(!dir.attr().is_dir())?;
            call.check_changeable(&dir)?;
            dir.attr().check(&call.user, Access::WRITE | Access::EXECUTE)?;
            return call.apply(&dir, Change::MakeUnnamed { dir: dir.inner(), new }).await;
        }
        let flags = if self.exclusive { Flags::empty() } else { following(&self.target) };
        let found = call.resolve(&self.target, Intent::Create, flags).await?;
        match found.node.clone() {
            Some(_) if self.exclusive => Err(refuse(Errno::EEXIST, &found)),
            Some(node) => open_existing(self, call, node).await,
            None => {
                let (dir, at) = slot(&found)?;
                let lease = if self.sole_lease { NewLease::Sole } else { NewLease::Ordinary };
                call.apply_leasing(dir, Change::Make { at, new }, lease).await
            }
        }
    }

    async fn respond(&self, call: &Call<'_>, done: Done) -> Result<v1::OpenResponse> {
        let node = done.node.ok_or(Errno::EINVAL)?;
        let pin = match done.pin {
            Some(pin) => pin,
            None => call.fs_of(&node).pin(node.inner()).await?,
        };
        let file = OpenFile::new(call.export().key_of(&node), access(self.read, self.write), pin);
        // A result that is replayed belongs to an earlier request, which may have asked for less.
        let is_entitled =
            done.made || node.attr().permits(&call.user, file.access) || call.may_go_on_using(&node, file.access);
        Errno::EACCES.when(!is_entitled)?;
        call.session()?.open(self.open_id, file)?;
        Ok(v1::OpenResponse { node: Some(call.describe(&node)), created: done.made })
    }
}

impl Op for v1::ReadRequest {
    fn response_bytes(&self) -> u32 {
        if self.length == 0 { MAX_TRANSFER as u32 } else { self.length.min(MAX_TRANSFER as u32) }
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::ReadResponse> {
        let node = call.target(&self.target).await?;
        call.check_contents(&self.target, &node, Access::READ)?;
        rules::check_regular(node.attr())?;
        let (vnode, data) = call.fs_of(&node).read(node.inner(), self.offset, self.response_bytes() as usize).await?;
        let node = call.namespace().beside(&node, vnode);
        if self.offset == 0 && data.len() as u64 == node.attr().size && node.attr().size <= SMALL_FILE {
            call.offer(&node, Kind::Contents(v1::ContentsFact { ino: node.ino().0, data: None }));
        }
        Ok(v1::ReadResponse { node: Some(call.describe(&node)), data })
    }
}

impl Call<'_> {
    async fn update_contents(&mut self, target: &Option<v1::Target>, node: &Node, update: Update) -> Result<Done> {
        rules::check_regular(node.attr())?;
        self.check_contents(target, node, Access::WRITE)?;
        self.apply(node, Change::Update { ino: node.inner(), update }).await
    }
}

impl ChangeOp for v1::WriteRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        at_most(self.data.len(), MAX_TRANSFER, "bytes of data")?;
        let set: SetAttr = self.attributes.map(Into::into).unwrap_or_default();
        if set.size.is_some() || (self.create_mode.is_some() && self.offset > 0 && !self.append) {
            return Err(Error::new(
                Errno::EINVAL,
                "a write cannot set the size, and one that may make the file starts at 0",
            ));
        }
        let node = match self.create_mode {
            None => call.target(&self.target).await?,
            Some(mode) => {
                let found = call.resolve(&self.target, Intent::Create, following(&self.target)).await?;
                let Some(node) = found.node else {
                    let (dir, at) = slot(&found)?;
                    let new =
                        NewFile { contents: self.data.clone(), set, ..NewFile::new(FileType::File, Mode::new(mode)) };
                    return call.apply(dir, Change::Make { at, new }).await;
                };
                node
            }
        };
        let position = if self.append { WritePosition::End } else { WritePosition::At(self.offset) };
        let update = Update { truncate: self.truncate, data: Some(Data::Write(position, self.data.clone())), set };
        call.update_contents(&self.target, &node, update).await
    }

    async fn respond(&self, call: &Call<'_>, done: Done) -> Result<v1::WriteResponse> {
        Ok(v1::WriteResponse { node: done.node.map(|node| call.describe(&node)), offset: done.offset })
    }
}

impl ChangeOp for v1::AllocateRequest {
    async fn perform(&self, call: &mut Call<'_>) -> Result<Done> {
        Errno::EINVAL.when(self.length == 0)?;
        let end =
            self.offset.checked_add(self.length).filter(|end| *end <= rules::MAX_FILE_SIZE).ok_or(Errno::EFBIG)?;
        let data = match known(self.kind)? {
            AllocateKind::Extend => Data::Allocate(self.offset..end),
            AllocateKind::PunchHole => Data::Punch(self.offset..end),
        };
        let node = call.target(&self.target).await?;
        call.update_contents(&self.target, &node, Update { data: Some(data), ..Update::default() }).await
    }

    async fn respond(&self, call: &Call<'_>, done: Done) -> Result<v1::AllocateResponse> {
        Ok(v1::AllocateResponse { node: done.node.map(|node| call.describe(&node)) })
    }
}

impl Op for v1::SeekRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::SeekResponse> {
        let node = call.target(&self.target).await?;
        let may = |access| call.check_contents(&self.target, &node, access);
        may(Access::WRITE).or_else(|_| may(Access::READ))?;
        rules::check_regular(node.attr())?;
        let goal = if self.hole { Seek::Hole } else { Seek::Data };
        Ok(v1::SeekResponse { offset: call.fs_of(&node).seek(node.inner(), self.offset, goal).await? })
    }
}
