//! The periodic work that bounds memory and delay.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_namei::{Ino, NameBuf};

use super::{Shared, ledger::Ledger};

const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_SWEEP: u32 = 8;
/// Data is sent after this long even if its file stays open, so that others can follow a log.
const LINGER: Duration = Duration::from_secs(1);

impl Ledger {
    fn sweep(&mut self, now: Instant) {
        self.sweep_names(now);
        self.directories.retain(|_, dir| dir.is_of_use(now));
        self.unsent.retain(|_, unsent| unsent.is_news(now.checked_sub(LINGER)));
        self.contended.retain(|_, until| now < *until);
        self.retrying.clear();
        tracing::debug!(inodes = self.inodes.len(), "the kernel's share");
    }

    /// The names of the files that have gone unused for longest, enough to get well under `most`.
    /// A directory is never among them, since it may be someone's working directory.
    fn surplus(&mut self, most: usize) -> Vec<(Ino, NameBuf)> {
        if self.inodes.len() <= most {
            return Vec::new();
        }
        let count = self.inodes.len() - most * 3 / 4;
        let is_idle = |ino, dir: &Ino| !self.open.contains_key(ino) && !self.busy.contains_key(dir);
        let mut files: Vec<_> = (self.inodes.iter())
            .filter(|(ino, inode)| {
                !inode.node.is_dir() && inode.seen_as.as_ref().is_some_and(|(dir, _)| is_idle(*ino, dir))
            })
            .map(|(ino, inode)| (inode.told, *ino))
            .collect();
        files.sort_unstable();
        files.iter().take(count).filter_map(|(_, ino)| self.inodes.get_mut(ino)?.seen_as.take()).collect()
    }
}

impl Shared {
    pub(super) async fn keep_up(self: Arc<Self>) {
        tokio::join!(self.mind_the_time(), self.bound_inodes());
    }

    async fn mind_the_time(self: &Arc<Self>) {
        let mut had_leases = false;
        for tick in (0..TICKS_PER_SWEEP).cycle() {
            tokio::time::sleep(TICK).await;
            // Mapped pages have no timeout, and the kernel's clock stops while the machine is suspended.
            let has_leases = self.cache().is_some_and(|cache| !cache.time_left().is_zero());
            if std::mem::replace(&mut had_leases, has_leases) && !has_leases {
                drop(self.invalidate(None));
            }
            let mut ledger = self.ledger.lock();
            if tick == 0 {
                ledger.sweep(Instant::now());
            }
            let is_free = |ino: &Ino| ledger.open.get(ino).is_some_and(|sharing| sharing.turn.try_lock().is_ok());
            for (&ino, _) in ledger.unsent.iter().filter(|(ino, unsent)| unsent.lingers(LINGER) && is_free(ino)) {
                let mount = self.clone();
                tokio::spawn(async move { mount.send_unsent(ino).await });
            }
        }
    }

    /// The kernel keeps inodes until it is short of memory, and each has its record here.
    async fn bound_inodes(self: &Arc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            let (surplus, mount) = (self.ledger.lock().surplus(self.max_inodes), self.clone());
            if !surplus.is_empty() {
                let detach =
                    move || surplus.iter().for_each(|(dir, name)| mount.kernel().detach(mount.numbers.id(*dir), name));
                let _ = tokio::task::spawn_blocking(detach).await;
            }
        }
    }
}
