//! `farwalk mv` and `farwalk ln`.

use std::{
    collections::HashSet,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Errno, Escaped, NewNode, Target};
use futures::StreamExt;

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    operands::{Placement, last_name, pipelined},
};

/// Each source with the name that it is to get. `destination` says whether a link there is followed.
async fn pairs<'a>(
    client: &Client,
    placement: &'a Placement,
    destination: Target,
) -> Outcome<Vec<(&'a Path, PathBuf)>> {
    let is_dir = match client.metadata(destination).await {
        Err(error) if Failure::ends_connection(&error) => return Err(error.into()),
        found => found.is_ok_and(|node| node.is_dir()),
    };
    let ((sources, destination), goes_inside) = (placement.split()?, placement.goes_inside(is_dir)?);
    let name = |source| if goes_inside { destination.join(last_name(source)) } else { destination.into() };
    Ok(sources.iter().map(|source| (&**source, name(source))).collect())
}

/// Gives each source its name. `act` returns whether it did. No source replaces an earlier one.
async fn place_all(
    pairs: &[(&Path, PathBuf)],
    verb: Option<&str>,
    console: &mut Console,
    act: impl AsyncFn(&Path, &Path) -> Outcome<bool>,
) -> Outcome {
    let (mut taken, act) = (HashSet::new(), &act);
    let mut results = pipelined(pairs.iter().map(|(from, to)| {
        let is_free = taken.insert(to);
        async move {
            if is_free {
                return act(from, to).await;
            }
            let advice = format!("an earlier source goes there, so {} does not", Escaped(from.as_os_str().as_bytes()));
            Err(Failure::remote(to, Errno::EEXIST.into()).advising(advice))
        }
    }));
    for (from, to) in pairs {
        if let Some((true, verb)) = console.settle(results.next().await.transpose())?.flatten().zip(verb) {
            console.did(verb, Some(from.as_os_str()), to.as_os_str())?;
        }
    }
    Ok(())
}

const MV_EXAMPLES: &str = "\
Examples:
  farwalk mv /draft.txt /final.txt
  farwalk mv /a.txt /b.txt /archive
  farwalk mv -T --exchange /site /site.new     Swap two trees at once";

/// Rename files, atomically
#[derive(clap::Args)]
#[command(after_help = MV_EXAMPLES)]
pub(crate) struct Mv {
    #[command(flatten)]
    placement: Placement,

    /// Leave a source where it is if its destination exists
    #[arg(short, long, overrides_with = "force")]
    no_clobber: bool,
    /// Replace a destination that exists (the default)
    #[arg(short, long)]
    force: bool,
    /// Swap the source and the destination
    #[arg(long, conflicts_with = "no_clobber")]
    exchange: bool,
    /// Name each file that is moved
    #[arg(short, long)]
    verbose: bool,
}

impl Mv {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let (sources, destination) = self.placement.split()?;
        let if_link =
            async |path| client.symlink_metadata(path).await.ok().filter(|node| node.is_symlink()).map(|_| path);
        let links = pipelined(sources.iter().map(PathBuf::as_path).map(if_link)).collect::<HashSet<_>>();
        let (pairs, links) = futures::join!(pairs(client, &self.placement, destination.into()), links);
        let rename = async |from: &Path, to: &Path| {
            if links.contains(&Some(from)) && !self.exchange && !self.no_clobber {
                refuse_same(client, from.into(), to).await?;
            }
            let renamed = match () {
                () if self.exchange => client.exchange(from, to).await,
                () if self.no_clobber => client.rename_no_replace(from, to).await,
                () => client.rename(from, to).await,
            };
            match renamed {
                Ok(()) => Ok(true),
                Err(error) if error.errno() == Errno::EEXIST && self.no_clobber => Ok(false),
                Err(error) if error.errno() == Errno::EXDEV => {
                    Err(Failure::from(error).advising("copy it with `get -a` and `put -a`, then remove it"))
                }
                Err(error) => Err(error.into()),
            }
        };
        place_all(&pairs?, self.verbose.then_some("renamed"), console, rename).await
    }
}

const LN_EXAMPLES: &str = "\
Examples:
  farwalk ln /data/report /backup/report
  farwalk ln -sfn v2 /releases/current         Repoint a link atomically";

/// Make hard or symbolic links
#[derive(clap::Args)]
#[command(after_help = LN_EXAMPLES)]
pub(crate) struct Ln {
    #[command(flatten)]
    placement: Placement,

    /// Make symbolic links
    #[arg(short, long)]
    symbolic: bool,
    /// Atomically replace a destination that exists
    #[arg(short, long)]
    force: bool,
    /// Do not take a link to a directory for a directory to put the sources in
    #[arg(short, long)]
    no_dereference: bool,
    /// Name each link that is made
    #[arg(short, long)]
    verbose: bool,
}

impl Ln {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let destination = Target::from(self.placement.split()?.1);
        let destination = if self.no_dereference { destination.no_follow() } else { destination };
        let link = async |from: &Path, to: &Path| {
            match (self.symbolic, self.force) {
                (true, true) => {
                    refuse_own_place(client, from, to).await?;
                    client.make(to, NewNode::symlink(from).replace()).await
                }
                (true, false) => client.symlink(from, to).await,
                (false, true) => client.hard_link_replacing(from, to).await,
                (false, false) => client.hard_link(from, to).await,
            }?;
            Ok(true)
        };
        let pairs = pairs(client, &self.placement, destination).await?;
        place_all(&pairs, self.verbose.then_some("linked"), console, link).await
    }
}

/// `ln -sf a a` would replace a file with a link to itself. Only a like name needs a closer look.
async fn refuse_own_place(client: &Client, target: &Path, link: &Path) -> Outcome {
    if last_name(target) != last_name(link) {
        return Ok(());
    }
    let [beside, as_typed] = [&link.parent().unwrap_or(link).join(target), target]
        .map(|path| refuse_same(client, Target::from(path).no_follow(), link));
    futures::try_join!(beside, as_typed).map(drop)
}

/// Fails if the file that a link to `target` would replace is that target.
async fn refuse_same(client: &Client, target: Target, link: &Path) -> Outcome {
    match futures::join!(client.metadata(target), client.symlink_metadata(link)) {
        (Ok(one), Ok(other)) if one.ino == other.ino => {
            Err(Failure::remote(link, Errno::EEXIST.into()).advising("the link would replace its own target"))
        }
        _ => Ok(()),
    }
}
