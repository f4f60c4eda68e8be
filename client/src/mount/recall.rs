//! Taking back what the kernel was told.
//!
//! Dropping an inode's attributes takes no lock. Dropping its names takes the directory's lock, and
//! dropping its pages takes theirs; a local operation holds those while it waits for the server,
//! which may be waiting for another mount's confirmation, or for ours.
//!
//! So a confirmation depends on the attributes alone, and they guard the rest: the kernel wants a
//! directory's attributes before it looks at any name there, and a file's before it reads a page.
//! That request is held back until the names or pages have been dropped, on another thread.

use std::{
    collections::hash_map::Entry,
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use farwalk_namei::{Ino, NameBuf};
use foldhash::HashSet;
use fuser::{INodeNo, Notifier};
use futures::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use tokio::{
    sync::{Notify, Semaphore},
    task::spawn_blocking,
    time::{sleep, sleep_until, timeout},
};

use super::{Shared, ledger::Ledger};
use crate::link::Dependant;

/// The kernel acts on a reply when the caller runs again, so a notice can overtake one. A notice
/// keeps this far behind the last reply, and is sent once more after [`ECHO`] for a slower caller.
const HEAD_START: Duration = Duration::from_millis(2);
const ECHO: Duration = Duration::from_millis(500);
/// How long a confirmation waits for a cleanup that no request is known to be in the way of.
const CONFIRMATION_PATIENCE: Duration = Duration::from_millis(100);
/// A request for attributes may hold the very lock that the cleanup needs. It is taken to, when
/// nothing has moved for this long.
const GUARD_PATIENCE: Duration = Duration::from_millis(250);
/// That is a guess, so the kernel then caches none of the directory's names for a while.
const CONTENTION: Duration = Duration::from_secs(60);
const CLEANERS: usize = 16;

/// The way to tell the kernel things that it did not ask.
pub(super) struct Kernel {
    notifier: Notifier,
    can_expire: bool,
    cleaners: Semaphore,
    /// An inode has become clean, or busy, or idle.
    changed: Notify,
}

impl Kernel {
    pub(super) fn new(notifier: Notifier) -> Self {
        // No directory has this number, so asking takes no lock.
        let can_expire = notifier.expire_entry(INodeNo(u64::MAX), OsStr::new("farwalk")).is_ok();
        Self { notifier, can_expire, cleaners: Semaphore::new(CLEANERS), changed: Notify::new() }
    }

    /// Whether a name can be made to be asked for again, without being detached (Linux 6.5).
    pub(super) fn can_expire(&self) -> bool {
        self.can_expire
    }

    /// Makes the kernel let go of a name and, if nothing else holds it, of its inode. It blocks.
    pub(super) fn detach(&self, dir: INodeNo, name: &NameBuf) {
        note(self.notifier.inval_entry(dir, OsStr::from_bytes(name)));
    }

    /// Puts all of a file in its pages, and says whether that worked.
    pub(super) fn store(&self, id: INodeNo, contents: &[u8]) -> bool {
        self.notifier.store(id, 0, contents).is_ok()
    }

    fn expire(&self, dir: INodeNo, name: &NameBuf) {
        if self.can_expire {
            note(self.notifier.expire_entry(dir, OsStr::from_bytes(name)))
        } else {
            self.detach(dir, name)
        }
    }
}

/// A notice fails only once the mount is gone.
fn note(sent: io::Result<()>) {
    if let Err(error) = sent {
        tracing::debug!(%error, "the kernel did not take a notice");
    }
}

/// The work that is under way on a stale inode.
#[derive(Default)]
pub(super) struct Cleanup {
    jobs: u32,
    /// Moves whenever there is reason to go on waiting.
    progress: u64,
    /// The threads that have finished a change meanwhile, and so have let go of the lock.
    finished: HashSet<u32>,
}

/// What the kernel has of one inode besides its attributes.
#[derive(Clone)]
struct Job {
    ino: Ino,
    names: Vec<NameBuf>,
    has_pages: bool,
}

/// Marks inodes as busy for as long as it lives.
pub(super) struct Busy(Arc<Shared>, [Ino; 2]);

impl Drop for Busy {
    fn drop(&mut self) {
        let ledger = &mut *self.0.ledger.lock();
        for ino in self.1 {
            if let Entry::Occupied(requests) = ledger.busy.entry(ino).and_modify(|requests| *requests -= 1)
                && *requests.get() == 0
            {
                requests.remove();
            }
            ledger.note_progress(ino);
        }
        self.0.kernel().changed.notify_waiters();
    }
}

impl Ledger {
    fn note_progress(&mut self, ino: Ino) {
        self.stale.entry(ino).and_modify(|cleanup| cleanup.progress += 1);
    }

    pub(super) fn note_finished(&mut self, ino: Ino, thread: u32) {
        self.stale.entry(ino).and_modify(|cleanup| _ = cleanup.finished.insert(thread));
    }

    fn note_contention(&mut self, ino: Ino) {
        self.contended.insert(ino, Instant::now() + CONTENTION);
    }

    /// The pages of a file that is not open can wait, since the next open decides on them.
    fn take_job(&mut self, ino: Ino) -> Option<Job> {
        let names: Vec<_> = self.names.remove(&ino).unwrap_or_default().into_keys().collect();
        if self.contended.contains_key(&ino) || (self.busy.contains_key(&ino) && !names.is_empty()) {
            self.note_contention(ino);
        }
        let has_pages = self.open.contains_key(&ino) || self.directories.get(&ino).is_some_and(|dir| dir.is_open());
        (has_pages || !names.is_empty()).then(|| {
            self.stale.entry(ino).or_default().jobs += 1;
            Job { ino, names, has_pages }
        })
    }

    fn finish_job(&mut self, ino: Ino) {
        if let Entry::Occupied(cleanup) = self.stale.entry(ino).and_modify(|cleanup| cleanup.jobs -= 1)
            && cleanup.get().jobs == 0
        {
            cleanup.remove();
        }
    }
}

pub(super) struct Recalls(pub(super) Weak<Shared>);

impl Dependant for Recalls {
    fn invalidate(&self, inos: Option<Vec<Ino>>) -> BoxFuture<'static, ()> {
        let Some(mount) = self.0.upgrade() else { return async {}.boxed() };
        let held = mount.send_held_attributes(inos.as_deref());
        futures::future::join(held, mount.invalidate(inos)).map(drop).boxed()
    }
}

