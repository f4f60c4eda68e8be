//! What a change does to leases.

use std::sync::Arc;

use farwalk_fsstore::FsId;
use farwalk_namei::NameBuf;
use farwalk_proto::v1;
use smallvec::SmallVec;

use super::{FileKey, Holding, Leases, Lessee, Moment, Offer, Recalls, activity::Mark, is_of};

/// The marks of a change that is under way. It must be passed to [`Leases::end_change`].
#[must_use]
pub(crate) struct Changing {
    began: Moment,
    files: SmallVec<[Mark; 4]>,
    names: SmallVec<[Mark; 2]>,
}

/// For each file and name of a change, whether it had that one to itself. If not, the change's
/// result may already be out of date.
pub(crate) struct Undisturbed {
    pub(crate) files: SmallVec<[bool; 4]>,
    pub(crate) names: SmallVec<[bool; 2]>,
}

/// What a change tells the client that made it.
#[derive(Default)]
pub(crate) struct Aftermath {
    /// Each is sent if the client holds the lease.
    pub(crate) updates: Vec<Offer>,
    /// Facts about a new file, which are granted as a read's are.
    pub(crate) offers: Vec<Offer>,
}

impl Leases {
    /// Marks files and names as changing, and recalls the leases on the files but `author`'s own.
    pub(crate) fn begin_change(
        self: &Arc<Self>,
        files: &[FileKey],
        names: &[(FileKey, &NameBuf)],
        author: Option<&Arc<Lessee>>,
    ) -> (Changing, Recalls) {
        let mut table = self.table.lock();
        let began = self.tick();
        let is_foreign = |holding: &Holding| !is_of(holding, author);
        for key in files {
            let recalls = table.holdings.get(key).is_some_and(|holdings| holdings.iter().any(is_foreign));
            table.activity.warm(key, recalls);
        }
        let changing = Changing {
            began,
            files: files.iter().map(|key| table.activity.begin(key, began)).collect(),
            names: names.iter().map(|name| table.activity.begin(name, began)).collect(),
        };
        (changing, self.recall(&mut table, files, is_foreign))
    }

    /// Removes a change's marks, and brings the cache of its author up to date.
    pub(crate) fn end_change(
        self: &Arc<Self>,
        changing: Changing,
        author: Option<&Arc<Lessee>>,
        aftermath: impl FnOnce(&Undisturbed) -> Aftermath,
    ) -> Option<Recalls> {
        let mut table = self.table.lock();
        let now = self.tick();
        let undisturbed = Undisturbed {
            files: changing.files.into_iter().map(|mark| table.activity.end(mark, now)).collect(),
            names: changing.names.into_iter().map(|mark| table.activity.end(mark, now)).collect(),
        };
        let lessee = author?;
        let Aftermath { updates, offers } = aftermath(&undisturbed);
        let mut facts = self.grant(&mut table, lessee, changing.began, offers);
        let updates = updates.into_iter().filter(|(key, _)| table.is_held(*key, lessee));
        facts.extend(updates.map(|(_, kind)| v1::Fact { kind: Some(kind) }));
        if !facts.is_empty() {
            lessee.outbox.notify(facts, None);
        }
        Some(self.evict(&mut table, lessee))
    }

    /// Recalls every lease on files that have already changed.
    pub(crate) fn revoke(self: &Arc<Self>, keys: &[FileKey]) -> Recalls {
        let (changing, recalls) = self.begin_change(keys, &[], None);
        self.end_change(changing, None, |_| Aftermath::default());
        recalls
    }

    pub(crate) fn revoke_all(self: &Arc<Self>, fs: FsId) -> Recalls {
        let mut table = self.table.lock();
        table.activity.stir_all(self.tick());
        let keys: Vec<_> = table.holdings.keys().copied().filter(|key| key.0 == fs).collect();
        self.recall(&mut table, &keys, |_| true)
    }
}
