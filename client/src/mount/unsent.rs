//! What the kernel has written and the server may not have yet.
//!
//! Of the files that are open on one inode, only one has such writes at a time, so they reach the
//! server in order. Reading sends them first. Attributes are shown as they will be, without a wait.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farwalk_namei::{Attr, Credentials, Errno, Ino, SetAttr, Timestamp, rules};
use futures::future::join_all;
use tokio::sync::OwnedMutexGuard;

use super::{Shared, files::OpenFile};
use crate::{Error, Result};

/// The right to write to an inode, and the open file that has unsent writes.
pub(super) type Turn = OwnedMutexGuard<Option<Arc<OpenFile>>>;

#[derive(Clone)]
pub(super) struct Unsent {
    user: Credentials,
    /// Where the data ends, and when the last of it was written.
    data: Option<(u64, Timestamp)>,
    /// It is appended at an end that the kernel has only guessed.
    is_unplaced: bool,
    /// The attributes that follow it, and when they were set.
    held: Option<(SetAttr, Timestamp)>,
    /// When the first of these bytes was written.
    run: (Instant, u64),
    /// When the server had it all.
    sent: Option<Instant>,
}

impl Unsent {
    fn new(user: Credentials) -> Self {
        Self { user, data: None, is_unplaced: false, held: None, run: (Instant::now(), 0), sent: None }
    }

    pub(super) fn is_pending(&self) -> bool {
        self.sent.is_none()
    }

    fn note_sent(&mut self) {
        self.sent = Some(Instant::now());
        self.data.take_if(|_| self.is_unplaced);
    }

    fn holds_attributes(&self) -> bool {
        self.is_pending() && self.held.is_some()
    }

    /// Whether attributes may lack it, if they were asked for at that time or are leased.
    pub(super) fn is_news(&self, asked: Option<Instant>) -> bool {
        self.sent.is_none_or(|sent| asked.is_some_and(|asked| asked < sent))
    }

    /// Whether it has waited that long, with no stream of further data to push it out.
    pub(super) fn lingers(&self, limit: Duration) -> bool {
        self.is_pending() && self.run.0.elapsed() > limit
    }

    pub(super) fn applied_to(&self, attr: &Attr) -> Attr {
        let mut attr = attr.clone();
        if let Some((end, written)) = self.data {
            // No blocks at all would tell a copier that the file is one hole.
            attr.allocated += end.saturating_sub(attr.size).min(self.run.1.max(1));
            attr.size = attr.size.max(end);
            rules::note_write(&mut attr, &self.user, written);
        }
        self.held.as_ref().and_then(|(set, at)| rules::set_attr(&attr, &self.user, set, *at).ok()).unwrap_or(attr)
    }

    /// This and then `set`, if one change by the writer can have the effect of both.
    fn followed_by(&self, set: &SetAttr, stored: &Attr, user: &Credentials) -> Option<Self> {
        let now = Timestamp::now();
        let wanted = rules::set_attr(&self.applied_to(stored), user, set, now).ok()?;
        let mut both = self.held.clone().unwrap_or_default().0;
        (both.uid, both.gid) = (set.uid.or(both.uid), set.gid.or(both.gid));
        (both.atime, both.mtime) = (set.atime.or(both.atime), set.mtime.or(both.mtime));
        both.mode = set.mode.or(both.mode).map(|_| wanted.mode);
        let next = Self { held: Some((both.clone(), now)), ..self.clone() };
        let written = Self { held: None, ..self.clone() }.applied_to(stored);
        let result = rules::set_attr(&written, &self.user, &both, now).ok()?;
        ((result.mode, result.uid, result.gid) == (wanted.mode, wanted.uid, wanted.gid)).then_some(next)
    }
}

impl Shared {
    /// Waits for the right to write to an inode, if it is open.
    pub(super) async fn turn(&self, ino: Ino) -> Option<Turn> {
        let turn = self.ledger.lock().open.get(&ino)?.turn.clone();
        Some(turn.lock_owned().await)
    }

    /// Lets the server have what was written. A failure waits for the file's next flush.
    pub(super) async fn send_in_turn(&self, turn: &mut Turn) {
        if let Some(writer) = turn.as_ref() {
            writer.file.drain().await;
            let ino = writer.file.node().ino;
            self.ledger.lock().unsent.entry(ino).and_modify(Unsent::note_sent);
        }
        **turn = None;
    }

    pub(super) async fn send_unsent(&self, ino: Ino) {
        let is_pending = self.ledger.lock().unsent.get(&ino).is_some_and(Unsent::is_pending);
        if is_pending && let Some(mut turn) = self.turn(ino).await {
            self.send_in_turn(&mut turn).await;
        }
    }

    /// For an operation that the server checks against the file's owner and mode.
    pub(super) async fn send_if_held(&self, ino: Ino) {
        if self.ledger.lock().unsent.get(&ino).is_some_and(Unsent::holds_attributes) {
            self.send_unsent(ino).await;
        }
    }

    /// For an operation that shows the size.
    pub(super) async fn send_if_unplaced(&self, ino: Ino) {
        if self.ledger.lock().unsent.get(&ino).is_some_and(|unsent| unsent.is_unplaced) {
            Box::pin(self.send_unsent(ino)).await;
        }
    }

    /// Called after a change that followed what was sent, and may have undone it.
    pub(super) fn forget_sent(&self, ino: Ino) {
        let unsent = &mut self.ledger.lock().unsent;
        if unsent.get(&ino).is_some_and(|unsent| !unsent.is_pending()) {
            unsent.remove(&ino);
        }
    }

