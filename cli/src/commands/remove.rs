//! `farwalk rm` and `farwalk rmdir`.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Errno, Result};
use futures::{StreamExt, stream};

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    operands::{IN_FLIGHT, pipelined_in_waves},
};

/// Each removal of a tree has many calls in flight, and a page of its scan.
const TREES_IN_FLIGHT: usize = 16;

/// Remove files, or trees
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk rm /notes.txt\n  farwalk rm -rf /build")]
pub(crate) struct Rm {
    #[arg(value_name = "PATH", required_unless_present = "force")]
    paths: Vec<PathBuf>,

    /// Remove directories and all that is in them
    #[arg(short, visible_short_alias = 'R', long)]
    recursive: bool,
    /// Remove empty directories
    #[arg(short, long)]
    dir: bool,
    /// Accept a name that is absent
    #[arg(short, long)]
    force: bool,
    /// Name each PATH that is removed
    #[arg(short, long)]
    verbose: bool,
}

impl Rm {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let operands: HashSet<&Path> = self.paths.iter().map(PathBuf::as_path).collect();
        let is_nested = |path: &PathBuf| path.ancestors().skip(1).any(|above| operands.contains(above));
        let at_once = match () {
            () if operands.len() < self.paths.len() || self.paths.iter().any(is_nested) => 1,
            () if self.recursive => TREES_IN_FLIGHT,
            () => IN_FLIGHT,
        };
        let mut removals = stream::iter(&self.paths).map(|path| self.remove(client, path)).buffered(at_once);
        for path in &self.paths {
            match removals.next().await.transpose() {
                Err(error) if self.force && matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR) => {}
                Err(error) if error.errno() == Errno::EISDIR => {
                    console.settle(Outcome::<()>::Err(Failure::from(error).advising("remove it with -r")))?;
                }
                Ok(_) if self.verbose => console.did("removed", None, path.as_os_str())?,
                removed => _ = console.settle(removed)?,
            }
        }
        Ok(())
    }

    async fn remove(&self, client: &Client, path: &Path) -> Result<()> {
        if self.recursive {
            return client.remove_dir_all(path).await;
        }
        match client.remove_file(path).await {
            Err(error) if error.errno() == Errno::EISDIR && self.dir => client.remove_dir(path).await,
            removed => removed,
        }
    }
}

/// Remove empty directories
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk rmdir /empty\n  farwalk rmdir -p /a/b/c      Also /a/b and /a")]
pub(crate) struct Rmdir {
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,

    /// Then remove each directory above it in the path
    #[arg(short, long)]
    parents: bool,
    /// Accept a directory that is not empty, and leave it
    #[arg(long)]
    ignore_fail_on_non_empty: bool,
    /// Name each directory that is removed
    #[arg(short, long)]
    verbose: bool,
}

impl Rmdir {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let remove = async |path: &PathBuf| client.remove_dir(path).await;
        if !self.parents {
            let removals = pipelined_in_waves(&self.paths, Errno::ENOTEMPTY, remove).await;
            return self
                .paths
                .iter()
                .zip(removals)
                .try_for_each(|(path, done)| self.tell(path, done, console).map(drop));
        }
        for path in &self.paths {
            for dir in path.ancestors().take_while(|dir| dir == path || dir.file_name().is_some()) {
                if !self.tell(dir, client.remove_dir(dir).await, console)? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the directory is gone.
    fn tell(&self, path: &Path, removed: Result<()>, console: &mut Console) -> Outcome<bool> {
        match removed {
            Err(error) if self.ignore_fail_on_non_empty && error.errno() == Errno::ENOTEMPTY => Ok(false),
            Ok(()) if self.verbose => console.did("removed", None, path.as_os_str()).map(|()| true),
            removed => Ok(console.settle(removed)?.is_some()),
        }
    }
}
