//! A token's life, and the events that it gives.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use serde_json::json;

use crate::common::{PATIENCE, Reader, wait_until};
use crate::{Site, presenting, set, show, sign_in};

fn any_file_holds(directory: &Path, secret: &[u8]) -> bool {
    let mut paths = directory.read_dir().unwrap().map(|it| it.unwrap().path());
    paths.any(|path| match path.is_dir() {
        true => any_file_holds(&path, secret),
        false => (std::fs::read(path).unwrap().windows(secret.len())).any(|it| it == secret),
    })
}

#[test]
fn a_token_survives_a_crash_and_is_written_nowhere() {
    let site = Site::guarded();
    let relay = site.start();
    let mut events = Reader::of(&relay.api, "", "");
    let token = sign_in(&relay, "alice").token.unwrap();
    let alice = presenting(&relay, Some(token.clone()));
    let view = alice.get("/v1/users/alice").expect(200);
    assert_eq!(view.json()["has_token"], true);
    let event = events.next_of("user_changed");
    assert_eq!(event["change"], "token_issued");
    let metrics = relay.api.get("/metrics").text;
    for text in [view.text, event.to_string(), metrics, relay.stderr()] {
        assert!(!text.contains(&token), "{text}");
    }

    let relay = site.crash_and_restart(relay);
    assert!(any_file_holds(site.directory.path(), b"alice"));
    assert!(!any_file_holds(site.directory.path(), token.as_bytes()));
    let alice = presenting(&relay, Some(token));
    alice.get("/v1/users/alice").expect(200);
    alice.get("/v1/users/bob").expect(403);
}

#[test]
fn a_token_that_is_withdrawn_replaced_or_unknown_gets_401_and_its_streams_end() {
    for site in [Site::open(), Site::guarded()] {
        let relay = site.start();
        let mut dead = vec![Some("unknown".into()), Some(String::new())];
        let bob = sign_in(&relay, "bob");
        let mut bobs_events = Reader::of(&bob, "", "");
        for (method, path) in [
            ("POST", "/v1/users/alice/token"),
            ("DELETE", "/v1/users/alice/token"),
            ("DELETE", "/v1/users/alice"),
        ] {
            let alice = sign_in(&relay, "alice");
            let mut events = Reader::of(&alice, "", "");
            relay.api.send(method, path, None).expect_success();
            alice.get("/v1/users/alice").expect(401);
            wait_until("the stream's end", || {
                events.lines.read(&mut [0; 4096]).unwrap() == 0
            });
            dead.push(alice.token);
        }
        set(&bob, "/v1/users/bob/aliases/chief");
        bobs_events.next_of("alias");

        let relay = site.crash_and_restart(relay);
        assert_eq!(show(&relay, "/v1/users/alice")["has_token"], false);
        for token in dead {
            presenting(&relay, token).get("/v1/status").expect(401);
        }
    }
}

#[test]
fn a_request_under_way_ends_with_its_token() {
    let site = Site::open();
    let relay = site.start();
    let token = sign_in(&relay, "alice").token.unwrap();
    let mut stream = TcpStream::connect(relay.api.address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!(
        "PUT /v1/groups/shared/transmissions/alice HTTP/1.1\r\nHost: relay\r\n\
         Authorization: Bearer {token}\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    let mut expect = |text: &str| {
        let mut bytes = vec![0; text.len()];
        stream.read_exact(&mut bytes).unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes), text);
    };
    expect("HTTP/1.1 100 Continue\r\n\r\n");
    relay.api.delete("/v1/users/alice/token").expect(204);
    expect("HTTP/1.1 401");
}

#[test]
fn a_download_ends_with_its_token() {
    // More than the sockets between the two can hold.
    const SIZE: usize = 32 << 20;
    let site = Site::open();
    let relay = site.start();
    let (path, file) = ("/v1/data/files?from=bob&to=alice&name=n", "x".repeat(SIZE));
    let sent = relay.api.send("POST", path, Some(&file)).expect(201).json();
    let (id, token) = (
        sent["id"].as_str().unwrap(),
        sign_in(&relay, "alice").token.unwrap(),
    );
    let mut stream = TcpStream::connect(relay.api.address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!(
        "GET /v1/users/alice/deferred/{id} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.0 200");
    relay.api.delete("/v1/users/alice/token").expect(204);
    assert!(stream.read_to_end(&mut Vec::new()).unwrap() < SIZE);
    assert_eq!(
        show(&relay, "/v1/users/alice/deferred")["items"][0]["id"],
        id
    );
}

#[test]
fn a_token_counts_only_while_its_user_has_a_profile_or_a_group() {
    let site = Site::open();
    let relay = site.start();
    let issue = || relay.api.send("POST", "/v1/users/carol/token", None);
    issue().expect(404);
    for group in ["one", "two"] {
        let carol = json!({ "id": "carol", "video": "127.0.9.1:7000" });
        relay.api.put_group(group, json!({ "members": [carol] }));
    }
    let carol = sign_in(&relay, "carol");
    relay.api.delete("/v1/groups/one").expect(204);
    carol.get("/v1/users/carol").expect(200);
    relay.api.delete("/v1/groups/two/members/carol").expect(204);
    carol.get("/v1/users/carol").expect(401);
    issue().expect(404);
    relay.api.delete("/v1/users/carol/token").expect(204);
    relay.api.get("/v1/users/carol").expect(404);
}

#[test]
fn a_user_reads_its_own_events_and_its_groups_and_no_others() {
    let site = Site::guarded();
    let relay = site.start();
    let alice = sign_in(&relay, "alice");
    let readers = [
        Reader::of(&alice, "", ""),
        Reader::of(&relay.api, "?user=alice", ""),
    ];
    set(&relay.api, "/v1/users/bob/aliases/chief");
    relay.api.put_group("other", json!({}));
    relay.api.put("/v1/users/carol", json!({})).expect(201);
    relay.api.grant("shared", "bob");
    relay.api.revoke("shared", "bob");
    for (from, key, name) in [("carol", "to", "bob"), ("bob", "group", "shared")] {
        let message = json!({ "from": from, key: name, "text": name }).to_string();
        (relay.api.send("POST", "/v1/data/messages", Some(&message))).expect(201);
    }
    alice.grant("shared", "alice");
    for mut reader in readers {
        assert_eq!(reader.field("event"), "group_idle");
        assert!(reader.field("data").contains(r#""group":"shared""#));
        assert_eq!(reader.field("event"), "data_message");
        assert!(reader.field("data").contains(r#""text":"shared""#));
        assert_eq!(reader.field("event"), "transmission_granted");
        assert!(reader.field("data").contains(r#""member":"alice""#));
    }
}

#[test]
fn one_user_cannot_take_the_readers_of_others() {
    let site = Site::open();
    let relay = site.start();
    let alice = sign_in(&relay, "alice");
    let _readers: Vec<_> = (0..8).map(|_| Reader::of(&alice, "", "")).collect();
    alice.get("/v1/events").expect(503);
    Reader::of(&sign_in(&relay, "bob"), "", "");
    Reader::of(&relay.api, "", "");
}
