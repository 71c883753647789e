//! Parameter updates and the ladder, through the real relay and the real client.

mod client;
#[path = "../common/mod.rs"]
mod common;
mod ladder;
mod updates;

use std::thread::{self, JoinHandle};

use serde_json::{Value, json};

use common::{Endpoint, Engine, Relay, Reply, wait_for};

const UPDATES: &str = "/v1/groups/g/parameter-updates";
const SDP: &str = "v=0\r\nm=video 9 RTP/AVP 96\r\nb=AS:500\r\na=rtpmap:96 H264/90000\r\n\
    a=framesize:96 640-360\r\na=framerate:15\r\n";

fn parameters() -> Value {
    json!({"codec": "H264", "width": 640, "height": 360, "frame_rate": 15, "kbps": 500})
}

/// A group in which `cam` transmits to `a`. Unless `settings` say otherwise, nothing times out.
fn pair(mut settings: Value) -> (Relay, [Endpoint; 2]) {
    let relay = Relay::start(Engine::Auto);
    if settings["update_timeout_ms"].is_null() {
        settings["update_timeout_ms"] = json!(10_000);
    }
    relay.api.put_group("g", settings);
    let members = ["cam", "a"].map(|name| join(&relay, name));
    relay.api.grant("g", "cam");
    (relay, members)
}

fn join(relay: &Relay, name: &str) -> Endpoint {
    let member = Endpoint::new();
    (relay.api).put_member("g", name, json!({"video": member.address()}));
    member
}

fn ask(relay: &Relay, from: &str, sdp: &str) -> JoinHandle<Reply> {
    let (api, body) = (relay.api.clone(), json!({"from": from, "sdp": sdp}));
    thread::spawn(move || api.send("POST", UPDATES, Some(&body.to_string())))
}

fn status(relay: &Relay) -> Value {
    relay.api.get(UPDATES).expect(200).json()
}

fn pending(relay: &Relay) -> Value {
    wait_for("an update", || {
        Some(status(relay)["pending"].take()).filter(Value::is_object)
    })
}

fn respond(relay: &Relay, update: &Value, from: &str, result: &str) -> Reply {
    let path = format!("{UPDATES}/{}/responses/{from}", update["update"]);
    relay.api.put(&path, json!({"result": result}))
}
