//! Volumes under faults of the disk, checked against docs/storage.md.
//!
//! | module | holds |
//! |---|---|
//! | `disk` | a disk in memory that loses power and fails on demand |
//! | `rig`, `workload` | a volume with short ways to change and read it, and seeded changes |
//! | `crashes` | power loss and failed commits |
//! | `damage` | what reads and fsck make of damaged records and blobs |
//! | `upkeep` | what must go away by itself |
//! | `backup` | backup, restore, and stores that are refused |

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod backup;
mod crashes;
mod damage;
mod disk;
mod rig;
mod upkeep;
mod workload;
