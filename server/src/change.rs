//! The course of every change: exactly once, past the locks, after the recalls.

use bytes::Bytes;
use farwalk_fsstore::{Change, Context, Mount, Namespace, Node, Outcome, Pin, Receipt, Slot};
use farwalk_namei::{
    Errno, Error, FileType, Ino, Result,
    walk::{Entry, Node as _, Resolved},
};
use farwalk_proto::{
    Rpc,
    v1::{self, fact::Kind},
};
use smallvec::{SmallVec, smallvec};

use crate::{
    call::{Call, Op},
    coherence::{
        FileKey,
        gate::Keys,
        leases::{Aftermath, Undisturbed},
    },
    resolve::name_fact,
};

/// What a change did, now or when it was first sent.
#[derive(Default)]
pub(crate) struct Done {
    /// The file that was made, linked or updated.
    pub(crate) node: Option<Node>,
    pub(crate) made: bool,
    pub(crate) offset: u64,
    pub(crate) pin: Option<Pin>,
    /// What was asked for was found to be so already.
    pub(crate) was_so: bool,
}

impl Done {
    pub(crate) fn new(namespace: &Namespace, mount: &Mount, receipt: Receipt) -> Self {
        let node = receipt.subject.map(|vnode| namespace.node(mount, vnode));
        Self { node, made: receipt.made, offset: receipt.offset, ..Self::default() }
    }

    /// There was nothing to do to `node`.
    pub(crate) fn nothing(node: Node) -> Self {
        Self { node: Some(node), ..Self::default() }
    }

    /// Another change has done to `node` what this one was to do.
    pub(crate) fn already(node: Node) -> Self {
        Self { was_so: true, ..Self::nothing(node) }
    }
}

/// The handler of an RPC that may change something.
pub(crate) trait ChangeOp: Rpc + Sync {
    /// Finds the target, checks the caller's rights, and calls [`Call::apply`] at most once.
    fn perform(&self, call: &mut Call<'_>) -> impl Future<Output = Result<Done>> + Send;

    fn respond(&self, call: &Call<'_>, done: Done) -> impl Future<Output = Result<Self::Response>> + Send;
}

impl<R: ChangeOp> Op for R {
    const CHANGES: bool = true;

    async fn run(&self, call: &mut Call<'_>) -> Result<Self::Response> {
        let done = match call.earlier_result().await? {
            Some(done) => done,
            None => {
                let clears = call.namespace().caches().clears();
                let result = self.perform(call).await;
                if result.as_ref().map_or_else(is_refusal, |done| done.was_so) {
                    call.settle(clears).await?;
                }
                result?
            }
        };
        call.resolved = false;
        self.respond(call, done).await
    }
}

/// Whether a failure was judged from what the files were like, and did not come from the storage.
fn is_refusal(error: &Error) -> bool {
    use Errno::*;
    !matches!(error.errno(), ESTALE | EIO | ENOSPC | EDQUOT | EROFS | ENOTCONN)
}

/// The directory and the name that a lookup for a change ended at.
pub(crate) fn slot(found: &Resolved<Node>) -> Result<(&Node, Slot)> {
    let (dir, name) = found.entry().ok_or(Errno::EINVAL)?;
    let was = match &found.node {
        _ if found.whiteout => Entry::Whiteout,
        Some(node) => Entry::Found(node.inner()),
        None => Entry::Absent,
    };
    Ok((dir, Slot { dir: dir.inner(), name: name.into(), was }))
}

/// Whether a new file comes with a sole lease.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NewLease {
    Ordinary,
    Sole,
}

impl Call<'_> {
    async fn earlier_result(&mut self) -> Result<Option<Done>> {
        if self.caller.change_id == 0 || self.claim.is_some() {
            return Ok(None);
        }
        let ledger = &self.session()?.ledger;
        ledger.settle_below(self.caller.settled_below);
        let (claim, done) = ledger.claim(self.namespace(), self.caller.change_id).await?;
        self.claim = Some(claim);
        Ok(done)
    }

    /// An answer that changes nothing may rest on a change that is not yet durable, and so is not
    /// given before it is. The call starts again if there was a rollback since `clears` was read.
    async fn settle(&mut self, clears: u64) -> Result<()> {
        let mut settled = Ok(());
        for mount in self.namespace().mounts() {
            settled = settled.and(mount.fs.settle().await);
        }
        if self.namespace().caches().clears() == clears {
            return settled;
        }
        self.resolved = true;
        Err(Errno::ESTALE.into())
    }

    /// Makes a change to the file system that holds `near`.
    pub(crate) async fn apply(&mut self, near: &Node, change: Change) -> Result<Done> {
        self.apply_leasing(near, change, NewLease::Ordinary).await
    }

