//! Merged listings.

use std::collections::BTreeMap;

use farwalk_namei::{Ino, NameBuf, Result, walk::Entry};

use super::Union;
use crate::{Caching, DirEntry, FileSystem, Vnode};

/// The page size when looking for any entry at all among whiteouts.
const PROBE: usize = 256;

/// The layer that decides what a name means.
enum Source {
    Upper(Option<Vnode>),
    Base(Vnode),
}

impl Union {
    pub(super) async fn list_merged(&self, dir: Ino, after: &[u8], limit: usize) -> Result<Vec<DirEntry>> {
        let (layers, mut listed, mut after) = (self.layers(dir).await?, Vec::new(), after.to_vec());
        while listed.len() < limit {
            let wanted = limit - listed.len();
            let above = if layers.is_above { self.upper.list(dir, &after, wanted).await? } else { Vec::new() };
            let below = match layers.below {
                Some(below) => self.base.list(below, &after, wanted).await?,
                None => Vec::new(),
            };
            // Past the end of a full page, that layer has yet to be heard.
            let horizon =
                [&above, &below].into_iter().filter_map(|page| Some(page.get(wanted - 1)?.name.clone())).min();
            let mut merged = BTreeMap::new();
            merged.extend(below.into_iter().filter_map(|entry| Some((entry.name, Source::Base(entry.vnode?)))));
            merged.extend(above.into_iter().map(|entry| (entry.name, Source::Upper(entry.vnode))));
            for (name, source) in merged {
                if listed.len() == limit || horizon.as_ref().is_some_and(|last| name > *last) {
                    break;
                }
                listed.extend(self.list_one(dir, name, source).await?);
            }
            let Some(last) = horizon else { break };
            after = last.to_vec();
        }
        Ok(listed)
    }

    async fn list_one(&self, dir: Ino, name: NameBuf, source: Source) -> Result<Option<DirEntry>> {
        let entry = match source {
            Source::Upper(None) => Entry::Whiteout,
            Source::Upper(Some(mut file)) => {
                self.complete(&mut file).await;
                Entry::Found(file)
            }
            Source::Base(file) => match self.numbers.first(file.attr.ino) {
                ino if self.numbers.may_be_taken(ino) => self.look_up(dir, name.as_name(), Caching::Nothing).await?,
                ino => Entry::Found(self.show_in(dir, ino, file)),
            },
        };
        Ok((entry != Entry::Absent).then(|| DirEntry { name, vnode: entry.found() }))
    }

    /// Whether a directory shows nothing but whiteouts.
    pub(super) async fn is_empty(&self, dir: Ino) -> Result<bool> {
        let mut after = Vec::new();
        loop {
            let page = self.list_merged(dir, &after, PROBE).await?;
            match page.get(PROBE - 1) {
                _ if page.iter().any(|entry| entry.vnode.is_some()) => return Ok(false),
                Some(last) => after = last.name.to_vec(),
                None => return Ok(true),
            }
        }
    }
}
