//! `farwalk touch` and `farwalk truncate`, which both make a file that is absent.

use std::path::{Path, PathBuf};

use farwalk_client::{Client, Errno, FileType, NewNode, OpenOptions, Result, SetAttr, SetTime, Target, Timestamp};
use futures::StreamExt;

use super::LongHelp;
use crate::{
    console::Console,
    failure::{Failure, Outcome},
    modes,
    operands::pipelined,
    sizes, times,
};

async fn create(client: &Client, path: &Path, set: &SetAttr) -> Result<()> {
    let mode = modes::masked(0o666);
    match client.make(path, NewNode::new(FileType::File).mode(mode).attributes(set.clone())).await {
        // Another client was quicker, or the name is a link to an absent file.
        Err(error) if error.errno() == Errno::EEXIST => {
            let file = OpenOptions::new().write().create().mode(mode).open(client, path).await?;
            file.set_attributes(set).await.map(drop)
        }
        made => made.map(drop),
    }
}

const TOUCH_EXAMPLES: &str = "\
Examples:
  farwalk touch /ready
  farwalk touch -d '2024-02-29 13:05' /report
  farwalk touch -m -r /original /copy";

/// Change files' times, and make those that are absent
#[derive(clap::Args)]
#[command(after_help = TOUCH_EXAMPLES)]
pub(crate) struct Touch {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Change only the access time
    #[arg(short)]
    access: bool,
    /// Change only the modification time
    #[arg(short)]
    modification: bool,
    /// Make no file
    #[arg(short = 'c', long)]
    no_create: bool,
    /// Use this time: 2024-02-29, '2024-02-29 13:05:00.5 +0100', @SECONDS or '2 hours ago'
    #[arg(short, long, value_name = "TIME", value_parser = times::date, group = "time", allow_hyphen_values = true)]
    date: Option<Timestamp>,
    /// Use this time, as [[CC]YY]MMDDhhmm[.ss]
    #[arg(short = 't', value_parser = times::stamp, group = "time")]
    stamp: Option<Timestamp>,
    /// Use the times of this file on the server
    #[arg(short, long, value_name = "PATH", group = "time")]
    reference: Option<PathBuf>,
    /// Change a symbolic link itself, and make no file
    #[arg(short = 'h', long)]
    no_dereference: bool,
    #[command(flatten)]
    help: LongHelp,
}

impl Touch {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let target = |path: &Path| if self.no_dereference { Target::from(path).no_follow() } else { path.into() };
        let [atime, mtime] = match &self.reference {
            Some(path) => client.metadata(target(path)).await.map(|node| [node.atime, node.mtime].map(SetTime::At))?,
            None => [self.date.or(self.stamp).map_or(SetTime::Now, SetTime::At); 2],
        };
        let mut set = SetAttr::new();
        set.atime = (self.access || !self.modification).then_some(atime);
        set.mtime = (self.modification || !self.access).then_some(mtime);
        let touch = async |path: &PathBuf| match client.set_attributes(target(path), &set).await {
            Err(error) if error.errno() == Errno::ENOENT && self.no_create => Ok(()),
            Err(error) if error.errno() == Errno::ENOENT && !self.no_dereference => create(client, path, &set).await,
            touched => touched.map(drop),
        };
        console.settle_all(pipelined(self.paths.iter().map(touch)).map(|touched| Ok(touched?))).await
    }
}

const TRUNCATE_EXAMPLES: &str = "\
A size may end in K, M, G, T, P or E, or in KB, MB and so on for powers of 1000. It may begin with
+ (more), - (less), < (at most), > (at least), / (round down to a multiple) or % (round up).

Examples:
  farwalk truncate -s 0 /log
  farwalk truncate -s 1T /disk.img       A hole, which takes no space";

/// Shrink or extend files, and make those that are absent
#[derive(clap::Args)]
#[command(after_help = TRUNCATE_EXAMPLES)]
pub(crate) struct Truncate {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// The new size
    #[arg(short, long, value_parser = resize, allow_hyphen_values = true, required_unless_present = "reference")]
    size: Option<Resize>,
    /// Start from the size of this file on the server
    #[arg(short, long, value_name = "PATH")]
    reference: Option<PathBuf>,
    /// Make no file
    #[arg(short = 'c', long)]
    no_create: bool,
}

#[derive(Clone, Copy)]
struct Resize {
    operator: Option<char>,
    bytes: u64,
}

fn resize(text: &str) -> Result<Resize, &'static str> {
    let number = text.strip_prefix(['+', '-', '<', '>', '/', '%']);
    match (number.and(text.chars().next()), sizes::parse(number.unwrap_or(text))?) {
        (Some('/' | '%'), 0) => Err("nothing is a multiple of zero"),
        (operator, bytes) => Ok(Resize { operator, bytes }),
    }
}

impl Resize {
    fn of(self, size: u64) -> u64 {
        match self.operator {
            Some('+') => size.saturating_add(self.bytes),
            Some('-') => size.saturating_sub(self.bytes),
            Some('<') => size.min(self.bytes),
            Some('>') => size.max(self.bytes),
            Some('/') => size - size % self.bytes,
            Some(_) => size.div_ceil(self.bytes).saturating_mul(self.bytes),
            None => self.bytes,
        }
    }
}

impl Truncate {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let reference = match &self.reference {
            Some(_) if self.size.is_some_and(|size| size.operator.is_none()) => {
                return Err(Failure::usage("with --reference, the size must be relative, such as +4K"));
            }
            Some(path) => Some(client.metadata(path).await?.size),
            None => None,
        };
        let set = |old| SetAttr::new().size(self.size.map_or(old, |size| size.of(old)));
        let truncate = async |path: &PathBuf| match client.metadata(path).await {
            Ok(node) => client.set_attributes(path, &set(reference.unwrap_or(node.size))).await.map(drop),
            Err(error) if error.errno() != Errno::ENOENT => Err(error),
            Err(_) if self.no_create => Ok(()),
            Err(_) => create(client, path, &set(reference.unwrap_or(0))).await,
        };
        console.settle_all(pipelined(self.paths.iter().map(truncate)).map(|truncated| Ok(truncated?))).await
    }
}
