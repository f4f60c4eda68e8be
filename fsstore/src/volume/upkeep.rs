//! Background work: removing orphans, dead blobs and old receipts, and merging fragments.
//!
//! Each job is driven by records, so a crash loses none of it.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use farwalk_namei::{Errno, Error, Ino, Result, Timestamp};
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    Volume,
    blobs::Blobs,
    contents::Staged,
    extents::{Extent, Overlapping, Place, REGION},
    journal::Ticket,
    keys::{self, Parsed},
    records::{self, ReceiptRecord},
};
use crate::engine::{Key, Pages, Reader};

const TICK: Duration = Duration::from_millis(500);
/// The searches that read much and find little run soon after a start, and then this often.
const SWEEP_TICKS: u64 = 7200;
const FIRST_SWEEP_TICK: u64 = 120;
/// A failed commit leaks its blobs, perhaps on a full disk, so a sweep follows within this many ticks.
const RECOVERY_TICKS: u64 = 10;
/// A file that is being written is left alone, except this often.
const IMPATIENT_TICKS: u64 = 60;
/// Deleting blobs slows a disk's syncs, so while changes go on it is done only this often, as long
/// as the disk has this much room.
const BUSY_COLLECTION_TICKS: u64 = 20;
const PLENTY_OF_ROOM: u64 = 16 << 30;
const QUIET_SECONDS: i64 = 2;
const RECEIPT_SECONDS: i64 = 3600;
/// A run of more extents than this is rewritten as one.
const MAX_FRAGMENTS: usize = 8;

impl Volume {
    pub(super) async fn keep_up(&self, orphan_grace: Duration) {
        let (started, mut last_batch, mut idle_ticks, mut busy_ticks) = (Instant::now(), 0, 0, 0);
        let mut swept = self.journal.begin().await;
        for tick in 1.. {
            tokio::time::sleep(TICK).await;
            if started.elapsed() >= orphan_grace {
                self.pins.set_inherited(Default::default());
            }
            let batch = self.journal.superblock().batch;
            idle_ticks = if batch == std::mem::replace(&mut last_batch, batch) { idle_ticks + 1 } else { 0 };
            busy_ticks = if idle_ticks == 0 { busy_ticks + 1 } else { 0 };
            let collects = busy_ticks % BUSY_COLLECTION_TICKS == 0 || !self.has_plenty_of_room().await;
            let generation = self.journal.begin().await;
            let sweeps = tick % SWEEP_TICKS == FIRST_SWEEP_TICK || (generation != swept && tick % RECOVERY_TICKS == 0);
            let results = [
                self.reap_orphans().await,
                self.merge_fragments(if tick % IMPATIENT_TICKS == 0 { 0 } else { QUIET_SECONDS }).await,
                if collects { self.collect_garbage().await } else { Ok(()) },
                if sweeps { self.sweep().await.map(|()| swept = generation) } else { Ok(()) },
                if idle_ticks % IMPATIENT_TICKS == 2 { self.store.database.tidy().await } else { Ok(()) },
            ];
            for error in results.into_iter().filter_map(Result::err) {
                tracing::warn!(%error, "background work failed, and will be tried again");
                tokio::time::sleep(TICK * 4).await;
            }
        }
    }

    async fn has_plenty_of_room(&self) -> bool {
        matches!(self.store.database.space().await, Ok(Some(space)) if space.available >= PLENTY_OF_ROOM)
    }

    /// Does all pending background work now.
    pub async fn tidy(&self) -> Result<()> {
        self.reap_orphans().await?;
        self.merge_fragments(0).await?;
        self.collect_garbage().await?;
        self.sweep().await?;
        self.journal.settle().await?;
        self.store.database.tidy().await
    }

