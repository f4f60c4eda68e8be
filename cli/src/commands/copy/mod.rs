//! `farwalk put` and `farwalk get`.
//!
//! Both do their local I/O on the main thread, which has nothing else to do, so a small file costs
//! no change of thread. Meanwhile the runtime's workers move the requests that are in flight.
//!
//! | module | holds |
//! |---|---|
//! | `put`, `get` | the commands, and the windows of files that they keep in flight |
//! | `read`, `upload` | reading a local file, and making it on the server |
//! | `extract` | making local files, from descriptors, so that no name or link leads outside |
//! | `progress` | the progress bar |

mod extract;
mod get;
mod progress;
mod put;
mod read;
mod upload;

use std::{
    cell::RefCell,
    collections::HashSet,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::Path,
};

use farwalk_client::{Errno, Escaped};
pub(super) use get::Get;
pub(super) use put::Put;

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    operands::Placement,
};

/// The most files, and the most bytes of them, that are in flight.
const WINDOW_FILES: usize = 1024;
const WINDOW_BYTES: u64 = 32 << 20;

const SET_ID: u32 = 0o6000;

#[derive(clap::Args)]
struct Options {
    #[command(flatten)]
    placement: Placement,

    /// Copy directories, and copy links and devices as they are
    #[arg(short, visible_short_alias = 'R', long)]
    recursive: bool,
    /// Keep modes, times and, where allowed, owners
    #[arg(short, long)]
    preserve: bool,
    /// As -r and -p, and keep hard links and extended attributes too
    #[arg(short, long)]
    archive: bool,
    /// Leave files that exist as they are
    #[arg(short, long)]
    no_clobber: bool,
    /// Name each file that is copied
    #[arg(short, long)]
    verbose: bool,
    /// Show no progress bar
    #[arg(short, long)]
    quiet: bool,
}

impl Options {
    fn recurses(&self) -> bool {
        self.recursive || self.archive
    }

    fn preserves(&self) -> bool {
        self.preserve || self.archive
    }
}

fn taken_already(path: &Path) -> Failure {
    Failure::local(path, rustix::io::Errno::EXIST).advising("an earlier source goes there")
}

fn needs_recursion(path: &Path) -> Failure {
    Failure::remote(path, Errno::EISDIR.into()).advising("copy it with -r or -a")
}

/// Extended attributes that the destination would not take. As with `cp -a` that is no failure,
/// but each name gets one warning.
#[derive(Default)]
struct Refusals {
    names: RefCell<HashSet<OsString>>,
    untold: RefCell<Vec<Failure>>,
}

impl Refusals {
    /// Returns `failure` if it is more than a refusal.
    fn note(&self, name: &OsStr, errno: Errno, failure: Failure) -> Outcome {
        if !matches!(errno, Errno::ENOTSUP | Errno::EPERM | Errno::EACCES) {
            return Err(failure);
        }
        if self.names.borrow_mut().insert(name.into()) {
            let advice = format!("the attribute {} is not kept, here and maybe elsewhere", Escaped(name.as_bytes()));
            self.untold.borrow_mut().push(failure.advising(advice));
        }
        Ok(())
    }

    fn tell(&self, console: &mut Console) -> Outcome {
        self.untold.take().iter().try_for_each(|warning| console.warn(warning))
    }
}
