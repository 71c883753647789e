//! Each cause that `explain` can name, provoked on the real binary.

use std::net::UdpSocket;
use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::ctl::Ctl;
use crate::common::namespace::{Namespace, run};
use crate::common::{
    Endpoint, Engine, Participant, Relay, Setup, Stream, wait_for, wait_until,
    with_workers_killed_as_they_send,
};
use crate::scene::{Camera, SSRC, device, join, lay_link, report};

const SENDING: &[&str] = &["sending", "no_reports"];

/// Waits until the findings for a member of `g` are exactly `codes`, and returns all their words.
#[track_caller]
pub fn expect(relay: &Relay, member: &str, codes: &[&str]) -> String {
    let mut last = Value::Null;
    let reply = wait_for(&format!("the findings {codes:?}"), || {
        let reply = (relay
            .api
            .get(&format!("/v1/groups/g/members/{member}/explain")))
        .expect(200)
        .json();
        let found = each(&reply["findings"], "code");
        if found != last {
            eprintln!("{member}: {found}");
            last = found;
        }
        (last == json!(codes)).then_some(reply)
    });
    assert_eq!(reply["sending"], codes.contains(&"sending"));
    let findings = reply["findings"].as_array().unwrap().iter();
    let words = findings.flat_map(|it| ["cause", "fix"].map(|key| it[key].as_str().unwrap()));
    words.collect::<Vec<_>>().join("\n")
}

pub fn each(list: &Value, key: &str) -> Value {
    list.as_array()
        .unwrap()
        .iter()
        .map(|it| it[key].clone())
        .collect()
}

#[track_caller]
pub fn assert_has(text: &str, part: impl ToString) {
    assert!(
        text.contains(&part.to_string()),
        "no {:?} in: {text}",
        part.to_string()
    );
}

fn troubles(relay: &Relay) -> Value {
    each(&relay.api.get("/v1/overview").json()["troubles"], "code")
}

/// The group `g`, with the members `camera` and `viewer`.
struct Pair {
    relay: Relay,
    camera: Arc<Endpoint>,
    viewer: Arc<Endpoint>,
}

impl Pair {
    fn on(relay: Relay, group: Value, camera: Value, viewer: Value) -> Self {
        relay.api.put_group("g", group);
        Self {
            camera: join(&relay, "g", "camera", camera),
            viewer: join(&relay, "g", "viewer", viewer),
            relay,
        }
    }

    fn with(group: Value, camera: Value, viewer: Value) -> Self {
        Self::on(Relay::start(Engine::Auto), group, camera, viewer)
    }

    fn plain() -> Self {
        Self::with(json!({}), json!({}), json!({}))
    }

    fn transmit(&self) -> Camera {
        self.relay.api.grant("g", "camera");
        Camera::start(&self.camera, self.relay.video)
    }

    #[track_caller]
    fn expect(&self, codes: &[&str]) -> String {
        expect(&self.relay, "viewer", codes)
    }
}

#[test]
fn a_stream_is_followed_from_before_its_grant_to_after_its_end() {
    let pair = Pair::plain();
    pair.expect(&["no_transmitter"]);
    pair.relay.api.grant("g", "camera");
    let words = pair.expect(&["no_packets"]);
    assert_has(&words, pair.camera.address());
    assert_has(&words, pair.relay.video);
    expect(&pair.relay, "camera", &["only_transmitter"]);

    let camera = Camera::start(&pair.camera, pair.relay.video);
    assert_has(&pair.expect(SENDING), pair.viewer.address());
    report(&pair.relay, &pair.viewer, 64);
    assert_has(&pair.expect(&["receiver_loss", "sending"]), "25% loss");
    report(&pair.relay, &pair.viewer, 0);
    pair.expect(&["sending"]);

    // Audio that goes on must not pass for video.
    let _microphone = Camera::start(&pair.camera, pair.relay.audio);
    drop(camera);
    assert_has(&pair.expect(&["stream_stopped"]), " s ago");
    pair.relay.api.revoke("g", "camera");
    assert_has(&pair.expect(&["no_transmitter"]), "it was revoked");
}

#[test]
fn a_sender_without_a_grant_is_named_with_what_it_lacks() {
    let pair = Pair::with(json!({}), json!({}), json!({ "role": "receive_only" }));
    pair.relay
        .api
        .put("/v1/groups/g/transmissions/viewer", json!({}))
        .expect(409);
    let _camera = Camera::start(&pair.camera, pair.relay.video);
    let words = pair.expect(&["not_granted", "no_transmitter"]);
    assert_has(&words, "Grant \"camera\"");
    assert_has(&words, "\"viewer\" was refused");

    join(&pair.relay, "g", "other", json!({ "granted": true }));
    pair.relay
        .api
        .put("/v1/groups/g/transmissions/camera", json!({}))
        .expect(202);
    assert_has(
        &pair.expect(&["no_packets", "not_granted"]),
        "number 1 in the queue",
    );
    pair.relay.api.revoke("g", "other");
    pair.expect(SENDING);
}

