//! Keyframe requests.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::common::{Endpoint, Engine, Setup, wait_until};
use crate::scene::{Camera, GROUP, SSRC, Scene, counter, expect_pli, fir, join, pli};

crate::on_both_engines!(
    two_hundred_receivers_cause_one_request_per_interval,
    a_request_is_repeated_but_not_for_ever,
    a_keyframe_or_the_end_of_the_grant_ends_the_repeats,
    a_joining_receiver_causes_a_request,
    a_source_in_two_groups_is_asked_once,
    requests_follow_a_transmitter_that_moves,
    two_transmitters_with_one_ssrc_are_told_apart,
    a_request_goes_where_the_transmitter_takes_rtcp,
    a_request_leaves_from_the_address_that_the_transmitter_uses,
);

/// No second request is due while a test runs.
fn patient() -> Value {
    json!({"keyframe_interval_ms": 60_000})
}

fn two_hundred_receivers_cause_one_request_per_interval(engine: Engine) {
    let scene = Scene::start(engine, json!({}), 200);
    let (start, mut asked) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(2500) {
        for (viewer, request) in scene.viewers.iter().zip([pli, fir].iter().cycle()) {
            scene.tell(viewer, &request(SSRC));
        }
        asked += 200;
        scene.counted("accepted", "keyframe_request", asked);
        sleep(Duration::from_millis(100));
    }
    let camera = scene.camera.endpoint.rtcp();
    (0..3).for_each(|_| assert_eq!(expect_pli(camera, SSRC), scene.rtcp_port()));
    let requests = 3 + camera.drain().len() as u64;
    assert!(requests <= 1 + start.elapsed().as_secs(), "{requests}");
}

fn a_request_is_repeated_but_not_for_ever(engine: Engine) {
    let scene = Scene::start(engine, json!({"keyframe_interval_ms": 100}), 1);
    scene.tell(&scene.viewers[0], &pli(0));
    for _ in 0..30 {
        expect_pli(scene.camera.endpoint.rtcp(), SSRC);
    }
    sleep(Duration::from_millis(300));
    scene.counted("sent", "keyframe_request", 30);
}

fn a_keyframe_or_the_end_of_the_grant_ends_the_repeats(engine: Engine) {
    let mut scene = Scene::start(engine, json!({"keyframe_interval_ms": 300}), 1);
    let revoke = |scene: &mut Scene| scene.relay.api.revoke(GROUP, "camera");
    for end in [Scene::keyframe, revoke] {
        scene.camera.endpoint.rtcp().drain();
        scene.tell(&scene.viewers[0], &pli(SSRC));
        expect_pli(scene.camera.endpoint.rtcp(), SSRC);
        end(&mut scene);
        let sent = || counter(&scene.relay.metrics(), "sent", "keyframe_request");
        let before = sent();
        sleep(Duration::from_millis(1000));
        // One may have been on its way.
        assert!(sent() <= before + 1);
    }
}

fn a_joining_receiver_causes_a_request(engine: Engine) {
    let mut scene = Scene::start(engine, patient(), 1);
    scene.frames(2);
    scene.counted("sent", "keyframe_request", 0);
    let _late = join(&scene.relay, GROUP, "late", json!({}));
    scene.frames(1);
    expect_pli(scene.camera.endpoint.rtcp(), SSRC);
}

fn requests_follow_a_transmitter_that_moves(engine: Engine) {
    let mut scene = Scene::start(engine, json!({"keyframe_interval_ms": 100}), 1);
    let mut left = Vec::new();
    // Of three addresses, two meet the same worker.
    for _ in 0..2 {
        left.push(std::mem::replace(
            &mut scene.camera.endpoint,
            Endpoint::new(),
        ));
        scene.camera.join(&scene.relay, GROUP, "camera", json!({}));
        wait_until("a request at the new address", || {
            scene.camera.keyframe();
            scene.tell(&scene.viewers[0], &pli(SSRC));
            !scene.camera.endpoint.rtcp().drain().is_empty()
        });
    }
}

/// A scene with one viewer, and a second group with another.
fn two_groups(engine: Engine) -> (Scene, Endpoint) {
    let scene = Scene::start(engine, patient(), 1);
    scene.relay.api.put_group("other", patient());
    let viewer = join(&scene.relay, "other", "viewer", json!({}));
    (scene, viewer)
}

fn a_source_in_two_groups_is_asked_once(engine: Engine) {
    let (mut scene, second) = two_groups(engine);
    scene
        .camera
        .join(&scene.relay, "other", "camera", json!({}));
    second.expect(&scene.camera.keyframe());
    scene.tell(&scene.viewers[0], &pli(SSRC));
    scene.tell(&second, &pli(SSRC));
    scene.counted("accepted", "keyframe_request", 2);
    scene.counted("sent", "keyframe_request", 1);

    scene.camera.stream.packet(200, true);
    second.expect(&scene.camera.frames(1));
    scene.tell(&second, &pli(SSRC));
    scene.counted("accepted", "keyframe_request", 3);
    scene.counted("sent", "nack", 1);
}

fn two_transmitters_with_one_ssrc_are_told_apart(engine: Engine) {
    let (scene, viewer) = two_groups(engine);
    let mut twin = Camera::new(scene.relay.video);
    twin.stream.timestamp += 1;
    twin.join(&scene.relay, "other", "camera", json!({}));
    viewer.expect(&twin.keyframe());
    scene.tell(&viewer, &pli(SSRC));
    expect_pli(twin.endpoint.rtcp(), SSRC);
    scene.counted("sent", "keyframe_request", 1);
    scene.camera.endpoint.rtcp().expect_nothing();
}

fn a_request_goes_where_the_transmitter_takes_rtcp(engine: Engine) {
    let scene = Scene::with_camera(engine, patient(), json!({"rtcp_mux": true}), 1);
    scene.tell(&scene.viewers[0], &pli(SSRC));
    assert_eq!(expect_pli(&scene.camera.endpoint, SSRC), scene.relay.video);

    let keys = json!({"rtcp_mux": true, "source": "127.0.0.1"});
    let mut scene = Scene::with_camera(engine, patient(), keys, 1);
    let (elsewhere, report) = (Endpoint::new(), scene.camera.stream.sender_report());
    elsewhere.send(&report, scene.rtcp_port());
    scene.viewers[0].rtcp().expect(&[report]);
    scene.tell(&scene.viewers[0], &pli(SSRC));
    assert_eq!(expect_pli(&elsewhere, SSRC), scene.rtcp_port());
}

fn a_request_leaves_from_the_address_that_the_transmitter_uses(engine: Engine) {
    let listen = "video = '0.0.0.0:0'";
    let relay = Setup::new(engine).listen(listen).start();
    relay.api.put_group(GROUP, patient());
    let viewer = join(&relay, GROUP, "viewer", json!({}));
    let [usual, second] =
        [1, 2].map(|host| SocketAddr::from(([127, 0, 0, host], relay.video.port())));
    let mut camera = Camera::new(second);
    camera.join(&relay, GROUP, "camera", json!({"role": "send_only"}));
    viewer.expect(&camera.keyframe());
    viewer.send(&pli(SSRC), usual);
    let from = expect_pli(camera.endpoint.rtcp(), SSRC);
    assert_eq!((from.ip(), from.port()), (second.ip(), second.port() + 1));
}
