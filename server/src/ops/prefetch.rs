//! Facts that a client has not needed yet.

use std::collections::VecDeque;

use farwalk_fsstore::Node;
use farwalk_namei::{Access, Result, walk::Node as _};
use farwalk_proto::{
    limits::{MAX_PAGE, SMALL_FILE},
    v1::{self, fact::Kind},
};

use super::{at_most, listing::Listed};
use crate::call::{Call, Op};

/// The most entries of a directory that is listed without being asked for.
const SMALL_DIRECTORY: usize = 512;
const BUDGET: usize = 1 << 20;
/// About what a node and its name take in a response.
const ENTRY_BYTES: usize = 160;

impl Call<'_> {
    /// Offers the whole of `dir`, which has been offered itself, if it is small.
    pub(crate) async fn offer_small_listing(&mut self, dir: &Node) -> Vec<Listed> {
        if !self.may_list(dir) || !dir.vnode.leasable {
            return Vec::new();
        }
        match self.entries(dir, b"", SMALL_DIRECTORY + 1).await {
            Ok(listed) if listed.len() <= SMALL_DIRECTORY => {
                self.offer_listing(dir, b"", &listed, false);
                listed
            }
            _ => Vec::new(),
        }
    }

    /// Returns the number of bytes offered.
    async fn offer_contents(&mut self, file: &Node) -> usize {
        let attr = file.attr();
        if !attr.is_file() || attr.size > SMALL_FILE || !attr.permits(&self.user, Access::READ) {
            return 0;
        }
        let Ok((vnode, data)) = self.fs_of(file).read(file.inner(), 0, SMALL_FILE as usize).await else { return 0 };
        let length = data.len();
        if length as u64 == vnode.attr.size {
            self.offer(file, Kind::Contents(v1::ContentsFact { ino: attr.ino.0, data: Some(data) }));
        }
        length
    }
}

impl Op for v1::PrefetchRequest {
    fn response_bytes(&self) -> u32 {
        2 * BUDGET as u32
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::PrefetchResponse> {
        at_most(self.handles.len(), MAX_PAGE, "handles")?;
        let (mut handles, mut below, mut spent) = (self.handles.iter(), VecDeque::new(), 0);
        while call.offers.is_some() && spent < BUDGET {
            let node = match handles.next() {
                Some(handle) => match call.node(handle).await {
                    Ok(node) => Some(node).inspect(|node| call.offer_node(node)),
                    Err(_) => continue,
                },
                None => below.pop_front(),
            };
            let Some(node) = node else { break };
            let listed = call.offer_small_listing(&node).await;
            spent += ENTRY_BYTES * (1 + listed.len()) + call.offer_contents(&node).await;
            below.extend(
                listed.into_iter().map(|(_, child)| child).filter(|child| self.recursive && child.attr().is_dir()),
            );
        }
        Ok(v1::PrefetchResponse {})
    }
}
