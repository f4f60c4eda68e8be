//! Listing a directory, and scanning a tree.

use bytes::Bytes;
use farwalk_fsstore::{Caching, Node};
use farwalk_namei::{Access, Errno, Error, Name, NameBuf, Result, walk::Node as _};
use farwalk_proto::{
    limits::{MAX_PAGE, SMALL_FILE},
    v1::{self, fact::Kind},
};
use prost::Message;

use crate::call::{Call, Op};

const LISTABLE: Access = Access::READ.union(Access::EXECUTE);
/// A page of a scan ends at this size.
const SCAN_BYTES: usize = 1 << 20;
/// How many entries a scan reads ahead in each directory that it is inside.
const SCAN_STEP: usize = 128;

/// A name and its node, which for a whiteout is an object of that type.
pub(super) type Listed = (NameBuf, Node);

fn is_whiteout(node: &Node) -> bool {
    node.attr().kind == farwalk_namei::FileType::Whiteout
}

impl Call<'_> {
    /// Entries as a walk would find them, with mounts crossed. Attributes may be held back.
    pub(super) async fn entries(&self, dir: &Node, after: &[u8], limit: usize) -> Result<Vec<Listed>> {
        let (namespace, mut listed) = (self.namespace(), Vec::new());
        for entry in self.fs_of(dir).list(dir.inner(), after, limit).await? {
            let node = match entry.vnode.map(|vnode| namespace.beside(dir, vnode)) {
                Some(node) if node.is_mount_point() => namespace.cross_down(node).await?,
                Some(node) => node,
                None => dir.whiteout_within(),
            };
            listed.push((entry.name, node));
        }
        Ok(listed)
    }

    /// As [`entries`](Self::entries), with the newest attributes.
    async fn fresh_entries(&mut self, dir: &Node, after: &[u8], limit: usize) -> Result<Vec<Listed>> {
        let listed = self.entries(dir, after, limit).await?;
        match self.reveal(listed.iter().map(|(_, node)| node)).await {
            // Any sole lease that the second reading meets began after this call did.
            Err(error) if error.errno() == Errno::ESTALE => self.entries(dir, after, limit).await,
            revealed => revealed.map(|()| listed),
        }
    }

    pub(super) fn may_list(&self, dir: &Node) -> bool {
        dir.attr().is_dir() && dir.attr().permits(&self.user, LISTABLE)
    }

    /// Offers one page of a directory that the caller may list.
    pub(super) fn offer_listing(&mut self, dir: &Node, after: &[u8], listed: &[Listed], more: bool) {
        if self.offers.is_none() {
            return;
        }
        listed.iter().for_each(|(_, node)| self.offer_node(node));
        let (names, inos) = listed.iter().map(|(name, node)| (Bytes::copy_from_slice(name), node.ino().0)).unzip();
        let after = Bytes::copy_from_slice(after);
        self.offer(dir, Kind::Listing(v1::ListingFact { directory: dir.ino().0, names, inos, after, more }));
    }
}

