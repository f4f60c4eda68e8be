//! `farwalk get`.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Write},
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::{Path, PathBuf},
    pin::pin,
};

use farwalk_client::{Access, Bytes, Client, Errno, Ino, Node, Result, ScanEntry, ScanOptions, Target};
use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Options, Refusals, WINDOW_BYTES, WINDOW_FILES,
    extract::{Directory, Subject, write_sparsely},
    needs_recursion,
    progress::Progress,
    taken_already,
};
use crate::{
    commands::{cat, xattr},
    console::Console,
    failure::{Failure, Outcome},
    modes,
    operands::{last_name, under},
};

/// Files of up to this size come with the scan.
const WITH_SCAN: u32 = 256 << 10;
/// Those of up to this size are fetched whole while they wait for their turn. Larger ones are streamed.
const AHEAD: u64 = 4 << 20;
const SCANS_AHEAD: usize = 32;

const EXAMPLES: &str = "\
The destination is local, and - is standard output. Nothing is written outside it.

Examples:
  farwalk get /docs/notes.txt .
  farwalk get -a /include copy
  farwalk get /src.tar - | tar x";

/// Copy files from the server, as cp does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, override_usage = "farwalk get [OPTIONS] <REMOTE>... <LOCAL>")]
pub(crate) struct Get {
    #[command(flatten)]
    options: Options,
}

/// What a scan does not bring.
#[derive(Default)]
struct Extras {
    contents: Option<Bytes>,
    xattrs: Vec<(OsString, Bytes)>,
}

/// A file that waits for its turn to be written.
struct Waiting<'a> {
    top: &'a Path,
    entry: ScanEntry,
    extras: Option<AbortOnDropHandle<Result<Extras>>>,
}

impl Waiting<'_> {
    fn bytes(&self) -> u64 {
        self.entry.node().size.min(AHEAD)
    }
}

impl Get {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let (sources, destination) = self.options.placement.split()?;
        if destination.as_os_str() == "-" {
            return cat::print(client, sources, console).await;
        }
        let mut writer = Writer::new(client, &self.options, destination, console)?;
        let (recurses, target) = (self.options.recurses(), |path| Target::from(path));
        let target = |path| if recurses { target(path).no_follow() } else { target(path) };
        let options = ScanOptions::new().max_depth(if recurses { u32::MAX } else { 0 });
        writer.progress.measure_remote(client, sources.iter().map(target).collect(), options.clone());

        let options = options.contents_up_to(WITH_SCAN);
        let scan = async |top| match client.scan(target(top), &options).await {
            Ok(scan) => scan.into_stream().map_ok(move |entry| (top, entry)).left_stream(),
            Err(error) => stream::iter([Err(error)]).right_stream(),
        };
        let mut entries = pin!(stream::iter(sources).map(scan).buffered(SCANS_AHEAD).flatten().fuse());
        let (mut window, mut bytes) = (VecDeque::new(), 0);
        loop {
            while window.len() < WINDOW_FILES
                && bytes < WINDOW_BYTES
                && let Some(entry) = entries.next().await
            {
                if let Some((top, entry)) = console.settle(entry)? {
                    let waiting = Waiting { top, extras: self.fetch_extras(client, &entry), entry };
                    bytes += waiting.bytes();
                    window.push_back(waiting);
                }
            }
            let Some(waiting) = window.pop_front() else { return writer.leave_all_below(0, console) };
            bytes -= waiting.bytes();
            writer.write(waiting, console).await?;
        }
    }

    fn fetch_extras(&self, client: &Client, entry: &ScanEntry) -> Option<AbortOnDropHandle<Result<Extras>>> {
        let node = entry.node();
        let wants_contents = node.is_file() && entry.contents().is_none() && node.size <= AHEAD;
        let wants_xattrs = self.options.archive && node.has_xattrs;
        (wants_contents || wants_xattrs).then(|| {
            let (client, target) = (client.clone(), Target::from(node));
            AbortOnDropHandle::new(tokio::spawn(async move {
                let contents = async { if wants_contents { client.read(&target).await.map(Some) } else { Ok(None) } };
                let xattrs =
                    async { if wants_xattrs { xattr::all_of(&client, &target).await } else { Ok(Vec::new()) } };
                futures::try_join!(contents, xattrs).map(|(contents, xattrs)| Extras { contents, xattrs })
            }))
        })
    }
}

/// One file, and where it comes from and goes.
struct Download {
    node: Node,
    extras: Extras,
    remote: PathBuf,
    local: PathBuf,
}

