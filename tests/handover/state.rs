//! What the control plane keeps across an upgrade, and what its clients see of one.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use mcrelay::wire::mcv::{Kind, Message};
use serde_json::json;
use tempfile::TempDir;

use crate::common::{Api, Engine, Participant, Reader, Setup, wait_until};
use crate::{Service, share_machine};

fn with_and_without_a_store(test: impl Fn(&Service)) {
    let _machine = share_machine();
    let store = TempDir::new().unwrap();
    let setup = || Setup::new(Engine::Auto);
    test(&Service::start(setup().store(store.path())));
    test(&Service::start(setup()));
}

#[test]
fn definitions_grants_queues_keys_and_tokens_are_kept() {
    with_and_without_a_store(|service| {
        let api = &service.relay.api;
        let _call = service.open_call();
        let mut handset = Participant::new(&service.relay).with_key([7; 28], 1);
        handset.join(&service.relay, "g", "handset", json!({}));
        (api.put("/v1/groups/g/transmissions/viewer", json!({}))).expect(202);
        api.delete("/v1/groups/g/affiliations/viewer").expect(204);
        (api.put("/v1/users/viewer", json!({ "max_file_bytes": 5 }))).expect(201);
        let issued = api.send("POST", "/v1/users/viewer/token", None).expect(201);
        let mut viewer = Api::new(api.address);
        viewer.token = issued.json()["token"].as_str().map(Into::into);
        let paths = ["/v1/groups/g/members", "/v1/users/viewer"];
        let before = paths.map(|path| api.get(path).expect(200).json());

        service.upgrade();
        service.upgrade();

        assert_eq!(paths.map(|path| api.get(path).json()), before);
        viewer.get("/v1/users/camera").expect(403);
        let call = api.get("/v1/groups/g/transmissions").json();
        assert_eq!(call["transmitters"][0]["member"], "camera", "{call}");
        assert_eq!(call["queue"][0]["member"], "viewer", "{call}");
        api.revoke("g", "viewer");
        api.revoke("g", "camera");
        handset.send(Message::new(Kind::TransmissionRequest));
        handset.expect(Kind::TransmissionGranted);
    });
}

#[test]
fn every_request_is_answered_and_every_answer_holds() {
    with_and_without_a_store(|service| {
        let api = Api::new(service.relay.api.address);
        let mut made = 0;
        thread::scope(|scope| {
            let upgrades = scope.spawn(|| (0..3).for_each(|_| service.upgrade()));
            while !upgrades.is_finished() {
                // An idle connection is closed, and this thread may be held up for any time.
                let api = Api::new(api.address);
                (api.put(&format!("/v1/groups/g{made}"), json!({}))).expect(201);
                made += 1;
            }
        });
        assert_eq!(service.status()["groups"], made);
    });
}

#[test]
fn a_slow_client_that_has_connected_gets_its_answer() {
    let _machine = share_machine();
    let service = Service::start(Setup::new(Engine::Auto));
    let mut client = TcpStream::connect(service.relay.api.address).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| service.upgrade());
        wait_until("the handover", || {
            service.relay.stderr().contains("handing over")
        });
        // Longer than an idle connection is given.
        thread::sleep(Duration::from_millis(600));
        let request = "PUT /v1/groups/slow HTTP/1.1\r\nHost: localhost\r\n\
                       Content-Type: application/json\r\nContent-Length: 2\r\n\
                       Connection: close\r\n\r\n{}";
        client.write_all(request.as_bytes()).unwrap();
        let mut answer = String::new();
        client.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 201"), "{answer}");
    });
    service.relay.api.get("/v1/groups/slow").expect(200);
}

#[test]
fn a_reader_of_events_is_told_that_it_may_have_missed_some() {
    let _machine = share_machine();
    let service = Service::start(Setup::new(Engine::Auto));
    let before = Reader::open(&service.relay, "", "");
    service.upgrade();
    let mut after = Reader::open(&service.relay, "", &before.last_id);
    assert_eq!(after.next_of("missed")["reason"], "restart");
}
