//! What is left out when a worker or a transmitter has too much, and what never is.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::call::{CAMERA, Call, GROUP, join};
use crate::common::{Endpoint, Engine, Metrics, Reader, Relay, Setup, Stream, wait_until};
use crate::video::{Encoder, header};

crate::on_both_engines!(
    ordinary_frames_are_shed_whole_and_an_upgraded_call_is_not,
    a_cap_drops_whole_frames_in_its_own_group_only,
    after_dropped_frames_a_keyframe_is_asked_for_and_the_cache_is_not_used,
);

const OVERLOADED: &str = "mcrelay_worker_overloaded";

fn throttled(relay: &Relay) -> Value {
    let path = format!("/v1/groups/{GROUP}/members/{CAMERA}");
    relay.api.get(&path).json()["throttled"].clone()
}

/// Insists that each frame has all its packets.
#[track_caller]
fn expect_whole_frames(packets: &[Vec<u8>], frame_len: usize) {
    let mut frames = BTreeMap::<_, usize>::new();
    for packet in packets {
        *frames.entry(header(packet).timestamp).or_default() += 1;
    }
    assert!(frames.values().all(|&len| len == frame_len), "{frames:?}");
}

fn accounted(relay: &Relay, packets: u64) -> Metrics {
    relay.metrics_when("every packet to be counted", |now| {
        now.relayed() + now.all_dropped() >= packets
    })
}

fn ordinary_frames_are_shed_whole_and_an_upgraded_call_is_not(engine: Engine) {
    let room = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap();
    if room.trim().parse::<u64>().unwrap() < 2 << 20 && !nix::unistd::geteuid().is_root() {
        return crate::common::skip("net.core.rmem_max is under 2 MiB");
    }
    // Each frame costs the relay 3,000 sends, and this thread two.
    let setup = Setup::new(engine).worker_count(1);
    let mut call = Call::on(setup.workers("segmentation = false").start(), 0);
    let (viewer, unheard) = (Endpoint::new(), Endpoint::on("0.0.0.0"));
    let crowd = (0..1500_u16).map(|n| {
        let ip = [127, 1, (n >> 8) as u8, n as u8];
        json!({"id": n.to_string(), "video": SocketAddr::from((ip, unheard.address().port()))})
    });
    let api = &call.relay.api;
    api.put_group(GROUP, json!({"members": crowd.collect::<Vec<_>>()}));
    call.add_member("viewer", viewer.address());

    api.put_group("rescue", json!({"media": "protected"}));
    let rescuer = join(&call.relay, "rescue", "rescuer", json!({}));
    let dispatcher = join(&call.relay, "rescue", "dispatcher", json!({}));
    // Its place in the order of shedding is ahead of the crowd's.
    api.grant("rescue", "rescuer");
    let (mut urgent, mut sent, mut seen, mut heard) = (Stream::new(9), vec![], vec![], vec![]);
    let mut send_both = || {
        call.camera
            .send_all(&call.stream.frame_of(&[100, 100]), call.relay.video);
        sent.push(urgent.packet(100, true));
        rescuer.send(&sent[sent.len() - 1], call.relay.video);
        seen.extend(viewer.drain());
        heard.extend(dispatcher.drain());
    };
    send_both();
    accounted(&call.relay, 3);
    let upgrade = json!({"type": "imminent_peril", "by": "rescuer"});
    api.put("/v1/groups/rescue/call", upgrade).expect(200);

    wait_until("shedding", || {
        for _ in 0..10 {
            send_both();
            sleep(Duration::from_millis(1));
        }
        call.relay.metrics().dropped("overload") > 100
    });
    wait_until("the member to show it", || {
        throttled(&call.relay) == "overload"
    });
    let metrics = accounted(&call.relay, 3 * sent.len() as u64);
    assert_eq!(metrics.all_dropped(), metrics.dropped("overload"));
    assert_eq!(sent[..heard.len()], heard);
    dispatcher.expect(&sent[heard.len()..]);

    (call.relay).metrics_when("recovery", |now| now.total(OVERLOADED) == 0);
    seen.extend(viewer.drain());
    expect_whole_frames(&seen, 2);
    let shed = metrics.dropped("overload") as usize;
    assert_eq!(seen.len() + shed, 2 * sent.len());
    let frame = call.stream.frame(2);
    call.send(&frame);
    viewer.expect(&frame);
}

fn a_cap_drops_whole_frames_in_its_own_group_only(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let mut events = Reader::open(&call.relay, "", "");
    let api = &call.relay.api;
    api.put_group(GROUP, json!({"max_kbps": 1, "media": "protected"}));
    api.put_group("free", json!({}));
    api.put_member("free", CAMERA, json!({"video": call.camera.address()}));
    api.grant("free", CAMERA);
    let free = join(&call.relay, "free", "viewer", json!({}));

    // The first frame uses up a minute.
    let frames: Vec<_> = (0..5).map(|_| call.stream.frame(8)).collect();
    call.send(&frames.concat());
    free.expect(&frames.concat());
    call.expect(&frames[0]);
    assert_eq!(events.next_of("media_throttled")["cause"], "rate_limit");
    assert_eq!(throttled(&call.relay), "rate_limit");

    api.revoke("free", CAMERA);
    let frame = call.stream.frame(8);
    call.send(&frame);
    call.relay.expect_dropped("rate_limit", 8);

    call.redefine_camera(json!({"max_kbps": 50_000}));
    call.deliver_frame(8);
    let refused = call.relay.api.put("/v1/groups/x", json!({"max_kbps": 0}));
    assert!(refused.status >= 400 && refused.text.contains("max_kbps"));
}

fn after_dropped_frames_a_keyframe_is_asked_for_and_the_cache_is_not_used(engine: Engine) {
    let (mut call, mut camera) = (Call::start(engine, 1), Encoder::new(1, 0, 0));
    call.redefine_camera(json!({"max_kbps": 1}));
    call.deliver(&camera.keyframe(20));
    let dropped = camera.frames(3);
    call.send(&dropped);
    call.relay
        .expect_dropped("rate_limit", dropped.len() as u64);

    call.redefine_camera(json!({}));
    call.deliver(&camera.frames(1));
    let sent = |kind| format!("mcrelay_feedback_sent_total{{type=\"{kind}\"}}");
    let is_asked = |now: &Metrics| now.get(&sent("keyframe_request")) > 0;
    call.relay.metrics_when("a keyframe request", is_asked);
    call.add_viewer(Endpoint::new());
    call.deliver(&camera.frames(2));
    assert_eq!(call.relay.metrics().get(&sent("nack")), 0);
}
