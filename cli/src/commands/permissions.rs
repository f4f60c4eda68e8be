//! `farwalk chmod` and `farwalk chown`.

use std::path::{Path, PathBuf};

use farwalk_client::{Client, Errno, Node, ScanOptions, SetAttr, Target};
use futures::{StreamExt, stream::FuturesUnordered};

use super::LongHelp;
use crate::{
    accounts,
    console::Console,
    failure::{Failure, Outcome},
    modes::ModeChange,
    operands::{IN_FLIGHT, pipelined, under},
};

/// Change files' modes
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk chmod 600 /secret\n  farwalk chmod -R u=rwX,go=rX /site")]
pub(crate) struct Chmod {
    /// In octal, or as [ugoa][+-=][rwxXst]
    #[arg(allow_hyphen_values = true)]
    mode: ModeChange,
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Change all that is under directories too, but for symbolic links
    #[arg(short = 'R', long)]
    recursive: bool,
}

impl Chmod {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let set =
            |node: &Node| (!node.is_symlink()).then(|| SetAttr::new().mode(self.mode.apply(node.mode, node.kind)));
        let change = Change { client, set, recursive: self.recursive };
        change.apply_to_all(self.paths.iter().map(|path| (path.into(), path)), console).await
    }
}

const CHOWN_EXAMPLES: &str = "\
Names are looked up on this machine.

Examples:
  farwalk chown -R 1000:1000 /home/ada
  farwalk chown :staff /shared";

/// Change files' owners and groups
#[derive(clap::Args)]
#[command(after_help = CHOWN_EXAMPLES)]
pub(crate) struct Chown {
    /// USER, USER:GROUP, :GROUP, or USER: for the user's login group
    #[arg(value_parser = owner)]
    owner: SetAttr,
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Change all that is under directories too; no link is followed
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Change a symbolic link itself
    #[arg(short = 'h', long)]
    no_dereference: bool,
    #[command(flatten)]
    help: LongHelp,
}

fn owner(text: &str) -> Result<SetAttr, String> {
    let set = SetAttr::new();
    Ok(match text.split_once(':') {
        None => set.uid(accounts::uid(text)?),
        Some(("", group)) => set.gid(accounts::gid(group)?),
        Some((user, "")) => set.uid(accounts::uid(user)?).gid(accounts::login_group(accounts::uid(user)?)?),
        Some((user, group)) => set.uid(accounts::uid(user)?).gid(accounts::gid(group)?),
    })
}

impl Chown {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let follows = !self.recursive && !self.no_dereference;
        let target = |path| if follows { Target::from(path) } else { Target::from(path).no_follow() };
        let change = Change { client, set: |_: &Node| Some(self.owner.clone()), recursive: self.recursive };
        change.apply_to_all(self.paths.iter().map(|path| (target(path), path)), console).await
    }
}

/// A change of attributes, where `set` says what a file gets, if anything.
struct Change<'a, F> {
    client: &'a Client,
    set: F,
    recursive: bool,
}

impl<F: Fn(&Node) -> Option<SetAttr>> Change<'_, F> {
    async fn apply_to_all(&self, operands: impl Iterator<Item = (Target, &PathBuf)>, console: &mut Console) -> Outcome {
        let mut trees = Vec::new();
        let mut changes = pipelined(operands.map(async |(target, path)| match self.client.metadata(target).await? {
            dir if dir.is_dir() && self.recursive => Ok(Some((dir, path.clone()))),
            node => self.apply(node, path.clone()).await.map(|()| None),
        }));
        while let Some(tree) = changes.next().await {
            trees.extend(console.settle(tree)?.flatten());
        }
        trees.reverse();
        while let Some((dir, path)) = trees.pop() {
            let changed = self.apply_to_tree(dir, &path, &mut trees, console).await;
            console.settle(changed)?;
        }
        Ok(())
    }

    async fn apply(&self, node: Node, path: PathBuf) -> Outcome {
        let Some(set) = (self.set)(&node) else { return Ok(()) };
        self.client.set_attributes(&node, &set).await.map(drop).map_err(|error| Failure::remote(path, error))
    }

    /// Directories are changed after the scan, which the change might shut out. One that is shut
    /// already goes to `shut`; as the top of a tree it is changed first, since that may open it.
    async fn apply_to_tree(
        &self,
        top: Node,
        path: &Path,
        shut: &mut Vec<(Node, PathBuf)>,
        console: &mut Console,
    ) -> Outcome {
        let (failed, options) = (|error| Failure::remote(path, error), ScanOptions::new());
        let mut scan = match self.client.scan(&top, &options).await {
            Err(error) if error.errno() == Errno::EACCES => {
                self.apply(top.clone(), path.into()).await?;
                let mut scan = self.client.scan(&top, &options).await.map_err(failed)?;
                scan.next_entry().await.map_err(failed)?;
                scan
            }
            scan => scan.map_err(failed)?,
        };
        let (mut directories, mut changes) = (Vec::new(), FuturesUnordered::new());
        while let Some(entry) = scan.next_entry().await.map_err(failed)? {
            let (node, path) = (entry.node().clone(), under(path, entry.path()));
            match entry.error() {
                Some(_) => shut.push((node, path)),
                None if node.is_dir() => directories.push((node, path)),
                None => changes.push(self.apply(node, path)),
            }
            if changes.len() >= IN_FLIGHT {
                console.settle(changes.next().await.transpose())?;
            }
        }
        console.settle_all(changes).await?;
        console.settle_all(pipelined(directories.into_iter().map(|(node, path)| self.apply(node, path)))).await
    }
}
