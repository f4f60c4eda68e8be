//! The counters that each call adds to. Adding takes no lock and looks nothing up.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use farwalk_fsstore::Steps;
use farwalk_namei::Errno;
use farwalk_proto::RPC_NAMES;

/// The buckets end at 1, 4, 16 … µs, up to 17 s, and the last has no end.
const BUCKETS: usize = 14;
const ERRNOS: usize = 256;

pub(super) struct CallCounters {
    /// In the order of [`RPC_NAMES`].
    pub(super) ops: Box<[OpCounters]>,
}

#[repr(C, align(64))]
pub(super) struct OpCounters {
    nanos: AtomicU64,
    pub(super) cache_hits: AtomicU64,
    pub(super) cache_misses: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
    errors: [AtomicU64; ERRNOS],
}

impl CallCounters {
    pub(super) fn new() -> Self {
        let zeroed = |_| OpCounters {
            nanos: AtomicU64::new(0),
            cache_hits: AtomicU64::new(0),
            cache_misses: AtomicU64::new(0),
            buckets: Default::default(),
            errors: [const { AtomicU64::new(0) }; ERRNOS],
        };
        Self { ops: RPC_NAMES.iter().map(zeroed).collect() }
    }

    #[inline]
    pub(super) fn add(&self, op: usize, took: Duration, error: Option<Errno>, steps: Steps) {
        let (counters, nanos) = (&self.ops[op], took.as_nanos() as u64);
        counters.nanos.fetch_add(nanos, Relaxed);
        counters.buckets[bucket(nanos)].fetch_add(1, Relaxed);
        for (counter, count) in [(&counters.cache_hits, steps.hits), (&counters.cache_misses, steps.misses)] {
            if count > 0 {
                counter.fetch_add(count, Relaxed);
            }
        }
        if let Some(errno) = error {
            counters.errors[errno.code() as usize % ERRNOS].fetch_add(1, Relaxed);
        }
    }
}

#[inline]
fn bucket(nanos: u64) -> usize {
    let bits = u64::BITS - (nanos.saturating_sub(1) / 1000).leading_zeros();
    (bits.div_ceil(2) as usize).min(BUCKETS - 1)
}

impl OpCounters {
    pub(super) fn seconds(&self) -> f64 {
        self.nanos.load(Relaxed) as f64 / 1e9
    }

    /// Each bucket's end in seconds, and the calls that fell in it alone.
    pub(super) fn histogram(&self) -> Vec<(f64, u64)> {
        let end = |index| if index == BUCKETS - 1 { f64::INFINITY } else { 4f64.powi(index as i32) / 1e6 };
        self.buckets.iter().enumerate().map(|(index, count)| (end(index), count.load(Relaxed))).collect()
    }

    pub(super) fn errors(&self) -> impl Iterator<Item = (Errno, u64)> {
        let counts = (0..).zip(&self.errors).map(|(code, count)| (Errno::from_code(code), count.load(Relaxed)));
        counts.filter(|(_, count)| *count > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_end() {
        let buckets = [0, 1000, 1001, 4000, 4001, 16_000, 16_001, u64::MAX].map(bucket);
        assert_eq!(buckets, [0, 0, 1, 1, 2, 2, 3, BUCKETS - 1]);
    }
}