    /// Runs `job` on every key of a kind. One that fails does not hold up the others.
    async fn for_each<F: Future<Output = Result<()>>>(
        &self,
        kind: u8,
        at_once: usize,
        job: impl Fn(Parsed) -> F,
    ) -> Result<()> {
        let (mut pages, mut outcome) = (Pages::new(&self.journal, keys::all(kind)), Ok(()));
        while let Some(rows) = pages.next().await? {
            let jobs: Vec<F> = rows.iter().filter_map(|(key, _)| keys::parse(key)).map(&job).collect();
            let results: Vec<_> = stream::iter(jobs).buffer_unordered(at_once).collect().await;
            outcome = results.into_iter().fold(outcome, Result::and);
        }
        outcome
    }

    async fn reap_orphans(&self) -> Result<()> {
        let reap = async |key| {
            let Parsed::Orphan(ino) = key else { return Ok(()) };
            while !self.pins.holds(ino) && self.reap_some(ino).await? {}
            Ok(())
        };
        self.for_each(keys::ORPHANS, 16, reap).await
    }

    /// Says whether there is more to do.
    async fn reap_some(&self, ino: Ino) -> Result<bool> {
        let mut txn = self.begin(&[ino]).await;
        if self.pins.holds(ino) {
            return Ok(false);
        }
        let finished = match txn.vnode(ino).await {
            Ok(file) if file.attr.nlink > 0 => return Ok(false),
            Ok(file) => txn.discard(&file).await?,
            Err(error) if error.errno() == Errno::ESTALE => txn.discard_extents(ino).await?,
            Err(error) => return Err(error),
        };
        if finished {
            txn.delete(keys::orphan(ino));
        }
        txn.submit().map(|_| !finished)
    }

    async fn collect_garbage(&self) -> Result<()> {
        let mut pages = Pages::new(&self.journal, keys::all(keys::GARBAGE));
        while let Some(rows) = pages.next().await? {
            // This commit shows that the marks are durable, and that the volume is still ours.
            // It must rest on the same history as they do, so they are read again within it.
            let fence = self.begin(&[]).await;
            let marks = self.journal.get(rows.iter().map(|(key, _)| key.clone()).collect()).await?;
            fence.submit()?.durable().await?;
            // A backup that starts from here on sees these blobs as dead.
            if self.store.database.has_readers().await? || self.store.backups.try_write().is_err() {
                return Ok(());
            }
            let dead = rows.iter().zip(marks).filter_map(|((key, _), mark)| mark.and(keys::parse(key)));
            let deletions: Vec<_> = dead.map(|key| self.collect_blob(key)).collect();
            stream::iter(deletions).buffer_unordered(8).try_collect::<()>().await?;
        }
        Ok(())
    }

    async fn collect_blob(&self, mark: Parsed) -> Result<()> {
        let Parsed::Garbage(id) = mark else { return Ok(()) };
        let is_dead = self.journal.range(keys::blob_uses(id), 1).await?.is_empty();
        if is_dead {
            self.blobs.delete(id).await?;
        }
        let mut txn = self.begin(&[]).await;
        txn.delete(keys::garbage(id));
        if is_dead {
            txn.delete(keys::blob(id));
        }
        txn.submit().map(drop)
    }

    /// Finds what only a search can: blobs whose change never committed, and receipts of clients
    /// that never came back.
    async fn sweep(&self) -> Result<()> {
        let boot = self.journal.superblock().boot;
        let mut stored = self.blobs.list().try_chunks(256);
        while let Some(mut ids) = stored.try_next().await.map_err(|error| error.1)? {
            ids.retain(|id| Blobs::boot_of(*id) <= boot && !self.in_flight.lock().contains(id));
            let mut txn = self.begin(&[]).await;
            let records = self.journal.get(ids.iter().copied().map(keys::blob).collect()).await?;
            let leaked: Vec<_> = ids.into_iter().zip(records).filter(|(_, record)| record.is_none()).collect();
            if !leaked.is_empty() {
                leaked.into_iter().for_each(|(id, _)| txn.put(keys::garbage(id), Default::default()));
                txn.submit()?;
            }
        }
        self.collect_garbage().await?;

        let mut receipts = Pages::new(&self.journal, keys::all(keys::RECEIPTS));
        while let Some(rows) = receipts.next().await? {
            let mut txn = self.begin(&[]).await;
            for (key, value) in rows {
                if records::decode::<ReceiptRecord>(value)?.time < txn.now.seconds() - RECEIPT_SECONDS {
                    txn.delete(key);
                }
            }
            txn.submit()?;
        }
        Ok(())
    }

