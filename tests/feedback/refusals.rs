//! Feedback that must lead to nothing.

use serde_json::json;

use crate::common::packets::rtcp;
use crate::common::{Endpoint, Engine};
use crate::scene::{Camera, GROUP, SSRC, Scene, counter, join, nack, pli, report, sequence, words};

crate::on_both_engines!(
    only_those_who_receive_a_stream_are_heard,
    a_damaged_packet_is_refused_whole,
    a_nack_that_fits_two_streams_is_refused,
);

fn expect_no_effect(scene: &Scene) {
    let metrics = scene.relay.metrics();
    assert_eq!(metrics.each("mcrelay_feedback_accepted_total"), [0; 4]);
    assert_eq!(metrics.each("mcrelay_feedback_sent_total"), [0; 3]);
    assert_eq!(metrics.get("mcrelay_retransmitted_packets_total"), 0);
}

fn only_those_who_receive_a_stream_are_heard(engine: Engine) {
    let mut scene = Scene::start(engine, json!({}), 2);
    let (first, relay) = (sequence(&scene.frames(1)[0]), &scene.relay);
    let everything = |ssrc| [report(ssrc, 9, 0), nack(ssrc, first, 0), pli(ssrc)].concat();

    scene.tell(&Endpoint::new(), &everything(SSRC));
    relay.expect_dropped("unknown_source", 1);

    relay.api.put_group("other", json!({}));
    let outsider = join(relay, "other", "outsider", json!({}));
    let sender = join(relay, GROUP, "sender", json!({"role": "send_only"}));
    let reception = format!("/v1/groups/{GROUP}/receptions/viewer-1/camera");
    relay.api.delete(&reception).expect_success();
    for member in [
        &outsider,
        &sender,
        &scene.viewers[1],
        &scene.camera.endpoint,
    ] {
        scene.tell(member, &everything(SSRC));
        scene.tell(member, &everything(0));
    }
    scene.tell(&scene.viewers[0], &everything(SSRC + 1));
    scene.counted("refused", "not_receiving", 4 * 2 + 3);

    relay.api.revoke(GROUP, "camera");
    scene.tell(&scene.viewers[0], &everything(SSRC));
    scene.counted("refused", "not_receiving", 4 * 2 + 3 + 1);
    expect_no_effect(&scene);
}

fn a_damaged_packet_is_refused_whole(engine: Engine) {
    let scene = Scene::start(engine, json!({}), 1);
    let damaged = [
        vec![0x81],
        nack(SSRC, 1, 0)[..12].to_vec(),
        rtcp(201, 2, &words(&[77, SSRC, 0, 0, 0, 0, 0])),
        rtcp(205, 1, &words(&[77, SSRC])),
        rtcp(206, 0x20 | 1, &words(&[77, SSRC, 0xff])),
    ];
    for tail in damaged {
        scene.tell(&scene.viewers[0], &[pli(SSRC), tail].concat());
    }
    scene.counted("refused", "malformed", 5);
    expect_no_effect(&scene);
}

fn a_nack_that_fits_two_streams_is_refused(engine: Engine) {
    let scene = Scene::start(engine, json!({"max_transmitters": 2}), 1);
    let mut twin = Camera::new(scene.relay.video);
    twin.stream.timestamp += 1;
    twin.join(&scene.relay, GROUP, "twin", json!({"role": "send_only"}));
    let keyframe = twin.keyframe();
    scene.viewers[0].expect(&keyframe);
    scene.tell(&scene.viewers[0], &nack(SSRC, sequence(&keyframe[0]), 0));
    let metrics = scene.counted("refused", "ambiguous", 1);
    assert_eq!(counter(&metrics, "accepted", "nack"), 0);
}