impl Download {
    fn local<T>(&self, result: Result<T, impl Into<io::Error>>) -> Outcome<T> {
        result.map_err(|error| Failure::local(&self.local, error))
    }

    fn remote<T>(&self, result: Result<T>) -> Outcome<T> {
        result.map_err(|error| Failure::remote(&self.remote, error))
    }
}

/// A directory that is being filled.
struct Level {
    dir: Directory,
    is_new: bool,
    download: Download,
}

struct Writer<'a> {
    client: &'a Client,
    options: &'a Options,
    destination: &'a Path,
    /// The directory that the sources go in, and the name there of one that does not keep its own.
    base: Directory,
    new_name: Option<&'a OsStr>,
    /// It ends before a directory that could not be entered.
    levels: Vec<Level>,
    /// The paths from `base` of files that have more names.
    linked: HashMap<Ino, PathBuf>,
    /// Where the operands that are not directories have gone.
    taken: HashSet<PathBuf>,
    progress: Progress,
    refusals: Refusals,
}

impl<'a> Writer<'a> {
    fn new(client: &'a Client, options: &'a Options, destination: &'a Path, console: &mut Console) -> Outcome<Self> {
        let (base, new_name) = match destination.is_dir() {
            is_dir if options.placement.goes_inside(is_dir)? => (destination, None),
            false if last_name(destination) != "." => {
                let parent = destination.parent().filter(|parent| !parent.as_os_str().is_empty());
                (parent.unwrap_or(Path::new(".")), Some(last_name(destination)))
            }
            _ => (destination, Some(OsStr::new("."))),
        };
        let base = Directory::open(base).map_err(|error| Failure::local(base, error))?;
        let (progress, (levels, linked, taken, refusals)) = (Progress::start(options, console), Default::default());
        Ok(Self { client, options, destination, base, new_name, levels, linked, taken, progress, refusals })
    }

    async fn write(&mut self, Waiting { top, entry, extras }: Waiting<'_>, console: &mut Console) -> Outcome {
        self.leave_all_below(entry.depth(), console)?;
        if self.levels.len() < entry.depth() {
            return Ok(());
        }
        let from_base = under(self.new_name.unwrap_or(last_name(top)).as_ref(), entry.path());
        let local = match self.new_name {
            Some(_) => under(self.destination, entry.path()),
            None => self.destination.join(&from_base),
        };
        let remote = under(top, entry.path());
        let extras = match extras {
            Some(fetching) => fetching.await.map_err(Failure::new)?.map_err(|error| Failure::remote(&remote, error)),
            None => Ok(Extras::default()),
        };
        let mut extras = match console.settle(extras)? {
            None if !entry.node().is_dir() => return Ok(()),
            extras => extras.unwrap_or_default(),
        };
        extras.contents = extras.contents.or(entry.contents().cloned());
        let download = Download { node: entry.node().clone(), extras, remote, local };
        let paths = self.options.verbose.then(|| (download.remote.clone(), download.local.clone()));
        let copied = match download.node.is_dir() {
            true => self.enter(download, last_name(&from_base)),
            false if entry.depth() == 0 && !self.options.no_clobber && !self.taken.insert(download.local.clone()) => {
                Err(taken_already(&download.local))
            }
            false => self.copy(&download, from_base).await,
        };
        if console.settle(copied)? == Some(true) {
            self.progress.add_file();
            paths.map_or(Ok(()), |(from, to)| console.did("copied", Some(from.as_os_str()), to.as_os_str()))?;
        }
        console.settle(entry.error().cloned().map_or(Ok(()), Err))?;
        self.refusals.tell(console)
    }

    fn dir(&self) -> &Directory {
        self.levels.last().map_or(&self.base, |level| &level.dir)
    }

    /// Until it has its owner, a copy is open to nobody else.
    fn first_mode(&self, node: &Node) -> u32 {
        if self.options.preserves() { 0o600 } else { node.mode.bits() & 0o777 }
    }

    /// Returns whether the directory is new.
    fn enter(&mut self, download: Download, name: &OsStr) -> Outcome<bool> {
        if !self.options.recurses() {
            return Err(needs_recursion(&download.remote));
        }
        let (dir, is_new) = download.local(self.dir().enter(name, self.first_mode(&download.node) | 0o700))?;
        self.levels.push(Level { dir, is_new, download });
        Ok(is_new)
    }

    fn leave_all_below(&mut self, depth: usize, console: &mut Console) -> Outcome {
        while self.levels.len() > depth
            && let Some(Level { dir, is_new, download }) = self.levels.pop()
        {
            let mode = modes::masked(download.node.mode.bits() & 0o777).bits();
            if self.options.preserves() {
                console.settle(self.preserve(&download, dir.itself()))?;
            } else if is_new && mode & 0o700 != 0o700 {
                console.settle(download.local(dir.itself().set_mode(mode)))?;
            }
        }
        self.refusals.tell(console)
    }

