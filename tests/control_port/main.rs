//! The control port of the real binary: whom it listens to, and what it puts on the wire.

mod admission;
#[path = "../common/mod.rs"]
mod common;
mod libsrtp;
mod protection;
mod tshark;

use std::process::Command;

use common::{Engine, Participant, Relay, Setup};
use mcrelay::wire::mcv::{Kind, Message};
use serde_json::json;

fn setup() -> Setup {
    Setup::new(Engine::Sockets).worker_count(1)
}

/// Makes a group with a listener in it, since the only participant may not transmit.
fn add_group(relay: &Relay, group: &str) -> Participant {
    relay.api.put_group(group, json!({"silence_timeout_s": 0}));
    let mut listener = Participant::new(relay);
    listener.join(relay, group, "listener", json!({}));
    listener
}

fn request() -> Message {
    Message::new(Kind::TransmissionRequest)
}

#[track_caller]
fn transmit(participant: &Participant) -> Message {
    participant.send(request());
    participant.expect(Kind::TransmissionGranted)
}

fn transmitters(relay: &Relay, group: &str) -> u64 {
    let view = relay.api.get(&format!("/v1/groups/{group}")).json();
    view["transmitter_count"].as_u64().unwrap()
}

#[track_caller]
fn expect_dropped(relay: &Relay, reason: &str, count: u64) {
    let series = format!("mcrelay_control_messages_dropped_total{{reason=\"{reason}\"}}");
    let metrics = relay.metrics_when(&series, |now| now.get(&series) >= count);
    assert_eq!(metrics.get(&series), count, "{reason}");
}

fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect()
}

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().expect("the tool is installed");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}
