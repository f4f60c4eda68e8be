//! The sizes that clients and servers keep to.

/// The most data in one read or write.
pub const MAX_TRANSFER: usize = 4 << 20;
/// The largest request.
pub const MAX_REQUEST: usize = MAX_TRANSFER + (512 << 10);
/// The largest response: a full `LookupMany` of links with the longest targets.
pub const MAX_RESPONSE: usize = 40 << 20;
/// The most paths in one `LookupMany`.
pub const MAX_BATCH: usize = 4096;
/// The most entries in one page of `List`, and the most handles in one `Prefetch`.
pub const MAX_PAGE: usize = 1024;
/// The largest file whose contents travel as a fact or in a scan.
pub const SMALL_FILE: u64 = 256 << 10;
/// The most calls in flight on one stream.
pub const MAX_IN_FLIGHT: usize = 4096;
/// The most supplementary groups in a request.
pub const MAX_GROUPS: usize = 4096;
/// The most lock tokens that a request presents.
pub const MAX_LOCK_TOKENS: usize = 4096;
/// The HTTP/2 window. It covers 100 ms of a gigabit link.
pub const WINDOW: u32 = 16 << 20;
/// The largest HTTP/2 frame.
pub const MAX_FRAME: u32 = 1 << 20;
