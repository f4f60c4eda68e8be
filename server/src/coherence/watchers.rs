//! The feed of changes that `Watch` reads.
//!
//! A change records where it happened before it takes effect, since the directories above it may be
//! gone by the time a watcher looks. That costs nothing while nobody watches.

use std::sync::Arc;

use farwalk_fsstore::{Change, FileSystem, FsId, Notice, NoticeKind, Slot};
use farwalk_namei::{Attr, Ino, NameBuf, Result};
use farwalk_proto::v1::EventKind;
use tokio::sync::broadcast;

/// A watcher that falls this far behind is told that it missed events.
const BACKLOG: usize = 8192;
/// Changes that lie deeper than this are reported as dropped.
const MAX_DEPTH: usize = 4096;

/// A place in one file system.
#[derive(Clone, Debug)]
pub(crate) struct Trail {
    /// The file at that place, if it is known.
    pub(crate) subject: Option<Ino>,
    /// Each name with the directory that holds it, from the place up to the root.
    pub(crate) steps: Vec<(Attr, NameBuf)>,
}

#[derive(Debug)]
pub(crate) struct Event {
    pub(crate) fs: FsId,
    pub(crate) kind: EventKind,
    pub(crate) at: Trail,
    pub(crate) from: Option<Trail>,
}

pub(crate) struct Watchers(broadcast::Sender<Arc<Event>>);

impl Default for Watchers {
    fn default() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }
}

impl Watchers {
    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Arc<Event>> {
        self.0.subscribe()
    }

    /// The events to report if `change` succeeds.
    pub(crate) async fn foresee(&self, fs: &dyn FileSystem, change: &Change) -> Vec<Event> {
        if self.0.receiver_count() == 0 {
            return Vec::new();
        }
        events_of(fs, change).await.unwrap_or_else(|_| vec![dropped(fs)])
    }

    pub(crate) fn report(&self, events: Vec<Event>) {
        events.into_iter().for_each(|event| _ = self.0.send(Arc::new(event)));
    }

    pub(super) async fn report_notice(&self, fs: &dyn FileSystem, notice: Notice) {
        let (kind, trail) = match notice {
            _ if self.0.receiver_count() == 0 => return,
            Notice::Files(_) => return,
            Notice::Everything => return self.report(vec![dropped(fs)]),
            Notice::Name { dir, name, inos, kind } => (kind, trail(fs, inos.first().copied(), dir, name).await),
        };
        let kind = match kind {
            NoticeKind::Created => EventKind::Created,
            NoticeKind::Removed => EventKind::Removed,
            NoticeKind::Modified => EventKind::Modified,
            NoticeKind::Attributes => EventKind::Attributes,
        };
        self.report(vec![trail.map_or_else(|_| dropped(fs), |at| Event { fs: fs.id(), kind, at, from: None })]);
    }
}

fn dropped(fs: &dyn FileSystem) -> Event {
    Event { fs: fs.id(), kind: EventKind::Dropped, at: Trail { subject: None, steps: Vec::new() }, from: None }
}

async fn events_of(fs: &dyn FileSystem, change: &Change) -> Result<Vec<Event>> {
    let event = |kind, at, from| Event { fs: fs.id(), kind, at, from };
    let to_slot = |slot: &Slot| trail(fs, slot.was.found(), slot.dir, slot.name.clone());
    let (ino, kind) = match change {
        Change::Make { at, .. } | Change::Link { at, .. } => {
            return Ok(vec![event(EventKind::Created, to_slot(at).await?, None)]);
        }
        Change::Remove { at } => return Ok(vec![event(EventKind::Removed, to_slot(at).await?, None)]),
        Change::Rename { from, to, exchange } => {
            let (from, to) = (to_slot(from).await?, to_slot(to).await?);
            let back = exchange.then(|| event(EventKind::Renamed, from.clone(), Some(to.clone())));
            return Ok([event(EventKind::Renamed, to, Some(from))].into_iter().chain(back).collect());
        }
        Change::MakeUnnamed { .. } => return Ok(Vec::new()),
        Change::Update { ino, update } if update.changes_contents() => (*ino, EventKind::Modified),
        Change::Update { ino, .. } | Change::SetXattr { ino, .. } => (*ino, EventKind::Attributes),
    };
    Ok(trails(fs, ino).await?.into_iter().map(|at| event(kind, at, None)).collect())
}

/// The places of a file: one for each of its names.
pub(crate) async fn trails(fs: &dyn FileSystem, ino: Ino) -> Result<Vec<Trail>> {
    if ino == fs.root() {
        return Ok(vec![Trail { subject: Some(ino), steps: Vec::new() }]);
    }
    let mut trails = Vec::new();
    for (dir, name) in fs.names(ino).await? {
        trails.push(trail(fs, Some(ino), dir, name).await?);
    }
    Ok(trails)
}

async fn trail(fs: &dyn FileSystem, subject: Option<Ino>, mut dir: Ino, mut name: NameBuf) -> Result<Trail> {
    let mut steps = Vec::new();
    while steps.len() < MAX_DEPTH {
        steps.push((fs.vnode(dir).await?.attr, name));
        if dir == fs.root() {
            return Ok(Trail { subject, steps });
        }
        (dir, name) = fs.names(dir).await?.pop().ok_or(farwalk_namei::Errno::ENOENT)?;
    }
    Err(farwalk_namei::Errno::ENAMETOOLONG.into())
}
