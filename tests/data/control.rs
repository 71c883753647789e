//! Steps 3 and 4: the server's checks, and the five control indications.

use serde_json::json;

use crate::common::wait_until;
use crate::station::{CONTENT, Fields, Kind, Station, TO_BOB, TO_CREW, id, noise};
use crate::wire::{Answer, Open};

crate::procedures!(
    no_permission, sender_outside_the_group, no_affiliated_members, size_exceeded, alias_is_verified;
    files: size_exceeded_midway, time_exceeded, queued
);

const NAMED: [(&str, &str); 2] = [("conversation", "c-1"), ("transaction", "t-1")];

/// Expects `request` to be refused, and `ann` to be told so in the reply and by an event.
#[track_caller]
fn expect_refusal(
    station: &Station,
    target: Fields,
    request: impl FnOnce(Fields) -> Answer,
    (status, indication): (u16, &str),
) -> serde_json::Value {
    let (mut events, before) = (station.events("ann"), station.waiting("bob"));
    let problem = request(&[target, &NAMED].concat()).expect(status).json();
    for told in [&problem, &events.next_of("data_control")] {
        assert_eq!(told["indication"], indication, "{told}");
        for (key, value) in NAMED {
            assert_eq!(told[key], value, "{told}");
        }
    }
    assert_eq!(station.waiting("bob"), before);
    problem["warning_code"].clone()
}

fn no_permission(kind: Kind) {
    let station = Station::start();
    station.give_ann(json!({"may_send_data": false}));
    for target in [TO_CREW, TO_BOB] {
        let send = |fields: Fields| station.try_send(kind, fields);
        assert_eq!(
            expect_refusal(&station, target, send, (403, "no_permission")),
            200
        );
    }
}

fn sender_outside_the_group(kind: Kind) {
    let station = Station::start();
    let send = |fields: Fields| station.try_send(kind, fields);
    let code = || expect_refusal(&station, TO_CREW, send, (403, "no_permission"));
    station.give_ann(json!({}));
    station.deaffiliate("ann");
    assert_eq!(code(), 120);
    (station.relay.api.delete("/v1/groups/crew/members/ann")).expect(204);
    assert_eq!(code(), 116);
}

fn no_affiliated_members(kind: Kind) {
    let station = Station::start();
    station.deaffiliate("bob");
    station.deaffiliate("cat");
    let send = |fields: Fields| station.try_send(kind, fields);
    let refusal = (403, "no_affiliated_members");
    assert_eq!(expect_refusal(&station, TO_CREW, send, refusal), 198);
}

fn size_exceeded(kind: Kind) {
    let station = Station::start();
    let (key, codes) = match kind {
        Kind::Message => ("max_short_data_bytes", [217, 218]),
        _ => ("max_file_bytes", [208, 202]),
    };
    station.give_ann(json!({key: CONTENT.len() - 1}));
    for (target, code) in [TO_CREW, TO_BOB].into_iter().zip(codes) {
        let send = |fields: Fields| station.try_send(kind, fields);
        assert_eq!(
            expect_refusal(&station, target, send, (413, "size_exceeded")),
            code
        );
    }
    station.give_ann(json!({key: CONTENT.len()}));
    station.send(kind, TO_CREW);
}

fn size_exceeded_midway(kind: Kind) {
    let station = Station::start();
    station.give_ann(json!({"max_file_bytes": 5}));
    let chunks = b"4\r\nabcd\r\n4\r\nefgh\r\n";
    let send = |fields: Fields| station.upload(kind, fields, None).send(chunks).answer();
    expect_refusal(&station, TO_CREW, send, (413, "size_exceeded"));
    wait_until("an empty store", || station.stored_files().is_empty());
}

fn time_exceeded(kind: Kind) {
    let station = Station::start();
    station.give_ann(json!({"max_transmit_s": 1}));
    let stall = |fields: Fields| station.upload(kind, fields, Some(9)).send(b"a").answer();
    expect_refusal(&station, TO_CREW, stall, (408, "time_exceeded"));
    wait_until("an empty store", || station.stored_files().is_empty());
}

fn alias_is_verified(kind: Kind) {
    let station = Station::start();
    station.give_ann(json!({"aliases": ["chief"]}));
    let refuse = |alias| {
        let send = |fields: Fields| station.try_send(kind, fields);
        let target = [("group", "crew"), ("alias", alias)];
        expect_refusal(&station, &target, send, (403, "no_permission"));
    };
    let (api, path) = (&station.relay.api, "/v1/users/ann/aliases/chief");
    refuse("chief");
    api.send("PUT", path, None).expect_success();
    refuse("medic");
    let mut events = station.events("bob");
    station.send(kind, &[("group", "crew"), ("alias", "chief")]);
    assert_eq!(events.next_of(kind.event())["alias"], "chief");
    assert_eq!(station.list("bob")["items"][0]["alias"], "chief");
    api.delete(path).expect_success();
    refuse("chief");
}

/// Starts an upload that holds its turn until it is sent one more byte.
fn hold_a_turn(station: &Station) -> Open {
    let open = station.upload(Kind::Optional, &[("to", "cat")], Some(1001));
    let open = open.send(&noise(1000));
    wait_until("the upload to begin", || !station.stored_files().is_empty());
    open
}

fn queued(kind: Kind) {
    let station = Station::with("max_transfers = 1");
    let (first, mut events) = (hold_a_turn(&station), station.events("ann"));
    let second = station.upload(kind, &[TO_BOB, &NAMED].concat(), Some(CONTENT.len()));
    let second = second.send(CONTENT.as_bytes());
    let told = events.next_of("data_control");
    assert_eq!(told["indication"], "queued");
    assert_eq!(told["transaction"], "t-1");
    assert!(station.waiting("bob").is_empty());

    assert_ne!(first.send(b"!").answer().expect(201).json()["queued"], true);
    let sent = second.answer().expect(201).json();
    assert_eq!(sent["queued"], true);
    assert_eq!(station.download("bob", &sent).body, CONTENT.as_bytes());
}

#[test]
fn short_data_is_never_queued() {
    let station = Station::with("max_transfers = 1");
    let _upload = hold_a_turn(&station);
    let sent = station.send(Kind::Message, TO_BOB);
    assert_eq!(station.waiting("bob"), [id(&sent)]);
}

#[test]
fn a_full_queue_refuses_at_once_and_a_broken_upload_gives_up_its_turn() {
    let station = Station::with("max_transfers = 1\nmax_queued_transfers = 1");
    let (first, mut events) = (hold_a_turn(&station), station.events("ann"));
    let second = station.upload(Kind::Optional, TO_BOB, Some(1)).send(b"a");
    events.next_of("data_control");
    station.try_send(Kind::Optional, TO_BOB).expect(503);
    drop(first);
    second.answer().expect(201);
}
