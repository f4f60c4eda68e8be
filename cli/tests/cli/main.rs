//! The real binary, used as a person or a script uses it. Where a command has a counterpart in
//! coreutils, findutils or util-linux, that is the reference.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod conventions;
mod copying;
mod coreutils;
mod foreground;
mod lookup;
mod round_trips;
mod shell;
mod untrusted_server;
mod upkeep;
