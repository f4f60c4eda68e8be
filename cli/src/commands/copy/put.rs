//! `farwalk put`.

use std::{
    collections::{HashMap, HashSet},
    ffi::OsString,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    rc::Rc,
};

use farwalk_client::{Client, Errno, FileType, Flags, Lookup, Node, Op};
use futures::{
    FutureExt, StreamExt,
    channel::oneshot,
    future::{LocalBoxFuture, OptionFuture, Shared},
    stream::FuturesUnordered,
};
use tokio_util::task::TaskTracker;

use super::{
    Options, Refusals, WINDOW_BYTES, WINDOW_FILES, needs_recursion,
    progress::Progress,
    read::{CHUNK, Source},
    taken_already,
    upload::{Folder, Upload, Uploader},
};
use crate::{
    console::Console,
    failure::{Failure, Outcome},
    operands::{last_name, pipelined},
};

const EXAMPLES: &str = "\
The sources are local, and - is standard input. Each file replaces the old one atomically.

Examples:
  farwalk put notes.txt /docs
  farwalk put -a /usr/include /include
  farwalk put -a tree/. /                  What is in tree, and not tree itself
  tar c src | farwalk put - /src.tar";

/// Copy files to the server, as cp does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, override_usage = "farwalk put [OPTIONS] <LOCAL>... <REMOTE>")]
pub(crate) struct Put {
    #[command(flatten)]
    options: Options,
}

/// What an earlier upload will make. It is cancelled if that fails.
type Promise<T> = Shared<oneshot::Receiver<T>>;

/// A name on the server that an operand may get.
struct Place {
    folder: Folder,
    name: OsString,
    path: PathBuf,
}

impl Put {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let (paths, destination) = self.options.placement.split()?;
        let mut sources = Vec::new();
        for path in paths {
            sources.extend(console.settle(self.source(path))?);
        }
        if sources.is_empty() {
            return Ok(());
        }
        // Both places that a source may go to are looked up along with the destination itself.
        let inside = |source: &Source| destination.join(last_name(&source.path));
        let (found, mut at_destination, inside) = futures::join!(
            client.metadata(destination),
            OptionFuture::from((paths.len() == 1).then(|| place(client, &sources[0], destination.into()))),
            pipelined(sources.iter().map(|source| place(client, source, inside(source)))).collect::<Vec<_>>(),
        );
        let user = match found {
            Err(error) if Failure::ends_connection(&error) => return Err(error.into()),
            _ => client.user().await?,
        };
        let goes_inside = self.options.placement.goes_inside(found.is_ok_and(|node| node.is_dir()))?;

        let progress = Progress::start(&self.options, console);
        progress.measure_local(paths);
        let uploader = Uploader { client, options: &self.options, user, progress, refusals: Refusals::default() };
        let mut window =
            Window { uploader: &uploader, running: FuturesUnordered::new(), bytes: 0, linked: HashMap::new() };
        let (mut taken, mut merges) = (HashSet::new(), false);
        for (source, inside) in sources.into_iter().zip(inside) {
            let place = match at_destination.take() {
                Some(place) if !goes_inside => place,
                _ if source.is_stdin() => {
                    Err(Failure::remote(destination, Errno::EISDIR.into()).advising("give standard input a name in it"))
                }
                _ => inside,
            };
            let Some(place) = console.settle(place)? else { continue };
            let is_repeated = !taken.insert(place.path.clone());
            if is_repeated && source.kind != FileType::Dir && !self.options.no_clobber {
                console.settle(Outcome::<()>::Err(taken_already(&place.path)))?;
                continue;
            }
            // Where two trees merge, the later one wins.
            merges |= last_name(&source.path) == ".";
            if is_repeated || merges {
                window.finish_all(console).await?;
            }
            window.copy_tree(source, place, console).await?;
        }
        window.finish_all(console).await
    }

    fn source(&self, path: &Path) -> Outcome<Source> {
        let source = match () {
            () if path.as_os_str() == "-" => Source::stdin(),
            () if self.options.recurses() => Source::itself(path.into()),
            () => Source::followed(path.into()),
        };
        match source.map_err(|error| Failure::local(path, error))? {
            source if source.kind == FileType::Dir && !self.options.recurses() => Err(needs_recursion(path)),
            source => Ok(source),
        }
    }
}

/// As `cp` does, a file goes where a link leads, and all else takes the name itself.
async fn place(client: &Client, source: &Source, path: PathBuf) -> Outcome<Place> {
    let how = Lookup::new().op(Op::Create).with(Flags::WANT_PARENT);
    let how = match source.kind {
        FileType::File => how,
        FileType::Dir => how.with(Flags::CREATE_DIR),
        _ => how.no_follow(),
    };
    let found = client.lookup(&path, &how).await?;
    let (node, name) = match (found.node(), found.parent()) {
        (Some(dir), _) if dir.is_dir() => (dir.clone(), OsString::from(".")),
        (_, Some(parent)) => (parent.clone(), found.name().into()),
        _ => return Err(Failure::remote(path, Errno::EPROTO.into())),
    };
    let before = Some(found.node().map(|existing| (name.clone(), existing.clone())).into_iter().collect());
    Ok(Place { folder: Folder { node, before }, name, path })
}

/// The uploads in flight. They are started in the order of a walk, and wait only for earlier ones.
struct Window<'a> {
    uploader: &'a Uploader<'a>,
    running: FuturesUnordered<LocalBoxFuture<'a, Finished<'a>>>,
    bytes: u64,
    /// The copies of files with several names, by local device and inode.
    linked: HashMap<(u64, u64), Promise<Node>>,
}

