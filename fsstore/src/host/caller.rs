//! Making system calls with a caller's rights.
//!
//! The host then sets the owner of new files, applies its default ACLs and quotas, and checks
//! permissions once more, against what is there at that instant.

use farwalk_namei::{Credentials, Errno, Error, Result};
use rustix::{
    process::{Gid, Uid, getegid, geteuid, getgroups},
    thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid},
};

/// Runs `work` as `user` if the server is root, and otherwise as the server. Only the calling
/// thread changes, and `work` must not start another.
pub(super) fn act_as<T>(user: &Credentials, work: impl FnOnce() -> Result<T>) -> Result<T> {
    if !geteuid().is_root() || (user.is_root() && user.gid() == getegid().as_raw()) {
        return work();
    }
    // To the kernel, this id means "stay as you are".
    Errno::EINVAL.when([user.uid(), user.gid()].iter().chain(user.groups()).any(|id| *id == u32::MAX))?;
    let refused = |errno| Error::new(Errno::EPERM, format_args!("the server cannot act as {user}: {errno}"));
    let (gid, groups) = (getegid(), getgroups().map_err(refused)?);
    set_thread_groups(&user.groups().iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).map_err(refused)?;
    let _back = Server { gid, groups };
    set_thread_res_gid(None, Gid::from_raw(user.gid()), None).map_err(refused)?;
    set_thread_res_uid(None, Uid::from_raw(user.uid()), None).map_err(refused)?;
    work()
}

/// Gives the thread the server's identity back.
struct Server {
    gid: Gid,
    groups: Vec<Gid>,
}

impl Drop for Server {
    fn drop(&mut self) {
        let restored = set_thread_res_uid(None, Uid::ROOT, None)
            .and_then(|()| set_thread_res_gid(None, self.gid, None))
            .and_then(|()| set_thread_groups(&self.groups));
        if let Err(error) = restored {
            // The thread would go on to serve others with this caller's rights.
            tracing::error!(%error, "a thread cannot become root again");
            std::process::abort();
        }
    }
}
