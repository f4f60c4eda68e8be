//! The progress bar. It is drawn on standard error, if that is a terminal.

use std::{cell::Cell, path::PathBuf};

use farwalk_client::{Client, ScanOptions, Target};
use indicatif::{ProgressBar, ProgressStyle};

use super::Options;
use crate::console::Console;

const TEMPLATE: &str = "{wide_bar} {bytes:>10} of {total_bytes:10} {bytes_per_sec:>12}  {msg}";

pub(super) struct Progress {
    bar: Option<ProgressBar>,
    files: Cell<u64>,
}

impl Progress {
    pub(super) fn start(options: &Options, console: &mut Console) -> Self {
        let bar = Some(ProgressBar::new(0)).filter(|bar| !options.quiet && !bar.is_hidden());
        if let Some((bar, style)) = bar.as_ref().zip(ProgressStyle::with_template(TEMPLATE).ok()) {
            bar.set_style(style);
            console.share_with(bar.clone());
        }
        Self { bar, files: Cell::new(0) }
    }

    pub(super) fn add_bytes(&self, bytes: u64) {
        self.bar.as_ref().inspect(|bar| bar.inc(bytes));
    }

    pub(super) fn add_file(&self) {
        let count = self.files.get() + 1;
        self.files.set(count);
        self.bar.as_ref().inspect(|bar| bar.set_message(format!("{count} file{}", if count == 1 { "" } else { "s" })));
    }

    /// Finds the total beside the copy, which does not wait for it.
    pub(super) fn measure_local(&self, sources: &[PathBuf]) {
        let (Some(bar), mut pending) = (self.bar.clone(), sources.to_vec()) else { return };
        std::thread::spawn(move || {
            while let Some(path) = pending.pop() {
                match path.symlink_metadata() {
                    Ok(file) if file.is_dir() => {
                        pending.extend(path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()));
                    }
                    Ok(file) if file.is_file() => bar.inc_length(file.len()),
                    _ => {}
                }
            }
        });
    }

    /// Likewise, on the server.
    pub(super) fn measure_remote(&self, client: &Client, sources: Vec<Target>, options: ScanOptions) {
        let (Some(bar), client) = (self.bar.clone(), client.clone()) else { return };
        tokio::spawn(async move {
            for source in sources {
                let Ok(mut scan) = client.scan(source, &options).await else { continue };
                while let Ok(Some(entry)) = scan.next_entry().await {
                    bar.inc_length(if entry.node().is_file() { entry.node().size } else { 0 });
                }
            }
        });
    }
}