impl Shared {
    pub(super) fn kernel(&self) -> &Kernel {
        self.kernel.wait()
    }

    pub(super) fn busy_with(self: &Arc<Self>, inos: [Ino; 2]) -> Busy {
        let mut ledger = self.ledger.lock();
        inos.into_iter().for_each(|ino| *ledger.busy.entry(ino).or_default() += 1);
        self.kernel().changed.notify_waiters();
        Busy(self.clone(), inos)
    }

    /// Takes back all that the kernel knows of these files or, with `None`, of any. That goes ahead
    /// whether or not the result is awaited, which says when no call can see any of it.
    pub(super) fn invalidate(self: &Arc<Self>, inos: Option<Vec<Ino>>) -> impl Future<Output = ()> + use<> {
        let (mut ledger, now) = (self.ledger.lock(), Instant::now());
        let mut inos = inos.unwrap_or_else(|| ledger.inodes.keys().copied().collect());
        inos.retain(|ino| self.kernel.get().is_some() && ledger.inodes.contains_key(ino));
        let jobs: Vec<_> = inos.iter().filter_map(|ino| ledger.take_job(*ino)).collect();
        let told = |ino: &Ino| ledger.inodes.get(ino).map_or(now, |inode| inode.told);
        let last_reply = inos.iter().map(told).max();
        let recent: Vec<_> = inos.iter().copied().filter(|ino| told(ino) + ECHO > now).collect();
        let echoed = jobs.iter().filter(|job| told(&job.ino) + ECHO > now && !job.names.is_empty());
        let echoed: Vec<_> = echoed.map(|job| Job { has_pages: false, ..job.clone() }).collect();
        drop(ledger);

        let (mount, runtime) = (self.clone(), &self.client.link().runtime);
        if !recent.is_empty() {
            runtime.spawn(self.clone().echo(recent, echoed));
        }
        let taken_back = last_reply.map(|last_reply| {
            runtime.spawn(async move {
                if last_reply + HEAD_START > Instant::now() {
                    sleep_until((last_reply + HEAD_START).into()).await;
                }
                mount.drop_attributes(inos).await;
                let mut stale: Vec<_> = jobs.iter().map(|job| job.ino).collect();
                jobs.into_iter().for_each(|job| drop(tokio::spawn(mount.clone().clean(job))));
                // Mapped pages have no guard, so it is worth waiting for them while that is safe.
                let is_done = mount.until(|ledger| {
                    while stale.pop_if(|ino| !ledger.stale.contains_key(ino) || ledger.busy.contains_key(ino)).is_some()
                    {
                    }
                    stale.is_empty()
                });
                let _ = timeout(CONFIRMATION_PATIENCE, is_done).await;
            })
        });
        futures::future::OptionFuture::from(taken_back).map(drop)
    }

