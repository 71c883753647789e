//! What a signalling server uses: SDP offers, events and private calls, on the real binary.

#[path = "../common/mod.rs"]
mod common;
mod events;
mod offers;
mod private_calls;

use common::{Engine, Relay, Reply};
use serde_json::json;

const GROUP: &str = "/v1/groups/g";

fn relay_with_group() -> Relay {
    let relay = Relay::start(Engine::Auto);
    relay.api.put_group("g", json!({}));
    relay
}

#[track_caller]
fn refused(reply: Reply, status: u16, field: &str, words: &str) {
    let reply = reply.expect(status);
    assert_eq!(reply.json()["field"], field, "{}", reply.text);
    assert!(reply.text.contains(words), "{}", reply.text);
}
