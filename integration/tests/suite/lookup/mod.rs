//! The rules of docs/lookup.md.

mod changes;
mod confinement;
mod fixture;
mod locks;
mod namecache;
mod table;
mod unary;
