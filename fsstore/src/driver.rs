//! Drives a [`FileSystem`] by paths, for tests.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farwalk_namei::{Attr, Credentials, FileType, Ino, Mode, Name, Result, SetAttr, walk::Entry};

use crate::{Caching, Change, Context, Data, FileSystem, NewFile, Outcome, Slot, Update, Vnode, WritePosition};

/// Paths are relative to the root, and links are not followed.
#[derive(Clone)]
pub(crate) struct Driver {
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) user: Credentials,
}

impl Driver {
    pub(crate) fn new(fs: Arc<dyn FileSystem>) -> Self {
        Self { fs, user: crate::VolumeOptions::default().owner }
    }

    pub(crate) async fn entry(&self, path: &str) -> Result<Entry<Vnode>> {
        let mut entry = Entry::Found(self.fs.vnode(self.fs.root()).await?);
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let Entry::Found(dir) = entry else { return Ok(Entry::Absent) };
            entry = self.fs.lookup(dir.attr.ino, Name::new(name.as_bytes())?, Caching::All).await?;
        }
        Ok(entry)
    }

    pub(crate) async fn find(&self, path: &str) -> Option<Vnode> {
        self.entry(path).await.ok()?.found()
    }

    pub(crate) async fn attr(&self, path: &str) -> Attr {
        self.entry(path).await.unwrap().found().unwrap_or_else(|| panic!("{path} is absent")).attr
    }

    pub(crate) async fn ino(&self, path: &str) -> Ino {
        self.attr(path).await.ino
    }

    /// What a handle would hold.
    pub(crate) async fn handle(&self, path: &str) -> (Ino, Vec<u8>) {
        let ino = self.ino(path).await;
        (ino, self.fs.locator(ino))
    }

    pub(crate) async fn slot(&self, path: &str) -> Slot {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        let was = self.entry(path).await.unwrap().map(|file| file.attr.ino);
        Slot { dir: self.ino(dir).await, name: Name::new(name.as_bytes()).unwrap().into(), was }
    }

    pub(crate) async fn text(&self, ino: Ino) -> String {
        String::from_utf8(self.fs.read(ino, 0, 1 << 20).await.unwrap().1.into()).unwrap()
    }

    pub(crate) async fn read(&self, path: &str) -> String {
        self.text(self.ino(path).await).await
    }

    /// The names in a directory, without whiteouts, read `page` at a time.
    pub(crate) async fn list(&self, path: &str, page: usize) -> Vec<String> {
        let (dir, mut names, mut after) = (self.ino(path).await, Vec::new(), Vec::new());
        loop {
            let entries = self.fs.list(dir, &after, page).await.unwrap();
            let shown = entries.iter().filter(|entry| entry.vnode.is_some());
            names.extend(shown.map(|entry| String::from_utf8_lossy(&entry.name).into_owned()));
            let Some(last) = entries.get(page - 1) else { return names };
            after = last.name.to_vec();
        }
    }

    pub(crate) async fn apply(&self, change: Change) -> Result<Outcome> {
        self.fs.apply(&change, &Context { user: self.user.clone(), id: None }).await
    }

    pub(crate) async fn make(&self, path: &str, new: NewFile) -> Result<Attr> {
        let outcome = self.apply(Change::Make { at: self.slot(path).await, new }).await?;
        Ok(outcome.receipt.subject.unwrap().attr)
    }

    pub(crate) async fn mkdir(&self, path: &str) -> Attr {
        self.make(path, NewFile::new(FileType::Dir, Mode::new(0o755))).await.unwrap()
    }

    pub(crate) async fn put(&self, path: &str, text: &str) -> Attr {
        let contents = Bytes::copy_from_slice(text.as_bytes());
        self.make(path, NewFile { contents, ..NewFile::new(FileType::File, Mode::new(0o644)) }).await.unwrap()
    }

    pub(crate) async fn write(&self, ino: Ino, position: WritePosition, text: &str) -> Result<u64> {
        let data = Some(Data::Write(position, Bytes::copy_from_slice(text.as_bytes())));
        Ok(self.apply(Change::Update { ino, update: Update { data, ..Update::default() } }).await?.receipt.offset)
    }

    pub(crate) async fn set(&self, path: &str, set: SetAttr) -> Result<()> {
        let update = Update { set, ..Update::default() };
        self.apply(Change::Update { ino: self.ino(path).await, update }).await.map(drop)
    }

    pub(crate) async fn set_xattr(&self, path: &str, name: &'static str, value: &'static str) {
        let (ino, name, value) = (self.ino(path).await, name.into(), Some(value.into()));
        self.apply(Change::SetXattr { ino, name, value, must_exist: None }).await.unwrap();
    }

    pub(crate) async fn link(&self, from: &str, to: &str) {
        self.apply(Change::Link { ino: self.ino(from).await, at: self.slot(to).await }).await.unwrap();
    }

    pub(crate) async fn remove(&self, path: &str) -> Result<()> {
        self.apply(Change::Remove { at: self.slot(path).await }).await.map(drop)
    }

    pub(crate) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.slot(from).await, self.slot(to).await);
        self.apply(Change::Rename { from, to, exchange: false }).await.map(drop)
    }

    pub(crate) async fn exchange(&self, one: &str, other: &str) -> Result<()> {
        let (from, to) = (self.slot(one).await, self.slot(other).await);
        self.apply(Change::Rename { from, to, exchange: true }).await.map(drop)
    }
}

/// Makes files on the host, each holding its own path. A path that ends in a slash is a directory.
pub(crate) fn plant(root: &std::path::Path, paths: &[&str]) {
    for path in paths {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        std::fs::create_dir_all(root.join(dir)).unwrap();
        if !name.is_empty() {
            std::fs::write(root.join(path), path).unwrap();
        }
    }
}

/// Waits until `condition` holds, and panics with `what` if it does not within a minute.
pub(crate) async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
