//! A receiver that comes late is brought up to date from the cache.

use serde_json::json;

use crate::call::{CAMERA, Call, GROUP, join};
use crate::common::{Endpoint, Engine, Metrics, Setup};
use crate::video::{Encoder, PPS, SPS, header};

crate::on_both_engines!(
    it_gets_the_last_keyframe_and_all_since_with_no_gap_or_duplicate,
    the_first_receiver_of_a_camera_that_nobody_watched_gets_it_too,
    parameter_sets_come_from_earlier_in_the_stream_or_from_signalling,
    without_a_usable_cache_it_gets_the_live_stream,
    a_member_removed_while_catching_up_gets_no_more,
    caches_keep_to_their_limit_and_go_with_the_grant,
);

fn it_gets_the_last_keyframe_and_all_since_with_no_gap_or_duplicate(engine: Engine) {
    // Slow enough that live packets come while it catches up, and split among the workers.
    let setup = Setup::new(engine).workers("join_kbps = 500\nsplit_receivers = 2");
    let (mut call, mut camera) = (Call::on(setup.start(), 3), Encoder::new(1, 65_400, 0));
    call.deliver(&[camera.keyframe(5), camera.frames(3)].concat());
    for _ in 0..4 {
        let mut wanted = [camera.keyframe(20), camera.frames(10)].concat();
        call.deliver(&wanted);
        let late = Endpoint::new();
        call.add_member("late", late.address());
        for _ in 0..20 {
            let live = camera.frames(1);
            call.deliver(&live);
            wanted.extend(live);
        }
        late.expect(&wanted);
        let live = camera.frames(1);
        call.deliver(&live);
        late.expect(&live);
    }
    call.viewers.clear();
    assert_eq!(call.relay.metrics().get("mcrelay_instant_joins_total"), 4);
}

fn the_first_receiver_of_a_camera_that_nobody_watched_gets_it_too(engine: Engine) {
    let (call, mut camera) = (Call::start(engine, 0), Encoder::new(1, 0, 0));
    let past = [camera.keyframe(150), camera.frames(2)].concat();
    call.send(&past);
    call.relay.expect_dropped("no_receivers", past.len() as u64);
    join(&call.relay, GROUP, "late", json!({})).expect(&past);
}

fn parameter_sets_come_from_earlier_in_the_stream_or_from_signalling(engine: Engine) {
    for is_signalled in [false, true] {
        let (call, mut camera) = (Call::start(engine, 1), Encoder::new(1, 0, 0));
        match is_signalled {
            true => call.redefine_camera(json!({ "parameter_sets": ["Z0LAHg==", "aM48gA=="] })),
            false => call.deliver(&camera.keyframe(3)),
        }
        call.deliver(&camera.frames(2));
        let bare = camera.idr(3);
        call.deliver(&bare);
        let first = header(&bare[0]);
        let mut before = Encoder::new(1, first.sequence.wrapping_sub(2), first.timestamp);
        let sets = vec![before.packet(SPS, false), before.packet(PPS, false)];
        join(&call.relay, GROUP, "late", json!({})).expect(&[sets, bare].concat());
    }
}

fn without_a_usable_cache_it_gets_the_live_stream(engine: Engine) {
    for (workers, media, has_keyframe) in [
        ("", "clear", false),
        ("", "protected", true),
        ("cache_bytes = 0", "clear", true),
    ] {
        let (mut call, mut camera) = (Call::tuned(engine, workers, 1), Encoder::new(1, 0, 0));
        call.relay.api.put_group(GROUP, json!({ "media": media }));
        call.deliver(&if has_keyframe {
            camera.keyframe(3)
        } else {
            camera.frames(1)
        });
        call.add_viewer(Endpoint::new());
        call.deliver(&camera.frames(2));
    }
}

fn a_member_removed_while_catching_up_gets_no_more(engine: Engine) {
    let (call, mut camera) = (
        Call::tuned(engine, "join_kbps = 100", 1),
        Encoder::new(1, 0, 0),
    );
    // Ten seconds' worth at this pace.
    let past: Vec<_> = (0..8)
        .map(|n| {
            if n == 0 {
                camera.keyframe(50)
            } else {
                camera.frames(22)
            }
        })
        .collect();
    past.iter().for_each(|part| call.deliver(part));
    let late = join(&call.relay, GROUP, "late", json!({}));
    assert_eq!(late.receive(), past[0][0]);
    call.relay
        .api
        .delete(&format!("/v1/groups/{GROUP}/members/late"))
        .expect(204);
    // By the time the worker has relayed this, it has finished any step that it had begun.
    call.deliver(&camera.frames(1));
    late.drain();
    for _ in 0..20 {
        call.deliver(&camera.frames(1));
    }
    late.expect_nothing();
}

fn caches_keep_to_their_limit_and_go_with_the_grant(engine: Engine) {
    const LIMIT: u64 = 500_000;
    let keys = format!("cache_bytes = {LIMIT}\npacket_buffers = 32");
    let (mut call, mut camera) = (Call::tuned(engine, &keys, 1), Encoder::new(1, 0, 0));
    let used = |now: &Metrics| now.get("mcrelay_cache_bytes");
    call.deliver(&camera.keyframe(5));
    for _ in 0..100 {
        call.deliver(&camera.frames(5));
    }
    assert!((LIMIT / 2..=LIMIT).contains(&used(&call.relay.metrics())));
    // The keyframe no longer fits, so nothing of the past is of use.
    call.add_viewer(Endpoint::new());
    call.deliver(&camera.frames(1));
    call.relay.api.revoke(GROUP, CAMERA);
    call.relay
        .metrics_when("the cache to go", |now| used(now) == 0);
}