    /// Merges in the files that have not changed for `quiet_seconds`.
    async fn merge_fragments(&self, quiet_seconds: i64) -> Result<()> {
        let merge = async |key| match key {
            Parsed::Fragmented(ino, region) => self.merge_region(ino, region, quiet_seconds).await,
            _ => Ok(()),
        };
        self.for_each(keys::FRAGMENTED, 1, merge).await
    }

    async fn merge_region(&self, ino: Ino, region: u64, quiet_seconds: i64) -> Result<()> {
        let start = region.saturating_mul(REGION);
        let (bounds, mark) = (start..start.saturating_add(REGION), keys::fragmented(ino, region));
        match self.load_vnode(ino).await {
            Ok(file) if (0..quiet_seconds).contains(&(Timestamp::now().seconds() - file.attr.ctime.seconds())) => {
                return Ok(());
            }
            Err(error) if error.errno() == Errno::ESTALE => {
                let mut txn = self.begin(&[ino]).await;
                txn.delete(mark);
                return txn.submit().map(drop);
            }
            file => file?,
        };
        let mut rewritten = Vec::new();
        match self.rewrite(ino, bounds, mark, &mut rewritten).await {
            Ok(Some(_)) if rewritten.is_empty() => Ok(()),
            Ok(Some(ticket)) => ticket.durable().await,
            abandoned => {
                for (_, data) in rewritten {
                    self.unstage(data).await;
                }
                // A file that has just died needs no merging, and on a full disk it can wait.
                let can_wait = |error: &Error| matches!(error.errno(), Errno::ESTALE | Errno::ENOSPC | Errno::EDQUOT);
                abandoned.err().filter(|error| !can_wait(error)).map_or(Ok(()), Err)
            }
        }
    }

    /// Stages each run that is worth it in `rewritten`, and queues the change that puts them in
    /// place. `None` means that the file was written meanwhile.
    async fn rewrite(
        &self,
        ino: Ino,
        bounds: Range<u64>,
        mark: Key,
        rewritten: &mut Vec<(Range<u64>, Staged)>,
    ) -> Result<Option<Ticket>> {
        let (_, extents) = self.map(ino, bounds.clone()).await?;
        for run in extents.chunk_by(|a, b| a.range.end == b.range.start) {
            let range = run[0].range.start.max(bounds.start)..run[run.len() - 1].range.end.min(bounds.end);
            if run.len() > MAX_FRAGMENTS || self.wastes_a_blob(ino, run).await? {
                self.store.database.admit(range.end - range.start).await?;
                match self.assemble(run, range.clone()).await {
                    Ok(data) => rewritten.push((range, self.stage(&data).await?)),
                    // Damage does not heal, so the run stays as it is until it is written again.
                    Err(error) => tracing::debug!(%ino, %error, "fragments cannot be read, and are not merged"),
                }
            }
        }

        let mut txn = self.begin(&[ino]).await;
        let mut file = txn.vnode(ino).await?;
        if Overlapping::new(&self.journal, &file, bounds).collect().await? != extents {
            return Ok(None);
        }
        for (Range { start, end }, data) in &*rewritten {
            txn.cut(&mut file, *start..*end).await?;
            txn.insert(&mut file, *start, data);
        }
        txn.delete(mark);
        txn.submit().map(Some)
    }

    /// Whether the run keeps a blob alive of which a third or more is dead.
    async fn wastes_a_blob(&self, ino: Ino, run: &[Extent]) -> Result<bool> {
        for extent in run {
            let Place::Blob { id, .. } = extent.place else { continue };
            let used = self.begin(&[]).await.blob_use(id, ino).await?;
            if used * 3 <= u64::from(self.blob_record(id).await?.length) * 2 {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