    async fn echo(self: Arc<Self>, inos: Vec<Ino>, jobs: Vec<Job>) {
        sleep(ECHO).await;
        self.drop_attributes(inos).await;
        join_all(jobs.into_iter().map(|job| self.drop_names_and_pages(job))).await;
    }

    pub(super) async fn drop_attributes(self: &Arc<Self>, inos: Vec<Ino>) {
        let (mount, is_short) = (self.clone(), inos.len() <= 64);
        let send = move || {
            inos.into_iter().for_each(|ino| note(mount.kernel().notifier.inval_inode(mount.numbers.id(ino), -1, 0)));
        };
        if is_short { send() } else { drop(spawn_blocking(send).await) }
    }

    async fn clean(self: Arc<Self>, job: Job) {
        let ino = job.ino;
        self.drop_names_and_pages(job).await;
        self.ledger.lock().finish_job(ino);
        self.kernel().changed.notify_waiters();
    }

    async fn drop_names_and_pages(self: &Arc<Self>, Job { ino, names, has_pages }: Job) {
        // A thread that waits for a lock in the kernel cannot even be killed, so avoid it.
        self.until(|ledger| names.is_empty() || !ledger.busy.contains_key(&ino)).await;
        let (_turn, mount, id) = (self.kernel().cleaners.acquire().await, self.clone(), self.numbers.id(ino));
        let dropped = spawn_blocking(move || {
            for name in &names {
                mount.ledger.lock().note_progress(ino);
                mount.kernel().expire(id, name);
            }
            if has_pages {
                note(mount.kernel().notifier.inval_inode(id, 0, 0));
            }
        });
        let _ = dropped.await;
    }

    /// Drops the pages that a write has gone past, since another open file may have them mapped.
    pub(super) async fn drop_pages(self: &Arc<Self>, ino: Ino, offset: u64, length: usize) {
        let (mount, id) = (self.clone(), self.numbers.id(ino));
        let _ =
            spawn_blocking(move || note(mount.kernel().notifier.inval_inode(id, offset as i64, length as i64))).await;
    }

    async fn until(&self, mut holds: impl FnMut(&Ledger) -> bool) {
        loop {
            let changed = self.kernel().changed.notified();
            if holds(&self.ledger.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// Holds a thread's request for attributes back until what they guard is clean.
    pub(super) async fn guard(&self, ino: Ino, thread: u32) {
        let progress = |ledger: &Ledger| ledger.stale.get(&ino).map(|cleanup| cleanup.progress);
        let is_clean = || timeout(GUARD_PATIENCE, self.until(|ledger| progress(ledger).is_none()));
        let (mut before, mut stalls) = (progress(&self.ledger.lock()), 0);
        while before.is_some() && is_clean().await.is_err() {
            let mut ledger = self.ledger.lock();
            let has_moved =
                std::mem::replace(&mut before, progress(&ledger)) != before || ledger.busy.contains_key(&ino);
            stalls = if has_moved { 0 } else { stalls + 1 };
            let is_unlikely = ledger.stale.get(&ino).is_some_and(|cleanup| cleanup.finished.contains(&thread));
            if stalls > if is_unlikely { 2 } else { 0 } {
                tracing::debug!(ino = ino.0, "a request for attributes was let past a cleanup");
                ledger.note_contention(ino);
                // Only one request holds the lock, so the others wait on.
                return ledger.note_progress(ino);
            }
        }
    }
}
