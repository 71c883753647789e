//! Several relays as one, on loopback, with a real etcd.

#[path = "../common/mod.rs"]
mod common;
mod etcd;
mod proxy;
mod site;

mod calls;
mod access;
mod definitions;
mod failover;
mod import;
mod membership;
