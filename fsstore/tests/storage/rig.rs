//! An open volume, with short ways to change it and to read all of it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use farwalk_fsstore::{
    Caching, Change, ChangeId, ClientKey, Context, Data, FileSystem, NewFile, Outcome, Slot, Store, Update, Vnode,
    Volume, VolumeOptions, WritePosition,
    engine::{self, Database, Embedded, Engine, Pages, Row},
};
use farwalk_namei::{Credentials, FileType, Ino, Mode, NameBuf, Result};
use futures::TryStreamExt;
use object_store::{ObjectStore, path::Path};
use xxhash_rust::xxh3::xxh3_64;

use crate::disk::Disk;

pub(crate) const ROOT: Ino = Ino(1);
pub(crate) const CLIENT: ClientKey = ClientKey([7; 16]);
/// Data of this length goes into a blob.
pub(crate) const LARGE: usize = 70_000;

/// Each path, with its vnode and a digest of its contents and extended attributes.
pub(crate) type Tree = BTreeMap<String, (Vnode, u64)>;

/// Bytes that differ with `seed`, and along their length.
pub(crate) fn bytes(seed: u64, length: usize) -> Bytes {
    let unit: Vec<_> =
        (0..31).flat_map(|word| xxh3_64(&[seed, word].map(u64::to_le_bytes).concat()).to_le_bytes()).collect();
    Bytes::from(unit.repeat(length.div_ceil(unit.len()))).slice(..length)
}

pub(crate) async fn store_on(disk: &Disk) -> (Store, Arc<dyn Database>) {
    let [tree, log] = disk.files();
    let database = Embedded::open_with(move || redb::Builder::new().create_with_backend(tree.clone()), log);
    let database = Arc::new(database.await.unwrap());
    (Store::new(database.clone(), Arc::new(disk.clone()), 1 << 20), database)
}

pub(crate) async fn problems(store: &Store) -> Vec<String> {
    store.check().await.unwrap().into_iter().flat_map(|(_, report)| report.problems).collect()
}

pub(crate) struct Rig {
    pub(crate) disk: Disk,
    pub(crate) store: Store,
    pub(crate) database: Arc<dyn Database>,
    /// The volume's records, behind its back.
    pub(crate) engine: Arc<dyn Engine>,
    pub(crate) volume: Arc<Volume>,
}

impl Rig {
    pub(crate) async fn new() -> Self {
        Self::on(Disk::default()).await
    }

    /// Opens the volume on `disk`, having checked that what is there is sound.
    pub(crate) async fn on(disk: Disk) -> Self {
        let (store, database) = store_on(&disk).await;
        assert_eq!(problems(&store).await, [""; 0]);
        let options = VolumeOptions { orphan_grace: Duration::ZERO, ..VolumeOptions::default() };
        let volume = store.volume("v", options).await.unwrap();
        Self { disk, engine: database.engine("volume/v").await.unwrap(), store, database, volume }
    }

    /// Stops the volume, and returns what fsck finds.
    pub(crate) async fn fsck(&self) -> Vec<String> {
        self.volume.close().await;
        problems(&self.store).await
    }

    pub(crate) async fn apply(&self, change: Change, sequence: Option<u64>) -> Result<Outcome> {
        let id = sequence.map(|sequence| ChangeId { client: CLIENT, sequence });
        self.volume.apply(&change, &Context { user: Credentials::ROOT, id }).await
    }

    pub(crate) async fn slot(&self, dir: Ino, name: &str) -> Slot {
        let name = NameBuf::new(name.as_bytes()).unwrap();
        let found = self.volume.lookup(dir, name.as_name(), Caching::All).await.unwrap();
        Slot { dir, name, was: found.map(|vnode| vnode.attr.ino) }
    }

    pub(crate) async fn make(&self, dir: Ino, name: &str, kind: FileType, contents: Bytes) -> Ino {
        let new = NewFile { contents, ..NewFile::new(kind, Mode::new(0o755)) };
        let made = self.apply(Change::Make { at: self.slot(dir, name).await, new }, None).await;
        made.unwrap().receipt.subject.unwrap().attr.ino
    }

    /// Makes a file in the root.
    pub(crate) async fn file(&self, name: &str, contents: Bytes) -> Ino {
        self.make(ROOT, name, FileType::File, contents).await
    }

    /// Removes a name from the root.
    pub(crate) async fn remove(&self, name: &str) {
        self.apply(Change::Remove { at: self.slot(ROOT, name).await }, None).await.unwrap();
    }

    pub(crate) async fn write(&self, ino: Ino, position: WritePosition, data: Bytes) -> Result<()> {
        let update = Update { data: Some(Data::Write(position, data)), ..Update::default() };
        self.apply(Change::Update { ino, update }, None).await.map(drop)
    }

    pub(crate) async fn read(&self, ino: Ino) -> Result<Bytes> {
        Ok(self.volume.read(ino, 0, 1 << 30).await?.1)
    }

    pub(crate) async fn tree(&self) -> Tree {
        let (mut tree, mut unread) = (Tree::new(), vec![(String::new(), self.volume.vnode(ROOT).await.unwrap())]);
        while let Some((path, vnode)) = unread.pop() {
            let (ino, mut parts) = (vnode.attr.ino, Vec::new());
            if vnode.attr.is_file() {
                parts.push(self.read(ino).await.unwrap());
            }
            for name in self.volume.xattr_names(ino).await.unwrap() {
                parts.extend([self.volume.xattr(ino, &name).await.unwrap(), name]);
            }
            for entry in self.volume.list(ino, b"", 10_000).await.unwrap() {
                // A lookup goes through the caches, and a listing does not.
                let found = self.volume.lookup(ino, entry.name.as_name(), Caching::All).await.unwrap().found();
                assert_eq!(found, entry.vnode);
                unread.push((format!("{path}/{}", str::from_utf8(&entry.name).unwrap()), found.unwrap()));
            }
            tree.insert(path, (vnode, xxh3_64(&parts.concat())));
        }
        tree
    }

    /// The durable records whose keys start with `kind`.
    pub(crate) async fn records(&self, kind: u8) -> Vec<Row> {
        let mut rows = Pages::new(&*self.engine, engine::everything()).collect().await.unwrap();
        rows.retain(|(key, _)| key[0] == kind);
        rows
    }

    pub(crate) async fn blobs(&self) -> Vec<Path> {
        self.disk.list(None).map_ok(|blob| blob.location).try_collect().await.unwrap()
    }
}
