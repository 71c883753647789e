use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::{Endpoint, Reader, Relay};
use crate::{refused, relay_with_group};

fn grant(relay: &Relay, group: &str, member: &str, endpoint: &Endpoint) {
    let members = json!([{ "id": member, "video": endpoint.address() }]);
    relay
        .api
        .put_group(group, json!({ "members": members, "max_transmitters": 2 }));
    relay.api.grant(group, member);
}

#[test]
fn reader_follows_its_group_and_resumes() {
    let (relay, [a, b]) = (relay_with_group(), [(); 2].map(|()| Endpoint::new()));
    let mut reader = Reader::open(&relay, "?group=g", "");
    grant(&relay, "other", "x", &a);
    grant(&relay, "g", "a", &a);
    let event = reader.next_of("transmission_granted");
    assert_eq!(
        [&event["type"], &event["group"], &event["member"]],
        ["transmission_granted", "g", "a"]
    );
    assert!(event["time"].as_str().unwrap().ends_with('Z'));

    drop(reader.lines);
    grant(&relay, "g", "b", &b);
    let mut resumed = Reader::open(&relay, "", &reader.last_id);
    assert_eq!(resumed.next_of("transmission_granted")["member"], "b");
}

#[test]
fn reader_neither_delays_a_stop_nor_overlooks_a_restart() {
    let mut relay = relay_with_group();
    let reader = Reader::open(&relay, "", "");
    relay.signal(Signal::SIGTERM);
    assert!(relay.wait_for_exit().success());
    let relay = relay_with_group();
    let missed = Reader::open(&relay, "", &reader.last_id).next_of("missed");
    assert_eq!(missed["reason"], "restart");
}

#[test]
fn reader_outlasts_a_flood_of_connections_and_is_kept_alive() {
    let setup = crate::common::Setup::new(crate::common::Engine::Auto);
    let relay = setup.under(&["prlimit", "--nofile=128"]).start();
    let mut reader = Reader::open(&relay, "", "");
    let connect = |_| TcpStream::connect(relay.api.address).unwrap();
    let _idle: Vec<_> = (0..200).map(connect).collect();
    relay.api.get("/healthz").expect(200);
    assert_eq!(reader.field(""), "keep-alive");
}

#[test]
fn wrong_parameters_are_refused() {
    let relay = relay_with_group();
    refused(
        relay.api.get("/v1/events?grop=g"),
        400,
        "grop",
        "use `group`",
    );
    refused(relay.api.get("/v1/events?group="), 400, "group", "blank");
}