#[test]
fn a_sender_that_may_use_any_port_is_named_too() {
    let pair = Pair::with(json!({}), json!({ "source": "127.0.0.2" }), json!({}));
    let _camera = Camera::start(&Endpoint::on("127.0.0.2").into(), pair.relay.video);
    pair.expect(&["not_granted", "no_transmitter"]);
}

#[test]
fn video_from_another_port_or_host_is_found_and_the_fix_works() {
    for (host, keys) in [
        ("127.0.0.1", json!({})),
        ("127.0.0.2", json!({ "ssrc": SSRC })),
    ] {
        let (pair, moved) = (
            Pair::with(json!({}), keys, json!({})),
            Arc::new(Endpoint::on(host)),
        );
        pair.relay.api.grant("g", "camera");
        let _camera = Camera::start(&moved, pair.relay.video);
        assert_has(
            &pair.expect(&["source_mismatch"]),
            format!("`source` to \"{}\"", moved.address()),
        );
        join(
            &pair.relay,
            "g",
            "camera",
            json!({ "source": moved.address() }),
        );
        pair.expect(SENDING);
    }
}

#[test]
fn a_wrong_ssrc_is_given_with_the_right_one() {
    let pair = Pair::with(json!({}), json!({ "ssrc": 99 }), json!({}));
    let _camera = pair.transmit();
    assert_has(
        &pair.expect(&["wrong_ssrc"]),
        "SSRC 7, but its grant admits only 99",
    );
}

#[test]
fn a_role_keeps_video_away_and_an_affiliation_does_not() {
    let pair = Pair::with(json!({}), json!({}), json!({ "affiliated": false }));
    let _camera = pair.transmit();
    pair.expect(SENDING);
    pair.viewer.receive();
    join(&pair.relay, "g", "viewer", json!({ "role": "send_only" }));
    pair.expect(&["send_only"]);
}

#[test]
fn a_camera_on_the_viewers_own_port_is_found() {
    let pair = Pair::plain();
    let keys = json!({ "source": pair.viewer.address(), "granted": true });
    join(&pair.relay, "g", "camera", keys);
    let _camera = Camera::start(&pair.viewer, pair.relay.video);
    pair.expect(&["same_address"]);
}

#[test]
fn manual_reception_must_be_started() {
    let pair = Pair::with(json!({ "reception": "manual" }), json!({}), json!({}));
    let mut viewer = Participant::new(&pair.relay);
    viewer.join(&pair.relay, "g", "viewer", json!({}));
    let _camera = pair.transmit();
    pair.expect(&["reception_not_started"]);
    pair.relay
        .api
        .put("/v1/groups/g/receptions/viewer/camera", json!({}))
        .expect(204);
    pair.expect(SENDING);
}

#[test]
fn a_second_stream_is_kept_from_a_limited_and_from_a_continuous_member() {
    let pair = Pair::with(
        json!({ "max_transmitters": 2 }),
        json!({}),
        json!({ "max_streams": 1 }),
    );
    join(
        &pair.relay,
        "g",
        "wall",
        json!({ "switching": "continuous" }),
    );
    let _camera = pair.transmit();
    let drone = join(&pair.relay, "g", "drone", json!({ "granted": true }));
    pair.expect(&["reception_limit", "sending", "no_reports"]);
    let words = expect(
        &pair.relay,
        "wall",
        &["not_featured", "sending", "no_reports"],
    );
    assert_has(&words, "That is \"camera\", not \"drone\"");

    pair.relay.api.revoke("g", "camera");
    drop(_camera);
    let slices = Camera::with(&drone, pair.relay.video, 8, false);
    assert_has(
        &expect(&pair.relay, "wall", &["waiting_for_keyframe"]),
        "next keyframe",
    );
    drop(slices);
    let _drone = Camera::with(&drone, pair.relay.video, 9, true);
    expect(&pair.relay, "wall", SENDING);
}

#[test]
fn a_missing_keyframe_is_told_only_where_the_relay_can_know() {
    for (media, codes) in [
        (
            "clear",
            &["waiting_for_keyframe", "sending", "no_reports"][..],
        ),
        ("protected", &["sending"]),
    ] {
        let pair = Pair::with(
            json!({ "media": media }),
            json!({ "granted": true }),
            json!({}),
        );
        let _camera = Camera::with(&pair.camera, pair.relay.video, SSRC, false);
        pair.expect(codes);
    }
}

#[test]
fn a_member_that_is_set_aside_is_told_from_one_that_never_was() {
    let store = TempDir::new().unwrap();
    let setup = || Setup::new(Engine::Auto).store(store.path());
    drop(Pair::on(setup().start(), json!({}), json!({}), json!({})));
    let relay = setup().tables("[[group]]\nid = 'g'").start();
    assert_has(&expect(&relay, "viewer", &["set_aside"]), "config file");
    relay
        .api
        .get("/v1/groups/h/members/viewer/explain")
        .expect(404);
    assert_eq!(troubles(&relay), json!(["set_aside"]));
}

#[test]
fn a_stream_over_its_cap_is_found() {
    let pair = Pair::with(json!({}), json!({ "max_kbps": 1 }), json!({}));
    let _camera = pair.transmit();
    assert_has(&pair.expect(&["rate_limit"]), "max_kbps");
}

