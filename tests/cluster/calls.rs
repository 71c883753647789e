//! One arbiter for each group, reached through any node.

use std::thread;

use mcrelay::wire::mcv::{Kind, Message};
use serde_json::{Value, json};

use crate::common::*;
use crate::links::wait_linked;
use crate::site::Cluster;

pub const TRANSMISSIONS: &str = "/v1/groups/g/transmissions";

/// Three linked nodes, and the group `g` with its home on the first.
pub fn with_group(cut_off: &str, settings: Value) -> Cluster {
    let cluster = Cluster::with(3, &format!("cut_off = '{cut_off}'"), "");
    wait_linked(&cluster);
    cluster[0].api.put_group("g", settings);
    cluster
}

/// Adds a member that this node serves.
pub fn join(relay: &Relay, name: &str, mut keys: Value) -> Endpoint {
    let endpoint = Endpoint::new();
    keys["video"] = json!(endpoint.address());
    relay.api.put_member("g", name, keys);
    endpoint
}

pub fn ask(relay: &Relay, name: &str) -> Reply {
    (relay.api).put(&format!("{TRANSMISSIONS}/{name}"), json!({}))
}

/// The transmitters, a bar and the queue, as this node shows them.
pub fn line(relay: &Relay) -> String {
    let view = relay.api.get(TRANSMISSIONS).expect(200).json();
    let names = |list: &str| {
        let list = view[list].as_array().unwrap().iter();
        let names: Vec<_> = list.map(|it| it["member"].as_str().unwrap()).collect();
        names.join(" ")
    };
    format!("{}|{}", names("transmitters"), names("queue"))
}

/// The members of the next events of these kinds, up to and including one about `last`.
fn history(events: &mut Reader, last: &str) -> Vec<String> {
    let mut told = Vec::new();
    while told.last().is_none_or(|it| it != last) {
        let event: Value = serde_json::from_str(&events.field("data")).unwrap();
        if let Some(kind) = event["type"]
            .as_str()
            .unwrap()
            .strip_prefix("transmission_")
        {
            told.push(format!("{kind} {}", event["member"].as_str().unwrap()));
        }
    }
    told
}

#[test]
#[ignore = "needs etcd"]
fn requests_at_any_node_meet_one_arbiter_and_every_node_shows_the_result() {
    let c = with_group("hold", json!({}));
    let [x, y, z] = [(0, "x"), (1, "y"), (2, "z")].map(|(at, name)| join(&c[at], name, json!({})));
    let mut readers = [0, 1, 2].map(|at| Reader::open(&c[at], "?group=g", ""));
    ask(&c[2], "y").expect(200);
    ask(&c[1], "z").expect(202);
    ask(&c[2], "x").expect(202);
    assert_eq!([0, 1, 2].map(|at| line(&c[at])), ["y|z x"; 3]);

    let mut stream = Stream::new(1);
    wait_until("the third node to show the flow", || {
        let packets = stream.frame(1);
        y.send_all(&packets, c[1].video);
        x.expect(&packets);
        z.expect(&packets);
        c[2].api.get(&format!("{TRANSMISSIONS}/y")).json()["flowing"] == true
    });
    c[2].api.revoke("g", "y");
    y.send_all(&stream.frame(1), c[1].video);
    c[1].expect_dropped("not_granted", 1);
    c[1].api.delete("/v1/groups/g/members/z").expect(204);
    assert_eq!([0, 1, 2].map(|at| line(&c[at])), ["x|"; 3]);

    for reader in &mut readers {
        let told = history(reader, "granted x").join(", ");
        assert_eq!(
            told,
            "granted y, queued z, queued x, ended y, granted z, ended z, granted x"
        );
    }
    let audited = |at: usize| c[at].stderr().matches("transmission_granted").count();
    wait_until("the home's audit lines", || audited(0) == 3);
    assert_eq!([audited(1), audited(2)], [0, 0]);
}

