//! A continuous member sees one stream, whoever transmits.

use mcrelay::wire::rtp::Header;
use serde_json::json;

use crate::call::{CAMERA, Call, GROUP, join};
use crate::common::packets::goodbye;
use crate::common::{Endpoint, Engine};
use crate::video::{Encoder, PPS, SPS, header};

crate::on_both_engines!(
    changes_are_cut_at_keyframes_and_leave_no_broken_frame,
    the_old_transmitter_goes_on_until_the_new_one_has_a_keyframe,
    a_keyframe_whose_parameter_sets_came_before_the_grant_is_passed_over,
    a_late_one_is_brought_up_to_date_in_the_same_numbering,
    sender_reports_follow_the_mapping_and_goodbyes_stay_out,
    audio_runs_on_too,
    a_keyframe_larger_than_its_share_of_the_cache_still_passes,
    a_protected_group_refuses_it,
);

/// A continuous member, which insists that all it gets is one unbroken stream.
struct Wall {
    endpoint: Endpoint,
    last: Option<Header>,
}

impl Wall {
    fn join(call: &Call, id: &str) -> Self {
        let keys = json!({ "switching": "continuous" });
        Self {
            endpoint: join(&call.relay, GROUP, id, keys),
            last: None,
        }
    }

    #[track_caller]
    fn expect_payload(&mut self, payload: &[u8]) {
        let packet = self.endpoint.receive();
        assert_eq!(&packet[12..], payload);
        let now = header(&packet);
        if let Some(last) = self.last.replace(now) {
            assert_eq!(
                (now.ssrc, now.sequence),
                (last.ssrc, last.sequence.wrapping_add(1))
            );
            let step = now.timestamp.wrapping_sub(last.timestamp);
            assert!(
                step < 60 * 90_000 && (step > 0) == last.marker,
                "{last:?} then {now:?}"
            );
        }
    }

    #[track_caller]
    fn expect(&mut self, packets: &[Vec<u8>]) {
        packets
            .iter()
            .for_each(|packet| self.expect_payload(&packet[12..]));
    }
}

fn changes_are_cut_at_keyframes_and_leave_no_broken_frame(engine: Engine) {
    let call = Call::start(engine, 1);
    call.relay.api.revoke(GROUP, CAMERA);
    let mut wall = Wall::join(&call, "wall");
    for turn in 0..12_u32 {
        let id = format!("camera-{turn}");
        let socket = join(&call.relay, GROUP, &id, json!({ "role": "send_only" }));
        let send = |packets: &[Vec<u8>]| {
            socket.send_all(packets, call.relay.video);
            call.expect(packets);
        };
        // Every other one has the same SSRC as its predecessor.
        let mut camera = Encoder::new(turn / 2, 65_530 - turn as u16, turn.wrapping_mul(1 << 30));
        call.relay.api.grant(GROUP, &id);
        send(&[camera.sets(), camera.frames(2)].concat());
        let shown = [camera.idr(8), camera.frames(3)].concat();
        send(&shown);
        send(&camera.frames(1)[..2]);
        call.relay.api.revoke(GROUP, &id);
        wall.expect_payload(SPS);
        wall.expect_payload(PPS);
        wall.expect(&shown);
    }
    wall.endpoint.expect_nothing();
    assert_eq!(call.relay.metrics().get("mcrelay_switches_total"), 12);
}

fn a_keyframe_whose_parameter_sets_came_before_the_grant_is_passed_over(engine: Engine) {
    let call = Call::start(engine, 1);
    let mut wall = Wall::join(&call, "wall");
    let mut camera = Encoder::new(1, 0, 0);
    for missed in 0..3 {
        if missed > 0 {
            call.deliver(&camera.keyframe(3)[missed..]);
            call.deliver(&camera.frames(1));
        }
        let whole = camera.keyframe(3);
        // One by one, so that the parameter sets are known before their keyframe is.
        whole.chunks(1).for_each(|packet| call.deliver(packet));
        wall.expect(&whole);
        call.relay.api.revoke(GROUP, CAMERA);
        call.relay.api.grant(GROUP, CAMERA);
    }
}

fn the_old_transmitter_goes_on_until_the_new_one_has_a_keyframe(engine: Engine) {
    let call = Call::start(engine, 1);
    call.relay
        .api
        .put_group(GROUP, json!({ "max_transmitters": 2 }));
    let mut wall = Wall::join(&call, "wall");
    let chief = join(
        &call.relay,
        GROUP,
        "chief",
        json!({ "priority": 9, "role": "send_only" }),
    );
    let (mut old, mut new) = (Encoder::new(1, 0, 0), Encoder::new(2, 900, 5));
    let from_chief = |packets: &[Vec<u8>]| {
        chief.send_all(packets, call.relay.video);
        call.expect(packets);
    };
    let start = old.keyframe(3);
    call.deliver(&start);
    call.relay.api.grant(GROUP, "chief");
    from_chief(&new.frames(1));
    let meanwhile = old.frames(1);
    call.deliver(&meanwhile);
    let switch = new.keyframe(3);
    from_chief(&switch);
    call.deliver(&old.keyframe(3));
    let after = new.frames(1);
    from_chief(&after);
    wall.expect(&[start, meanwhile, switch, after].concat());
}

