//! Off-network operation: real relays, each in a network namespace, on one bridge.

#[path = "../common/mod.rs"]
mod common;

mod admission;
mod calls;
mod gateway;
mod link;
mod node;
mod upgrade;
mod video;
