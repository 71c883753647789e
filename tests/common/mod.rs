//! What the black-box tests share: the real binary, its API, and stand-ins for members.

// Every test binary compiles this module and uses a part of it.
#![allow(dead_code, unused_imports)]

mod api;
mod client;
pub mod ctl;
pub mod dscp;
mod endpoint;
mod engine;
mod events;
mod metrics;
pub mod namespace;
pub mod packets;
mod participant;
mod ports;
mod relay;
mod sandbox;
pub mod tap;
pub mod tools;

use std::thread::sleep;
use std::time::{Duration, Instant};

pub use api::{Api, Reply};
pub use client::{Client, Seat};
pub use endpoint::Endpoint;
pub use engine::{Engine, skip};
pub use events::Reader;
pub use metrics::Metrics;
pub use packets::Stream;
pub use participant::{Exchange, Participant};
pub use ports::free_port_pair;
pub use relay::{Failure, Relay, Setup};
pub use sandbox::{with_io_uring_refused, with_workers_killed_as_they_send};

/// The longest wait for something that should happen at once. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `probe` yields a value. `what` completes "gave up waiting for".
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(5));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}
