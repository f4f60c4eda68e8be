//! The inotify watches, and the thread that waits on them.
//!
//! A directory gets a watch when it is first looked at. A tree that someone observes gets them all
//! at once, and so does each directory that appears in it.

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc, Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use farwalk_namei::{Errno, FileType, Ino, Result};
use parking_lot::Mutex;
use rustix::{
    event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll},
    fs::{
        self,
        inotify::{self, CreateFlags, WatchFlags},
    },
    io::Errno as HostErrno,
};

use super::{
    Tree, failed,
    file::HostFile,
    listing::read_entries,
    mounts::{Kind, MountInfo},
};
use crate::{Notice, NoticeKind};

const EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::EXCL_UNLINK)
    .union(WatchFlags::ONLYDIR);
/// Events gather for this long between readings, so that a burst is handled as one.
const GATHER: Duration = Duration::from_millis(5);
/// How often a directory is approached whose parent changes each time.
const ATTEMPTS: usize = 16;
/// The most directories that wait for their first visit.
const MAX_VISITS: usize = 1 << 20;

pub(super) struct Watcher {
    pub(super) inotify: Arc<OwnedFd>,
    max_watches: usize,
    ran_out: Once,
    visits: Mutex<Vec<Visit>>,
    wake: OwnedFd,
    stopping: AtomicBool,
}

/// A directory that is to be watched, with all below it.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub(super) dir: Ino,
    /// What it holds was made before it had a watch, and has not been announced.
    is_new: bool,
}

impl Visit {
    pub(super) fn quiet(dir: Ino) -> Self {
        Self { dir, is_new: false }
    }

    pub(super) fn to_new(dir: Ino) -> Self {
        Self { dir, is_new: true }
    }
}

impl Watcher {
    pub(super) fn new(max_watches: Option<usize>) -> Result<Self> {
        // The user's editors and build tools draw on the same allowance.
        let allowance = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches").unwrap_or_default();
        Ok(Self {
            inotify: Arc::new(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map_err(failed)?),
            max_watches: max_watches.unwrap_or(allowance.trim().parse().unwrap_or(8192) / 2),
            ran_out: Once::new(),
            visits: Mutex::default(),
            wake: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(failed)?,
            stopping: AtomicBool::new(false),
        })
    }

    pub(super) fn inotify(&self) -> Arc<OwnedFd> {
        self.inotify.clone()
    }

    fn wake(&self) {
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }
}

/// Keeps a directory, and the watches under it, in the table.
pub(super) struct Observed(Arc<Tree>, Ino);

impl Observed {
    pub(super) fn new(tree: Arc<Tree>, dir: Ino) -> Self {
        *tree.table.write().observed.entry(dir).or_default() += 1;
        Self(tree, dir)
    }
}

impl Drop for Observed {
    fn drop(&mut self) {
        let observed = &mut self.0.table.write().observed;
        match observed.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(observed.remove(&self.1)),
        }
    }
}

impl Tree {
    /// Gives a directory a watch, if it lacks one and one is to be had.
    pub(super) fn watch(&self, dir: &HostFile) {
        let can_be_watched = dir.attr.is_dir() && dir.spot.mount.kind == Kind::Local;
        let Some(watcher) = self.watcher.as_ref().filter(|_| can_be_watched) else { return };
        if !self.table.read().wants_watch(dir.ino()) {
            return;
        }
        let (Ok(alias), mut table) = (dir.spot.alias(), self.table.write()) else { return };
        let has_room = table.watches.len() < watcher.max_watches;
        match if has_room { inotify::add_watch(&watcher.inotify, alias, EVENTS) } else { Err(HostErrno::NOSPC) } {
            Ok(watch) => table.start_watch(dir.ino(), watch),
            Err(HostErrno::NOSPC) => watcher.ran_out.call_once(|| {
                tracing::warn!("out of inotify watches, so less is cached; raise fs.inotify.max_user_watches");
            }),
            // The server may not read it.
            Err(_) => {}
        }
    }