impl Op for v1::ListRequest {
    fn response_bytes(&self) -> u32 {
        1 << 20
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::ListResponse> {
        let dir = call.target(&self.target).await?;
        let mut response = v1::ListResponse { node: Some(call.describe(&dir)), ..Default::default() };
        if !dir.attr().is_dir() {
            return Ok(response);
        }
        call.check_contents(&self.target, &dir, Access::READ)?;
        let limit = if self.limit == 0 { MAX_PAGE } else { MAX_PAGE.min(self.limit as usize) };
        let listed = call.fresh_entries(&dir, &self.cursor, limit).await?;
        if let Some((last, _)) = listed.get(limit - 1) {
            response.cursor = Bytes::copy_from_slice(last);
        }
        if call.may_list(&dir) {
            call.offer_listing(&dir, &self.cursor, &listed, !response.cursor.is_empty());
        }
        let searchable = dir.attr().permits(&call.user, Access::EXECUTE);
        let entry = |(name, node): &Listed| {
            let bare = || v1::Node { ino: node.ino().0, r#type: node.attr().kind as i32, ..Default::default() };
            v1::Entry {
                name: Bytes::copy_from_slice(name),
                node: Some(if searchable { call.describe(node) } else { bare() }),
            }
        };
        response.entries = listed.iter().filter(|(_, node)| self.whiteouts || !is_whiteout(node)).map(entry).collect();
        Ok(response)
    }
}

/// A directory that a scan is inside.
struct Level {
    dir: Node,
    /// The last name given. A scan's cursor is these, joined by slashes.
    after: Option<NameBuf>,
    ahead: std::vec::IntoIter<Listed>,
    exhausted: bool,
}

impl Level {
    fn new(dir: Node) -> Self {
        Self { dir, after: None, ahead: Default::default(), exhausted: false }
    }

    async fn next(&mut self, call: &mut Call<'_>) -> Result<Option<Listed>> {
        if self.ahead.len() == 0 && !self.exhausted {
            let listed = match call.fresh_entries(&self.dir, self.after.as_deref().unwrap_or_default(), SCAN_STEP).await
            {
                Err(error) if error.errno() == Errno::ESTALE => Vec::new(),
                listed => listed?,
            };
            (self.exhausted, self.ahead) = (listed.len() < SCAN_STEP, listed.into_iter());
        }
        Ok(self.ahead.next().inspect(|(name, _)| self.after = Some(name.clone())))
    }
}

fn descends(request: &v1::ScanRequest, node: &Node, depth: usize) -> bool {
    node.attr().is_dir() && request.max_depth.is_none_or(|max| depth < max as usize)
}

/// Goes down the cursor's path as far as it still leads.
async fn resume(request: &v1::ScanRequest, call: &Call<'_>, top: Node) -> Result<Vec<Level>> {
    let mut levels = Vec::new();
    let mut next = Some(top);
    for name in request.cursor.split(|byte| *byte == b'/').filter(|_| !request.cursor.is_empty()) {
        let Some(dir) = next.take() else { break };
        let name = Name::new(name).map_err(|_| Error::new(Errno::EINVAL, "the cursor is not one of this server's"))?;
        if let Some(vnode) = call.fs_of(&dir).lookup(dir.inner(), name, Caching::All).await?.found() {
            let child = call.namespace().cross_down(call.namespace().beside(&dir, vnode)).await?;
            next = Some(child).filter(|child| descends(request, child, levels.len() + 1) && call.may_list(child));
        }
        levels.push(Level { after: Some(name.into()), ..Level::new(dir) });
    }
    levels.extend(next.map(Level::new));
    Ok(levels)
}

async fn contents(request: &v1::ScanRequest, call: &Call<'_>, node: &mut Node) -> Option<Bytes> {
    let limit = SMALL_FILE.min(request.contents_up_to.into());
    if limit == 0
        || !node.attr().is_file()
        || node.attr().size > limit
        || !node.attr().permits(&call.user, Access::READ)
    {
        return None;
    }
    // A file that fails here is read by itself later, which reports why.
    let (vnode, data) = call.fs_of(node).read(node.inner(), 0, limit as usize).await.ok()?;
    *node = call.namespace().beside(node, vnode);
    (data.len() as u64 == node.attr().size).then_some(data)
}

impl Op for v1::ScanRequest {
    fn response_bytes(&self) -> u32 {
        2 * SCAN_BYTES as u32
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::ScanResponse> {
        let top = call.target(&self.target).await?;
        let mut response = v1::ScanResponse { node: Some(call.describe(&top)), ..Default::default() };
        if !descends(self, &top, 0) {
            return Ok(response);
        }
        top.attr().check(&call.user, LISTABLE)?;
        let (mut levels, mut bytes) = (resume(self, call, top).await?, 0);
        while let Some(level) = levels.last_mut().filter(|_| bytes < SCAN_BYTES) {
            let Some((name, mut node)) = level.next(call).await? else {
                levels.pop();
                continue;
            };
            if is_whiteout(&node) && !self.whiteouts {
                continue;
            }
            let (depth, contents) = (levels.len(), contents(self, call, &mut node).await);
            let (name, described) = (Bytes::copy_from_slice(&name), Some(call.describe(&node)));
            let mut entry = v1::ScanEntry { depth: depth as u32, name, node: described, error: None, contents };
            match descends(self, &node, depth) {
                true if call.may_list(&node) => levels.push(Level::new(node)),
                true => entry.error = Some(Error::from(Errno::EACCES).into()),
                false => {}
            }
            bytes += entry.encoded_len().max(256);
            response.entries.push(entry);
        }
        response.cursor =
            levels.iter().filter_map(|level| level.after.as_deref()).collect::<Vec<_>>().join(&b'/').into();
        Ok(response)
    }
}
