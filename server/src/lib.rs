//! The farwalk file server, as a library
