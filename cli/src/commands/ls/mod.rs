//! `farwalk ls`. `layout` prints what is fetched here.

mod layout;

use std::{
    cmp::Reverse,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, FileType, Ino, Node, ReadDir, ScanOptions};
use futures::{StreamExt, stream};

use super::LongHelp;
use crate::{
    accounts::Accounts,
    console::Console,
    failure::Outcome,
    operands::{IN_FLIGHT, under},
    sizes,
};

/// A larger directory is printed so many entries at a time, if the server's order will do.
const PART: usize = 1 << 14;

const EXAMPLES: &str = "\
Examples:
  farwalk ls -lh /include
  farwalk ls -ltr /logs            The newest last
  farwalk --json ls /include       An object for each entry";

/// List directories
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Ls {
    /// Directories to list, or files to describe
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<PathBuf>,

    /// Show modes, owners, sizes and times
    #[arg(short)]
    long: bool,
    /// As -l, with owners as numbers
    #[arg(short, long)]
    numeric_uid_gid: bool,
    /// As -l, with times to the nanosecond
    #[arg(long)]
    full_time: bool,
    /// Show names that begin with a dot, and . and ..
    #[arg(short, long)]
    all: bool,
    /// Show names that begin with a dot
    #[arg(short = 'A', long)]
    almost_all: bool,
    /// Describe directories themselves
    #[arg(short, long)]
    directory: bool,
    /// List subdirectories too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Show whiteouts
    #[arg(short = 'W', long)]
    whiteouts: bool,
    /// Show sizes such as 1.5K
    #[arg(short, long)]
    human_readable: bool,
    /// Show inode numbers
    #[arg(short, long)]
    inode: bool,
    /// Mark names with one of / @ | = % *
    #[arg(short = 'F', long)]
    classify: bool,
    /// Sort by time, newest first
    #[arg(short = 't', overrides_with = "by_size")]
    by_time: bool,
    /// Sort by size, largest first
    #[arg(short = 'S')]
    by_size: bool,
    /// Reverse the order
    #[arg(short, long)]
    reverse: bool,
    /// One name a line, also on a terminal
    #[arg(short = '1')]
    one_a_line: bool,
    #[command(flatten)]
    help: LongHelp,
}

struct Entry {
    name: OsString,
    ino: Ino,
    kind: FileType,
    /// `None` in a directory that may be read but not searched.
    node: Option<Node>,
}

impl Entry {
    fn new(name: impl Into<OsString>, node: Node) -> Self {
        Self { name: name.into(), ino: node.ino, kind: node.kind, node: Some(node) }
    }
}

struct Listing {
    path: PathBuf,
    entries: Outcome<Vec<Entry>>,
    /// Set if `entries` are only the first part.
    rest: Option<ReadDir>,
}

impl Ls {
    pub(crate) async fn run(mut self, client: &Client, console: &mut Console) -> Outcome {
        self.long |= self.numeric_uid_gid || self.full_time;
        let (mut files, mut directories) = (Vec::new(), Vec::new());
        let mut fetched = stream::iter(&self.paths).map(|path| self.fetch(client, path)).buffered(IN_FLIGHT);
        while let Some(operand) = fetched.next().await {
            match console.settle(operand)? {
                Some((entry, listings)) if listings.is_empty() => files.push(entry),
                Some(directory) => directories.push(directory),
                None => {}
            }
        }
        self.sort(&mut directories, |(entry, _)| entry);

        let (mut accounts, mut is_first) = (Accounts::default(), files.is_empty());
        self.print(Path::new(""), files, &mut accounts, console)?;
        for Listing { path, entries, mut rest } in directories.into_iter().flat_map(|(_, listings)| listings) {
            let Some(entries) = console.settle(entries)? else { continue };
            if !console.json && (self.recursive || self.paths.len() > 1) {
                console.text(if std::mem::take(&mut is_first) { "" } else { "\n" }).name(&path).text(":").end_line()?;
            }
            if !console.json && self.long {
                let nodes = entries.iter().filter_map(|entry| entry.node.as_ref());
                let kib = nodes.fold(0, |sum, node| node.allocated.div_ceil(1024).saturating_add(sum));
                let total = if self.human_readable { sizes::human(kib.saturating_mul(1024)) } else { kib.to_string() };
                console.text("total ").text(if rest.is_some() { "?" } else { &total }).end_line()?;
            }
            self.print(&path, entries, &mut accounts, console)?;
            while let Some(listing) = rest.take() {
                let mut part = Vec::new();
                rest = console.settle(self.read_part(listing, &mut part).await)?.flatten();
                self.print(&path, part, &mut accounts, console)?;
            }
        }
        Ok(())
    }

