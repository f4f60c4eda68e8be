//! The course of a change: stage its data, lock, edit, queue, unlock, wait for the disk.

use bytes::Bytes;
use farwalk_namei::{FileType, Result};

use super::{
    Volume,
    contents::Staged,
    journal::Ticket,
    keys,
    layer::Layering,
    records::{self, ReceiptRecord},
};
use crate::{Change, Context, Data, Outcome, Pin, Receipt, Update};

/// What a change's records are taken to cost, besides its data.
const RECORD_BYTES: u64 = 512;

impl Volume {
    pub(crate) async fn apply_change(
        &self,
        change: &Change,
        context: &Context,
        layering: &Layering,
    ) -> Result<Outcome> {
        let data = file_data(change).filter(|data| !data.is_empty());
        if grows(change) {
            self.store.database.admit(RECORD_BYTES + data.map_or(0, |data| data.len() as u64)).await?;
        }
        let staged = match data {
            Some(data) => Some(self.stage(data).await?),
            None => None,
        };
        match self.queue(change, staged.as_ref(), context, layering).await {
            Ok((outcome, ticket)) => ticket.durable().await.map(|()| outcome),
            Err(error) => {
                if let Some(staged) = staged {
                    self.unstage(staged).await;
                }
                Err(error)
            }
        }
    }

    async fn queue(
        &self,
        change: &Change,
        data: Option<&Staged>,
        context: &Context,
        layering: &Layering,
    ) -> Result<(Outcome, Ticket)> {
        let _tree = if self.moves_a_directory(change).await? { Some(self.locks.tree().await) } else { None };
        let mut txn = self.begin(&layering.touched(change)).await;
        for slot in change.slots() {
            txn.verify(slot).await?;
        }
        txn.prepare_layer(layering).await?;
        let (user, mut receipt, mut pinned) = (&context.user, Receipt::default(), false);
        let subject = match change {
            Change::Make { at, new } => {
                (receipt.made, pinned) = (true, new.pinned);
                txn.make(at, new, data, user).await?
            }
            Change::MakeUnnamed { dir, new } => {
                (receipt.made, pinned) = (true, true);
                Some(txn.make_unnamed(*dir, new, data, user).await?)
            }
            Change::Link { ino, at } => txn.link(*ino, at).await.map(|()| Some(*ino))?,
            Change::Remove { at } => txn.remove(at).await.map(|()| None)?,
            Change::Rename { from, to, exchange } => txn.rename(from, to, *exchange).await.map(|()| None)?,
            Change::Update { ino, update } => {
                receipt.offset = txn.update(*ino, update, data, user).await?;
                Some(*ino)
            }
            Change::SetXattr { ino, name, value, must_exist } => {
                txn.set_xattr(*ino, name, value.as_ref(), *must_exist).await.map(|()| Some(*ino))?
            }
        };
        txn.finish_layer(layering);
        receipt.subject = txn.vnodes().find(|vnode| Some(vnode.attr.ino) == subject).cloned();
        let others = txn.vnodes().filter(|vnode| Some(vnode.attr.ino) != subject).cloned().collect();
        let pin = subject.filter(|_| pinned).map(|ino| Box::new(self.pins.pin(ino)) as Pin);
        if let Some(id) = context.id {
            txn.put(keys::receipt(id.client, id.sequence), records::encode(&ReceiptRecord::new(&receipt, txn.now)));
        }
        Ok((Outcome { receipt, others, pin, uncovered: None }, txn.submit()?))
    }

    async fn moves_a_directory(&self, change: &Change) -> Result<bool> {
        let Change::Rename { from, to, .. } = change else { return Ok(false) };
        for ino in [from.was.found(), to.was.found()].into_iter().flatten().filter(|_| from.dir != to.dir) {
            if self.load_vnode(ino).await?.attr.is_dir() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn file_data(change: &Change) -> Option<&Bytes> {
    match change {
        Change::Make { new, .. } | Change::MakeUnnamed { new, .. } if new.kind == FileType::File => Some(&new.contents),
        Change::Update { update: Update { data: Some(Data::Write(_, data)), .. }, .. } => Some(data),
        _ => None,
    }
}

/// Whether a change is refused on a full disk. Those that help to free space never are.
fn grows(change: &Change) -> bool {
    match change {
        Change::Make { .. } | Change::MakeUnnamed { .. } | Change::Link { .. } => true,
        Change::Update { .. } => file_data(change).is_some_and(|data| !data.is_empty()),
        Change::SetXattr { value, .. } => value.is_some(),
        Change::Remove { .. } | Change::Rename { .. } => false,
    }
}
