//! Revocation is exact: once the API has answered, nothing more is relayed under the grant.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use serde_json::json;

use crate::call::{CAMERA, Call, GROUP, join};
use crate::common::packets::RTP_HEADER_BYTES;
use crate::common::{Endpoint, Engine, Metrics, Relay, Stream};

crate::on_both_engines!(
    ten_thousand_flips_leak_nothing_and_lose_nothing,
    removing_the_member_or_its_group_ends_the_grant,
    a_removed_viewer_gets_nothing_more,
);

const FLIPS: usize = 10_000;

/// The kernel spreads source ports over the workers; this many reach both for all purposes.
const CAMERAS: usize = 40;

/// Bounds the background traffic, so that a stalled worker's socket never overflows.
const BACKGROUND_PACKETS_PER_FLIP: u32 = 6;

/// What a packet's first payload byte says about the moment at which it was sent.
#[derive(Clone, Copy)]
enum Sent {
    /// Under a grant that may end before the packet is read.
    Granted,
    /// After the revocation returned.
    Revoked,
}

/// The camera whose turn it is, or was last.
struct Traffic<'a> {
    camera: &'a Endpoint,
    state: Sent,
    background_left: u32,
    stream: Stream,
    relay: SocketAddr,
    sent: u64,
}

impl Traffic<'_> {
    fn send(&mut self, marker: bool) -> Vec<u8> {
        let mut packet = self.stream.packet(24, marker);
        packet[RTP_HEADER_BYTES] = self.state as u8;
        self.camera.send(&packet, self.relay);
        self.sent += 1;
        packet
    }

    fn send_in_background(&mut self) {
        if self.background_left > 0 {
            self.background_left -= 1;
            // With no marker it may still be held in a batch when the grant ends.
            self.send(false);
        }
    }
}

fn expect_granted(packet: &[u8]) {
    let leaked = packet[RTP_HEADER_BYTES] == Sent::Revoked as u8;
    assert!(!leaked, "a packet sent after its revocation was delivered");
}

fn ten_thousand_flips_leak_nothing_and_lose_nothing(engine: Engine) {
    let relay = Relay::start(engine);
    relay.api.put_group(GROUP, json!({}));
    let viewer = join(&relay, GROUP, "viewer", json!({}));
    let camera = |nth: usize| {
        join(
            &relay,
            GROUP,
            &nth.to_string(),
            json!({"role": "send_only"}),
        )
    };
    let cameras: Vec<_> = (0..CAMERAS).map(camera).collect();
    let traffic = Mutex::new(Traffic {
        camera: &cameras[0],
        state: Sent::Revoked,
        background_left: 0,
        stream: Stream::new(1),
        relay: relay.video,
        sent: 0,
    });
    let traffic = || traffic.lock().unwrap();
    let mut delivered = 0;

    std::thread::scope(|scope| {
        let (_running, stop) = channel::<()>();
        scope.spawn(move || {
            while stop.recv_timeout(Duration::from_micros(200)) == Err(RecvTimeoutError::Timeout) {
                traffic().send_in_background();
            }
        });
        for _ in 0..FLIPS / CAMERAS {
            for (nth, camera) in cameras.iter().enumerate() {
                relay.api.grant(GROUP, &nth.to_string());
                let mut turn = traffic();
                (turn.camera, turn.state) = (camera, Sent::Granted);
                turn.background_left = BACKGROUND_PACKETS_PER_FLIP;
                let frame = [turn.send(false), turn.send(true)];
                drop(turn);

                for awaited in frame {
                    let arrivals = std::iter::repeat_with(|| viewer.receive());
                    let earlier = arrivals.take_while(|packet| *packet != awaited);
                    delivered += 1 + earlier.inspect(|packet| expect_granted(packet)).count();
                }

                relay.api.revoke(GROUP, &nth.to_string());
                let mut turn = traffic();
                turn.state = Sent::Revoked;
                turn.send(true);
            }
            // A packet still unread when its camera is granted again would be relayed rightly.
            let mut paused = traffic();
            paused.background_left = 0;
            let all_judged = |now: &Metrics| now.relayed() + now.all_dropped() == paused.sent;
            relay.metrics_when("every packet to be judged", all_judged);
        }
    });

    let metrics = relay.metrics();
    for _ in delivered as u64..metrics.relayed() {
        expect_granted(&viewer.receive());
    }
    viewer.expect_nothing();
    assert!(metrics.dropped("not_granted") >= FLIPS as u64);
    assert_eq!(metrics.dropped("not_granted"), metrics.all_dropped());
    let per_worker = metrics.each("mcrelay_worker_packets_received_total");
    assert_eq!(per_worker.len(), 2);
    assert!(!per_worker.contains(&0), "{per_worker:?}");
}

fn removing_the_member_or_its_group_ends_the_grant(engine: Engine) {
    let group = format!("/v1/groups/{GROUP}");
    for removed in [format!("{group}/members/{CAMERA}"), group] {
        let mut call = Call::start(engine, 1);
        call.deliver_frame(2);
        let late = call.stream.frame(3);
        call.relay.api.delete(&removed).expect_success();
        call.send(&late);
        call.relay.expect_dropped("unknown_source", 3);
        call.finish(2);
    }
}

fn a_removed_viewer_gets_nothing_more(engine: Engine) {
    let mut call = Call::tuned(engine, "batch_window_us = 10000", 4);
    let leaver = join(&call.relay, GROUP, "leaver", json!({}));
    let path = format!("/v1/groups/{GROUP}/members/leaver");
    for _ in 0..20 {
        call.add_member("leaver", leaver.address());
        call.deliver_frame(8);
        // The first half of the frame may still wait for the second when the viewer goes.
        let frame = call.stream.frame(8);
        let (early, late) = frame.split_at(4);
        call.send(early);
        call.relay.api.delete(&path).expect_success();
        call.send(late);
        call.expect(&frame);
        call.deliver_frame(1);
        assert!(!leaver.drain().iter().any(|packet| late.contains(packet)));
    }
}