    pub(crate) async fn apply_leasing(&mut self, near: &Node, change: Change, new_lease: NewLease) -> Result<Done> {
        let (coherence, mount, author) =
            (self.coherence(), self.namespace().mount_of(near), self.client.lessee.as_ref());
        let files: Keys = change.touched().into_iter().map(|ino| FileKey(mount.id, ino)).collect();
        coherence.unless_closing(self.take_turn(&files)).await??;

        let events = coherence.watchers.foresee(&*mount.fs, &change).await;
        let context = Context { user: self.user.clone(), id: self.claim.as_ref().map(|claim| claim.id) };

        let names: SmallVec<[_; 2]> =
            change.slots().iter().map(|slot| (FileKey(mount.id, slot.dir), &slot.name)).collect();
        let (changing, recalls) = coherence.leases.begin_change(&files, &names, author);
        // The author may have the victim open under its lease, which is recalled only afterwards.
        // It can get no new one from here on.
        let victim = change.victim().map(|ino| FileKey(mount.id, ino));
        let leased_victim = victim.filter(|key| author.is_some_and(|author| coherence.leases.holds(author, *key)));
        let mut victim_pin = None;
        let result = async {
            coherence.unless_closing(recalls.wait()).await?;
            if let Some(FileKey(_, ino)) = leased_victim {
                victim_pin = Some(mount.fs.pin(ino).await?);
            }
            mount.fs.apply(&change, &context).await
        }
        .await;
        let aftermath =
            |undisturbed: &Undisturbed| self.aftermath(mount, &change, result.as_ref().ok(), undisturbed, new_lease);
        if let Some(evictions) =
            coherence.leases.end_change(changing, author, aftermath).filter(|recalls| !recalls.is_empty())
        {
            coherence.spawn(evictions.wait());
        }
        let outcome = result?;

        if let Some(victim) = leased_victim {
            let recalls = coherence.leases.revoke(&[victim]);
            coherence.spawn(async move {
                recalls.wait().await;
                drop(victim_pin);
            });
        }
        coherence.watchers.report(events);
        Ok(Done { pin: outcome.pin, ..Done::new(self.namespace(), mount, outcome.receipt) })
    }

    /// Waits for the grace period and for locks. What the call has seen is old after a wait, so it
    /// then starts again, and keeps its turn.
    async fn take_turn(&mut self, files: &Keys) -> Result<()> {
        let coherence = self.coherence();
        Errno::ESTALE.when(coherence.grace.pass().await)?;
        if self.pass.take_if(|pass| pass.keys != *files).is_some() || self.pass.is_none() {
            let client = self.client.session.as_ref().map(|session| session.key);
            let (pass, waited) = coherence.gate.enter(files.clone(), client, &self.caller.lock_tokens).await?;
            self.pass = Some(pass);
            Errno::ESTALE.when(waited)?;
        }
        Ok(())
    }

    /// What the author's cache must learn. With no `outcome` the change failed, perhaps half-way.
    fn aftermath(
        &self,
        mount: &Mount,
        change: &Change,
        outcome: Option<&Outcome>,
        undisturbed: &Undisturbed,
        new_lease: NewLease,
    ) -> Aftermath {
        let (key, outer) = (|ino| FileKey(mount.id, ino), |ino| mount.outer(ino).0);
        let unknown_name =
            |dir, name| Kind::Name(v1::NameFact { directory: outer(dir), name, unknown: true, ..Default::default() });
        let subject = outcome.and_then(|outcome| outcome.receipt.subject.as_ref());
        let Aftermath { mut updates, mut offers } = Aftermath::default();

        for (ino, undisturbed) in change.touched().into_iter().zip(&undisturbed.files) {
            let mut vnodes = subject.into_iter().chain(outcome.into_iter().flat_map(|outcome| &outcome.others));
            let fact = match vnodes.find(|vnode| vnode.attr.ino == ino && *undisturbed) {
                Some(vnode) => Kind::Node(self.describe(&self.namespace().node(mount, vnode.clone()))),
                None => Kind::AttributesUnknown(outer(ino)),
            };
            updates.push((key(ino), fact));
        }
        let freed = outcome.and_then(|outcome| outcome.uncovered).unwrap_or(Entry::Absent);
        let meanings = meanings(change, subject.map(|vnode| vnode.attr.ino), freed);
        for ((slot, meaning), undisturbed) in change.slots().into_iter().zip(meanings).zip(&undisturbed.names) {
            let name = Bytes::copy_from_slice(&slot.name);
            let fact = match outcome.filter(|_| *undisturbed) {
                Some(_) => name_fact(outer(slot.dir), name, meaning.map(outer)),
                None => unknown_name(slot.dir, name),
            };
            updates.push((key(slot.dir), fact));
            updates.extend(slot.was.found().map(|moved| (key(moved), unknown_name(moved, "..".into()))));
        }
        if let Change::Update { ino, update } = change
            && update.changes_contents()
        {
            updates.push((key(*ino), Kind::ContentsUnknown(outer(*ino))));
        }
        if let (Change::Make { .. }, Some(made)) = (change, subject.filter(|vnode| vnode.leasable)) {
            let (node, ino) = (self.namespace().node(mount, made.clone()), made.attr.ino);
            offers.push((key(ino), Kind::Node(self.describe(&node))));
            if node.attr().is_dir() {
                offers.push((key(ino), Kind::Listing(v1::ListingFact { directory: outer(ino), ..Default::default() })));
            }
            offers.extend((new_lease == NewLease::Sole).then(|| (key(ino), Kind::Sole(outer(ino)))));
        }
        Aftermath { updates, offers }
    }
}

/// What each of a change's slots means once it is made.
fn meanings(change: &Change, subject: Option<Ino>, freed: Entry<Ino>) -> SmallVec<[Entry<Ino>; 2]> {
    match change {
        Change::Make { new, .. } if new.kind == FileType::Whiteout => smallvec![Entry::Whiteout],
        Change::Make { .. } | Change::Link { .. } => smallvec![subject.map_or(Entry::Absent, Entry::Found)],
        Change::Remove { .. } => smallvec![freed],
        Change::Rename { from, to, exchange } => smallvec![if *exchange { to.was } else { freed }, from.was],
        Change::MakeUnnamed { .. } | Change::Update { .. } | Change::SetXattr { .. } => smallvec![],
    }
}
