//! The local kernel as an oracle: seeded tests that ask it and a server the same things.
//!
//! Both tests take the settings of a client that may act as any user, so they run against any
//! export. They begin by copying what the export holds to a local directory, mounts included, and
//! leave their tree behind for fsck. A seed repeats exactly on an export that starts out the same.
//!
//! | module | holds |
//! |---|---|
//! | `lookups` | [`compare_lookups`]: random paths through a random tree, in every walk |
//! | `operations` | [`compare_operations`]: random operations of every kind |
//! | `dice`, `step` | the random choices, and the operations as data |
//! | `pair`, `mirror` | the two trees, kept alike |
//! | `remote`, `local` | a step on the server, and as system calls |
//! | `kernel` | the thread that makes those calls, and its confined lookups |
//! | `modes` | the only places where farwalk may answer otherwise than Linux |

mod dice;
mod kernel;
mod local;
mod lookups;
mod mirror;
mod modes;
mod operations;
mod pair;
mod remote;
mod step;

use std::ops::Range;

use farwalk_client::Credentials;
pub use lookups::compare_lookups;
pub use operations::compare_operations;

/// How much of the kernel a test may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// One user, that of this process, and an export of one mount.
    Unprivileged,
    /// Several users, start directories and mounts. It needs root, with `CAP_SYS_ADMIN`.
    Root,
}

/// What the export's mounts are. Each kind has its own documented differences from a local disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Volumes.
    Volume,
    /// Host directories, in which the host's `fs.protected_hardlinks` holds.
    Host,
    /// Unions whose bases hold all that is there at the start. Those directories cannot be renamed.
    Union,
}

/// The choices of one run. A [`Form`] alone means volumes.
#[derive(Clone, Copy, Debug)]
pub struct Trial(pub Backing, pub Form);

impl From<Form> for Trial {
    fn from(form: Form) -> Self {
        Self(Backing::Volume, form)
    }
}

impl Form {
    /// Who takes part. The first may do the most.
    fn users(self) -> Vec<Credentials> {
        use rustix::process::{getegid, geteuid, getgroups};
        match self {
            Self::Unprivileged => {
                let groups = getgroups().unwrap().into_iter().map(|gid| gid.as_raw());
                vec![Credentials::new(geteuid().as_raw(), getegid().as_raw()).with_groups(groups)]
            }
            Self::Root => vec![
                Credentials::ROOT,
                Credentials::new(1001, 2001),
                Credentials::new(1002, 2002).with_groups([2001]),
                Credentials::new(1003, 2003),
            ],
        }
    }
}

/// The seeds to run: `0..count`, or what `FARWALK_SEEDS` says, as in `FARWALK_SEEDS=100..2000`.
pub fn seeds(count: u64) -> Range<u64> {
    let Ok(chosen) = std::env::var("FARWALK_SEEDS") else { return 0..count };
    let (first, end) = chosen.split_once("..").expect("FARWALK_SEEDS is a range, such as 100..2000");
    first.parse().unwrap()..end.parse().unwrap()
}
