//! What a number and a name mean in the union.

use farwalk_namei::{Errno, Ino, Name, NameBuf, Result, walk::Entry};

use super::{ROOT, Union, numbers::Numbers};
use crate::{Caching, FileSystem, Vnode, volume::layer::is_borrowed};

/// The most directories above any directory. It only stops a climb through a damaged store.
const MAX_DEPTH: usize = 1 << 20;

/// Where a file is.
pub(super) enum Home {
    Upper(Vnode),
    /// In the base alone, under this number.
    Base(Ino),
    /// Likewise, but it has lost its name in the union, and lasts only while it is open.
    Removed(Ino),
}

/// What a directory is made of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Layers {
    pub(super) is_above: bool,
    pub(super) below: Option<Ino>,
}

/// What an entry of the base is, when no entry of the volume covers it.
pub(super) enum Showing {
    /// The base's file, under this number.
    Itself(Ino),
    /// A hard link of a file that was copied under another of its names.
    Copy(Ino),
}

/// `None` for a file that does not exist.
pub(super) fn existing<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|error| if error.errno() == Errno::ESTALE { Ok(None) } else { Err(error) })
}

fn spans_layers(file: &Vnode) -> bool {
    file.attr.is_dir() && (file.attr.ino == ROOT || is_borrowed(file.attr.ino))
}

/// Counting a merged directory's entries would take a listing. A link count of one is how Linux
/// says "unknown". The base's directories say the same, so that being copied does not change them.
fn uncount(dir: &mut Vnode) {
    (dir.attr.nlink, dir.attr.size, dir.attr.allocated) = (dir.attr.nlink.min(1), 0, 0);
}

impl Union {
    pub(super) async fn home(&self, ino: Ino) -> Result<Home> {
        if !is_borrowed(ino) {
            return self.upper.vnode(ino).await.map(Home::Upper);
        }
        if !self.numbers.may_be_taken(ino) {
            return Ok(Home::Base(self.numbers.in_base(ino)));
        }
        // An inode with no links may be a draft.
        if let Some(copy) = existing(self.upper.vnode(ino).await)?.filter(|copy| copy.attr.nlink > 0) {
            return Ok(Home::Upper(copy));
        }
        match self.upper.origin(ino).await? {
            None => Ok(Home::Base(self.numbers.in_base(ino))),
            Some(origin) if origin.copied => self.upper.vnode(ino).await.map(Home::Upper),
            Some(_) if self.upper.is_pinned(ino) => Ok(Home::Removed(self.numbers.in_base(ino))),
            Some(_) => Err(Errno::ESTALE.into()),
        }
    }

    pub(super) async fn layers(&self, dir: Ino) -> Result<Layers> {
        if dir == ROOT || !is_borrowed(dir) {
            return Ok(Layers { is_above: true, below: (dir == ROOT).then(|| self.base.root()) });
        }
        Ok(match self.home(dir).await? {
            Home::Base(below) => Layers { is_above: false, below: Some(below) },
            Home::Upper(copy) if copy.attr.nlink > 0 => {
                Layers { is_above: true, below: self.merged_with(dir).await?.map(|below| below.attr.ino) }
            }
            Home::Upper(_) | Home::Removed(_) => Layers { is_above: false, below: None },
        })
    }

    /// The base's directory at the path of a merged one. Going by path keeps a union whole when its
    /// base is restored from a copy, and all the base's numbers change.
    async fn merged_with(&self, dir: Ino) -> Result<Option<Vnode>> {
        let (mut path, mut above) = (Vec::new(), dir);
        while above != ROOT {
            let load = async { self.upper.names(above).await?.pop().ok_or(Errno::ESTALE.into()) };
            let place: Result<_> = self.merged_names.get_or_insert_async(&above, load).await;
            Errno::ELOOP.when(path.len() >= MAX_DEPTH)?;
            above = path.push_mut(place?).0;
        }
        let mut below = self.base.vnode(self.base.root()).await?;
        for (_, name) in path.iter().rev() {
            match existing(self.base.lookup(below.attr.ino, name.as_name(), Caching::All).await)? {
                Some(Entry::Found(next)) if next.attr.is_dir() => below = next,
                _ => return Ok(None),
            }
        }
        self.numbers.note(dir, below.attr.ino);
        Ok(Some(below))
    }

    /// Makes a vnode of the volume the union's.
    pub(super) async fn complete(&self, file: &mut Vnode) {
        if spans_layers(file) {
            uncount(file);
            // With no directory beneath it, there is none to announce the arrival of one.
            file.leasable = matches!(self.merged_with(file.attr.ino).await, Ok(Some(below)) if below.leasable);
        }
    }

