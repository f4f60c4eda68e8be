//! `flock` and `fcntl` locks, which the server keeps.

use std::{io, os::unix::fs::FileExt};

use farwalk_namei::Errno;
use farwalk_proto::v1::{self, LockKind};

use super::{call::Call, files::OpenFile};
use crate::{Error, FileLock, Result};

pub(super) const F_RDLCK: i32 = 0;
pub(super) const F_WRLCK: i32 = 1;
pub(super) const F_UNLCK: i32 = 2;
/// The last byte of a range that has no end.
pub(super) const OFFSET_MAX: u64 = i64::MAX as u64;

/// Someone who may hold locks on an inode, and the open file that they were taken through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Holder {
    pub(super) handle: u64,
    pub(super) owner: u64,
    pub(super) is_flock: bool,
}

/// A lock, as the kernel asks for one.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) holder: Holder,
    pub(super) start: u64,
    pub(super) last: u64,
    pub(super) kind: i32,
    pub(super) pid: u32,
}

impl Wanted {
    fn lock(self) -> FileLock {
        let kind = match self.kind {
            F_RDLCK => LockKind::Shared,
            F_WRLCK => LockKind::Exclusive,
            _ => LockKind::Unlock,
        };
        let Self { holder: Holder { owner, is_flock, .. }, start, last, pid, .. } = self;
        let last = (last < OFFSET_MAX).then_some(last);
        FileLock(v1::FileLock { kind: kind.into(), whole_file: is_flock, start, last, owner, pid })
    }

    /// Whether `request`, which asks for this, comes from `flock`.
    ///
    /// The kernel says so in a flag that fuser 0.19 does not pass on. A `Request` is the header in
    /// fuser's buffer, so the flag is read from behind it: through `/proc`, where a wrong guess
    /// does no harm, and only if the fields before it are the ones that fuser did pass on.
    pub(super) fn is_flock(&self, request: &fuser::Request) -> Result<bool> {
        if (self.start, self.last) != (0, OFFSET_MAX) {
            return Ok(false);
        }
        let read = || {
            let (mut body, address) = ([0; 44], std::ptr::from_ref(request).addr() + size_of_val(request));
            std::fs::File::open("/proc/self/mem")?.read_exact_at(&mut body, address as u64)?;
            let known = [self.holder.handle, self.holder.owner, self.start, self.last].map(u64::to_ne_bytes);
            let [.., a, b, c, d] = body;
            let is_flock = u32::from_ne_bytes([a, b, c, d]) & 1 != 0;
            body.starts_with(known.as_flattened())
                .then_some(is_flock)
                .ok_or(io::Error::from(io::ErrorKind::InvalidData))
        };
        read().map_err(|error| {
            tracing::error!(%error, "the kind of a lock cannot be read from /proc/self/mem");
            Error::from(Errno::ENOLCK)
        })
    }
}

impl Call {
    pub(super) async fn test_lock(self, wanted: Wanted) -> Result<Option<FileLock>> {
        let open = self.mount.file(wanted.holder.handle)?;
        drop(self.mount.turn(self.ino).await);
        open.file.conflicting_lock(wanted.lock()).await
    }

    pub(super) async fn set_lock(self, wanted: Wanted, may_wait: bool) -> Result<()> {
        let open = self.mount.file(wanted.holder.handle)?;
        // This also lets the locks of a file that has just been closed go first.
        self.mount.send_in_turn(&mut open.turn.clone().lock_owned().await).await;
        if wanted.kind == F_UNLCK {
            return open.file.unlock(wanted.lock()).await;
        }
        self.mount.ledger.lock().open.entry(self.ino).and_modify(|sharing| {
            if !sharing.holders.contains(&wanted.holder) {
                sharing.holders.push(wanted.holder);
            }
        });
        match open.file.try_lock(wanted.lock()).await {
            Err(error) if may_wait && error.errno() == Errno::EAGAIN => {
                // As on Linux, a `flock` is given up before the wait, so two may both be upgraded.
                if wanted.holder.is_flock {
                    open.file.unlock(wanted.lock()).await?;
                }
                open.file.lock(wanted.lock()).await?
            }
            taken => taken?,
        }

        // Pages that were read without a lease would otherwise be judged by the file's time alone.
        let epoch = self.mount.cache().and_then(|cache| cache.epoch(self.ino));
        let last_epoch = self
            .mount
            .ledger
            .lock()
            .inodes
            .get_mut(&self.ino)
            .and_then(|inode| std::mem::replace(&mut inode.epoch, epoch));
        if epoch.is_none() || epoch != last_epoch {
            self.mount.invalidate(Some(vec![self.ino])).await;
        }
        Ok(())
    }

    /// Gives up every lock of the holders that are `leaving`.
    pub(super) async fn drop_locks(&self, open: &OpenFile, leaving: impl Fn(&Holder) -> bool) -> Result<()> {
        let holders: Vec<_> = match self.mount.ledger.lock().open.get_mut(&self.ino) {
            Some(sharing) => sharing.holders.extract_if(.., |holder| leaving(holder)).collect(),
            None => Vec::new(),
        };
        if holders.is_empty() || !self.mount.client.link().opens.lock().has_locks(self.ino) {
            return Ok(());
        }
        let mut turn = open.turn.clone().lock_owned().await;
        self.mount.send_in_turn(&mut turn).await;
        for holder in holders {
            open.file.unlock(Wanted { holder, start: 0, last: OFFSET_MAX, kind: F_UNLCK, pid: 0 }.lock()).await?;
        }
        Ok(())
    }
}
