//! `farwalk cat`.

use std::path::PathBuf;

use farwalk_client::Client;
use futures::{StreamExt, stream};

use crate::{console::Console, failure::Outcome};

/// Each file that waits for its turn holds its first MiB.
const FILES_AHEAD: usize = 32;

/// Print files' contents
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  farwalk cat /include/stdio.h\n  farwalk cat /logs/monday /logs/tuesday | grep ERROR"
)]
pub(crate) struct Cat {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Cat {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        print(client, &self.paths, console).await
    }
}

pub(super) async fn print(client: &Client, paths: &[PathBuf], console: &mut Console) -> Outcome {
    // Nothing but the contents may reach standard output.
    console.json = false;
    let mut files = stream::iter(paths).map(|path| client.read_stream(path)).buffered(FILES_AHEAD);
    while let Some(file) = files.next().await {
        let Some(mut pieces) = console.settle(file)? else { continue };
        while let Some(piece) = console.settle(pieces.next().await.transpose())?.flatten() {
            console.data(&piece)?;
        }
    }
    Ok(())
}
