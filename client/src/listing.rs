//! Listing a directory, and scanning a tree.

use std::{
    collections::VecDeque,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use farwalk_namei::{Access, Errno, FileType, Ino, NameBuf};
use farwalk_proto::v1;
use futures::Stream;

use crate::{Client, Error, Node, Result, Target, link::Reply};

/// One name in a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    name: NameBuf,
    node: Node,
}

impl DirEntry {
    /// The name. It is never `.` or `..`, and has no slash.
    pub fn file_name(&self) -> &OsStr {
        OsStr::from_bytes(&self.name)
    }

    pub(crate) fn name(&self) -> &NameBuf {
        &self.name
    }

    /// The file, of which only the number and the type may be known.
    pub(crate) fn listed_node(&self) -> &Node {
        &self.node
    }

    /// The inode number.
    pub fn ino(&self) -> Ino {
        self.node.ino
    }

    /// The type.
    pub fn file_type(&self) -> FileType {
        self.node.kind
    }

    /// The file and its attributes. `None` if the user may read the directory but not search it.
    pub fn node(&self) -> Option<&Node> {
        Some(&self.node).filter(|node| !node.handle().as_bytes().is_empty())
    }
}

/// A name that a server sent. Nothing that could lead out of its directory gets past this.
fn checked_name(name: &[u8]) -> Result<NameBuf> {
    NameBuf::new(name).map_err(|_| Error::protocol("an entry whose name is not valid"))
}

/// The entries of a directory, in the byte order of their names, fetched a page at a time. A name
/// that exists throughout is given exactly once, whatever else changes.
pub struct ReadDir {
    client: Client,
    dir: Node,
    path: Bytes,
    entries: VecDeque<DirEntry>,
    next_page: Option<Reply<v1::ListRequest>>,
}

impl ReadDir {
    /// The directory.
    pub fn dir(&self) -> &Node {
        &self.dir
    }

    /// The next entry.
    pub async fn next_entry(&mut self) -> Result<Option<DirEntry>> {
        while self.entries.is_empty()
            && let Some(reply) = &mut self.next_page
        {
            let page = reply.await;
            self.next_page = None;
            match page {
                // The directory has been removed, so it has no more names.
                Err(error) if error.errno() == Errno::ESTALE => {}
                page => self.take_page(page.map_err(|error| error.on(&self.path))?)?,
            }
        }
        Ok(self.entries.pop_front())
    }

    fn take_page(&mut self, page: v1::ListResponse) -> Result<()> {
        if !page.cursor.is_empty() {
            let request = v1::ListRequest {
                target: Target::from(&self.dir).to_wire(),
                cursor: page.cursor,
                ..Default::default()
            };
            self.next_page = Some(self.client.post(request));
        }
        for entry in &page.entries {
            self.entries
                .push_back(DirEntry { name: checked_name(&entry.name)?, node: Node::from_wire(entry.node.as_ref())? });
        }
        Ok(())
    }

    /// The remaining entries, as a stream.
    pub fn into_stream(self) -> impl Stream<Item = Result<DirEntry>> + Send + Unpin + 'static {
        Box::pin(futures::stream::try_unfold(self, async |mut dir| {
            Ok(dir.next_entry().await?.map(|entry| (entry, dir)))
        }))
    }
}

/// How to scan a tree.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ScanOptions(v1::ScanRequest);

impl ScanOptions {
    /// The whole tree, without contents or whiteouts.
    pub fn new() -> Self {
        Self::default()
    }

    /// Goes no deeper than this. The top has depth 0.
    pub fn max_depth(self, depth: u32) -> Self {
        Self(v1::ScanRequest { max_depth: Some(depth), ..self.0 })
    }

    /// Brings the contents of files of up to this size too. The most is 256 KiB.
    pub fn contents_up_to(self, bytes: u32) -> Self {
        Self(v1::ScanRequest { contents_up_to: bytes, ..self.0 })
    }

    /// Gives whiteouts too, as objects of that type.
    pub fn whiteouts(self) -> Self {
        Self(v1::ScanRequest { whiteouts: true, ..self.0 })
    }
}

/// One file of a tree.
#[derive(Clone, Debug)]
pub struct ScanEntry {
    path: PathBuf,
    depth: usize,
    node: Node,
    parent: Option<Node>,
    contents: Option<Bytes>,
    error: Option<Error>,
}

impl ScanEntry {
    /// The path from the top, which is itself the empty path. It has only plain names, and each
    /// directory in it was given before.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The last name of the path.
    pub fn file_name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// The number of names in the path.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// The file.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The directory that it is in. The top has none.
    pub fn parent(&self) -> Option<&Node> {
        self.parent.as_ref()
    }

    /// All of its contents, if they were asked for and could be read.
    pub fn contents(&self) -> Option<&Bytes> {
        self.contents.as_ref()
    }

    /// Why this directory's entries do not follow.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }
}

