//! Races, a full disk, a flood of connections, a lost file, and no store at all.

use std::net::TcpStream;
use std::process::Command;
use std::{fs, thread};

use serde_json::json;

use crate::common::{Engine, Relay, wait_until};
use crate::station::{Kind, Station, TO_BOB, TO_CREW, id, noise};
use crate::wire::Open;

const ONCE: &[(&str, &str)] = &[("to", "bob"), ("transaction", "t-1")];

fn limit(station: &Station, flag: &str) {
    let process = format!("--pid={}", station.relay.pid());
    let status = Command::new("prlimit").args([&process, flag]).status();
    assert!(status.unwrap().success());
}

/// The gauges of items and of bytes.
fn stored(station: &Station) -> [u64; 2] {
    let metrics = station.relay.metrics();
    ["items", "bytes"].map(|unit| metrics.get(&format!("mcrelay_data_stored_{unit}")))
}

#[test]
fn concurrent_repeats_are_delivered_once() {
    for (kind, files) in [(Kind::Message, 0), (Kind::Optional, 1)] {
        let station = Station::start();
        let answers = thread::scope(|scope| {
            let senders = [(); 8].map(|()| scope.spawn(|| station.try_send(kind, ONCE)));
            senders.map(|sender| sender.join().unwrap())
        });
        assert_eq!(answers.iter().filter(|it| it.status == 201).count(), 1);
        for answer in answers {
            assert_eq!(station.waiting("bob"), [id(&answer.json())]);
        }
        assert_eq!(station.stored_files().len(), files);
    }
}

#[test]
fn a_repeat_overtakes_an_upload_that_hangs() {
    let station = Station::start();
    let hanging = station.upload(Kind::Optional, ONCE, Some(4)).send(b"pl");
    wait_until("the upload to begin", || !station.stored_files().is_empty());
    let sent = station.send_file(ONCE, b"plan");
    assert_eq!(
        id(&hanging.send(b"an").answer().expect(200).json()),
        id(&sent)
    );
    assert_eq!(
        (station.stored_files().len(), stored(&station)),
        (1, [1, 4])
    );
}

#[test]
fn an_upload_holds_its_room_and_one_without_a_length_is_stopped_at_the_quota() {
    let station = Station::with("max_store_bytes = 10");
    let running = station.upload(Kind::Optional, TO_CREW, Some(8));
    wait_until("the upload to begin", || !station.stored_files().is_empty());
    station
        .upload(Kind::Optional, TO_BOB, Some(3))
        .answer()
        .expect(507);
    let chunked = station.upload(Kind::Optional, TO_BOB, None);
    chunked.send(b"3\r\nabc\r\n").answer().expect(507);
    running.send(b"12345678").answer().expect(201);
    assert_eq!(
        (station.stored_files().len(), stored(&station)),
        (1, [1, 8])
    );
}

#[test]
fn a_full_disk_refuses_an_upload_and_keeps_the_rest() {
    let (station, content) = (Station::start(), noise(100_000));
    let kept = station.send_file(TO_BOB, &content);
    // The first has no room for the file, and the second none for its record.
    limit(&station, "--fsize=4096:");
    for size in [content.len(), 10] {
        let open = station.upload(Kind::Optional, ONCE, Some(size));
        open.send(&content[..size]).answer().expect(507);
        assert_eq!(
            (station.stored_files().len(), stored(&station)),
            (1, [1, 100_000])
        );
    }
    assert!(station.download("bob", &kept).body == content);
    limit(&station, "--fsize=unlimited:");
    station.send_file(ONCE, &content);
}

#[test]
fn an_upload_outlasts_a_flood_of_connections() {
    let station = Station::start();
    limit(&station, "--nofile=128:");
    let open = station.upload(Kind::Optional, TO_BOB, Some(4)).send(b"pl");
    wait_until("the upload to begin", || !station.stored_files().is_empty());
    let connect = |_| TcpStream::connect(station.relay.api.address).unwrap();
    let idle: Vec<_> = (0..200).map(connect).collect();
    let descriptors = format!("/proc/{}/fd", station.relay.pid());
    Open::new(&station.relay, "GET /healthz", &[])
        .answer()
        .expect(200);
    drop(idle);
    wait_until("the flood to ebb", || {
        fs::read_dir(&descriptors).unwrap().count() < 100
    });
    open.send(b"an").answer().expect(201);
}

#[test]
fn an_item_whose_file_is_lost_is_dropped_and_can_be_repeated() {
    let mut station = Station::start();
    station.send_file(ONCE, b"plan");
    fs::write(&station.stored_files()[0], b"pl").unwrap();
    station.crash();
    assert!(station.relay.stderr().contains("cannot be delivered"));
    assert!(station.waiting("bob").is_empty() && station.stored_files().is_empty());
    station.send_file(ONCE, b"plan");
}

#[test]
fn without_a_store_the_refusal_names_the_setting() {
    let relay = Relay::start(Engine::Sockets);
    let message = json!({"from": "ann", "to": "bob", "text": "hello"}).to_string();
    for path in ["/v1/data/messages", "/v1/data/files?from=ann&to=bob&name=n"] {
        let reply = relay.api.send("POST", path, Some(&message)).expect(503);
        assert!(reply.text.contains("`persist = false`"), "{}", reply.text);
    }
}
