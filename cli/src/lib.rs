//! A network file server that resolves a whole path in one round trip
