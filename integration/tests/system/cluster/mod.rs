//! The shared store, and servers that take over from each other.

mod database;
mod faults;
mod fleet;
mod load;
mod ownership;
mod semantics;
mod store;