fn a_late_one_is_brought_up_to_date_in_the_same_numbering(engine: Engine) {
    let (call, mut camera) = (Call::start(engine, 1), Encoder::new(1, 7, 7));
    let mut all = [camera.keyframe(9), camera.frames(4)].concat();
    call.deliver(&all);
    let mut first = Wall::join(&call, "first");
    first.expect(&all);
    let mut second = Wall::join(&call, "second");
    let live = camera.frames(2);
    call.deliver(&live);
    first.expect(&live);
    all.extend(live);
    second.expect(&all);
    assert_eq!(first.last, second.last);
}

fn sender_reports_follow_the_mapping_and_goodbyes_stay_out(engine: Engine) {
    let call = Call::start(engine, 1);
    let mut wall = Wall::join(&call, "wall");
    // Each new SSRC is a camera that has restarted.
    for ssrc in 1..=5_u32 {
        let mut camera = Encoder::new(ssrc, 0, ssrc * 777_777_777);
        let stamp = camera.next.timestamp + 1234;
        let keyframe = camera.keyframe(2);
        let words = [0x80c8_0006, ssrc, 0xaaaa, ssrc, stamp, 0, 0];
        let report: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        call.deliver(&[keyframe.clone(), vec![goodbye(ssrc), report.clone()]].concat());
        wall.expect(&keyframe);
        let (last, mapped) = (wall.last.unwrap(), wall.endpoint.receive());
        assert_eq!(mapped[4..8], last.ssrc.0.to_be_bytes());
        assert_eq!(mapped[8..16], report[8..16]);
        assert_eq!(
            mapped[16..20],
            last.timestamp.wrapping_add(1234).to_be_bytes()
        );
        assert_eq!(mapped[20..24], (4 * ssrc).to_be_bytes());
    }
}

fn audio_runs_on_too(engine: Engine) {
    let (call, speaker) = (Call::start(engine, 0), Endpoint::new());
    let keys = json!({ "switching": "continuous", "audio": speaker.address() });
    let _screen = join(&call.relay, GROUP, "wall", keys);
    let mut wall = Wall {
        endpoint: speaker,
        last: None,
    };
    for ssrc in 1..=3 {
        call.relay.api.revoke(GROUP, CAMERA);
        call.relay.api.grant(GROUP, CAMERA);
        let mut microphone = Encoder::new(ssrc / 2, ssrc as u16 * 1000, ssrc << 28);
        for _ in 0..3 {
            call.camera
                .send(&microphone.packet(b"speech", true), call.relay.audio);
            microphone.next.timestamp += 160;
            wall.expect_payload(b"speech");
        }
    }
}

fn a_protected_group_refuses_it(engine: Engine) {
    let call = Call::start(engine, 0);
    let _wall = Wall::join(&call, "wall");
    let reply = call.relay.api.put(
        &format!("/v1/groups/{GROUP}"),
        json!({ "media": "protected" }),
    );
    assert!(
        reply.expect(400).json()["cause"]
            .as_str()
            .unwrap()
            .contains("SRTP")
    );
    let file = "[[group]]\nid = 'g'\nmedia = 'protected'\n[[group.member]]\nid = 'm'\nvideo = '127.0.0.1:6000'\nswitching = 'continuous'";
    assert!(
        mcrelay::Config::parse(file)
            .unwrap_err()
            .to_string()
            .contains("SRTP")
    );
}

fn a_keyframe_larger_than_its_share_of_the_cache_still_passes(engine: Engine) {
    // 97 chunks of 16 packets among 16 streams, so a share is under 100 packets.
    let call = Call::tuned(engine, "cache_bytes = 4194304", 1);
    for other in 0..15 {
        let group = format!("other-{other}");
        call.relay.api.put_group(&group, json!({}));
        let camera = join(&call.relay, &group, CAMERA, json!({ "granted": true }));
        camera.send_all(&Encoder::new(other, 0, 0).keyframe(118), call.relay.video);
        call.relay
            .expect_dropped("no_receivers", 120 * u64::from(other + 1));
    }
    let (mut wall, mut camera) = (Wall::join(&call, "wall"), Encoder::new(99, 0, 0));
    call.deliver(&camera.frames(1));
    // Time for the others to be trimmed to their shares.
    call.relay.metrics_when("room in the cache", |now| {
        now.get("mcrelay_cache_bytes") < 3_650_000
    });
    let keyframe = camera.keyframe(130);
    call.deliver(&keyframe);
    wall.expect(&keyframe);
}
