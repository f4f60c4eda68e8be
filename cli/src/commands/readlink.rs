//! `farwalk readlink`.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Errno, Flags, Lookup, Op, Result};
use futures::StreamExt;

use crate::{console::Console, failure::Outcome, operands::pipelined};

/// Print where symbolic links point
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  farwalk readlink /releases/current\n  farwalk readlink -f /include/linux/../stdio.h"
)]
pub(crate) struct Readlink {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Follow every link, and print the path that is left; its last name may be absent
    #[arg(short = 'f', long)]
    canonicalize: bool,
    /// Likewise, and it must exist
    #[arg(short = 'e', long)]
    canonicalize_existing: bool,
    /// Print no newline after the last
    #[arg(short, long)]
    no_newline: bool,
    /// End each with a NUL
    #[arg(short, long)]
    zero: bool,
}

impl Readlink {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let mut targets = pipelined(self.paths.iter().map(|path| self.target(client, path)));
        for (index, path) in self.paths.iter().enumerate() {
            let Some(target) = console.settle(targets.next().await.transpose())?.flatten() else { continue };
            if console.json {
                console.record(|record| {
                    record.bytes("path", path.as_os_str().as_bytes()).bytes("target", target.as_os_str().as_bytes());
                })?;
            } else if self.no_newline && index + 1 == self.paths.len() {
                console.name(target);
            } else {
                console.name(target).end_with(if self.zero { 0 } else { b'\n' })?;
            }
        }
        Ok(())
    }

    async fn target(&self, client: &Client, path: &Path) -> Result<PathBuf> {
        let how = match (self.canonicalize_existing, self.canonicalize) {
            (true, _) => Lookup::new(),
            (false, true) => Lookup::new().op(Op::Create).with(Flags::CREATE_DIR),
            (false, false) => return client.read_link(path).await,
        };
        let trace = client.trace(path, &how).await;
        let ends_absent = trace.steps.last().is_some_and(|step| step.node.is_none());
        match trace.result {
            // Only the last name is absent. That it may not be made is of no matter here.
            Err(error) if ends_absent && matches!(error.errno(), Errno::EACCES | Errno::EROFS) => {}
            result => drop(result?),
        }
        let mut canonical = PathBuf::from("/");
        for step in trace.steps.iter().filter(|step| !step.node.as_ref().is_some_and(|node| node.is_symlink())) {
            match step.name.as_bytes() {
                b"." => {}
                b".." => _ = canonical.pop(),
                _ => canonical.push(&step.name),
            }
        }
        Ok(canonical)
    }
}
