//! `farwalk ls`.

use std::{
    cmp::Reverse,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Errno, Escaped, FileType, Ino, Node, ScanOptions};
use futures::{StreamExt, TryStreamExt, stream};
use unicode_width::UnicodeWidthStr;

use super::LongHelp;
use crate::{
    accounts::Accounts,
    console::Console,
    failure::{Failure, Outcome},
    modes,
    operands::{IN_FLIGHT, under},
    sizes, times,
};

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
        for Listing { path, entries } in directories.into_iter().flat_map(|(_, listings)| listings) {
            let Some(entries) = console.settle(entries)? else { continue };
            if !console.json && (self.recursive || self.paths.len() > 1) {
                console.text(if std::mem::take(&mut is_first) { "" } else { "\n" }).name(&path).text(":").end_line()?;
            }
            if !console.json && self.long {
                let nodes = entries.iter().filter_map(|entry| entry.node.as_ref());
                let kib = nodes.fold(0, |sum, node| node.allocated.div_ceil(1024).saturating_add(sum));
                let total = if self.human_readable { sizes::human(kib.saturating_mul(1024)) } else { kib.to_string() };
                console.text("total ").text(total).end_line()?;
            }
            self.print(&path, entries, &mut accounts, console)?;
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
        let (mut entries, mut rest) = (self.dots(listing.dir(), parent.as_ref()), listing.into_stream());
        while let Some(entry) = rest.try_next().await? {
            let (name, ino, kind, node) = (entry.file_name(), entry.ino(), entry.file_type(), entry.node().cloned());
            entries.extend(self.shows(name).then(|| Entry { name: name.into(), ino, kind, node }));
        }
        Ok(vec![Listing { path: path.into(), entries: Ok(entries) }])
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
                listings.push(Listing { path: under(top, entry.path()), entries });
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

    fn print(&self, dir: &Path, mut entries: Vec<Entry>, accounts: &mut Accounts, console: &mut Console) -> Outcome {
        self.sort(&mut entries, |entry| entry);
        if (console.json || self.long) && entries.iter().any(|entry| entry.node.is_none()) {
            console.settle(Outcome::<()>::Err(Failure::remote(dir, Errno::EACCES.into())))?;
        }
        if console.json {
            return entries.iter().try_for_each(|entry| {
                console.record(|record| {
                    record
                        .bytes("path", dir.join(&entry.name).as_os_str().as_bytes())
                        .bytes("name", entry.name.as_bytes());
                    match &entry.node {
                        Some(node) => record.details(node),
                        None => record.text("type", entry.kind.name()).number("ino", entry.ino.0),
                    };
                })
            });
        }
        let rows: Vec<_> = entries.iter().map(|entry| self.fields(entry, accounts)).collect();
        let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len))
            .map(|field| rows.iter().map(|row| row[field].0.width()).max().unwrap_or(0))
            .collect();
        let print_entry = |index: usize, console: &mut Console| {
            for ((text, align), width) in rows[index].iter().zip(&widths) {
                match align {
                    Align::Left => console.text(format_args!("{text:width$} ")),
                    Align::Right => console.text(format_args!("{text:>width$} ")),
                };
            }
            self.print_name(&entries[index], console);
        };

        let is_grid = console.is_terminal() && !self.long && !self.one_a_line;
        let margin = widths.iter().map(|width| width + 1).sum::<usize>();
        let cell = |entry: &Entry| margin + Escaped(entry.name.as_bytes()).to_string().width() + self.mark(entry).len();
        let cells: Vec<_> = entries.iter().filter(|_| is_grid).map(cell).collect();
        let (height, columns) = if is_grid { grid(&cells, terminal_width()) } else { (entries.len(), Vec::new()) };
        for line in 0..height {
            for index in (line..entries.len()).step_by(height) {
                print_entry(index, console);
                if index + height < entries.len() {
                    console.text(" ".repeat(columns[index / height] - cells[index]));
                }
            }
            console.end_line()?;
        }
        Ok(())
    }

    /// What comes before the name.
    fn fields(&self, entry: &Entry, accounts: &mut Accounts) -> Vec<(String, Align)> {
        use Align::{Left, Right};
        let mut fields = Vec::from_iter(self.inode.then(|| (entry.ino.to_string(), Right)));
        if !self.long {
            return fields;
        }
        let Some(node) = &entry.node else {
            fields.push((format!("{}?????????", modes::type_letter(entry.kind)), Left));
            fields.extend([Right, Left, Left, Right, Right].map(|align| ("?".into(), align)));
            return fields;
        };
        let (user, group) = match self.numeric_uid_gid {
            true => ((node.uid.to_string(), Right), (node.gid.to_string(), Right)),
            false => ((accounts.user(node.uid), Left), (accounts.group(node.gid), Left)),
        };
        let size = match node.kind {
            FileType::CharDevice | FileType::BlockDevice => {
                format!("{}, {}", rustix::fs::major(node.rdev), rustix::fs::minor(node.rdev))
            }
            _ if self.human_readable => sizes::human(node.size),
            _ => node.size.to_string(),
        };
        let time = if self.full_time { times::full(node.mtime) } else { times::brief(node.mtime) };
        fields.extend([(modes::letters(node), Left), (node.nlink.to_string(), Right), user, group]);
        fields.extend([(size, Right), (time, Right)]);
        fields
    }

    fn print_name(&self, entry: &Entry, console: &mut Console) {
        match &entry.node {
            Some(node) => console.colored_name(&entry.name, node),
            None => console.name(&entry.name),
        };
        match entry.node.as_ref().and_then(Node::link_target).filter(|_| self.long) {
            Some(target) => console.text(" -> ").name(target),
            None => console.text(self.mark(entry)),
        };
    }

    fn mark(&self, entry: &Entry) -> &'static str {
        match entry.kind {
            _ if !self.classify => "",
            FileType::Dir => "/",
            FileType::Symlink => "@",
            FileType::Fifo => "|",
            FileType::Socket => "=",
            FileType::Whiteout => "%",
            FileType::File if entry.node.as_ref().is_some_and(|node| node.mode.bits() & 0o111 != 0) => "*",
            _ => "",
        }
    }
}

#[derive(Clone, Copy)]
enum Align {
    Left,
    Right,
}

fn terminal_width() -> usize {
    let width = terminal_size::terminal_size_of(std::io::stdout()).map(|(width, _)| width.0);
    width.unwrap_or(80).into()
}

/// The lowest grid, filled downwards, that fits: its height, and its columns' widths with their gaps.
fn grid(cells: &[usize], room: usize) -> (usize, Vec<usize>) {
    let layouts = (2..=cells.len().min(room / 3)).rev().map(|count| cells.len().div_ceil(count)).map(|height| {
        (height, Vec::from_iter(cells.chunks(height).map(|column| column.iter().max().unwrap_or(&0) + 2)))
    });
    let mut fitting = layouts.filter(|(_, columns)| columns.iter().sum::<usize>() <= room + 1);
    fitting.next().unwrap_or((cells.len(), Vec::new()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grid_has_as_many_columns_as_fit() {
        assert_eq!(grid(&[3, 3, 8, 3, 3], 80), (1, vec![5, 5, 10, 5, 5]));
        assert_eq!(grid(&[3, 3, 8, 3, 3], 20), (2, vec![5, 10, 5]));
        assert_eq!(grid(&[30, 3], 20), (2, vec![]));
        assert_eq!(grid(&[], 20), (0, vec![]));
    }
}