    /// Copies anything but a directory, and returns whether it did.
    async fn copy(&mut self, download: &Download, from_base: PathBuf) -> Outcome<bool> {
        let (node, dir, name) = (&download.node, self.dir(), last_name(&from_base));
        let is_users_name = self.levels.is_empty() && self.new_name.is_some();
        if is_users_name && self.destination.as_os_str().as_bytes().ends_with(b"/") {
            return download.local(Err(rustix::io::Errno::NOTDIR));
        }
        if self.options.no_clobber && dir.has(name) {
            return Ok(false);
        }
        if self.linked.get(&node.ino).is_some_and(|original| dir.link(name, &self.base, original).is_ok()) {
            self.progress.add_bytes(if node.is_file() { node.size } else { 0 });
            return Ok(true);
        }
        if !node.is_file() {
            if !self.options.recurses() {
                return Err(Failure::remote(&download.remote, Errno::EINVAL.into())
                    .advising("it is no regular file, so use -r or -a"));
            }
            let draft = download.local(dir.create_special(name, node, self.first_mode(node)))?;
            self.preserve(download, draft.itself())?;
            download.local(draft.publish())?;
        } else if is_users_name && self.destination.symlink_metadata().is_ok_and(|there| !there.is_file()) {
            // The user named a link or a device, such as /dev/stdout. It is emptied only for a file that can be read.
            if download.extras.contents.is_none() {
                download.remote(self.client.access(node, Access::READ).await)?;
            }
            let file = download.local(File::options().write(true).truncate(true).open(self.destination))?;
            self.fill(download, &file, false).await?;
            if file.metadata().is_ok_and(|file| file.is_file()) {
                self.preserve(download, Subject::Open(file.as_fd()))?;
            }
        } else {
            let (draft, file) = download.local(dir.create_file(name, self.first_mode(node)))?;
            if !self.options.preserves() {
                download.local(draft.inherit(&file))?;
            }
            self.fill(download, &file, node.allocated < node.size).await?;
            self.preserve(download, Subject::Open(file.as_fd()))?;
            download.local(draft.publish())?;
        }
        if self.options.archive && node.nlink > 1 {
            self.linked.insert(node.ino, from_base);
        }
        Ok(true)
    }

    async fn fill(&self, download: &Download, mut file: &File, is_sparse: bool) -> Outcome {
        let (whole, mut end) = (file, 0);
        let mut write = |offset: u64, data: &[u8]| {
            let reached = offset.saturating_add(data.len() as u64);
            self.progress.add_bytes(reached.saturating_sub(std::mem::replace(&mut end, reached)));
            download.local(if is_sparse { write_sparsely(file, offset, data) } else { file.write_all(data) })
        };
        if let Some(contents) = &download.extras.contents {
            write(0, contents)?;
        } else {
            let source = download.remote(self.client.open(&download.node).await)?;
            let (size, mut position) = (source.node().size, 0);
            while position < size {
                let mut run = position..size;
                if is_sparse {
                    run.start =
                        download.remote(source.next_data(position).await)?.unwrap_or(size).clamp(position, size);
                    let hole = download.remote(source.next_hole(run.start).await)?;
                    run.end = hole.filter(|hole| (run.start + 1..size).contains(hole)).unwrap_or(size);
                }
                let (mut offset, mut pieces) = (run.start, source.stream(run.clone()));
                write(offset, &[])?;
                while let Some(piece) = download.remote(pieces.try_next().await)? {
                    write(offset, &piece)?;
                    offset = offset.saturating_add(piece.len() as u64);
                }
                position = run.end;
            }
        }
        if is_sparse { download.local(whole.set_len(end)) } else { Ok(()) }
    }

    /// A change of owner drops some extended attributes, and the mode may forbid setting them.
    fn preserve(&self, download: &Download, subject: Subject<'_>) -> Outcome {
        if !self.options.preserves() {
            return Ok(());
        }
        let has_owner = download.local(subject.set_owner(download.node.uid, download.node.gid))?;
        for (name, value) in &download.extras.xattrs {
            subject.set_xattr(name, value).or_else(|error| {
                self.refusals.note(name, Errno::from_code(error.raw_os_error()), Failure::local(&download.local, error))
            })?;
        }
        download.local(subject.set_mode_and_times(&download.node, has_owner))
    }
}
