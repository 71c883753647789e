//! What a grant admits, and how it ends.

use std::time::Instant;

use mcrelay::wire::mcv;

use super::*;

on_both_engines!(
    only_the_assigned_ssrc_is_relayed,
    media_without_permission_is_answered_sparingly_and_never_to_strangers,
    silence_ends_a_transmission,
);

fn only_the_assigned_ssrc_is_relayed(engine: Engine) {
    let mut scene = Scene::new(engine, json!({}));
    let a = scene.participant("a", json!({}));
    let mut stream = transmit(&a);
    assert_eq!(
        scene.event("transmission_granted", "a")["ssrc"],
        stream.ssrc
    );
    scene.drops(&a.video, &mut Stream::new(!stream.ssrc), "wrong_ssrc");
    scene.relays(&a.video, &mut stream);
    end(&a, &stream);
    assert_eq!(scene.event("transmission_ended", "a")["cause"], "released");
    scene.events.next_of("group_idle");
    scene.drops(&a.video, &mut stream, "not_granted");

    let mut next = transmit(&a);
    end(&a, &stream);
    scene.drops(&a.video, &mut stream, "wrong_ssrc");
    scene.relays(&a.video, &mut next);
}

fn media_without_permission_is_answered_sparingly_and_never_to_strangers(engine: Engine) {
    let mut scene = Scene::new(engine, json!({}));
    let (a, plain) = (
        scene.participant("a", json!({})),
        scene.camera("plain", json!({})),
    );
    let (stranger, mut stream, start) = (Endpoint::new(), Stream::new(1), Instant::now());
    let mut causes = Vec::new();
    common::wait_until("two answers", || {
        for sender in [&stranger, &plain, &a.video] {
            sender.send_all(&stream.frame(1), scene.relay.video);
        }
        for datagram in a.control.drain() {
            let message = mcv::decode(&datagram).next().unwrap().unwrap();
            causes.extend(message.cause());
        }
        causes.len() >= 2
    });
    assert!(causes.iter().all(|&cause| cause == 3), "{causes:?}");
    assert!(causes.len() as u64 <= 1 + start.elapsed().as_secs());
    scene.event("media_without_permission", "a");
    for silent in [
        &stranger,
        stranger.rtcp(),
        &plain,
        plain.rtcp(),
        &scene.viewer,
    ] {
        silent.expect_nothing();
    }
}

fn silence_ends_a_transmission(engine: Engine) {
    let mut scene = Scene::new(engine, json!({}));
    let a = scene.participant("a", json!({}));
    let mut stream = transmit(&a);
    scene.relays(&a.video, &mut stream);
    scene.event("media_flowing", "a");
    scene
        .relay
        .api
        .put_group("g", json!({"silence_timeout_s": 2}));
    scene.event("media_silent", "a");
    assert_eq!(revoked(&a), 255);
    assert_eq!(scene.event("transmission_ended", "a")["cause"], "silence");
    scene.drops(&a.video, &mut stream, "not_granted");
}

#[test]
fn a_transmission_ends_when_its_time_is_up() {
    let mut scene = Scene::new(Engine::Auto, json!({"max_duration_s": 1}));
    let (a, start) = (scene.participant("a", json!({})), Instant::now());
    let mut stream = transmit(&a);
    assert_eq!(revoked(&a), 2);
    assert!(start.elapsed().as_secs() >= 1);
    assert_eq!(scene.event("transmission_granted", "a")["duration_s"], 1);
    assert_eq!(
        scene.event("transmission_ended", "a")["cause"],
        "time_limit"
    );
    scene.drops(&a.video, &mut stream, "not_granted");
}

#[test]
fn an_authorised_member_starts_and_ends_anothers_transmission() {
    let scene = Scene::new(Engine::Auto, json!({}));
    let [a, b] = ["a", "b"].map(|id| scene.participant(id, json!({})));
    let chief = scene.participant("chief", json!({"may_request_remote": true}));
    for (by, result) in [(&b, false), (&chief, true)] {
        by.send(about(Kind::RemoteTransmissionRequest, "a"));
        assert_eq!(
            by.expect(Kind::RemoteTransmissionResponse).result(),
            Some(result)
        );
    }
    let mut stream = granted(&a);
    scene.relays(&a.video, &mut stream);
    chief.send(about(Kind::RemoteTransmissionCancelRequest, "a"));
    assert_eq!(revoked(&a), 5);
    scene.drops(&a.video, &mut stream, "not_granted");

    let path = format!("{GROUP}/transmissions/b");
    scene.relay.api.put(&path, json!({"by": "a"})).expect(403);
    scene
        .relay
        .api
        .put(&path, json!({"by": "chief"}))
        .expect(200);
    scene.relays(&b.video, &mut granted(&b));
}
