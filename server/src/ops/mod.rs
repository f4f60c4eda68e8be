//! The handler of each RPC, grouped as the `.proto` files group them.

mod attributes;
mod files;
mod listing;
mod locks;
mod lookup;
mod names;
mod prefetch;
pub(crate) mod renew;
pub(crate) mod watch;

use farwalk_namei::{Errno, Error, Result};

/// The meaning of an enum field, or `EINVAL` for a value that this version does not know.
fn known<E: TryFrom<i32, Error = prost::UnknownEnumValue>>(value: i32) -> Result<E> {
    E::try_from(value).map_err(|unknown| Error::new(Errno::EINVAL, unknown))
}

/// Refuses a request that has more than `limit` of something.
fn at_most(count: usize, limit: usize, what: &str) -> Result<()> {
    if count <= limit {
        Ok(())
    } else {
        Err(Error::new(Errno::E2BIG, format_args!("a request may have {limit} {what}")))
    }
}
