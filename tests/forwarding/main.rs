//! Forwarding, as members see it: the real binary on real sockets, on both engines.

#[path = "../common/mod.rs"]
mod common;
