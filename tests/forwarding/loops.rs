//! No arrangement of members makes a packet storm.

use std::net::SocketAddr;

use serde_json::json;

use crate::call::{Call, GROUP, join, next_port, on_ip};
use crate::common::{Endpoint, Engine, Metrics, Relay, Setup, wait_until};

crate::on_both_engines!(
    a_member_at_the_relays_own_address_is_refused,
    two_relays_pointing_at_each_other_do_not_storm,
    a_packet_in_a_ring_of_relays_dies_out,
);

fn a_member_at_the_relays_own_address_is_refused(engine: Engine) {
    let elsewhere = Endpoint::new();
    for (listen, ip) in [("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "127.0.0.9")] {
        let listen = format!("video = '{listen}:0'");
        let relay = Setup::new(engine).listen(&listen).start();
        relay.api.put_group(GROUP, json!({}));
        let (video, audio) = (on_ip(ip, relay.video), on_ip(ip, relay.audio));
        let mapped = on_ip(&format!("::ffff:{ip}"), video);
        let path = format!("/v1/groups/{GROUP}/members/mirror");
        for own in [video, next_port(video), audio, mapped] {
            for key in ["video", "audio"] {
                let mut member = json!({ "video": elsewhere.address() });
                member[key] = json!(own);
                let reply = relay.api.put(&path, member);
                assert!((400..500).contains(&reply.status), "{own}: {reply:?}");
                assert!(reply.text.contains(key), "{reply:?}");
            }
        }
        relay.api.get(&path).expect(404);
    }
}

/// Has `relay` pass whatever comes from `from` on to `to`. Returns a port to keep hold of.
fn chain(relay: &Relay, from: SocketAddr, to: SocketAddr) -> Endpoint {
    relay.api.put_group(GROUP, json!({ "max_transmitters": 2 }));
    let next = json!({ "video": to, "role": "receive_only" });
    relay.api.put_member(GROUP, "next", next);
    let previous = json!({ "source": from, "role": "send_only", "granted": true });
    join(relay, GROUP, "previous", previous)
}

fn two_relays_pointing_at_each_other_do_not_storm(engine: Engine) {
    let (mut here, mut there) = (Call::start(engine, 1), Call::start(engine, 1));
    let _ports = [(&here, &there), (&there, &here)]
        .map(|(call, other)| chain(&call.relay, other.relay.video, other.relay.video));
    let (out, back) = (here.stream.frame(5), there.stream.frame(3));
    for (frame, near, far) in [(&out, &here, &there), (&back, &there, &here)] {
        near.deliver(frame);
        far.expect(frame);
        far.camera.expect(frame);
    }
    // Each relay made two copies of each packet, and none went back where it came from.
    for call in [&here, &there] {
        assert_eq!(call.finish(2 * (5 + 3)).received(), 5 + 3);
    }
}

fn a_packet_in_a_ring_of_relays_dies_out(engine: Engine) {
    let mut call = Call::start(engine, 0);
    let frame = call.stream.frame(5);
    let ring = [&call.relay, &Relay::start(engine), &Relay::start(engine)];
    let port = |nth: usize| ring[nth % 3].video;
    let _ports = [0, 1, 2].map(|nth| chain(ring[nth], port(nth + 2), port(nth + 1)));
    let total = |count: fn(&Metrics) -> u64| -> u64 {
        ring.iter().map(|relay| count(&relay.metrics())).sum()
    };

    call.send(&frame);
    // Each packet circles alone, so its one drop is its end.
    wait_until("the packets to die out", || {
        total(|now| now.dropped("loop")) == 5
    });
    let received = total(Metrics::received);
    assert!(received <= 5 * 3 * 5, "{received} packets: over five laps");
}
