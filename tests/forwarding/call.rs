//! The scene that most tests start from: one granted camera and some viewers.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::common::{Endpoint, Engine, Metrics, Relay, Setup, Stream};

pub const GROUP: &str = "crew";
pub const CAMERA: &str = "camera";

pub struct Call {
    pub relay: Relay,
    pub camera: Endpoint,
    pub viewers: Vec<Endpoint>,
    pub stream: Stream,
}

impl Call {
    pub fn start(engine: Engine, viewers: usize) -> Self {
        let call = Self::on(Relay::start(engine), viewers);
        assert_eq!(call.relay.engine, engine.name());
        call
    }

    /// With one more line under `[workers]`.
    pub fn tuned(engine: Engine, line: &str, viewers: usize) -> Self {
        Self::on(Setup::new(engine).workers(line).start(), viewers)
    }

    pub fn on(relay: Relay, viewers: usize) -> Self {
        relay.api.put_group(GROUP, json!({}));
        let camera = join(&relay, GROUP, CAMERA, json!({}));
        relay.api.grant(GROUP, CAMERA);
        let mut call = Self {
            relay,
            camera,
            viewers: Vec::new(),
            stream: Stream::new(0x1234),
        };
        for _ in 0..viewers {
            call.add_viewer(Endpoint::new());
        }
        call
    }

    pub fn add_viewer(&mut self, viewer: Endpoint) {
        let id = format!("viewer-{}", self.viewers.len());
        self.add_member(&id, viewer.address());
        self.viewers.push(viewer);
    }

    /// Adds a member that the test watches by itself, or not at all.
    pub fn add_member(&self, id: &str, video: SocketAddr) {
        let definition = json!({ "video": video });
        self.relay.api.put_member(GROUP, id, definition);
    }

    /// Defines the camera anew with these keys, and grants it again.
    pub fn redefine_camera(&self, mut keys: Value) {
        keys["video"] = json!(self.camera.address());
        self.relay.api.put_member(GROUP, CAMERA, keys);
        self.relay.api.grant(GROUP, CAMERA);
    }

    pub fn send(&self, packets: &[Vec<u8>]) {
        self.camera.send_all(packets, self.relay.video);
    }

    /// Has the relay find all of `packets` waiting at once, however slowly this thread runs.
    pub fn send_at_once(&self, packets: &[Vec<u8>]) {
        self.relay.while_stopped(|| self.send(packets));
    }

    #[track_caller]
    pub fn expect(&self, packets: &[Vec<u8>]) {
        for viewer in &self.viewers {
            viewer.expect(packets);
        }
    }

    /// Sends from the camera and insists that every viewer gets just that.
    #[track_caller]
    pub fn deliver(&self, packets: &[Vec<u8>]) {
        self.send(packets);
        self.expect(packets);
    }

    #[track_caller]
    pub fn deliver_frame(&mut self, packets: usize) {
        let frame = self.stream.frame(packets);
        self.deliver(&frame);
    }

    /// Waits until the relay has sent exactly `replicas`, and finds no extra ones anywhere.
    #[track_caller]
    pub fn finish(&self, replicas: u64) -> Metrics {
        let all_sent = |now: &Metrics| now.sent() >= replicas;
        let metrics = self.relay.metrics_when("the count of replicas", all_sent);
        assert_eq!(metrics.sent(), replicas);
        for member in &self.viewers {
            member.expect_nothing();
            member.rtcp().expect_nothing();
        }
        // The relay's own requests for keyframes and lost packets begin with a receiver report.
        for packet in [self.camera.drain(), self.camera.rtcp().drain()].concat() {
            assert_eq!(packet[1], 201, "the camera got {packet:02x?}");
        }
        metrics
    }
}

/// Adds a member on fresh ports, with `keys` besides its `video`.
pub fn join(relay: &Relay, group: &str, member: &str, mut keys: Value) -> Endpoint {
    let endpoint = Endpoint::new();
    keys["video"] = json!(endpoint.address());
    relay.api.put_member(group, member, keys);
    endpoint
}

pub fn next_port(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port() + 1)
}

pub fn on_ip(ip: &str, address: SocketAddr) -> SocketAddr {
    SocketAddr::new(ip.parse().unwrap(), address.port())
}

/// Insists that the kernel made no io_uring helper threads. They linger for seconds after their work.
#[track_caller]
pub fn expect_no_helper_threads(relay: &Relay) {
    let names = relay.thread_files("comm");
    assert!(names.len() > 1, "the workers are listed: {names:?}");
    let is_helper = |name: &String| name.starts_with("iou-");
    assert!(!names.iter().any(is_helper), "{names:?}");
}
