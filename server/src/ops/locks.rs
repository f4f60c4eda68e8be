//! Advisory locks.

use farwalk_namei::{Access, Errno, Error, Result};
use farwalk_proto::v1::{self, LockAction, LockKind};

use super::known;
use crate::{
    call::{Call, Op},
    coherence::advisory::Lock,
};

impl Op for v1::LockRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::LockResponse> {
        let (session, coherence, action) = (call.session()?, call.coherence(), known(self.action)?);
        let sent = self.lock.as_ref().ok_or(Errno::EINVAL)?;
        let lock = Lock::new(session.key, self.open_id, sent)?;
        let not_open = || Error::new(Errno::EBADF, "the file is not open");
        let (file, access) = session.opened(self.open_id).ok_or_else(not_open)?;

        let conflict = match action {
            LockAction::Test => coherence.advisory.test(file, &lock),
            LockAction::Wait => coherence.unless_closing(coherence.advisory.wait(file, &lock)).await?,
            LockAction::Reclaim if !coherence.grace.awaits(session.key) => {
                if !coherence.advisory.is_held(file, &lock) {
                    session.with_open(self.open_id, |open| open.lost_a_lock = true);
                    return Err(Error::new(Errno::ENOLCK, "the lock was lost"));
                }
                None
            }
            LockAction::Reclaim | LockAction::Set => {
                let needed = match lock.kind {
                    LockKind::Shared if !sent.whole_file => Access::READ,
                    LockKind::Exclusive if !sent.whole_file => Access::WRITE,
                    _ => Access::empty(),
                };
                Errno::EBADF.when(!access.contains(needed) || access.is_empty())?;
                let takes = action == LockAction::Set && lock.kind != LockKind::Unlock;
                if takes {
                    coherence.unless_closing(coherence.grace.pass()).await?;
                    session.enrol().await?;
                }
                let set = |open: &mut crate::session::OpenFile| {
                    if takes && self.holds_others && open.lost_a_lock {
                        return Err(Error::new(Errno::EIO, "a lock on the file was lost"));
                    }
                    coherence.advisory.set(open.key, lock).inspect(|conflict| match (action, conflict) {
                        (LockAction::Reclaim, Some(_)) => open.lost_a_lock = true,
                        // The client may never have heard of the lock that was lost, and be asking again.
                        (_, None) if takes => open.lost_a_lock = false,
                        _ => {}
                    })
                };
                session.with_open(self.open_id, set).ok_or_else(not_open)??
            }
        };
        Ok(v1::LockResponse { conflict: conflict.map(Into::into) })
    }
}
