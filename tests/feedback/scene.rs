//! A running H.264 stream with viewers, and the RTCP that they send.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::common::packets::{receiver_report, rtcp};
use crate::common::{Endpoint, Engine, Metrics, Relay, Stream};

pub const GROUP: &str = "crew";
pub const SSRC: u32 = 0x1234;
const RECEIVER: u32 = 77;

pub struct Camera {
    pub endpoint: Endpoint,
    pub stream: Stream,
    to: SocketAddr,
}

impl Camera {
    pub fn new(to: SocketAddr) -> Self {
        Self {
            endpoint: Endpoint::new(),
            stream: Stream::new(SSRC),
            to,
        }
    }

    pub fn join(&self, relay: &Relay, group: &str, id: &str, mut keys: Value) {
        keys["video"] = json!(self.endpoint.address());
        relay.api.put_member(group, id, keys);
        relay.api.grant(group, id);
    }

    /// A NAL unit that starts a picture, if it is a slice.
    fn send(&mut self, header: u8, marker: bool) -> Vec<u8> {
        let mut packet = self.stream.packet(200, marker);
        packet[12..14].copy_from_slice(&[header, 0x88]);
        self.endpoint.send(&packet, self.to);
        packet
    }

    pub fn keyframe(&mut self) -> Vec<Vec<u8>> {
        [0x67, 0x68, 0x65]
            .map(|header| self.send(header, header == 0x65))
            .into()
    }

    pub fn frames(&mut self, count: usize) -> Vec<Vec<u8>> {
        (0..count).map(|_| self.send(0x41, true)).collect()
    }
}

pub struct Scene {
    pub relay: Relay,
    pub camera: Camera,
    /// Named `viewer-0` and so on.
    pub viewers: Vec<Endpoint>,
}

impl Scene {
    pub fn start(engine: Engine, settings: Value, viewers: usize) -> Self {
        Self::with_camera(engine, settings, json!({}), viewers)
    }

    pub fn with_camera(engine: Engine, settings: Value, keys: Value, viewers: usize) -> Self {
        let relay = Relay::start(engine);
        relay.api.put_group(GROUP, settings);
        let viewer = |n| join(&relay, GROUP, &format!("viewer-{n}"), json!({}));
        let viewers = (0..viewers).map(viewer).collect();
        let camera = Camera::new(relay.video);
        camera.join(&relay, GROUP, "camera", keys);
        let mut scene = Self {
            relay,
            camera,
            viewers,
        };
        scene.keyframe();
        scene
    }

    pub fn keyframe(&mut self) {
        let keyframe = self.camera.keyframe();
        self.viewers
            .iter()
            .for_each(|viewer| viewer.expect(&keyframe));
    }

    pub fn frames(&mut self, count: usize) -> Vec<Vec<u8>> {
        let frames = self.camera.frames(count);
        self.viewers
            .iter()
            .for_each(|viewer| viewer.expect(&frames));
        frames
    }

    pub fn rtcp_port(&self) -> SocketAddr {
        SocketAddr::new(self.relay.video.ip(), self.relay.video.port() + 1)
    }

    pub fn tell(&self, from: &Endpoint, packet: &[u8]) {
        from.rtcp().send(packet, self.rtcp_port());
    }

    /// Waits for a feedback counter, such as `accepted` of the type `nack`, to be exactly `count`.
    #[track_caller]
    pub fn counted(&self, name: &str, key: &str, count: u64) -> Metrics {
        let read = |now: &Metrics| counter(now, name, key);
        let metrics = self.relay.metrics_when(key, |now| read(now) >= count);
        assert_eq!(read(&metrics), count, "{name} {key}");
        metrics
    }
}

pub fn counter(metrics: &Metrics, name: &str, key: &str) -> u64 {
    let label = if name == "refused" { "reason" } else { "type" };
    metrics.get(&format!(
        "mcrelay_feedback_{name}_total{{{label}=\"{key}\"}}"
    ))
}

pub fn join(relay: &Relay, group: &str, member: &str, mut keys: Value) -> Endpoint {
    let endpoint = Endpoint::new();
    keys["video"] = json!(endpoint.address());
    relay.api.put_member(group, member, keys);
    endpoint
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn word(packet: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(packet[at..at + 4].try_into().unwrap())
}

pub fn sequence(packet: &[u8]) -> u16 {
    word(packet, 0) as u16
}

pub fn pli(media: u32) -> Vec<u8> {
    [
        receiver_report(RECEIVER),
        rtcp(206, 1, &words(&[RECEIVER, media])),
    ]
    .concat()
}

/// Reduced-size, as is [`nack`].
pub fn fir(media: u32) -> Vec<u8> {
    rtcp(206, 4, &words(&[RECEIVER, 0, media, 0]))
}

/// For `first`, and those of the next 16 whose bits are set.
pub fn nack(media: u32, first: u16, following: u16) -> Vec<u8> {
    let entry = u32::from(first) << 16 | u32::from(following);
    rtcp(205, 1, &words(&[RECEIVER, media, entry]))
}

/// With 7 packets lost in all and 10 ms of jitter.
pub fn report(media: u32, fraction_lost: u8, last_sender_report: u32) -> Vec<u8> {
    let loss = u32::from(fraction_lost) << 24 | 7;
    rtcp(
        201,
        1,
        &words(&[RECEIVER, media, loss, 0, 900, last_sender_report, 0]),
    )
}

/// Insists on a compound packet of a report, a CNAME and this feedback, all from one other SSRC.
#[track_caller]
pub fn assert_compound(packet: &[u8], packet_type: u8, feedback: &[u32]) {
    let sender = word(packet, 4);
    assert_ne!(sender, feedback[0]);
    let name = [&sender.to_be_bytes()[..], b"\x01\x07mcrelay\0\0\0"].concat();
    let message = rtcp(packet_type, 1, &words(&[&[sender], feedback].concat()));
    assert_eq!(
        packet,
        [receiver_report(sender), rtcp(202, 1, &name), message].concat()
    );
}

#[track_caller]
pub fn expect_pli(at: &Endpoint, media: u32) -> SocketAddr {
    let (packet, from) = at.receive_from();
    assert_compound(&packet, 206, &[media]);
    from
}
