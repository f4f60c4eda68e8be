//! `farwalk mkdir`, `mkfifo` and `mknod`.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Errno, FileType, Mode, NewNode, SetAttr};
use futures::StreamExt;

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    modes::{self, ModeChange},
    operands::{pipelined, pipelined_in_waves},
};

/// A new file with the mode that `-m` gave, or else with the usual one less the umask.
fn new_node(kind: FileType, mode: Option<&ModeChange>) -> NewNode {
    let usual = if kind == FileType::Dir { 0o777 } else { 0o666 };
    let Some(mode) = mode.map(|change| change.apply(Mode::new(usual), kind)) else {
        return NewNode::new(kind).mode(modes::masked(usual));
    };
    // A directory is not born with set-id bits of its own.
    let is_set_id = mode.contains(Mode::SET_UID) || mode.contains(Mode::SET_GID);
    NewNode::new(kind).mode(mode).attributes(if is_set_id { SetAttr::new().mode(mode) } else { SetAttr::new() })
}

/// Make directories
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk mkdir -p /home/ada/src\n  farwalk mkdir -m 1777 /tmp")]
pub(crate) struct Mkdir {
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,

    /// Make missing parents too, and accept a directory that exists
    #[arg(short, long)]
    parents: bool,
    /// The mode, as chmod takes it [default: 777 less the umask]
    #[arg(short, long, allow_hyphen_values = true)]
    mode: Option<ModeChange>,
    /// Name each directory that is made
    #[arg(short, long)]
    verbose: bool,
}

impl Mkdir {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        // Each directory, and whether it is an operand. The server makes those above one, unless each is
        // to be reported.
        let (mut wanted, mut seen) = (Vec::<(&Path, bool)>::new(), HashSet::new());
        for path in &self.paths {
            let above =
                path.ancestors().skip(1).filter(|above| self.parents && self.verbose && above.file_name().is_some());
            let above: Vec<_> = above.filter(|above| seen.insert(*above)).collect();
            wanted.extend(above.into_iter().rev().map(|above| (above, false)).chain([(&**path, true)]));
            seen.insert(path);
        }
        let parent_mode = modes::masked(0o777).with(Mode::new(0o300));
        let make = async |&(path, is_operand): &(&Path, bool)| {
            let new = if is_operand {
                new_node(FileType::Dir, self.mode.as_ref())
            } else {
                NewNode::new(FileType::Dir).mode(parent_mode)
            };
            let new = if self.parents && !self.verbose { new.parents(parent_mode) } else { new };
            match client.make(path, new).await {
                Err(error) if error.errno() == Errno::EEXIST && self.parents && is_operand => {
                    client.metadata(path).await.ok().filter(|node| node.is_dir()).map(|_| false).ok_or(error)
                }
                Err(error) if error.errno() == Errno::EEXIST && self.parents => Ok(false),
                made => made.map(|_| true),
            }
        };
        // A parent that could not be made says more than the ENOENT of what was to go in it.
        let mut cause = None;
        for (&(path, is_operand), made) in wanted.iter().zip(pipelined_in_waves(&wanted, Errno::ENOENT, make).await) {
            let made = match made {
                Err(error) if !is_operand => {
                    cause.get_or_insert(error);
                    continue;
                }
                Err(error) if error.errno() == Errno::ENOENT => Err(cause.take().unwrap_or(error)),
                made => made,
            };
            cause.take_if(|_| is_operand);
            if console.settle(made)? == Some(true) && self.verbose {
                console.did("created", None, path.as_os_str())?;
            }
        }
        Ok(())
    }
}

/// Make named pipes
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk mkfifo -m 600 /run/control")]
pub(crate) struct Mkfifo {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// The mode, as chmod takes it [default: 666 less the umask]
    #[arg(short, long, allow_hyphen_values = true)]
    mode: Option<ModeChange>,
}

impl Mkfifo {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let new = new_node(FileType::Fifo, self.mode.as_ref());
        let made = pipelined(self.paths.iter().map(|path| client.make(path, new.clone())));
        console.settle_all(made.map(|made| Ok(made?))).await
    }
}

/// Make a device file, a named pipe or a socket
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk mknod -m 666 /jail/dev/null c 1 3")]
pub(crate) struct Mknod {
    path: PathBuf,
    /// b for a block device, c or u for a character device, p for a pipe, s for a socket
    #[arg(value_name = "TYPE", value_parser = ["b", "c", "u", "p", "s"], hide_possible_values = true)]
    kind: String,
    #[arg(requires = "minor")]
    major: Option<u32>,
    minor: Option<u32>,

    /// The mode, as chmod takes it [default: 666 less the umask]
    #[arg(short, long, allow_hyphen_values = true)]
    mode: Option<ModeChange>,
}

impl Mknod {
    pub(crate) async fn run(self, client: &Client) -> Outcome {
        let device = self.major.zip(self.minor).map(|(major, minor)| rustix::fs::makedev(major, minor));
        let kind = match (&*self.kind, device) {
            ("b", Some(_)) => FileType::BlockDevice,
            ("c" | "u", Some(_)) => FileType::CharDevice,
            ("p", None) => FileType::Fifo,
            ("s", None) => FileType::Socket,
            _ => return Err(Failure::usage("a device has a major and a minor number, and nothing else does")),
        };
        client.make(self.path, new_node(kind, self.mode.as_ref()).device(device.unwrap_or(0))).await?;
        Ok(())
    }
}
