//! A disk in memory, for the engine and the blobs, that keeps the live and the durable image apart.

use std::{collections::BTreeMap, fmt, io, sync::Arc};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions,
    PutOptions, PutPayload, PutResult, memory::InMemory, path::Path,
};
use parking_lot::Mutex;
use rand::{RngExt, rngs::StdRng};
use redb::BackendError;
use rustix::io::Errno;

const PAGE: usize = 4096;

/// A file. Copies share their pages, so one can be kept at every sync point.
#[derive(Clone, Default)]
struct Pages {
    length: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

/// Each page that a range touches, with the range's part of that page and that part's place in the range.
fn spans(offset: u64, length: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, position) = (done, offset + done as u64);
        let start = position as usize % PAGE;
        done += (PAGE - start).min(length - at);
        (done > at).then(|| (position / PAGE as u64, start..start + done - at, at))
    })
}

/// The disk at one moment.
pub(crate) struct Moment {
    durable: [Pages; 2],
    live: [Pages; 2],
    blobs: InMemory,
    /// The local blob store does not sync a deletion.
    undeleted_blobs: InMemory,
    /// What [`Disk::mark`] last said.
    pub(crate) mark: Vec<usize>,
}

impl Moment {
    /// The disk if nothing that was not synced reached it.
    pub(crate) fn with_nothing_unsynced(&self) -> Disk {
        Disk::holding(self.durable.clone(), self.undeleted_blobs.fork())
    }

    /// The disk if any half of the unsynced pages reached it.
    pub(crate) fn torn(&self, random: &mut StdRng) -> Disk {
        let mut files = self.durable.clone();
        for (file, live) in files.iter_mut().zip(&self.live) {
            file.length = file.length.max(live.length);
            file.pages.extend(live.pages.clone().into_iter().filter(|_| random.random_bool(0.5)));
        }
        Disk::holding(files, self.blobs.fork())
    }

    /// The disk if only the process died.
    pub(crate) fn killed(&self) -> Disk {
        Disk::holding(self.live.clone(), self.blobs.fork())
    }
}

#[derive(Default)]
struct State {
    /// The engine's tree and its log.
    durable: [Pages; 2],
    live: [Pages; 2],
    mark: Vec<usize>,
    /// Set while sync points are being recorded.
    sync_points: Option<Vec<Moment>>,
    /// The writes and syncs that fail, counted from the next one.
    failing: std::ops::Range<i64>,
}

/// Clones are the same disk.
#[derive(Clone, Default)]
pub(crate) struct Disk {
    state: Arc<Mutex<State>>,
    blobs: InMemory,
    undeleted_blobs: InMemory,
}

impl Disk {
    fn holding(files: [Pages; 2], blobs: InMemory) -> Self {
        let state = State { durable: files.clone(), live: files, ..State::default() };
        Self { state: Arc::new(state.into()), undeleted_blobs: blobs.fork(), blobs }
    }

    /// The files of the engine's tree and of its log.
    pub(crate) fn files(&self) -> [File; 2] {
        [0, 1].map(|index| File(self.clone(), index))
    }

    pub(crate) fn now(&self) -> Moment {
        self.moment(&self.state.lock())
    }

    fn moment(&self, state: &State) -> Moment {
        Moment {
            durable: state.durable.clone(),
            live: state.live.clone(),
            blobs: self.blobs.fork(),
            undeleted_blobs: self.undeleted_blobs.fork(),
            mark: state.mark.clone(),
        }
    }

    /// Notes how far one of a workload's writers has been acknowledged.
    pub(crate) fn mark(&self, writer: usize, acknowledged: usize) {
        let mark = &mut self.state.lock().mark;
        mark.resize(mark.len().max(writer + 1), 0);
        mark[writer] = acknowledged;
    }

    /// From now on, keeps the moment before each sync of the engine and each put of a blob.
    pub(crate) fn record(&self) {
        self.state.lock().sync_points = Some(Vec::new());
    }

    /// The recorded moments, and the present one.
    pub(crate) fn sync_points(&self) -> Vec<Moment> {
        let recorded = self.state.lock().sync_points.take();
        recorded.into_iter().flatten().chain([self.now()]).collect()
    }

    fn sync_point(&self, state: &mut State) {
        let moment = state.sync_points.is_some().then(|| self.moment(state));
        state.sync_points.iter_mut().zip(moment).for_each(|(points, moment)| points.push(moment));
    }

    /// Makes these writes, syncs and puts fail. The next one is number 0.
    pub(crate) fn fail(&self, operations: std::ops::Range<i64>) {
        self.state.lock().failing = operations;
    }
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        let fails = self.failing.contains(&0);
        self.failing = self.failing.start - 1..self.failing.end - 1;
        if fails { Err(Errno::IO.into()) } else { Ok(()) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct File(Disk, usize);

impl redb::StorageBackend for File {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.state.lock().live[self.1].length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let file = &self.0.state.lock().live[self.1];
        if offset + out.len() as u64 > file.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        for (index, part, at) in spans(offset, out.len()) {
            out[at..at + part.len()].copy_from_slice(&file.pages.get(&index).map_or(&[0; PAGE], |page| page)[part]);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut state = self.0.state.lock();
        state.operate()?;
        state.live[self.1].length = length;
        state.live[self.1].pages.split_off(&length.div_ceil(PAGE as u64));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut state = self.0.state.lock();
        self.0.sync_point(&mut state);
        state.operate()?;
        state.durable[self.1] = state.live[self.1].clone();
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut state = self.0.state.lock();
        state.operate()?;
        for (index, part, at) in spans(offset, data.len()) {
            let page = state.live[self.1].pages.entry(index).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[part.clone()].copy_from_slice(&data[at..at + part.len()]);
        }
        Ok(())
    }
}

#[async_trait]
impl ObjectStore for Disk {
    async fn put_opts(&self, path: &Path, data: PutPayload, options: PutOptions) -> object_store::Result<PutResult> {
        let allowed = {
            let mut state = self.state.lock();
            self.sync_point(&mut state);
            state.operate()
        };
        allowed.map_err(|error| object_store::Error::Generic { store: "disk", source: error.into() })?;
        self.undeleted_blobs.put_opts(path, data.clone(), options.clone()).await?;
        self.blobs.put_opts(path, data, options).await
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        unreachable!("a blob is put whole")
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        self.blobs.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        let disk = self.clone();
        self.blobs.delete_stream(paths.inspect_ok(move |_| disk.sync_point(&mut disk.state.lock())).boxed())
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        self.blobs.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        self.blobs.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> object_store::Result<()> {
        unreachable!("a blob is never copied")
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a disk in memory")
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
