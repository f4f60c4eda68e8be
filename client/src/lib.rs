//! The client library of the farwalk file server
