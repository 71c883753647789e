//! Quotas, crashes and broken uploads.

use std::sync::Mutex;
use std::thread;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::wait_until;
use crate::station::{Kind, Station, TO_BOB, TO_CREW, id, noise};

#[test]
fn a_full_store_refuses_new_data_and_keeps_the_old() {
    let content = noise(1 << 20);
    for quota in [
        "max_store_bytes = 1048580",
        "max_items = 1",
        "max_items_per_user = 1",
    ] {
        let station = Station::with(quota);
        let kept = station.send_file(TO_BOB, &content);
        station.try_send(Kind::Optional, TO_BOB).expect(507);
        station.try_send(Kind::Message, TO_BOB).expect(507);
        assert!(station.download("bob", &kept).body == content, "{quota}");
        station.confirm("bob", &kept);
        station.send(Kind::Optional, TO_BOB);
    }
}

#[test]
fn files_and_confirmations_survive_a_kill() {
    let mut station = Station::start();
    let contents = [0, 1, 700_000].map(noise);
    let sent = contents
        .each_ref()
        .map(|content| station.send_file(TO_CREW, content));
    let listed = station.list("bob");
    station.confirm("cat", &sent[0]);
    station.ask("DELETE", "cat", &sent[1], "", &[]).expect(204);
    station.crash();
    assert_eq!(station.list("bob"), listed);
    assert_eq!(station.waiting("cat"), [id(&sent[2])]);
    for (item, content) in sent.iter().zip(&contents) {
        assert!(station.download("bob", item).expect(200).body == *content);
    }
}

#[test]
fn whatever_was_acknowledged_survives_a_kill_amid_sending() {
    let mut station = Station::start();
    let (api, acknowledged) = (&station.relay.api, Mutex::new(Vec::new()));
    let send_until_killed = |as_file| {
        for number in 0..400 {
            let text = format!("{number} ").repeat(1000);
            let (path, body) = match as_file {
                true => ("/v1/data/files?from=ann&to=bob&name=n", text.clone()),
                false => {
                    let body = json!({"from": "ann", "to": "bob", "text": text});
                    ("/v1/data/messages", body.to_string())
                }
            };
            let Ok(reply) = api.try_send("POST", path, Some(&body)) else {
                return;
            };
            let sent = reply.expect(201).json();
            acknowledged.lock().unwrap().push((sent, text));
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| send_until_killed(true));
        scope.spawn(|| send_until_killed(false));
        wait_until("20 replies", || acknowledged.lock().unwrap().len() >= 20);
        station.relay.signal(Signal::SIGKILL);
    });
    station.crash();
    for (sent, text) in acknowledged.into_inner().unwrap() {
        assert!(station.download("bob", &sent).expect(200).body == text.as_bytes());
    }
}

#[test]
fn a_broken_upload_leaves_nothing_behind() {
    let (mut station, content) = (Station::with("max_store_bytes = 1048576"), noise(1 << 20));
    let fields = [("to", "bob"), ("transaction", "t-1")];
    for relay_dies in [false, true] {
        let open = station.upload(Kind::Optional, &fields, Some(content.len()));
        let open = open.send(&content[..600_000]);
        wait_until("the upload to begin", || !station.stored_files().is_empty());
        if relay_dies {
            station.crash();
        }
        drop(open);
        wait_until("an empty store", || station.stored_files().is_empty());
        assert!(station.waiting("bob").is_empty());
    }
    // Neither the room nor the transaction is used up.
    let sent = station.send_file(&fields, &content);
    assert!(station.download("bob", &sent).body == content);
}
