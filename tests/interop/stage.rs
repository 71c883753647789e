//! A group with a granted camera, and a member that sees each packet.

use std::collections::HashSet;

use mcrelay::wire::rtp::Header;
use serde_json::{Value, json};

use crate::GROUP;
use crate::common::{Endpoint, Relay, Setup};
use crate::tools::free_port_pair;

pub struct Stage {
    pub relay: Relay,
    /// The port that the camera is to send from.
    pub camera: u16,
    pub witness: Endpoint,
}

impl Stage {
    pub fn new(setup: Setup, group: Value) -> Self {
        let stage = Self {
            relay: setup.start(),
            camera: free_port_pair(),
            witness: Endpoint::new(),
        };
        let api = &stage.relay.api;
        api.put_group(GROUP, group);
        let video = format!("127.0.0.1:{}", stage.camera);
        api.put_member(
            GROUP,
            "camera",
            json!({"video": video, "role": "send_only"}),
        );
        stage.join(stage.witness.address().port());
        api.grant(GROUP, "camera");
        stage
    }

    pub fn join(&self, port: u16) {
        let definition = json!({"video": format!("127.0.0.1:{port}"), "role": "receive_only"});
        (self.relay.api).put_member(GROUP, &format!("viewer-{port}"), definition);
    }

    /// Waits for the witness to see `frames` more frames begin, and returns the packets.
    pub fn watch(&self, frames: usize) -> Vec<Vec<u8>> {
        let (mut packets, mut times) = (Vec::new(), HashSet::new());
        while times.len() < frames {
            let packet = self.witness.receive();
            times.insert(Header::parse(&packet).unwrap().timestamp);
            packets.push(packet);
        }
        packets
    }
}

pub fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}