#[test]
fn a_stream_that_is_shed_is_found_and_the_node_shows_its_overload() {
    let setup = Setup::new(Engine::Auto).worker_count(1);
    let (relay, sink) = (
        setup.workers("segmentation = false").start(),
        Endpoint::on("0.0.0.0"),
    );
    let seat = |n| json!({ "id": format!("seat-{n}"), "video": format!("127.1.{}.{}:{}", n / 250, n % 250 + 1, sink.address().port()) });
    let group = json!({ "members": (0..1500).map(seat).collect::<Vec<_>>() });
    let pair = Pair::on(relay, group, json!({ "granted": true }), json!({}));
    let mut stream = Stream::new(SSRC);
    wait_until("overload", || {
        for _ in 0..20 {
            pair.camera
                .send(&stream.packet(100, true), pair.relay.video);
        }
        let reply = pair
            .relay
            .api
            .get("/v1/groups/g/members/viewer/explain")
            .json();
        reply["findings"][0]["code"] == "overload" && troubles(&pair.relay) == json!(["overload"])
    });
}

#[test]
fn a_dead_worker_is_not_taken_to_be_sending() {
    with_workers_killed_as_they_send(|| {
        let pair = Pair::on(
            Relay::start(Engine::Sockets),
            json!({}),
            json!({}),
            json!({}),
        );
        assert_eq!(pair.relay.metrics().get("mcrelay_healthy"), 1);
        let _camera = pair.transmit();
        wait_until("its death", || {
            troubles(&pair.relay) == json!(["worker_stopped"])
        });
        pair.expect(&["worker_stopped"]);
        assert_eq!(pair.relay.metrics().get("mcrelay_healthy"), 0);
    });
}

#[test]
fn ctl_prints_the_verdict_the_cause_and_the_fix() {
    let pair = Pair::plain();
    let ctl = Ctl(pair.relay.api.address);
    let printed = ctl.run("explain g viewer").ok();
    assert!(
        printed.starts_with("No stream gets through to viewer\n\nno_transmitter: Nobody"),
        "{printed}"
    );
    assert_has(&printed, "\n  fix: Grant");
    ctl.run("explain g nobody").fails(1, "has no member");
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn sends_that_fail_are_laid_at_their_own_receiver() {
    Namespace::new().inside(|| {
        let _other_end = lay_link();
        let setup = Setup::new(Engine::Auto).listen("video = '0.0.0.0:5004'");
        let relay = setup.workers("send_buffer_bytes = 65536").start();
        let pair = Pair::on(relay, json!({}), json!({ "granted": true }), json!({}));
        let _camera = Camera::start(&pair.camera, ([127, 0, 0, 1], 5004).into());
        let add = |id, video| {
            pair.relay
                .api
                .put_member("g", id, json!({ "video": video }))
        };
        add("unrouted", "10.98.0.2:6000");
        assert_has(
            &expect(&pair.relay, "unrouted", &["send_failed"]),
            "ip route get 10.98.0.2",
        );
        pair.expect(SENDING);
        // Nobody answers ARP, so its packets pile up.
        add("silent", "10.99.0.7:6000");
        expect(
            &pair.relay,
            "silent",
            &["send_buffer_full", "sending", "no_reports"],
        );
    });
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn an_off_network_stream_needs_its_call_to_be_joined() {
    Namespace::new().inside(|| {
        let there = lay_link();
        let relay = device("10.99.0.1", "here", "ask_to_join = true");
        assert_has(
            &expect(&relay, "viewer", &["call_not_joined", "no_transmitter"]),
            "direct start",
        );
        let (_peer, socket) = there.inside(|| {
            run("ip address add 10.99.0.2/24 dev radio");
            let peer = device("10.99.0.2", "there", "");
            peer.api
                .put("/v1/groups/g/transmissions/viewer", json!({}))
                .expect_success();
            peer.api
                .put("/v1/groups/g/direct/alert", json!({}))
                .expect(200);
            (peer, UdpSocket::bind("127.0.0.1:6010").unwrap())
        });
        wait_for("the call on offer", || {
            let words = expect(&relay, "viewer", &["call_not_joined", "no_transmitter"]);
            words.contains("direct accept").then_some(())
        });
        relay
            .api
            .put("/v1/groups/g/direct/acceptance", json!({}))
            .expect(200);
        assert_has(
            &expect(&relay, "viewer", &["no_packets"]),
            "\"there\" has permission off the network",
        );
        let _camera = Camera::start(
            &Endpoint::from_socket(socket).into(),
            ([127, 0, 0, 1], 5004).into(),
        );
        expect(&relay, "viewer", SENDING);

        let overview = relay.api.get("/v1/overview").json();
        assert_eq!(overview["groups"][0]["off_network"][0]["user"], "there");
        let alarms = overview["alarms"].as_array().unwrap();
        assert!(
            alarms
                .iter()
                .any(|it| it["kind"] == "alert" && it["users"] == json!(["there"])),
            "{alarms:?}"
        );
    });
}
