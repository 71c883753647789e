//! The limits on rates, connections and slow clients.

use serde_json::json;

use super::common::{Api, Reply, wait_for};
use super::*;

fn until_limited(api: &Api, path: &str) -> Reply {
    let limited = || Some(api.get(path)).filter(|reply| reply.status == 429);
    wait_for("a 429", limited)
}

#[test]
fn a_user_past_its_rate_is_told_to_wait_and_holds_nobody_else_up() {
    let relay = start("max_user_requests_per_s = 1");
    let [alice, bob] = ["alice", "bob"].map(|user| {
        let path = format!("/v1/users/{user}");
        relay.api.put(&path, json!({})).expect(201);
        let issued = relay.api.send("POST", &format!("{path}/token"), None);
        let mut api = relay.api.clone();
        api.token = issued.json()["token"].as_str().map(String::from);
        api
    });
    let reply = until_limited(&alice, "/v1/users/alice");
    assert_eq!(reply.headers["retry-after"], "1");
    assert!(reply.text.contains("max_user_requests_per_s"), "{reply:?}");
    bob.get("/v1/users/bob").expect(200);
    assert_eq!(refusals(&relay, "rate"), 1);
    std::thread::sleep(std::time::Duration::from_secs(1));
    alice.get("/v1/users/alice").expect(200);
}

#[test]
fn each_address_has_its_own_rate_which_callers_without_the_token_cannot_use_up() {
    let relay = start_with_token("max_requests_per_s = 1");
    until_limited(&relay.api, "/healthz");
    relay.api.get("/v1/groups").expect(200);
    until_limited(&relay.api, "/v1/groups");
    let other = ask(connect(&relay, 2), "GET /v1/groups", &[BEARER]);
    assert_eq!(status(&other), 200);
}

#[test]
fn wrong_tokens_are_limited_and_never_lock_the_right_one_out() {
    let relay = start_with_token("max_auth_failures_per_min = 1");
    let mut guesser = relay.api.clone();
    guesser.token = Some("guess".into());
    guesser.get("/v1/groups").expect(401);
    let reply = guesser.get("/v1/groups").expect(429);
    let wait = reply.headers["retry-after"].to_str().unwrap();
    assert!((2..=60).contains(&wait.parse::<u32>().unwrap()), "{wait}");
    assert_eq!(reply.headers["connection"], "close");
    relay.api.get("/v1/groups").expect(200);
    assert_eq!(status(&ask(connect(&relay, 2), "GET /v1/groups", &[])), 401);
    assert_eq!(refusals(&relay, "unauthorized"), 2);
    assert_eq!(refusals(&relay, "auth_failures"), 1);
}

#[test]
fn an_address_with_too_many_connections_loses_only_its_own() {
    let relay = start("max_connections_per_address = 2");
    let bystander = connect(&relay, 3);
    let [oldest, second, third] = [2; 3].map(|host| connect(&relay, host));
    assert_eq!(exchange(oldest, ""), "");
    for stream in [bystander, second, third] {
        assert_eq!(status(&ask(stream, "GET /healthz", &[])), 200);
    }
    assert_eq!(refusals(&relay, "address_connections"), 1);
}

#[test]
fn slow_large_and_malformed_requests_are_ended() {
    let relay = start("body_timeout_s = 1");
    let send = |text: &str| status(&exchange(connect(&relay, 1), text));
    let put = "PUT /v1/groups/g HTTP/1.1\r\nContent-Length: ";
    assert_eq!(send(&format!("{put}9\r\n\r\n{{")), 408);
    assert_eq!(send(&format!("{put}9000000\r\n\r\n")), 413);
    assert_eq!(send(&format!("{put}{}", "0".repeat(100_000))), 431);
    assert_eq!(send("not http\r\n\r\n"), 400);
    for (reason, count) in [("too_slow", 1), ("too_large", 2), ("malformed", 1)] {
        relay.metrics_when(reason, |now| now.get(&series(reason)) == count);
    }
}

#[test]
fn a_head_that_never_ends_is_cut_off() {
    let relay = start("idle_timeout_s = 1");
    assert_eq!(
        exchange(connect(&relay, 1), "GET /healthz HTTP/1.1\r\n"),
        ""
    );
}