#[test]
#[ignore = "needs etcd"]
fn standing_grants_call_types_receptions_and_updates_work_away_from_the_home() {
    let c = with_group("local", json!({"update_timeout_ms": 10_000}));
    let _members = [
        join(&c[1], "cam", json!({"granted": true})),
        join(&c[2], "spare", json!({"granted": true})),
        join(&c[2], "chief", json!({"may_declare_emergency": true})),
    ];
    assert_eq!([0, 1, 2].map(|at| line(&c[at])), ["cam|spare"; 3]);
    c[1].api.delete("/v1/groups/g/members/spare").expect(204);

    let updates = "/v1/groups/g/parameter-updates";
    let body = json!({"from": "cam", "sdp": "v=0\r\nm=video 9 RTP/AVP 96\r\nb=AS:500\r\n"});
    let mut events = Reader::open(&c[2], "?group=g", "");
    thread::scope(|scope| {
        let api = &c[1].api;
        let asking = scope.spawn(|| api.send("POST", updates, Some(&body.to_string())));
        let update = events.next_of("parameter_update_requested");
        let path = format!("{updates}/{}/responses/chief", update["update"]);
        let accepted = json!({"result": "success"});
        c[2].api.put(&path, accepted).expect(204);
        asking.join().unwrap().expect(200);
    });
    assert_eq!(c[2].api.get(updates).json()["parameters"]["kbps"], 500);

    let receptions = "/v1/groups/g/receptions/chief";
    let before = c[2].api.get(receptions).json();
    (c[1].api.delete(&format!("{receptions}/cam"))).expect_success();
    assert_ne!(c[2].api.get(receptions).json(), before);

    let emergency = json!({"type": "emergency"});
    (c[1].api.put(&format!("{TRANSMISSIONS}/chief"), emergency)).expect(200);
    assert_eq!(line(&c[2]), "chief|cam");
    assert_eq!(
        c[2].api.get("/v1/groups/g/call").json()["type"],
        "emergency"
    );
}

#[test]
#[ignore = "needs etcd"]
fn participants_offers_and_private_calls_work_away_from_the_home() {
    let c = with_group("hold", json!({}));
    let [mut talker, mut viewer] = [1, 2].map(|at| Participant::new(&c[at]));
    talker.join(&c[1], "g", "talker", json!({}));
    viewer.join(&c[2], "g", "viewer", json!({}));
    viewer.expect(Kind::TransmissionIdle);
    talker.send(Message::new(Kind::TransmissionRequest));
    let ssrc = talker.expect(Kind::TransmissionGranted).video_ssrc();
    let notification = viewer.expect(Kind::MediaTransmissionNotification);
    assert_eq!(notification.video_ssrc(), ssrc);
    let shown = c[2].api.get(&format!("{TRANSMISSIONS}/talker")).json();
    assert_eq!(shown["ssrc"], json!(ssrc));
    c[0].api.delete("/v1/groups/g/members/talker").expect(204);
    talker.expect(Kind::TransmissionRevoked);
    viewer.expect(Kind::TransmissionEndNotify);

    let [video, control] = [&talker.video, &talker.control].map(|it| it.address().port());
    let offer = format!(
        "v=0\nc=IN IP4 127.0.0.1\nm=video {video} RTP/AVP 96\na=rtpmap:96 H264/90000\n\
         m=application {control} udp MCVideo\na=fmtp:MCVideo mc_granted;mc_implicit_request\n"
    );
    let answer = (c[1].api).send("PUT", "/v1/groups/g/members/handset", Some(&offer));
    let answer = answer.expect(201).text;
    let shown = c[2].api.get(&format!("{TRANSMISSIONS}/handset")).json();
    let granted = format!(
        "mc_granted;mc_implicit_request;mc_video_ssrc={}",
        shown["ssrc"]
    );
    assert!(answer.contains(&granted), "{answer}");

    let call = json!({"caller": "handset", "callee": "viewer", "mode": "push"});
    for at in [0, 2] {
        (c[at].api.put("/v1/private-calls/p", call.clone())).expect_success();
        let shown = c[1].api.get("/v1/groups/p/transmissions/handset");
        assert_eq!(shown.expect(200).json()["state"], "granted");
        c[1].api.revoke("p", "handset");
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_call_goes_with_its_group_to_another_home_and_ends_with_it() {
    let c = with_group("hold", json!({}));
    let define = || ["x", "y"].map(|name| join(&c[1], name, json!({})));
    let _members = define();
    ask(&c[1], "x").expect(200);
    ask(&c[1], "y").expect(202);
    for (home, ended, next) in [("c", "x", "y|x"), ("a", "y", "x|y")] {
        c[1].api.put_group("g", json!({"home": home}));
        c[1].api.revoke("g", ended);
        ask(&c[1], ended).expect(202);
        assert_eq!([0, 1, 2].map(|at| line(&c[at])), [next; 3]);
    }
    c[1].api.delete("/v1/groups/g").expect(204);
    c[2].api.put_group("g", json!({}));
    let _members = define();
    assert_eq!([0, 1, 2].map(|at| line(&c[at])), ["|"; 3]);
}