    /// Makes a vnode of the base the union's, as `ino`.
    pub(super) async fn show(&self, ino: Ino, home: &Home, file: Vnode) -> Result<Vnode> {
        let parent = match home {
            _ if !file.attr.is_dir() => Ino(0),
            Home::Removed(_) => existing(self.dir_showing(file.parent).await)?.unwrap_or(ROOT),
            _ => self.dir_showing(file.parent).await?,
        };
        let mut file = self.show_in(parent, ino, file);
        if matches!(home, Home::Removed(_)) {
            (file.attr.nlink, file.leasable) = (0, false);
        }
        Ok(file)
    }

    pub(super) fn show_in(&self, dir: Ino, ino: Ino, mut file: Vnode) -> Vnode {
        self.numbers.note(ino, file.attr.ino);
        file.attr.ino = ino;
        if file.attr.is_dir() {
            file.parent = dir;
            uncount(&mut file);
        }
        file
    }

    pub(super) async fn showing(&self, below: Ino) -> Result<Showing> {
        let mut ino = self.numbers.first(below);
        while self.numbers.may_be_taken(ino) {
            match self.upper.origin(ino).await? {
                None => break,
                Some(origin) if origin.base_links > 0 => return Ok(Showing::Copy(ino)),
                Some(_) => ino = Numbers::next(ino),
            }
        }
        Ok(Showing::Itself(ino))
    }

    pub(super) async fn look_up(&self, dir: Ino, name: Name<'_>, caching: Caching) -> Result<Entry<Vnode>> {
        let above = || self.upper.lookup(dir, name, caching);
        loop {
            let layers = self.layers(dir).await?;
            match if layers.is_above { above().await? } else { Entry::Absent } {
                Entry::Found(mut file) => {
                    self.complete(&mut file).await;
                    return Ok(Entry::Found(file));
                }
                Entry::Whiteout => return Ok(Entry::Whiteout),
                Entry::Absent => {}
            }
            let Some(below) = layers.below else { return Ok(Entry::Absent) };
            let Entry::Found(file) = self.base.lookup(below, name, caching).await? else { return Ok(Entry::Absent) };
            let showing = self.showing(file.attr.ino).await?;
            // A number may have been taken by a change to this very name, since the volume was asked.
            let is_first = matches!(showing, Showing::Itself(ino) if ino == self.numbers.first(file.attr.ino));
            if !is_first && (above().await? != Entry::Absent || self.layers(dir).await? != layers) {
                continue;
            }
            return match showing {
                Showing::Itself(ino) => Ok(Entry::Found(self.show_in(dir, ino, file))),
                Showing::Copy(ino) => self.upper.vnode(ino).await.map(Entry::Found),
            };
        }
    }

    /// The union's directory that shows a directory of the base; `ESTALE` if none does.
    pub(super) async fn dir_showing(&self, mut below: Ino) -> Result<Ino> {
        let mut path = Vec::new();
        while below != self.base.root() {
            let load = async { self.base.names(below).await?.pop().ok_or(Errno::ESTALE.into()) };
            let place: Result<_> = match &self.base_names {
                Some(names) => names.get_or_insert_async(&below, load).await,
                None => load.await,
            };
            let (parent, name) = place?;
            Errno::ELOOP.when(path.len() >= MAX_DEPTH)?;
            path.push((std::mem::replace(&mut below, parent), name));
        }
        let mut dir = ROOT;
        for (below, name) in path.into_iter().rev() {
            // In this order, a copy that is made meanwhile is not missed.
            let showing = self.showing(below).await?;
            let above = match dir == ROOT || self.numbers.may_be_taken(dir) {
                true => self.upper.lookup(dir, name.as_name(), Caching::All).await?,
                false => Entry::Absent,
            };
            dir = match (showing, above) {
                (_, Entry::Found(merged)) if spans_layers(&merged) => merged.attr.ino,
                (Showing::Itself(ino), Entry::Absent) => ino,
                _ => return Err(Errno::ESTALE.into()),
            };
            self.numbers.note(dir, below);
        }
        Ok(dir)
    }

    /// The union's names for those that a file has in the base.
    pub(super) async fn names_from_base(&self, below: Ino) -> Result<Vec<(Ino, NameBuf)>> {
        let mut names = Vec::new();
        for (dir, name) in self.base.names(below).await? {
            if let Some(dir) = existing(self.dir_showing(dir).await)? {
                names.push((dir, name));
            }
        }
        Ok(names)
    }
}
