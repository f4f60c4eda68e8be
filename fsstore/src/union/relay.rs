//! The base's notices, in the union's terms.

use std::sync::Weak;

use farwalk_namei::{Ino, NameBuf, Result, walk::Entry};
use tokio::sync::broadcast::{Receiver, error::RecvError};

use super::{Union, resolve::existing};
use crate::{Caching, FileSystem, Notice};

/// A reader of notices that falls this far behind must assume that anything changed.
pub(super) const BACKLOG: usize = 8192;

pub(super) async fn run(union: Weak<Union>, mut from_base: Receiver<Notice>) {
    loop {
        let notice = match from_base.recv().await {
            Ok(notice) => notice,
            Err(RecvError::Lagged(_)) => Notice::Everything,
            Err(RecvError::Closed) => return,
        };
        let Some(union) = union.upgrade() else { return };
        let _ = union.notices.send(union.translate(notice).await.unwrap_or(Notice::Everything));
    }
}

impl Union {
    async fn translate(&self, notice: Notice) -> Result<Notice> {
        let numbers = |inos: &[Ino]| inos.iter().flat_map(|below| self.numbers.all(*below)).collect::<Vec<_>>();
        Ok(match notice {
            Notice::Everything => Notice::Everything,
            Notice::Files(inos) => Notice::Files(numbers(&inos)),
            Notice::Name { dir: below, name, inos, kind } => match self.shown_through(below, &name).await? {
                Some(dir) => Notice::Name { dir, name, inos: numbers(&inos), kind },
                // The name does not show, but a merged directory there may have lost what lay beneath.
                None => Notice::Files([numbers(&inos), numbers(&[below])].concat()),
            },
        })
    }

    /// The union's directory in which a name of the base shows, if the volume does not cover it.
    async fn shown_through(&self, below: Ino, name: &NameBuf) -> Result<Option<Ino>> {
        let Some(dir) = existing(self.dir_showing(below).await)? else { return Ok(None) };
        Ok((self.upper.lookup(dir, name.as_name(), Caching::Nothing).await? == Entry::Absent).then_some(dir))
    }
}