/// A tree, top first and each directory right before what it holds. Links are not followed. One
/// round trip brings thousands of entries.
pub struct Scan {
    client: Client,
    request: v1::ScanRequest,
    top_path: Bytes,
    top: Option<ScanEntry>,
    /// The directories that the scan is inside, each with its path.
    inside: Vec<(Node, PathBuf)>,
    entries: std::vec::IntoIter<v1::ScanEntry>,
    next_page: Option<Reply<v1::ScanRequest>>,
}

impl Scan {
    /// The next file.
    pub async fn next_entry(&mut self) -> Result<Option<ScanEntry>> {
        if let Some(top) = self.top.take() {
            return Ok(Some(top));
        }
        while self.entries.len() == 0
            && let Some(reply) = &mut self.next_page
        {
            let page = reply.await;
            self.next_page = None;
            self.take_page(page.map_err(|error| error.on(&self.top_path))?);
        }
        self.entries.next().map(|sent| self.place(sent)).transpose()
    }

    fn take_page(&mut self, page: v1::ScanResponse) {
        if !page.cursor.is_empty() {
            self.next_page = Some(self.client.post(v1::ScanRequest { cursor: page.cursor, ..self.request.clone() }));
        }
        self.entries = page.entries.into_iter();
    }

    fn place(&mut self, sent: v1::ScanEntry) -> Result<ScanEntry> {
        let depth = sent.depth as usize;
        self.inside.truncate(depth);
        let (parent, parent_path) =
            self.inside.get(depth.wrapping_sub(1)).ok_or_else(|| Error::protocol("an entry outside any directory"))?;
        let (path, parent) = (parent_path.join(OsStr::from_bytes(&checked_name(&sent.name)?)), Some(parent.clone()));
        let node = Node::from_wire(sent.node.as_ref())?;
        if node.is_dir() {
            self.inside.push((node.clone(), path.clone()));
        }
        let whole_path = || Path::new(OsStr::from_bytes(&self.top_path)).join(&path);
        let error = sent.error.map(|error| Error::from(error).on(whole_path().as_os_str().as_bytes()));
        Ok(ScanEntry { path, depth, node, parent, contents: sent.contents, error })
    }

    /// The remaining files, as a stream.
    pub fn into_stream(self) -> impl Stream<Item = Result<ScanEntry>> + Send + Unpin + 'static {
        Box::pin(futures::stream::try_unfold(self, async |mut scan| {
            Ok(scan.next_entry().await?.map(|entry| (entry, scan)))
        }))
    }
}

impl Client {
    /// Lists a directory, with attributes.
    ///
    /// ```
    /// # farwalk_client::doctest!(|client| {
    /// client.write("/notes", "hello").await?;
    /// let mut entries = client.read_dir("/").await?;
    /// while let Some(entry) = entries.next_entry().await? {
    ///     assert_eq!(entry.file_name(), "notes");
    /// }
    /// # });
    /// ```
    pub async fn read_dir(&self, target: impl Into<Target>) -> Result<ReadDir> {
        let target = target.into();
        let listing =
            |dir, entries| ReadDir { client: self.clone(), dir, path: target.path.clone(), entries, next_page: None };
        if let Some((dir, (cache, user))) = self.cached(&target).transpose()?.zip(self.cache())
            && dir.is_dir()
            && dir.permits(&user, Access::READ | Access::EXECUTE)
        {
            let known = match cache.listing(dir.ino) {
                None if self.fetch_subtrees_around(dir.ino).await => cache.listing(dir.ino),
                known => known,
            };
            if let Some(entries) = known {
                return Ok(listing(dir, entries.into_iter().map(|(name, node)| DirEntry { name, node }).collect()));
            }
        }
        let page = self.call(&target, v1::ListRequest { target: target.to_wire(), ..Default::default() }).await?;
        let mut listing = listing(Node::from_wire(page.node.as_ref())?, VecDeque::new());
        if !listing.dir.is_dir() {
            return Err(Error::from(Errno::ENOTDIR).on(&target.path));
        }
        listing.take_page(page).map(|()| listing)
    }

    /// Scans the tree under `target`, or gives just the target if it is no directory. The cache is
    /// neither used nor filled.
    pub async fn scan(&self, target: impl Into<Target>, options: &ScanOptions) -> Result<Scan> {
        let target = target.into();
        let page = self.call(&target, v1::ScanRequest { target: target.to_wire(), ..options.0.clone() }).await?;
        let node = Node::from_wire(page.node.as_ref())?;
        let mut scan = Scan {
            client: self.clone(),
            request: v1::ScanRequest { target: Target::from(&node).to_wire(), ..options.0.clone() },
            top_path: target.path,
            inside: node.is_dir().then(|| (node.clone(), PathBuf::new())).into_iter().collect(),
            top: Some(ScanEntry { path: PathBuf::new(), depth: 0, node, parent: None, contents: None, error: None }),
            entries: Default::default(),
            next_page: None,
        };
        scan.take_page(page);
        Ok(scan)
    }

    /// Asks for a listing's next page at once. Each listing has only one such call in flight.
    fn post<R: farwalk_proto::Rpc>(&self, request: R) -> Reply<R> {
        self.link().post(self.signed(request, &[]), crate::link::Manner::Plain)
    }
}
