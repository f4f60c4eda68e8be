//! The tests that need root, mounts, or other tools. They are one program, since each takes long to link.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod cluster;
mod full_disk;
mod mount;
mod openssl;
