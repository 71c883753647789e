use serde_json::json;

use crate::common::{Endpoint, Relay, Stream};
use crate::{refused, relay_with_group};

const CALL: &str = "/v1/private-calls/c";

/// The group `g` with the members `a` and `b`.
fn pair() -> (Relay, [Endpoint; 2]) {
    let (relay, endpoints) = (relay_with_group(), [(); 2].map(|()| Endpoint::new()));
    for (id, endpoint) in ["a", "b"].iter().zip(&endpoints) {
        relay
            .api
            .put_member("g", id, json!({ "video": endpoint.address() }));
    }
    (relay, endpoints)
}

#[test]
fn each_mode_lets_the_right_party_transmit() {
    let (relay, [a, b]) = pair();
    let mut stream = Stream::new(1);
    let mut passes = |from: &Endpoint, to: &Endpoint| {
        let packets = stream.frame(1);
        from.send_all(&packets, relay.video);
        to.expect(&packets);
    };
    let caller = json!({ "id": "b", "video": b.address() });
    for (mode, from, to, receiver) in [("push", &b, &a, "a"), ("pull", &a, &b, "b")] {
        let body = json!({ "caller": caller, "callee": "a", "mode": mode });
        let call = relay.api.put(CALL, body).expect_success().json();
        assert_eq!(
            [&call["mode"], &call["caller"]["id"], &call["callee"]["id"]],
            [mode, "b", "a"]
        );
        assert_eq!(
            relay
                .api
                .put(CALL, relay.api.get(CALL).json())
                .expect(200)
                .json(),
            call
        );
        passes(from, to);
        let request = format!("/v1/groups/c/transmissions/{receiver}");
        assert_eq!(
            relay.api.put(&request, json!({})).json()["cause"],
            "receive_only"
        );
    }
    relay.api.delete(CALL).expect(204);
    relay.api.get("/v1/groups/c").expect(404);

    relay
        .api
        .put(CALL, json!({ "caller": "a", "callee": "b" }))
        .expect(201);
    relay.api.grant("c", "a");
    relay.api.grant("c", "b");
    passes(&a, &b);
    passes(&b, &a);
}

#[test]
fn unclear_or_impossible_calls_are_refused() {
    let (relay, _endpoints) = pair();
    let api = &relay.api;
    let screen = json!({ "id": "b", "video": "127.0.0.1:6010", "role": "receive_only" });
    api.put_group("h", json!({ "members": [screen] }));
    let own = json!({ "id": "x", "video": relay.video });
    for (body, status, field, words) in [
        (json!({ "caller": "a" }), 400, "callee", "required"),
        (
            json!({ "caller": "a", "callee": "a" }),
            400,
            "callee",
            "is the caller",
        ),
        (
            json!({ "caller": "a", "callee": "z" }),
            404,
            "callee",
            "no group has",
        ),
        (
            json!({ "caller": "a", "callee": "b" }),
            409,
            "callee",
            "differently",
        ),
        (
            json!({ "caller": "b", "callee": "a", "group": "h" }),
            409,
            "caller",
            "may not transmit",
        ),
        (
            json!({ "caller": "a", "callee": own }),
            400,
            "callee.video",
            "own address",
        ),
        (
            json!({ "caller": "a", "callee": "b", "mode": "pul" }),
            400,
            "mode",
            "pull",
        ),
    ] {
        refused(api.put(CALL, body), status, field, words);
    }
    let body = json!({ "caller": "a", "callee": "b", "group": "g" });
    refused(
        api.put("/v1/private-calls/g", body.clone()),
        409,
        "call",
        "is a group",
    );
    refused(
        api.delete("/v1/private-calls/g"),
        404,
        "call",
        "no private call",
    );
    api.put(CALL, body).expect(201);
    let third = api.put(
        "/v1/groups/c/members/x",
        json!({ "video": "127.0.0.1:6020" }),
    );
    refused(third, 409, "private", "two members");
}