    /// An operand, and its listings if it is a directory. Both are asked for at once.
    async fn fetch(&self, client: &Client, path: &Path) -> Outcome<(Entry, Vec<Listing>)> {
        let listings = async {
            match () {
                () if self.directory => Ok(Vec::new()),
                () if self.recursive || self.whiteouts => self.scan(client, path).await,
                () => self.list(client, path).await,
            }
        };
        let (node, listings) = futures::join!(client.symlink_metadata(path), listings);
        let node = node?;
        let listings = match listings {
            _ if !node.is_dir() && (self.long || self.classify) => Vec::new(),
            Err(_) if !node.is_dir() => Vec::new(),
            listings => listings?,
        };
        Ok((Entry::new(path, node), listings))
    }

    fn shows(&self, name: &OsStr) -> bool {
        self.all || self.almost_all || !name.as_bytes().starts_with(b".")
    }

    fn dots(&self, dir: &Node, parent: Option<&Node>) -> Vec<Entry> {
        let dots = [(".", Some(dir)), ("..", parent)].into_iter().filter(|_| self.all);
        dots.filter_map(|(name, node)| Some(Entry::new(name, node?.clone()))).collect()
    }

    async fn parent(&self, client: &Client, path: &Path) -> Option<Node> {
        if self.all { client.metadata(path.join("..")).await.ok() } else { None }
    }

    async fn list(&self, client: &Client, path: &Path) -> farwalk_client::Result<Vec<Listing>> {
        let (listing, parent) = futures::join!(client.read_dir(path), self.parent(client, path));
        let listing = listing?;
        let mut entries = self.dots(listing.dir(), parent.as_ref());
        let rest = self.read_part(listing, &mut entries).await?;
        Ok(vec![Listing { path: path.into(), entries: Ok(entries), rest }])
    }

    /// Adds to `entries`, and gives the listing back unless it has ended.
    async fn read_part(
        &self,
        mut listing: ReadDir,
        entries: &mut Vec<Entry>,
    ) -> farwalk_client::Result<Option<ReadDir>> {
        while let Some(entry) = listing.next_entry().await? {
            let (name, ino, kind, node) = (entry.file_name(), entry.ino(), entry.file_type(), entry.node().cloned());
            entries.extend(self.shows(name).then(|| Entry { name: name.into(), ino, kind, node }));
            if entries.len() > PART && !(self.by_time || self.by_size || self.reverse) {
                return Ok(Some(listing));
            }
        }
        Ok(None)
    }

    async fn scan(&self, client: &Client, top: &Path) -> farwalk_client::Result<Vec<Listing>> {
        let mut options = ScanOptions::new().max_depth(if self.recursive { u32::MAX } else { 1 });
        if self.whiteouts {
            options = options.whiteouts();
        }
        let (scan, above) = futures::join!(client.scan(top, &options), self.parent(client, top));
        let mut scan = scan?;
        // `inside` has the index of the listing at each depth.
        let (mut listings, mut inside) = (Vec::<Listing>::new(), Vec::<usize>::new());
        while let Some(entry) = scan.next_entry().await? {
            inside.truncate(entry.depth());
            if inside.len() < entry.depth() || !self.shows(entry.file_name()) {
                continue;
            }
            if let Some(Ok(entries)) = inside.last().map(|index| &mut listings[*index].entries) {
                entries.push(Entry::new(entry.file_name(), entry.node().clone()));
            }
            if entry.node().is_dir() && (self.recursive || entry.depth() == 0) {
                let dots = self.dots(entry.node(), entry.parent().or(above.as_ref()));
                let entries = entry.error().cloned().map_or(Ok(dots), |error| Err(error.into()));
                inside.push(listings.len());
                listings.push(Listing { path: under(top, entry.path()), entries, rest: None });
            }
        }
        Ok(listings)
    }

    fn sort<T>(&self, items: &mut [T], entry: impl Fn(&T) -> &Entry) {
        let key = |entry: &Entry| {
            let node = entry.node.as_ref();
            let time = node.filter(|_| self.by_time).map(|node| node.mtime);
            Reverse((time, node.filter(|_| self.by_size).map(|node| node.size)))
        };
        items.sort_by(|a, b| (key(entry(a)), &entry(a).name).cmp(&(key(entry(b)), &entry(b).name)));
        if self.reverse {
            items.reverse();
        }
    }
}
