//! NACKs, from receivers and to the transmitter.

use std::time::Instant;

use serde_json::json;

use crate::common::Engine;
use crate::scene::{SSRC, Scene, assert_compound, counter, nack, sequence};

crate::on_both_engines!(
    a_nack_is_answered_to_its_sender_alone,
    a_storm_is_bounded_and_costs_other_receivers_nothing,
    a_gap_on_the_uplink_is_nacked_once,
);

fn a_nack_is_answered_to_its_sender_alone(engine: Engine) {
    let mut scene = Scene::start(engine, json!({}), 2);
    let frames = scene.frames(6);
    let request = nack(SSRC, sequence(&frames[0]), 0b1010);
    scene.tell(&scene.viewers[0], &request.repeat(2));
    scene.viewers[0].expect(&[0, 2, 4].map(|index| frames[index].clone()));
    scene.counted("refused", "repeated", 3);
    scene.frames(1);
    scene.camera.endpoint.rtcp().expect_nothing();
}

fn a_storm_is_bounded_and_costs_other_receivers_nothing(engine: Engine) {
    let mut scene = Scene::start(engine, json!({"retransmit_pps": 20}), 2);
    let frames = scene.frames(68);
    let start = Instant::now();
    for first in frames.iter().step_by(17).cycle().take(40) {
        scene.tell(&scene.viewers[0], &nack(SSRC, sequence(first), u16::MAX));
    }
    let metrics = scene.counted("accepted", "nack", 40);
    let refused = ["over_budget", "repeated"].map(|reason| counter(&metrics, "refused", reason));
    let answered = 40 * 17 - refused.iter().sum::<u64>();
    let earned = (start.elapsed().as_secs_f64() * 20.0) as u64;
    assert!((20..=20 + earned).contains(&answered), "{answered}");
    for _ in 0..answered {
        assert!(frames.contains(&scene.viewers[0].receive()));
    }

    scene.tell(&scene.viewers[1], &nack(SSRC, sequence(&frames[0]), 0));
    scene.viewers[1].expect(&frames[..1]);
    scene.frames(1);
    scene.counted("sent", "nack", 0);
}

fn a_gap_on_the_uplink_is_nacked_once(engine: Engine) {
    let mut scene = Scene::start(engine, json!({}), 3);
    let lost = [(); 3].map(|()| scene.camera.stream.packet(200, true));
    let first = sequence(&lost[0]);
    scene.frames(3);
    let expected = [SSRC, u32::from(first) << 16 | 0b11];
    assert_compound(&scene.camera.endpoint.rtcp().receive(), 205, &expected);
    for viewer in &scene.viewers {
        scene.tell(viewer, &nack(SSRC, first, 0b11));
    }
    scene.counted("accepted", "nack", 3);
    scene.counted("sent", "nack", 1);
    scene.camera.endpoint.send_all(&lost, scene.relay.video);
    scene.viewers.iter().for_each(|viewer| viewer.expect(&lost));
}
