//! Opening, reading, writing and closing files.

use std::{
    collections::hash_map::Entry,
    ffi::OsString,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use farwalk_namei::{Access, Credentials, Errno, Ino, Mode};
use fuser::FopenFlags;
use rustix::fs::{FallocateFlags, OFlags};

use super::{Shared, call::Call, ledger::Ledger, locks::Holder, names::checked_name, replies::Created};
use crate::{Client, File, OpenOptions, Result, Target};

const SEEK_DATA: i32 = 3;

/// What the kernel's file handle stands for.
pub(super) struct OpenFile {
    pub(super) file: File,
    /// Whom the server takes the opener for.
    pub(super) user: Credentials,
    flags: OFlags,
    /// Whether its writes go past the kernel's pages.
    pub(super) is_direct: bool,
    pub(super) turn: Arc<tokio::sync::Mutex<Option<Arc<OpenFile>>>>,
}

impl OpenFile {
    pub(super) fn is_writable(&self) -> bool {
        access(self.flags).contains(Access::WRITE)
    }
}

/// What the open files of one inode share.
#[derive(Default)]
pub(super) struct Sharing {
    opens: u32,
    pub(super) turn: Arc<tokio::sync::Mutex<Option<Arc<OpenFile>>>>,
    /// The one that made the file, and may hold its attributes back.
    pub(super) maker: Weak<OpenFile>,
    pub(super) holders: Vec<Holder>,
}

/// A file that the kernel is about to be given.
pub(super) struct Opening {
    pub(super) file: File,
    user: Credentials,
    flags: OFlags,
}

fn access(flags: OFlags) -> Access {
    match flags & OFlags::RWMODE {
        OFlags::RDONLY => Access::READ,
        OFlags::WRONLY => Access::WRITE,
        _ => Access::READ | Access::WRITE,
    }
}

fn options(flags: OFlags) -> OpenOptions {
    let options = OpenOptions::new();
    let options = if access(flags).contains(Access::READ) { options.read() } else { options };
    let options = if access(flags).contains(Access::WRITE) { options.write() } else { options };
    if flags.contains(OFlags::TRUNC) { options.truncate() } else { options }
}

impl Opening {
    async fn new(client: &Client, options: OpenOptions, target: Target, flags: OFlags) -> Result<Self> {
        Ok(Self { file: options.open(client, target).await?, user: client.user().await?, flags })
    }
}

impl Shared {
    /// Gives a file its handle, and says how the kernel is to treat it.
    pub(super) fn admit(
        &self,
        ledger: &mut Ledger,
        Opening { file, user, flags }: Opening,
    ) -> (Arc<OpenFile>, FopenFlags) {
        let (ino, mut treatment) = (file.node().ino, FopenFlags::empty());
        let epoch = self.cache().and_then(|cache| cache.epoch(ino));
        let last_epoch = ledger.inodes.get_mut(&ino).and_then(|inode| std::mem::replace(&mut inode.epoch, epoch));
        let sharing = ledger.open.entry(ino).or_default();
        sharing.opens += 1;
        // The server ends a sole lease at the first close, whichever open file that is.
        sharing.maker = Weak::new();
        let (is_alone, has_pages) = (sharing.opens == 1, epoch.is_some() && epoch == last_epoch);
        let is_filled = !has_pages && is_alone && access(flags) == Access::READ && self.fill_pages(ino);
        // Through its pages, the kernel cuts a write in two where it crosses into another. That would
        // tear an append, and doubles the requests of a file that nobody here reads.
        let is_plain = is_alone && !file.node().has_xattrs;
        let is_direct = access(flags) == Access::WRITE && (is_plain || flags.contains(OFlags::APPEND));
        treatment.set(FopenFlags::FOPEN_KEEP_CACHE, has_pages || is_filled);
        treatment.set(FopenFlags::FOPEN_NOFLUSH, access(flags) == Access::READ && sharing.holders.is_empty());
        treatment.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        (Arc::new(OpenFile { file, user, flags, is_direct, turn: sharing.turn.clone() }), treatment)
    }

    /// Hands the kernel a small file that is cached, which saves it a read and the request for
    /// attributes that follows one. Nobody else may have the file open, or a page could be locked.
    fn fill_pages(&self, ino: Ino) -> bool {
        let contents = self.cache().and_then(|cache| cache.contents(ino)).filter(|contents| !contents.is_empty());
        contents.is_some_and(|contents| self.kernel().store(self.numbers.id(ino), &contents))
    }

    pub(super) fn file(&self, handle: u64) -> Result<Arc<OpenFile>> {
        self.files.lock().get(&handle).cloned().ok_or(Errno::EBADF.into())
    }

    fn note_closed(&self, ino: Ino) {
        if let Entry::Occupied(sharing) = self.ledger.lock().open.entry(ino).and_modify(|sharing| sharing.opens -= 1)
            && sharing.get().opens == 0
        {
            sharing.remove();
        }
    }
}

impl Call {
    pub(super) async fn open(self, flags: OFlags) -> Result<Opening> {
        let (node, truncates) = (self.node()?, flags.contains(OFlags::TRUNC));
        if truncates {
            self.mount.send_unsent(self.ino).await
        } else {
            self.mount.send_if_held(self.ino).await
        }
        let only_reads = access(flags) == Access::READ && !truncates;
        let client = if only_reads { self.client_for(&node, Access::READ) } else { self.client() };
        let opening = Opening::new(&client, options(flags), (&node).into(), flags).await;
        if opening.as_ref().is_err_and(|error| error.errno() == Errno::ESTALE) {
            self.mount.ledger.lock().retrying.insert(self.thread);
        }
        opening
    }

    pub(super) async fn create(self, name: OsString, mode: Mode, flags: OFlags) -> Result<Created> {
        let (target, options) = (Target::at(&self.node()?, &name).no_follow(), options(flags).mode(mode).sole_lease());
        let options = if flags.contains(OFlags::EXCL) { options.create_new() } else { options.create() };
        match Opening::new(&self.client(), options, target, flags).await {
            // Another client has just put a link or a special file there. This makes the kernel look again.
            Err(error) if matches!(error.errno(), Errno::ELOOP | Errno::EINVAL) => Err(Errno::ESTALE.into()),
            opening => Ok(Created { opening: opening?, name: Some(checked_name(&name)?) }),
        }
    }

    pub(super) async fn create_unnamed(self, mode: Mode, flags: OFlags) -> Result<Created> {
        let (dir, options) = ((&self.node()?).into(), options(flags).mode(mode).unnamed());
        Ok(Created { opening: Opening::new(&self.client(), options, dir, flags).await?, name: None })
    }

    pub(super) async fn read(self, handle: u64, offset: u64, length: u32) -> Result<Bytes> {
        self.mount.send_unsent(self.ino).await;
        self.mount.file(handle)?.file.read_at(offset, length as usize).await
    }

    /// `flags` are the file's at present, or none for a page that the kernel writes back.
    pub(super) async fn write(self, handle: u64, offset: u64, data: Vec<u8>, flags: OFlags) -> Result<u32> {
        let open = self.mount.file(handle)?;
        self.mount.write_behind(&open, offset, &data, flags.contains(OFlags::APPEND)).await?;
        if open.is_direct && self.mount.ledger.lock().open.get(&self.ino).is_some_and(|sharing| sharing.opens > 1) {
            self.mount.drop_pages(self.ino, offset, data.len()).await;
        }
        // The write may take these bits away, and the kernel does not ask again before it runs the file.
        if [Mode::SET_UID, Mode::SET_GID].into_iter().any(|bit| self.node().is_ok_and(|node| node.mode.contains(bit))) {
            self.mount.drop_attributes(vec![self.ino]).await;
        }
        // The kernel follows only a write through its pages with an `fsync`.
        if open.is_direct && flags.intersects(OFlags::SYNC | OFlags::DSYNC) {
            self.sync(handle).await?;
        }
        Ok(data.len() as u32)
    }

    pub(super) async fn sync(self, handle: u64) -> Result<()> {
        self.mount.send_unsent(self.ino).await;
        self.mount.file(handle)?.file.sync_all().await
    }

    /// One descriptor is closed. That ends its process's `fcntl` locks on the file.
    pub(super) async fn flush(self, handle: u64, owner: u64) -> Result<()> {
        let open = self.mount.file(handle)?;
        let mut synced = Ok(());
        if open.is_writable() {
            self.mount.send_unsent(self.ino).await;
            // This may be a child that only inherited the descriptor, and does not listen.
            synced = open.file.settle().await;
        }
        synced.and(self.drop_locks(&open, |holder| holder.owner == owner && !holder.is_flock).await)
    }

    /// The last descriptor and mapping are gone. Nobody waits for this, or hears of a failure.
    pub(super) async fn release(self, handle: u64) -> Result<()> {
        let open = self.mount.file(handle)?;
        let _ = self.drop_locks(&open, |holder| holder.handle == handle).await;
        if open.is_writable() {
            let mut turn = open.turn.clone().lock_owned().await;
            if turn.as_ref().is_some_and(|writer| Arc::ptr_eq(writer, &open)) {
                self.mount.send_in_turn(&mut turn).await;
                if let Err(error) = open.file.sync_all().await {
                    tracing::error!(%error, ino = self.ino.0, "data that was written after the last close is lost");
                }
            }
        }
        self.mount.files.lock().remove(&handle);
        self.mount.note_closed(self.ino);
        Ok(())
    }

    pub(super) async fn allocate(self, handle: u64, offset: u64, length: u64, how: FallocateFlags) -> Result<()> {
        let (open, range) = (self.mount.file(handle)?, offset..offset.saturating_add(length));
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        // Nothing can be reserved past the end.
        Errno::ENOTSUP
            .when(how == FallocateFlags::KEEP_SIZE || !(zeroing | FallocateFlags::KEEP_SIZE).contains(how))?;
        self.mount.send_unsent(self.ino).await;
        if how.intersects(zeroing) {
            open.file.punch_hole(range.clone()).await?;
        }
        if how.contains(FallocateFlags::KEEP_SIZE) { Ok(()) } else { open.file.allocate(range).await }
    }

    /// The kernel asks only for `SEEK_DATA` and `SEEK_HOLE`.
    pub(super) async fn seek(self, handle: u64, offset: i64, whence: i32) -> Result<u64> {
        let (open, offset) = (self.mount.file(handle)?, u64::try_from(offset).map_err(|_| Errno::ENXIO)?);
        self.mount.send_unsent(self.ino).await;
        let found =
            if whence == SEEK_DATA { open.file.next_data(offset).await } else { open.file.next_hole(offset).await };
        found?.ok_or(Errno::ENXIO.into())
    }
}
