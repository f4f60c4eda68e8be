//! `farwalk whiteout`.

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use farwalk_client::{Client, FileType, ScanOptions};
use futures::StreamExt;

use crate::{
    console::Console,
    failure::Outcome,
    operands::{pipelined, under},
};

const EXAMPLES: &str = "\
Examples:
  farwalk whiteout make /work/old.h
  farwalk lookup --dowhiteout /work/old.h
  farwalk whiteout list -R /work";

/// Make, remove and list whiteouts, the markers that hide a name
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Whiteout {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Put whiteouts at absent names
    Make {
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Remove whiteouts
    #[command(visible_alias = "rm")]
    Remove {
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Print the paths of the whiteouts in a directory
    #[command(visible_alias = "ls")]
    List {
        #[arg(value_name = "DIR", default_value = "/")]
        directory: PathBuf,
        /// And of those further down
        #[arg(short = 'R', long)]
        recursive: bool,
    },
}

impl Whiteout {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        match self.action {
            Action::Make { paths } => {
                let made = pipelined(paths.iter().map(|path| client.make_whiteout(path)));
                console.settle_all(made.map(|made| Ok(made?))).await
            }
            Action::Remove { paths } => {
                let removed = pipelined(paths.iter().map(|path| client.remove_whiteout(path)));
                console.settle_all(removed.map(|removed| Ok(removed?))).await
            }
            Action::List { directory, recursive } => {
                let options = ScanOptions::new().whiteouts().max_depth(if recursive { u32::MAX } else { 1 });
                let mut scan = client.scan(directory.join(""), &options).await?;
                while let Some(entry) = scan.next_entry().await? {
                    let path = under(&directory, entry.path());
                    match entry.node().kind {
                        FileType::Whiteout if console.json => console.record(|record| {
                            record.bytes("path", path.as_os_str().as_bytes()).text("type", "whiteout");
                        })?,
                        FileType::Whiteout => console.name(path).end_line()?,
                        _ => _ = console.settle(entry.error().cloned().map_or(Ok(()), Err))?,
                    }
                }
                Ok(())
            }
        }
    }
}
