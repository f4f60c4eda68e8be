//! Tests across crates, system tests and benchmarks
