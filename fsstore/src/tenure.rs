//! How long this process may act as the owner of what it has claimed in a shared store.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use farwalk_namei::{Errno, Error, Result};
use rustix::time::{ClockId, clock_gettime};

/// Timers stand still while a machine is suspended, so a waiter looks at the clock this often.
const GLANCE: Duration = Duration::from_millis(50);

/// Nanoseconds on a clock that keeps running while the machine is suspended.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

impl Moment {
    #[inline]
    pub(crate) fn now() -> Self {
        let now = clock_gettime(ClockId::Boottime);
        Self(now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
    }
}

/// A member's lease, as the member itself counts it.
#[derive(Default)]
pub(crate) struct Lease(AtomicU64);

impl Lease {
    /// The database granted `term` at some time after `asked`. A part is left out, in case its
    /// clock runs faster than ours.
    pub(crate) fn extend(&self, asked: Moment, term: Duration) {
        self.0.store(asked.0 + (term - term / 50).as_nanos() as u64, SeqCst);
    }

    pub(crate) fn end(&self) {
        self.0.store(0, SeqCst);
    }

    #[inline]
    pub(crate) fn left(&self) -> Duration {
        Duration::from_nanos(self.0.load(SeqCst).saturating_sub(Moment::now().0))
    }
}

/// The time for which nobody else can own a claim. Once it is seen to be over, it stays over.
pub struct Tenure {
    lease: Arc<Lease>,
    ended: AtomicBool,
}

impl Tenure {
    pub(crate) fn new(lease: Arc<Lease>) -> Arc<Self> {
        Arc::new(Self { lease, ended: AtomicBool::new(false) })
    }

    /// How much is certain to be left. It costs one reading of the clock.
    #[inline]
    pub fn left(&self) -> Duration {
        let left = if self.ended.load(SeqCst) { Duration::ZERO } else { self.lease.left() };
        if left.is_zero() {
            self.end();
        }
        left
    }

    /// Fails with `ENOTCONN` if it is over. What was read before a success was not stale.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.left().is_zero() { Err(deposed()) } else { Ok(()) }
    }

    /// Ends it now.
    pub fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    /// Returns when it is over.
    pub async fn over(&self) {
        while !self.left().is_zero() {
            tokio::time::sleep(GLANCE).await;
        }
    }
}

pub(crate) fn deposed() -> Error {
    Error::new(Errno::ENOTCONN, "this process has lost its lease in the database")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenure_is_shorter_than_its_lease_and_does_not_come_back_with_it() {
        let (lease, term) = (Arc::new(Lease::default()), Duration::from_secs(3600));
        lease.extend(Moment::now(), term);
        let tenure = Tenure::new(lease.clone());
        assert!((term / 2..term).contains(&tenure.left()));

        lease.end();
        assert_eq!(tenure.check(), Err(deposed()));
        lease.extend(Moment::now(), term);
        assert_eq!(tenure.check(), Err(deposed()));
        assert_eq!(Tenure::new(lease).check(), Ok(()));
    }
}
