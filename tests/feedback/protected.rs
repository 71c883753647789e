//! Groups whose RTCP the relay cannot read.

use std::time::Instant;

use serde_json::json;

use crate::common::{Engine, Relay, Setup};
use crate::scene::{GROUP, SSRC, Scene, counter, join, pli, report};

crate::on_both_engines!(
    srtcp_passes_unchanged_and_the_relay_adds_none,
    srtcp_is_rate_limited,
);

/// A header in the clear, noise, an index and a tag.
fn srtcp(index: u8) -> Vec<u8> {
    let header = &report(SSRC, 0, 0)[..8];
    [header, &[0xa7; 44], &[0x80, 0, 0, index], &[0x5c; 10]].concat()
}

fn srtcp_passes_unchanged_and_the_relay_adds_none(engine: Engine) {
    let mut scene = Scene::start(engine, json!({"media": "protected"}), 2);
    let _late = join(&scene.relay, GROUP, "late", json!({}));
    let sender = join(&scene.relay, GROUP, "sender", json!({"role": "send_only"}));
    scene.camera.stream.packet(200, true);
    scene.frames(2);
    scene.tell(&sender, &srtcp(0));
    scene.counted("refused", "not_receiving", 1);

    // Even what could be read is not.
    let packets = [srtcp(1), pli(SSRC), pli(SSRC), report(SSRC, 9, 0)];
    for packet in &packets {
        scene.tell(&scene.viewers[0], packet);
    }
    scene.camera.endpoint.rtcp().expect(&packets);
    let metrics = scene.counted("sent", "srtcp", 4);
    assert_eq!(
        metrics
            .each("mcrelay_feedback_sent_total")
            .iter()
            .sum::<u64>(),
        4
    );
    assert!(metrics.each("mcrelay_group_links").is_empty());
    scene.viewers[1].rtcp().expect_nothing();
}

fn srtcp_is_rate_limited(engine: Engine) {
    let scene = Scene::start(engine, json!({"media": "protected"}), 1);
    let start = Instant::now();
    (0..200).for_each(|index| scene.tell(&scene.viewers[0], &srtcp(index)));
    let metrics = scene.relay.metrics_when("all to be counted", |now| {
        counter(now, "sent", "srtcp") + counter(now, "refused", "rate_limited") == 200
    });
    let earned = start.elapsed().as_millis() as u64 / 10;
    assert!((100..=100 + earned).contains(&counter(&metrics, "sent", "srtcp")));
}

#[test]
fn keys_that_cannot_work_are_refused_with_the_reason() {
    let (relay, path) = (Relay::start(Engine::Sockets), "/v1/groups/secret");
    for key in ["keyframe_interval_ms", "retransmit_pps"] {
        let reply = relay.api.put(path, json!({"media": "protected", key: 500}));
        assert!((400..500).contains(&reply.status), "{reply:?}");
        let group = format!("[[group]]\nid = \"a\"\nmedia = \"protected\"\n{key} = 500");
        let failure = Setup::new(Engine::Sockets).tables(&group).try_start().err();
        for text in [reply.text, failure.unwrap().stderr] {
            assert!(text.contains(key) && text.contains("cannot read"), "{text}");
        }
    }
    let shown = relay
        .api
        .put(path, json!({"media": "protected"}))
        .expect(201);
    relay.api.put(path, shown.json()).expect(200);
}
