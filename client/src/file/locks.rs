//! Advisory locks between clients.

use std::ops::{Bound, RangeBounds};

use farwalk_namei::Errno;
use farwalk_proto::v1::{self, LockAction, LockKind};

use super::File;
use crate::Result;

/// An advisory lock. It belongs to the [`File`] that takes it, and ends when that is closed.
///
/// A lock with no range is as `flock` takes it, and one with a range as `fcntl` does. The two kinds
/// do not see each other. A new lock replaces what the same `File` held in its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct FileLock(pub(crate) v1::FileLock);

impl FileLock {
    /// A lock that others may hold too, unless theirs is exclusive.
    pub fn shared() -> Self {
        Self(v1::FileLock {
            kind: LockKind::Shared.into(),
            whole_file: true,
            pid: std::process::id(),
            ..Default::default()
        })
    }

    /// A lock that nobody else may hold.
    pub fn exclusive() -> Self {
        Self(v1::FileLock { kind: LockKind::Exclusive.into(), ..Self::shared().0 })
    }

    /// Covers only these bytes. It needs the file open for reading if it is shared, and for
    /// writing if it is exclusive. An empty range gives `EINVAL` when it is used.
    pub fn range(self, bytes: impl RangeBounds<u64>) -> Self {
        let start = match bytes.start_bound() {
            Bound::Included(start) => Some(*start),
            Bound::Excluded(before) => before.checked_add(1),
            Bound::Unbounded => Some(0),
        };
        let last = match bytes.end_bound() {
            Bound::Included(last) => Some(*last),
            Bound::Excluded(end) => end.checked_sub(1),
            Bound::Unbounded => Some(u64::MAX),
        };
        let (start, last) = start.zip(last).unwrap_or((1, 0));
        Self(v1::FileLock { whole_file: false, start, last: Some(last).filter(|last| *last != u64::MAX), ..self.0 })
    }

    /// Whether it is exclusive.
    pub fn is_exclusive(&self) -> bool {
        self.0.kind() == LockKind::Exclusive
    }

    /// The bytes that it covers.
    pub fn bytes(&self) -> std::ops::RangeInclusive<u64> {
        self.0.start..=self.0.last.unwrap_or(u64::MAX)
    }

    /// The process that took it, on whichever machine that is.
    pub fn pid(&self) -> u32 {
        self.0.pid
    }
}

impl File {
    /// Takes a lock, and waits for as long as others are in the way. Deadlocks are not detected.
    ///
    /// ```
    /// # farwalk_client::doctest!(|client| {
    /// use farwalk_client::FileLock;
    ///
    /// let (mine, theirs) = (client.create("/lock").await?, client.open("/lock").await?);
    /// mine.lock(FileLock::exclusive()).await?;
    /// assert!(theirs.try_lock(FileLock::shared()).await.is_err());
    /// # });
    /// ```
    pub async fn lock(&self, lock: FileLock) -> Result<()> {
        while self.lock_call(lock, LockAction::Set).await?.is_some() {
            while self.lock_call(lock, LockAction::Wait).await?.is_some() {}
        }
        Ok(())
    }

    /// Takes a lock, or fails with `EAGAIN` if another is in the way.
    pub async fn try_lock(&self, lock: FileLock) -> Result<()> {
        let conflict = self.lock_call(lock, LockAction::Set).await?;
        conflict
            .map_or(Ok(()), |_| Err(crate::Error::new(Errno::EAGAIN, "it is locked by another").on(&self.opened.path)))
    }

    /// A lock that is in the way of `lock`, if any.
    pub async fn conflicting_lock(&self, lock: FileLock) -> Result<Option<FileLock>> {
        self.lock_call(lock, LockAction::Test).await
    }

    /// Gives up what is held in the range of `lock`, once what was written is durable. If that
    /// fails, it says so, and the lock is given up all the same.
    pub async fn unlock(&self, lock: FileLock) -> Result<()> {
        let unlock = FileLock(v1::FileLock { kind: LockKind::Unlock.into(), ..lock.0 });
        self.lock_call(unlock, LockAction::Set).await?;
        self.opened.check_written()
    }

    /// Resolves if a lock of this file is lost, because the client was cut off for a whole term.
    /// Reads and writes fail with `EIO` from then on.
    pub async fn lock_lost(&self) {
        self.opened.lock_lost.cancelled().await;
    }

    /// A lock with no owner gets this file as its owner.
    async fn lock_call(&self, FileLock(mut lock): FileLock, action: LockAction) -> Result<Option<FileLock>> {
        let (file, link) = (self.opened.clone(), self.opened.client.link());
        let open_id = file.target.open_id;
        if lock.owner == 0 {
            lock.owner = open_id;
        }
        let unlocks = lock.kind() == LockKind::Unlock;
        if action == LockAction::Set {
            file.drain().await;
            file.forget_read_ahead().await;
            if !unlocks {
                file.check_written()?;
            }
        }
        file.reported.get_or_try_init(|| link.report_opens()).await?;
        let holds_others = link.opens.lock().has_locks_through(file.node.ino, open_id);
        let request = v1::LockRequest { caller: None, open_id, lock: Some(lock), action: action.into(), holds_others };
        let reply = file.client.send(&file.target, request).await;
        if action == LockAction::Set && unlocks {
            // If the reply is lost, the next connection must not reclaim what the server has let go.
            link.opens.lock().note_lock(file.node.ino, open_id, lock);
        }
        if action != LockAction::Set || unlocks {
            return Ok(reply.await.map_err(|error| error.on(&file.path))?.conflict.map(FileLock));
        }
        // The record must follow the server's, even if the caller stops waiting.
        link.detached(async move {
            let conflict = reply.await.map_err(|error| error.on(&file.path))?.conflict;
            if conflict.is_none() {
                file.client.link().opens.lock().note_lock(file.node.ino, open_id, lock);
            }
            Ok(conflict.map(FileLock))
        })
        .await
    }
}
