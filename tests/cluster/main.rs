//! Several relays as one, on loopback, with a real etcd.

#[path = "../common/mod.rs"]
mod common;
mod etcd;
mod proxy;
mod site;
#[allow(dead_code, reason = "the page's own tests use the rest")]
#[path = "../page/webdriver.rs"]
mod webdriver;

mod access;
mod calls;
mod data;
mod definitions;
mod failover;
mod import;
mod links;
mod media;
mod membership;
mod page;
