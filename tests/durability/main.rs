//! The store, through the real binary: crashes, restarts, full disks and files it must refuse.

#[path = "../common/mod.rs"]
mod common;

mod calls;
mod definitions;
mod files;
mod full_disk;

use std::path::PathBuf;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use common::{Endpoint, Engine, Relay, Setup, Stream};

/// A place for a store, which outlives the relays that use it.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn store(&self) -> PathBuf {
        self.0.path().join("state")
    }

    fn setup(&self) -> Setup {
        let setup = Setup::new(Engine::Sockets).worker_count(1);
        setup.store(&self.store())
    }

    #[track_caller]
    fn start(&self) -> Relay {
        self.setup().start()
    }
}

fn end(mut relay: Relay, signal: Signal) {
    relay.signal(signal);
    relay.wait_for_exit();
}

fn crash(relay: Relay) {
    end(relay, Signal::SIGKILL);
}

/// The text under `key` in each object of `list`.
fn each(list: &Value, key: &str) -> Vec<String> {
    let objects = list.as_array().unwrap().iter();
    objects.map(|it| it[key].as_str().unwrap().into()).collect()
}

fn members(relay: &Relay, group: &str) -> Vec<String> {
    let reply = relay.api.get(&format!("/v1/groups/{group}")).expect(200);
    each(&reply.json()["members"], "id")
}

fn transmissions(relay: &Relay, group: &str) -> Value {
    let path = format!("/v1/groups/{group}/transmissions");
    relay.api.get(&path).expect(200).json()
}

fn transmitters(relay: &Relay, group: &str) -> Vec<String> {
    each(&transmissions(relay, group)["transmitters"], "member")
}

fn store_status(relay: &Relay) -> Value {
    relay.api.get("/v1/status").expect(200).json()["store"].take()
}

/// A member that is sent nothing, so that it needs no socket.
fn sender(port: u16) -> Value {
    json!({ "video": format!("127.0.9.1:{port}"), "role": "send_only" })
}

/// The members "camera" and "viewer" of the group "g".
struct Pair {
    camera: Endpoint,
    viewer: Endpoint,
}

impl Pair {
    fn join(relay: &Relay, settings: Value) -> Self {
        let (camera, viewer) = (Endpoint::new(), Endpoint::new());
        relay.api.put_group("g", settings);
        for (id, endpoint) in [("camera", &camera), ("viewer", &viewer)] {
            (relay.api).put_member("g", id, json!({ "video": endpoint.address() }));
        }
        Self { camera, viewer }
    }

    #[track_caller]
    fn expect_video(&self, relay: &Relay) {
        let frame = Stream::new(1).frame(3);
        self.camera.send_all(&frame, relay.video);
        self.viewer.expect(&frame);
    }
}