    /// Stops holding attributes back, as the leases on `inos`, or all, have ended. After a
    /// reconnection the server takes no change until it is confirmed, so the result does not wait.
    pub(super) fn send_held_attributes(self: &Arc<Self>, inos: Option<&[Ino]>) -> impl Future<Output = ()> + use<> {
        let ledger = self.ledger.lock();
        let held = ledger.unsent.iter().filter(|(_, unsent)| unsent.holds_attributes()).map(|(ino, _)| *ino);
        let send = |ino| {
            let mount = self.clone();
            self.client.link().runtime.spawn(async move { mount.send_unsent(ino).await })
        };
        let mut sent: Vec<_> = held.filter(|ino| inos.is_none_or(|inos| inos.contains(ino))).map(send).collect();
        sent.retain(|_| inos.is_some());
        async move { drop(join_all(sent).await) }
    }

    /// Writes through `writer`, after what any other open file has written.
    pub(super) async fn write_behind(&self, writer: &Arc<OpenFile>, at: u64, data: &[u8], appends: bool) -> Result<()> {
        let (ino, file) = (writer.file.node().ino, &writer.file);
        let mut turn = writer.turn.clone().lock_owned().await;
        let follows_attributes = self.ledger.lock().unsent.get(&ino).is_some_and(Unsent::holds_attributes);
        if follows_attributes
            || file.appends() != appends
            || turn.as_ref().is_some_and(|last| !Arc::ptr_eq(last, writer))
        {
            self.send_in_turn(&mut turn).await;
            file.set_appends(appends);
        }
        *turn = Some(writer.clone());
        let written = file.write_at(at, data).await;

        let mut ledger = self.ledger.lock();
        let mut unsent =
            ledger.unsent.remove(&ino).filter(Unsent::is_pending).unwrap_or_else(|| Unsent::new(writer.user.clone()));
        if written.is_ok() {
            unsent.is_unplaced |= appends && writer.is_direct;
            let end = unsent.data.map_or(0, |(end, _)| end).max(at + data.len() as u64);
            (unsent.data, unsent.run.1) = (Some((end, Timestamp::now())), unsent.run.1 + data.len() as u64);
        }
        if unsent.run.1 > farwalk_proto::limits::MAX_TRANSFER as u64 {
            unsent.run = (Instant::now(), 0);
        }
        ledger.unsent.insert(ino, unsent);
        written
    }

    /// Keeps a change of mode, owner or times to travel with the data of a file that was just
    /// made, and says whether it could.
    pub(super) async fn hold_attributes(&self, ino: Ino, set: &SetAttr, user: &Credentials) -> bool {
        let maker = self.ledger.lock().open.get(&ino).and_then(|sharing| sharing.maker.upgrade());
        let Some(maker) = maker.filter(|_| set.size.is_none()) else { return false };
        let mut turn = maker.turn.clone().lock_owned().await;
        let stored = self.cache().and_then(|cache| cache.node(ino));
        let Some(stored) = stored.filter(|_| turn.as_ref().is_none_or(|last| Arc::ptr_eq(last, &maker))) else {
            return false;
        };
        let before = self.ledger.lock().unsent.get(&ino).filter(|unsent| unsent.is_pending()).cloned();
        let before = before.unwrap_or_else(|| Unsent::new(maker.user.clone()));
        let Some(after) = before.followed_by(set, &stored, user) else { return false };
        let both = after.held.clone().unwrap_or_default().0;
        // It is recorded first, so that a recall which comes next cannot miss it.
        *turn = Some(maker.clone());
        self.ledger.lock().unsent.insert(ino, after);
        let is_held = maker.file.hold_attributes(|held| *held = both).await;
        if !is_held {
            self.ledger.lock().unsent.insert(ino, before);
        }
        is_held
    }

    /// Makes all that was written durable, unless a whole `patience` passes without a connection.
    pub(super) async fn write_all_out(&self, patience: Duration) -> Result<()> {
        let files: Vec<_> = self.files.lock().values().cloned().collect();
        let mut flushed = std::pin::pin!(join_all(files.iter().map(|open| open.file.sync_all())));
        loop {
            match tokio::time::timeout(patience, &mut flushed).await {
                Ok(results) => return results.into_iter().collect(),
                Err(_) if self.client.link().is_connected() => {}
                Err(_) => return Err(Error::new(Errno::ENOTCONN, "the server is gone, and written data with it")),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use farwalk_namei::{FileType, Mode};

    use super::*;

    fn stored(user: &Credentials) -> Attr {
        let dir = Attr::blank(Ino(1), FileType::Dir);
        rules::new_attr(&dir, user, FileType::File, Mode::new(0o600), Timestamp::default())
    }

    #[test]
    fn held_changes_have_the_effect_of_their_order() {
        let (root, set_uid, give) = (Credentials::ROOT, SetAttr::new().mode(Mode::new(0o4755)), SetAttr::new().uid(7));
        let mode_after = |first: &SetAttr, second: &SetAttr| {
            let held = Unsent::new(root.clone()).followed_by(first, &stored(&root), &root).unwrap();
            held.followed_by(second, &stored(&root), &root).unwrap().applied_to(&stored(&root)).mode
        };
        assert_eq!(mode_after(&give, &set_uid), Mode::new(0o4755));
        assert_eq!(mode_after(&set_uid, &give), Mode::new(0o755));
    }

    #[test]
    fn a_change_that_the_writer_may_not_make_is_not_held() {
        let (writer, give) = (Credentials::new(7, 7), SetAttr::new().uid(8));
        assert!(Unsent::new(writer.clone()).followed_by(&give, &stored(&writer), &Credentials::ROOT).is_none());
    }
}
