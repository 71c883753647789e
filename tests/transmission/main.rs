//! Transmission control as members see it in their media: the real binary, with real workers.

mod call_types;
#[path = "../common/mod.rs"]
mod common;
mod permission;
mod preemption;
mod reception;

use common::dscp::dscp_reporting_endpoint;
use common::{Endpoint, Engine, Participant, Reader, Relay, Stream};
use mcrelay::wire::Ssrc;
use mcrelay::wire::mcv::{Field, Kind, Message};
use serde_json::{Value, json};

const GROUP: &str = "/v1/groups/g";

/// A group with one plain member, which gets every stream.
struct Scene {
    relay: Relay,
    viewer: Endpoint,
    events: Reader,
}

impl Scene {
    fn new(engine: Engine, mut settings: Value) -> Self {
        let relay = Relay::start(engine);
        // A slow machine must not end a transmission.
        let keys = settings.as_object_mut().unwrap();
        keys.entry("silence_timeout_s").or_insert(0.into());
        relay.api.put_group("g", settings);
        let viewer = dscp_reporting_endpoint("127.0.0.1");
        (relay.api).put_member("g", "viewer", json!({"video": viewer.address()}));
        let events = Reader::open(&relay, "?group=g", "");
        Self {
            relay,
            viewer,
            events,
        }
    }

    fn participant(&self, id: &str, keys: Value) -> Participant {
        let mut participant = Participant::new(&self.relay);
        participant.join(&self.relay, "g", id, keys);
        participant
    }

    fn camera(&self, id: &str, mut keys: Value) -> Endpoint {
        let camera = Endpoint::new();
        keys["video"] = json!(camera.address());
        self.relay.api.put_member("g", id, keys);
        camera
    }

    /// Sends a packet that must be the next to reach the viewer, and returns it.
    #[track_caller]
    fn relays(&self, from: &Endpoint, stream: &mut Stream) -> Vec<u8> {
        let packets = stream.frame(1);
        from.send_all(&packets, self.relay.video);
        self.viewer.expect(&packets);
        packets.concat()
    }

    /// Sends a packet that must be dropped.
    #[track_caller]
    fn drops(&self, from: &Endpoint, stream: &mut Stream, reason: &str) {
        let before = self.relay.metrics().dropped(reason);
        from.send_all(&stream.frame(1), self.relay.video);
        self.relay.expect_dropped(reason, before + 1);
    }

    /// Reads on to the next event of a kind, which must concern `member`.
    #[track_caller]
    fn event(&mut self, kind: &str, member: &str) -> Value {
        let event = self.events.next_of(kind);
        assert_eq!(event["member"], member, "{event}");
        event
    }
}

fn request() -> Message {
    Message::new(Kind::TransmissionRequest)
}

/// Waits for a grant, and gives a source with its SSRC.
#[track_caller]
fn granted(participant: &Participant) -> Stream {
    let granted = participant.expect(Kind::TransmissionGranted);
    Stream::new(granted.video_ssrc().unwrap().0)
}

#[track_caller]
fn transmit(participant: &Participant) -> Stream {
    participant.send(request());
    granted(participant)
}

fn end(participant: &Participant, stream: &Stream) {
    let ssrc = Field::VideoSsrc(Ssrc(stream.ssrc));
    participant.send(Message::new(Kind::TransmissionEndRequest).with(ssrc));
    participant.expect(Kind::TransmissionEndResponse);
}

#[track_caller]
fn revoked(participant: &Participant) -> u16 {
    participant
        .expect(Kind::TransmissionRevoked)
        .cause()
        .unwrap()
}

fn about(kind: Kind, user: &str) -> Message {
    Message::new(kind).with(Field::TransmittingUser(user.into()))
}