    pub(super) fn visit_soon(&self, visit: Visit) {
        let Some(watcher) = &self.watcher else { return };
        let mut visits = watcher.visits.lock();
        if visits.len() < MAX_VISITS {
            visits.push(visit);
        }
        watcher.wake();
    }

    /// Watches a directory, and returns those in it. `None` if its changes will go unnoticed.
    pub(super) fn visit(&self, visit: Visit) -> Option<Vec<Visit>> {
        match self.try_visit(visit) {
            // No client could list it either.
            Err(error) if matches!(error.errno(), Errno::ESTALE | Errno::ENOENT | Errno::EACCES) => Some(Vec::new()),
            visited => visited.ok().flatten(),
        }
    }

    fn try_visit(&self, Visit { dir: ino, is_new }: Visit) -> Result<Option<Vec<Visit>>> {
        let mut dir = self.reach(ino)?;
        for _ in 0..ATTEMPTS {
            self.watch(&dir);
            if self.table.read().files.get(&ino).is_none_or(|known| known.sure) {
                break;
            }
            dir = self.reach(ino)?;
        }
        let (entries, mut below) = (read_entries(&dir.spot)?, Vec::new());
        if !self.table.read().is_watched(ino) {
            return Ok(dir.spot.is_closed().then_some(below));
        }
        for entry in entries {
            let mut inos = Vec::new();
            if entry.kind.is_none_or(|kind| kind == FileType::Dir)
                && let Some(file) = self.sight(&dir, entry.name.as_name(), self.now())?
                && file.attr.is_dir()
            {
                // With a watch it stays in the table until its turn comes.
                self.watch(&file);
                below.push(Visit { dir: file.ino(), is_new });
                inos.push(file.ino());
            }
            if is_new {
                self.table.read().announce(Notice::Name {
                    dir: ino,
                    name: entry.name,
                    inos,
                    kind: NoticeKind::Created,
                });
            }
        }
        Ok(Some(below))
    }

    pub(super) fn start_watching(self: &Arc<Self>) -> Result<()> {
        let (tree, mounts) = (self.clone(), MountInfo::open()?);
        let mounted = self.mounts_inside(&mounts);
        std::thread::Builder::new().name("farwalk-inotify".into()).spawn(move || tree.keep_watch(mounts, mounted))?;
        Ok(())
    }

    pub(super) fn stop_watching(&self) {
        if let Some(watcher) = &self.watcher {
            watcher.stopping.store(true, Relaxed);
            watcher.wake();
        }
    }

    fn mounts_inside(&self, mounts: &MountInfo) -> Vec<Vec<u8>> {
        let path = self.root.spot.alias().ok().and_then(|alias| fs::readlink(alias, Vec::new()).ok());
        mounts.below(path.unwrap_or_default().as_bytes())
    }

    fn keep_watch(&self, mut mounts: MountInfo, mut mounted: Vec<Vec<u8>>) {
        let Some(watcher) = &self.watcher else { return };
        let mut fell_short = false;
        while !watcher.stopping.load(Relaxed) {
            let visit = watcher.visits.lock().pop();
            if visit.is_none() && std::mem::take(&mut fell_short) {
                self.table.read().announce(Notice::Everything);
            }
            let mut sources = [
                mounts.changes(),
                PollFd::new(&watcher.inotify, PollFlags::IN),
                PollFd::new(&watcher.wake, PollFlags::IN),
            ];
            let _ = poll(&mut sources, visit.map(|_| Timespec::default()).as_ref());
            let remounted = !sources[0].revents().is_empty();
            let _ = rustix::io::read(&watcher.wake, &mut [0; 8]);

            // inotify says nothing when a mount covers a directory.
            if remounted {
                let inside = mounts.reload().map(|()| self.mounts_inside(&mounts)).unwrap_or_default();
                if std::mem::replace(&mut mounted, inside) != mounted {
                    self.start_afresh();
                }
            }
            self.catch_up();
            match visit.map(|visit| self.visit(visit)) {
                Some(Some(below)) => below.into_iter().for_each(|visit| self.visit_soon(visit)),
                Some(None) => fell_short = true,
                None if watcher.visits.lock().is_empty() => std::thread::sleep(GATHER),
                None => {}
            }
        }
    }
}
