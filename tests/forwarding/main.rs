//! Forwarding, as members see it: the real binary on real sockets, on both engines.

#[path = "../common/mod.rs"]
mod common;

mod accounting;
mod admission;
mod batching;
mod call;
mod continuous;
mod fan_out;
mod health;
mod io_uring;
mod late_join;
mod link;
mod loops;
mod overload;
mod packets;
mod real_links;
mod revocation;
mod sender_reports;
mod sockets;
mod split;
mod video;