struct Finished<'a> {
    bytes: u64,
    /// The upload, if it made something.
    outcome: Outcome<Option<Rc<Upload<'a>>>>,
}

/// A directory that the walk is inside.
struct Level<'a> {
    upload: Rc<Upload<'a>>,
    names: std::vec::IntoIter<OsString>,
    inside: Inside,
}

#[derive(Clone)]
struct Inside {
    folder: Promise<Rc<Folder>>,
    /// The uploads that have yet to put their names there.
    uploads: TaskTracker,
}

impl<'a> Window<'a> {
    async fn copy_tree(
        &mut self,
        source: Source,
        Place { folder, name, path }: Place,
        console: &mut Console,
    ) -> Outcome {
        let (uploader, (sender, promise)) = (self.uploader, oneshot::channel());
        let _ = sender.send(Rc::new(folder));
        let top = Inside { folder: promise.shared(), uploads: TaskTracker::new() };
        let mut levels = Vec::from_iter(self.start(Upload { uploader, source, name, path }, &top, console)?);
        loop {
            while self.running.len() >= WINDOW_FILES || self.bytes >= WINDOW_BYTES {
                self.finish_one(console).await?;
            }
            let Some(level) = levels.last_mut() else { return Ok(()) };
            let Some(name) = level.names.next() else {
                levels.pop().into_iter().for_each(|level| self.leave(level));
                continue;
            };
            let (local, path) = (level.upload.source.path.join(&name), level.upload.path.join(&name));
            let source = Source::itself(local.clone()).map_err(|error| Failure::local(local, error));
            if let Some(source) = console.settle(source)? {
                let below = self.start(Upload { uploader, source, name, path }, &level.inside, console)?;
                levels.extend(below);
            }
        }
    }

    /// Returns the level below, for a directory.
    fn start(&mut self, upload: Upload<'a>, inside: &Inside, console: &mut Console) -> Outcome<Option<Level<'a>>> {
        let upload = Rc::new(upload);
        if upload.source.kind != FileType::Dir {
            self.start_file(upload, inside);
            return Ok(None);
        }
        let names =
            console.settle(upload.source.names().map_err(|error| Failure::local(&upload.source.path, error)))?;
        let (sender, promise) = oneshot::channel();
        let below = Inside { folder: promise.shared(), uploads: TaskTracker::new() };
        let level = Level { upload: upload.clone(), names: names.unwrap_or_default().into_iter(), inside: below };
        self.run(0, inside, async move |folder| {
            let made = upload.begin_directory(folder).await?;
            let is_new = made.before.is_none();
            let _ = sender.send(Rc::new(made));
            Ok(is_new.then_some(upload))
        });
        Ok(Some(level))
    }

    fn start_file(&mut self, upload: Rc<Upload<'a>>, inside: &Inside) {
        let (metadata, (sender, promise)) = (&upload.source.metadata, oneshot::channel());
        let mut original = None;
        if self.uploader.options.archive && metadata.nlink() > 1 {
            // Each name waits for the one before, and is copied afresh if that one was not.
            original = self.linked.insert((metadata.dev(), metadata.ino()), promise.shared());
        }
        // A file that is streamed has several chunks in flight, and a descriptor.
        let bytes = if metadata.is_file() && metadata.len() < CHUNK { metadata.len() } else { 2 * CHUNK };
        let is_sparse = metadata.blocks() < metadata.len() / 512;
        let bytes = match upload.source.kind {
            FileType::File if is_sparse => bytes.max(WINDOW_BYTES / 64),
            FileType::File => bytes,
            _ => 0,
        };
        self.run(bytes, inside, async move |folder| {
            let original = OptionFuture::from(original).await.and_then(Result::ok);
            let made = upload.file(folder, original).await?;
            Ok(made.map(|node| sender.send(node)).map(|_| upload))
        });
    }

    fn leave(&mut self, Level { upload, inside, .. }: Level<'a>) {
        inside.uploads.close();
        let ending = async move {
            inside.uploads.wait().await;
            let Ok(folder) = inside.folder.await else { return Ok(None) };
            upload.end_directory(&folder).await.map(|()| None)
        };
        self.running.push(ending.map(|outcome| Finished { bytes: 0, outcome }).boxed_local());
    }

    /// Does `work` once its folder exists. If that could not be made, the user has been told.
    fn run(
        &mut self,
        bytes: u64,
        inside: &Inside,
        work: impl AsyncFnOnce(&Folder) -> Outcome<Option<Rc<Upload<'a>>>> + 'a,
    ) {
        let (folder, busy) = (inside.folder.clone(), inside.uploads.token());
        self.bytes += bytes;
        self.running.push(Box::pin(async move {
            let outcome = match folder.await {
                Ok(folder) => work(&folder).await,
                Err(_) => Ok(None),
            };
            drop(busy);
            Finished { bytes, outcome }
        }));
    }

    async fn finish_all(&mut self, console: &mut Console) -> Outcome {
        while !self.running.is_empty() {
            self.finish_one(console).await?;
        }
        Ok(())
    }

    async fn finish_one(&mut self, console: &mut Console) -> Outcome {
        let Some(Finished { bytes, outcome }) = self.running.next().await else { return Ok(()) };
        self.bytes -= bytes;
        if let Some(upload) = console.settle(outcome)?.flatten() {
            self.uploader.progress.add_file();
            if self.uploader.options.verbose {
                console.did("copied", Some(upload.source.path.as_os_str()), upload.path.as_os_str())?;
            }
        }
        self.uploader.refusals.tell(console)
    }
}
