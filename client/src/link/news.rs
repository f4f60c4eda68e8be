//! Acting on recalls, and what the next heartbeat has to say of them.

use std::{
    sync::{Arc, Weak, atomic::AtomicBool},
    time::Duration,
};

use farwalk_namei::Ino;
use farwalk_proto::v1;
use futures::future::OptionFuture;
use parking_lot::Mutex;

use super::Link;

/// Each file that this client removes is recalled from it. Hardly anyone waits for that, so those
/// of so long are given back together, and do not each cost a heartbeat.
const GATHERING: Duration = Duration::from_millis(25);

/// What the next heartbeat has to do.
#[derive(Default)]
pub(super) struct News {
    pub(super) confirmed: Mutex<Vec<u64>>,
    pub(super) recovered: AtomicBool,
    pub(super) lapsed: AtomicBool,
    /// The recalls of removed files that are being gathered.
    removed: Mutex<Vec<v1::Recall>>,
}

impl News {
    pub(super) fn recall(self: &Arc<Self>, link: &Arc<Link>, recall: v1::Recall) {
        let Some(cache) = &link.cache else { return self.give_back(link, vec![recall]) };
        let inos: Vec<_> = recall.inos.iter().copied().map(Ino).collect();
        let are_removed = inos.iter().all(|ino| cache.node(*ino).is_some_and(|node| node.nlink == 0));
        cache.forget(&inos);
        if !are_removed {
            return self.give_back(link, vec![recall]);
        }
        let mut removed = self.removed.lock();
        removed.push(recall);
        if removed.len() == 1 {
            let (news, owner) = (self.clone(), link.clone());
            link.runtime.spawn(async move {
                tokio::time::sleep(GATHERING).await;
                let recalls = std::mem::take(&mut *news.removed.lock());
                news.give_back(&owner, recalls);
            });
        }
    }

    fn give_back(self: &Arc<Self>, link: &Arc<Link>, recalls: Vec<v1::Recall>) {
        let inos = recalls.iter().flat_map(|recall| &recall.inos).copied().map(Ino).collect();
        self.after_dependants(link, Some(inos), move |news| {
            news.confirmed.lock().extend(recalls.iter().map(|recall| recall.id))
        });
    }

    /// Has news for the next heartbeat once nothing rests on the leases of `inos`, or on any.
    pub(super) fn after_dependants(
        self: &Arc<Self>,
        link: &Arc<Link>,
        inos: Option<Vec<Ino>>,
        report: impl FnOnce(&Self) + Send + 'static,
    ) {
        let (owner, news) = (link.clone(), self.clone());
        let writers = link.opens.lock().sole_writers(|ino| inos.as_ref().is_some_and(|inos| inos.contains(&ino)));
        let invalidated = link.dependant.get().map(|dependant| dependant.invalidate(inos));
        link.runtime.spawn(async move {
            for file in writers.iter().filter_map(Weak::upgrade) {
                file.write_held_attributes().await;
            }
            OptionFuture::from(invalidated).await;
            report(&news);
            owner.hurry_heartbeat();
        });
    }
}
