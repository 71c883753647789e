//! `mcrelay ctl` against the real relay.

#[path = "../common/mod.rs"]
mod common;
mod connection;
mod definitions;
mod events;
mod routes;

use common::ctl::{Ctl, Ended, command};
use common::{Engine, Relay, tap};

fn start() -> (Relay, Ctl) {
    let relay = Relay::start(Engine::Sockets);
    let ctl = Ctl(relay.api.address);
    (relay, ctl)
}
