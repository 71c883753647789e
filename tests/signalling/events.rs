use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::{Endpoint, PATIENCE, Relay};
use crate::{refused, relay_with_group};

struct Reader {
    lines: BufReader<TcpStream>,
    last_id: String,
}

impl Reader {
    fn open(relay: &Relay, query: &str, after: &str) -> Self {
        let mut stream = TcpStream::connect(relay.api.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // HTTP/1.0 spares the test from reading chunks.
        write!(
            stream,
            "GET /v1/events{query} HTTP/1.0\r\nLast-Event-ID: {after}\r\n\r\n"
        )
        .unwrap();
        let mut reader = Self {
            lines: BufReader::new(stream),
            last_id: String::new(),
        };
        assert_eq!(reader.field("content-type"), "text/event-stream");
        reader.last_id = reader.field("id");
        reader
    }

    fn field(&mut self, name: &str) -> String {
        let mut lines = (&mut self.lines).lines().take(50).map(Result::unwrap);
        let value =
            lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.into()));
        value.expect(name)
    }

    fn next_of(&mut self, kind: &str) -> Value {
        loop {
            self.last_id = self.field("id");
            let mut name = String::new();
            self.lines.read_line(&mut name).unwrap();
            if name == format!("event: {kind}\n") {
                return serde_json::from_str(&self.field("data")).unwrap();
            }
            assert!(name != "\n", "no {kind} came before a keep-alive");
        }
    }
}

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
