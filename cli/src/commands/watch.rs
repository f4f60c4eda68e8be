//! `farwalk watch`.

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use farwalk_client::{Client, Escaped, Event};

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    operands::under,
};

const EXAMPLES: &str = "\
Each line starts with created, removed, renamed, modified or attributes. The line `dropped` says that
some changes were missed.

Examples:
  farwalk watch /inbox
  farwalk --json watch --count 1 /inbox      Wait for one change";

/// Print the changes under a directory as they happen
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Watch {
    #[arg(value_name = "DIR", default_value = "/")]
    directory: PathBuf,

    /// Exit after this many lines
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
}

impl Watch {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let mut watch = client.watch(&self.directory).await?;
        // A script that has read this line misses no later change.
        console.warn(&Failure::new(format_args!("watching {}", Escaped(self.directory.as_os_str().as_bytes()))))?;
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            let (event, from, path) = match watch.next_event().await? {
                Event::Created(path) => ("created", None, Some(path)),
                Event::Removed(path) => ("removed", None, Some(path)),
                Event::Renamed { from, to } => ("renamed", Some(from), Some(to)),
                Event::Modified(path) => ("modified", None, Some(path)),
                Event::Attributes(path) => ("attributes", None, Some(path)),
                _ => ("dropped", None, None),
            };
            let [from, path] = [from, path].map(|path| path.map(|path| under(&self.directory, &path)));
            if console.json {
                console.record(|record| {
                    record.text("event", event);
                    path.inspect(|path| _ = record.bytes("path", path.as_os_str().as_bytes()));
                    from.inspect(|from| _ = record.bytes("from", from.as_os_str().as_bytes()));
                })?;
            } else {
                console.text(event);
                from.inspect(|from| _ = console.text(" ").name(from).text(" ->"));
                path.inspect(|path| _ = console.text(" ").name(path));
                console.end_line()?;
            }
            console.flush()?;
        }
        Ok(())
    }
}
