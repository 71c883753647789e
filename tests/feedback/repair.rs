//! NACKs, from receivers and to the transmitter.

use std::time::Instant;

use serde_json::json;

use crate::common::{Engine, Stream};
use crate::scene::{
    Camera, GROUP, SSRC, Scene, assert_compound, counter, expect_pli, join, nack, pli, sequence,
    word,
};

crate::on_both_engines!(
    a_nack_is_answered_to_its_sender_alone,
    a_storm_is_bounded_and_costs_other_receivers_nothing,
    a_gap_on_the_uplink_is_nacked_once,
    a_continuous_member_names_what_it_sees,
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

fn a_continuous_member_names_what_it_sees(engine: Engine) {
    let scene = Scene::start(engine, json!({"keyframe_interval_ms": 100}), 0);
    let (relay, mut first) = (&scene.relay, Camera::new(scene.relay.video));
    relay.api.revoke(GROUP, "camera");
    let wall = join(relay, GROUP, "wall", json!({"switching": "continuous"}));
    let mut second = Camera::new(relay.video);
    (first.stream, second.stream) = (Stream::new(5), Stream::new(6));
    for (id, camera) in [("first", &mut first), ("second", &mut second)] {
        camera.join(relay, GROUP, id, json!({"role": "send_only"}));
        let last = camera.keyframe().pop().unwrap();
        let seen = std::iter::repeat_with(|| wall.receive());
        let seen = seen.take(10).find(|it| it[12..] == last[12..]).unwrap();
        scene.tell(&wall, &nack(word(&seen, 8), sequence(&seen), 0));
        assert_eq!(wall.receive(), seen);
        scene.tell(&wall, &pli(word(&seen, 8)));
        expect_pli(camera.endpoint.rtcp(), camera.stream.ssrc);
        relay.api.revoke(GROUP, id);
    }
    scene.counted("accepted", "keyframe_request", 2);
}
