//! The keys outside the groups across a reload.

use serde_json::json;
use tempfile::TempDir;

use crate::{group, reload, show, with_tables};

#[test]
fn keys_that_need_a_restart_are_named_and_the_rest_is_applied() {
    let relay = with_tables("").start();
    let direct = "[group.direct]\nmulticast = '239.1.1.1'\ninterface = '127.0.0.1'\nuser = 'me'";
    let changed = with_tables(&(group("g", "") + &group("far", direct))).worker_count(1);
    let named = json!(["workers.cores", "group.\"far\".direct"]);
    for _ in 0..2 {
        assert_eq!(reload(&relay, &changed, 200)["needs_restart"], named);
    }
    let status = show(&relay, "/v1/status");
    assert_eq!(
        (&status["workers"], &status["groups"]),
        (&json!(2), &json!(1))
    );
    assert_eq!(
        reload(&relay, &with_tables("]"), 409)["needs_restart"],
        named
    );
    assert_eq!(
        reload(&relay, &with_tables(""), 200)["needs_restart"],
        json!([])
    );
}

#[test]
fn a_raised_quota_holds_at_once() {
    let store = TempDir::new().unwrap();
    let file = |most| {
        let users = "[[user]]\nid = 'a'\n[[user]]\nid = 'b'";
        with_tables(&format!("[data]\nmax_items = {most}\n{users}")).store(store.path())
    };
    let relay = file(1).start();
    let message = json!({"from": "a", "to": "b", "text": "t"}).to_string();
    let send = || {
        relay
            .api
            .send("POST", "/v1/data/messages", Some(&message))
            .status
    };
    assert_eq!([send(), send()], [201, 507]);
    assert_eq!(reload(&relay, &file(2), 200)["needs_restart"], json!([]));
    assert_eq!([send(), send()], [201, 507]);
}
