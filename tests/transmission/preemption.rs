//! A place changes hands, and the two streams never overlap.

use std::time::{Duration, Instant};

use super::*;

on_both_engines!(
    a_preempted_stream_runs_until_its_end_message,
    a_dead_client_is_cut_after_the_grace_with_no_overlap,
    a_plain_camera_is_cut_at_once_and_its_standing_grant_returns,
);

fn chief(scene: &Scene) -> Participant {
    scene.participant(
        "chief",
        json!({"priority": 9, "may_preempt": true, "ssrc": 9}),
    )
}

fn a_preempted_stream_runs_until_its_end_message(engine: Engine) {
    let mut scene = Scene::new(engine, json!({"revoke_grace_ms": 10_000}));
    let (a, chief) = (scene.participant("a", json!({})), chief(&scene));
    let mut stream = transmit(&a);
    chief.send(request());
    assert_eq!(revoked(&a), 4);
    assert_eq!(
        chief.expect(Kind::QueuePositionInfo).queue_info(),
        Some((1, 9))
    );
    scene.drops(&chief.video, &mut Stream::new(9), "not_granted");
    scene.relays(&a.video, &mut stream);
    end(&a, &stream);
    scene.drops(&a.video, &mut stream, "not_granted");
    scene.relays(&chief.video, &mut granted(&chief));

    assert_eq!(
        scene.event("transmission_revoking", "a")["grace_ms"],
        10_000
    );
    assert_eq!(scene.event("transmission_queued", "chief")["position"], 1);
    assert_eq!(scene.event("transmission_ended", "a")["cause"], "preempted");
    scene.event("transmission_granted", "chief");
}

fn a_dead_client_is_cut_after_the_grace_with_no_overlap(engine: Engine) {
    let scene = Scene::new(engine, json!({}));
    let (a, chief) = (scene.participant("a", json!({})), chief(&scene));
    let (mut old, mut new, start) = (transmit(&a), Stream::new(9), Instant::now());
    scene.relays(&a.video, &mut old);
    chief.send(request());
    // Each packet is dealt with before the next is sent, so that the order means something.
    let is_relayed = |from: &Participant, stream: &mut Stream| {
        let count = |now: &common::Metrics| now.relayed() + now.all_dropped();
        let before = scene.relay.metrics();
        from.video.send_all(&stream.frame(1), scene.relay.video);
        let after = (scene.relay).metrics_when("the packet", |now| count(now) > count(&before));
        after.relayed() > before.relayed()
    };
    scene
        .relay
        .metrics_when("the first packet", |now| now.relayed() == 1);
    common::wait_until("the new stream", || {
        let has_begun = is_relayed(&chief, &mut new);
        let goes_on = is_relayed(&a, &mut old);
        assert!(!(has_begun && goes_on), "two streams at once");
        assert!(
            goes_on || start.elapsed() >= Duration::from_millis(500),
            "cut early"
        );
        has_begun
    });
}

fn a_plain_camera_is_cut_at_once_and_its_standing_grant_returns(engine: Engine) {
    let mut scene = Scene::new(engine, json!({"revoke_grace_ms": 10_000}));
    let (camera, chief) = (
        scene.camera("camera", json!({"granted": true})),
        chief(&scene),
    );
    let mut standing = Stream::new(1);
    scene.relays(&camera, &mut standing);
    chief.send(request());
    let answers = [Kind::TransmissionGranted, Kind::QueuePositionInfo];
    let answer =
        std::iter::repeat_with(|| chief.receive().kind).find(|kind| answers.contains(kind));
    assert_eq!(answer, Some(Kind::TransmissionGranted));
    scene.drops(&camera, &mut standing, "not_granted");
    let mut stream = Stream::new(9);
    scene.relays(&chief.video, &mut stream);
    end(&chief, &stream);
    scene.relays(&camera, &mut standing);
    assert_eq!(
        scene.event("transmission_ended", "camera")["cause"],
        "preempted"
    );
    scene.event("transmission_granted", "chief");
    scene.event("transmission_granted", "camera");
}
