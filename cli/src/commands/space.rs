//! `farwalk du` and `farwalk df`.

use std::{
    collections::HashSet,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Ino, ScanOptions, Target};
use futures::StreamExt;

use super::LongHelp;
use crate::{
    console::Console,
    failure::Outcome,
    operands::{pipelined, under},
    sizes,
};

/// Add up the space that trees take, in KiB
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk du -sh /include\n  farwalk du -h -d 1 /home")]
pub(crate) struct Du {
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<PathBuf>,

    /// Show only a total for each PATH
    #[arg(short, long, conflicts_with_all = ["all", "max_depth"])]
    summarize: bool,
    /// Show files as well as directories
    #[arg(short, long)]
    all: bool,
    /// Show nothing deeper than this
    #[arg(short = 'd', long, value_name = "N")]
    max_depth: Option<usize>,
    /// End with a grand total
    #[arg(short = 'c', long)]
    total: bool,
    /// Count lengths, holes included
    #[arg(long)]
    apparent_size: bool,
    /// As --apparent-size, in bytes
    #[arg(short, long)]
    bytes: bool,
    /// Show KiB (the default)
    #[arg(short)]
    kib: bool,
    /// Show sizes such as 1.5M
    #[arg(short, long)]
    human_readable: bool,
    #[command(flatten)]
    help: LongHelp,
}

#[derive(Default)]
struct Usage {
    path: PathBuf,
    is_dir: bool,
    bytes: u64,
    files: u64,
}

impl Usage {
    fn add(&mut self, other: &Self) {
        (self.bytes, self.files) = (self.bytes.saturating_add(other.bytes), self.files + other.files);
    }
}

impl Du {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let (mut total, mut counted) = (Usage { path: "total".into(), ..Usage::default() }, HashSet::new());
        for top in &self.paths {
            let measured = self.measure(client, top, &mut counted, &mut total, console).await;
            console.settle(measured)?;
        }
        if self.total { self.print(&total, console) } else { Ok(()) }
    }

    async fn measure(
        &self,
        client: &Client,
        top: &Path,
        counted: &mut HashSet<Ino>,
        total: &mut Usage,
        console: &mut Console,
    ) -> Outcome {
        let mut scan = client.scan(Target::from(top).no_follow(), &ScanOptions::new()).await?;
        let max_depth = if self.summarize { 0 } else { self.max_depth.unwrap_or(usize::MAX) };
        // The last entry and the directories above it. One that was counted before has no files.
        let mut open = Vec::<Usage>::new();
        loop {
            let entry = scan.next_entry().await?;
            while open.len() > entry.as_ref().map_or(0, |entry| entry.depth())
                && let Some(done) = open.pop()
            {
                if done.files > 0 && open.len() <= max_depth && (done.is_dir || self.all || open.is_empty()) {
                    self.print(&done, console)?;
                }
                open.last_mut().unwrap_or(total).add(&done);
            }
            let Some(entry) = entry else { return Ok(()) };
            console.settle(entry.error().cloned().map_or(Ok(()), Err))?;
            let node = entry.node();
            let may_recur = self.paths.len() > 1 || (node.nlink > 1 && !node.is_dir());
            let files = u64::from(!may_recur || counted.insert(node.ino));
            let bytes = match self.apparent_size || self.bytes {
                true if node.is_dir() => 0,
                true => node.size,
                false => node.allocated,
            };
            open.push(Usage { path: under(top, entry.path()), is_dir: node.is_dir(), bytes: bytes * files, files });
        }
    }

    fn print(&self, usage: &Usage, console: &mut Console) -> Outcome {
        let Usage { path, bytes, files, .. } = usage;
        let size = match () {
            () if console.json => {
                return console.record(|record| {
                    record.bytes("path", path.as_os_str().as_bytes()).number("bytes", *bytes).number("files", *files);
                });
            }
            () if self.human_readable => sizes::human(*bytes),
            () if self.bytes && !self.kib => bytes.to_string(),
            () => bytes.div_ceil(1024).to_string(),
        };
        console.text(size).text("\t").name(path).end_line()
    }
}

/// Show the size and use of the file systems that hold files
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk df -h\n  farwalk --json df / /tools")]
pub(crate) struct Df {
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<PathBuf>,

    /// Show sizes such as 1.5G
    #[arg(short, long)]
    human_readable: bool,
    #[command(flatten)]
    help: LongHelp,
}

impl Df {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let size =
            |bytes: u64| if self.human_readable { sizes::human(bytes) } else { bytes.div_ceil(1024).to_string() };
        let first_title = if self.human_readable { "Size" } else { "1K-blocks" };
        let mut rows = vec![([first_title, "Used", "Available", "Use%", "Files"].map(String::from), Path::new("Path"))];
        let mut answers = pipelined(self.paths.iter().map(|path| client.fs_stats(path)));
        for path in &self.paths {
            let Some(stats) = console.settle(answers.next().await.transpose())?.flatten() else { continue };
            let (total, used, available) = (stats.total_bytes, stats.used_bytes, stats.available_bytes);
            if console.json {
                console.record(|record| {
                    record.bytes("path", path.as_os_str().as_bytes()).number("total_bytes", total);
                    record.number("used_bytes", used).number("available_bytes", available).number("files", stats.files);
                })?;
                continue;
            }
            let percent = (u128::from(used) * 100).div_ceil((u128::from(used) + u128::from(available)).max(1));
            rows.push((
                [size(total), size(used), size(available), format!("{percent}%"), stats.files.to_string()],
                path,
            ));
        }
        for (cells, path) in rows.iter().filter(|_| rows.len() > 1) {
            for (column, cell) in cells.iter().enumerate() {
                let width = rows.iter().map(|(cells, _)| cells[column].len()).max().unwrap_or(0);
                console.text(format_args!("{cell:>width$}  "));
            }
            console.name(path).end_line()?;
        }
        Ok(())
    }
}
