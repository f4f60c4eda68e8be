//! Fetching ahead: a small directory's listing on a miss in it, subtrees when several sibling
//! directories are listed, and small files when several neighbours are read.
//!
//! Each kind runs on credit. What is fetched ahead costs some, and its use earns more back, so a
//! pattern that gains nothing soon stops. Every miss earns a little, so a new pattern is noticed.

use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use farwalk_namei::Ino;
use farwalk_proto::{
    limits::{MAX_PAGE, SMALL_FILE},
    v1,
};

use super::{Cache, Clock, Listed, Object};
use crate::{Client, Node};

/// A listing has paid off once this many names have been looked up in it.
pub(super) const USES_OF_A_LISTING: u8 = 3;
/// So many misses among one directory's children make a traversal.
const SIBLING_LISTINGS: u8 = 2;
const SIBLING_FILES: u8 = 3;
/// A traversal is taken to go on for this long after it last fetched.
const TRAVERSAL_NANOS: u64 = 500_000_000;

const COST: i32 = 16;
const REWARD: i32 = 3 * COST;
const MOST_CREDIT: i32 = 512 * COST;

#[derive(Default)]
pub(super) struct Forecast {
    pub(super) listings: Account,
    pub(super) files: Account,
}

#[derive(Default)]
pub(super) struct Account {
    /// How much of [`MOST_CREDIT`] is spent.
    debt: AtomicI32,
    last_fetch: AtomicU64,
    /// Concurrent misses wait for one fetch, which may well answer them.
    fetching: tokio::sync::Mutex<()>,
}

impl Account {
    /// Charges for an object that will have paid off after so many uses, unless that is none.
    pub(super) fn charge(&self, object: &Object, uses: u8) {
        object.uses_owed.store(uses, Relaxed);
        self.add(if uses > 0 { COST } else { 0 });
    }

    #[inline]
    pub(super) fn repay(&self, object: &Object, uses: u8) {
        let owed =
            object.uses_owed.fetch_update(Relaxed, Relaxed, |owed| (owed > 0).then(|| owed.saturating_sub(uses)));
        if owed.is_ok_and(|owed| owed <= uses) {
            self.add(-REWARD);
        }
    }

    fn add(&self, debt: i32) {
        let _ = self.debt.fetch_update(Relaxed, Relaxed, |old| Some((old + debt).clamp(0, 2 * MOST_CREDIT)));
    }

    /// Notes a miss, and says whether there is credit to fetch ahead.
    fn has_credit(&self) -> bool {
        self.add(-1);
        self.debt.load(Relaxed) < MOST_CREDIT
    }

    /// Notes a miss among siblings, and says whether it belongs to a traversal worth serving.
    fn is_traversal(&self, misses: &AtomicU8, threshold: u8) -> bool {
        misses.store(misses.load(Relaxed).saturating_add(1), Relaxed);
        let goes_on = Clock::now().0 < self.last_fetch.load(Relaxed) + TRAVERSAL_NANOS;
        self.has_credit() && (goes_on || misses.load(Relaxed) >= threshold)
    }
}

/// What a traversal fetches.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Want {
    Listings,
    Files,
}

impl Want {
    fn is_missing(self, object: &Object) -> Option<&Node> {
        object.node.as_ref().filter(|node| match self {
            Self::Listings => node.is_dir() && object.listed == Listed::Not && !object.listing_was_asked.load(Relaxed),
            Self::Files => node.is_file() && (1..=SMALL_FILE).contains(&node.size) && object.contents.is_none(),
        })
    }
}

impl Cache {
    fn account(&self, want: Want) -> &Account {
        if want == Want::Listings { &self.forecast.listings } else { &self.forecast.files }
    }

    /// Whether a miss in `dir` should bring its listing. A directory is asked only once, since one
    /// that is too large stays so.
    pub(crate) fn wants_listing(&self, dir: Ino) -> bool {
        let objects = self.objects.read();
        objects.peek(&dir).is_some_and(|dir| {
            dir.listed == Listed::Not
                && self.forecast.listings.has_credit()
                && !dir.listing_was_asked.swap(true, Relaxed)
        })
    }

    /// The handles of `missed` and of its siblings that are missing too, if this is a traversal.
    /// Those that follow it in the listing come first.
    fn siblings_to_fetch(&self, missed: Ino, want: Want) -> Option<Vec<Bytes>> {
        let objects = self.trusted()?;
        let object = objects.peek(&missed).filter(|object| want.is_missing(object).is_some())?;
        let dir = objects.peek(&object.seen_in?).filter(|dir| dir.listed == Listed::Wholly)?;
        let (misses, threshold) = match want {
            Want::Listings => (&dir.listing_misses, SIBLING_LISTINGS),
            Want::Files => (&dir.contents_misses, SIBLING_FILES),
        };
        if !self.account(want).is_traversal(misses, threshold) {
            return None;
        }
        let inos = dir.names.values().filter_map(|entry| entry.found());
        let in_order = inos.clone().skip_while(|ino| *ino != missed).chain(inos.take_while(|ino| *ino != missed));
        let missing = in_order.filter_map(|ino| want.is_missing(objects.peek(&ino)?));
        Some(missing.take(MAX_PAGE).map(|node| node.handle().to_wire()).collect())
    }
}

impl Client {
    /// Called when the listing of `dir` is missing. Says whether to look in the cache again.
    pub(crate) async fn fetch_subtrees_around(&self, dir: Ino) -> bool {
        self.fetch_around(dir, Want::Listings).await
    }

    /// Called when the contents of `file` are missing. Says whether to look in the cache again.
    pub(crate) async fn fetch_files_around(&self, file: Ino) -> bool {
        self.fetch_around(file, Want::Files).await
    }

    async fn fetch_around(&self, missed: Ino, want: Want) -> bool {
        let client = self.clone();
        self.link().detached(async move { Ok(client.fetch_in_turn(missed, want).await) }).await.unwrap_or(false)
    }

    async fn fetch_in_turn(&self, missed: Ino, want: Want) -> bool {
        let Some(cache) = &self.link().cache else { return false };
        let account = cache.account(want);
        let (_fetching, has_waited) = match account.fetching.try_lock() {
            Ok(fetching) => (fetching, false),
            Err(_) => (account.fetching.lock().await, true),
        };
        let Some(handles) = cache.siblings_to_fetch(missed, want) else { return has_waited };
        let request = v1::PrefetchRequest { caller: None, handles, recursive: want == Want::Listings };
        let fetched = self.link().post(self.signed(request, &[]), crate::link::Manner::Once).await;
        account.last_fetch.store(Clock::now().0, Relaxed);
        fetched.is_ok()
    }
}
