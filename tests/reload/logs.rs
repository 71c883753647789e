//! The audit lines, and a log that nobody reads.

use mcrelay::wire::mcv::{Kind, Message};
use serde_json::{Value, json};

use crate::common::{Api, Endpoint, Participant, Relay, wait_for, wait_until};
use crate::{group, member, reload, with_tables};

const JSON: &str = "[log]\nformat = 'json'\nlevel = 'error'\n";

/// Waits for the audit line of `event` that has all of `fields`.
#[track_caller]
fn audited(relay: &Relay, event: &str, fields: Value) -> Value {
    wait_for(&format!("{event} with {fields}"), || {
        let log = relay.stderr();
        let whole = log.split_inclusive('\n').filter(|it| it.ends_with('\n'));
        let mut lines = whole.map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.find(|line| {
            assert_eq!(line["target"], "audit", "the level is `error`");
            let mut fields = fields.as_object().unwrap().iter();
            line["message"] == event && fields.all(|(key, value)| line[key] == *value)
        })
    })
}

#[test]
fn audit_lines_say_who_did_it() {
    let [a, b] = std::array::from_fn(|_| Endpoint::new());
    let standing = group("s", "") + &member("a", &a, "granted = true") + &member("b", &b, "");
    let relay = with_tables(JSON).tables(&standing).start();
    audited(
        &relay,
        "transmission_granted",
        json!({"group": "s", "by": "start"}),
    );

    let settings = json!({"queueing": false, "max_duration_s": 1, "silence_timeout_s": 0});
    relay.api.put_group("g", settings);
    let line = audited(
        &relay,
        "group_added",
        json!({"group": "g", "by": "operator"}),
    );
    assert!(line["peer"].as_str().unwrap().starts_with("127.0.0.1:"));
    relay
        .api
        .put_member("g", "a", json!({"video": a.address()}));
    let mut radio = Participant::new(&relay);
    radio.join(&relay, "g", "radio", json!({}));
    radio.send(Message::new(Kind::TransmissionRequest));
    let fields = json!({"by": "member", "user": "radio", "peer": radio.control.address()});
    audited(&relay, "transmission_granted", fields);
    audited(
        &relay,
        "transmission_ended",
        json!({"by": "timer", "cause": "time_limit"}),
    );

    let issued = relay.api.send("POST", "/v1/users/b/token", None).json();
    audited(
        &relay,
        "user_changed",
        json!({"member": "b", "change": "token_issued"}),
    );
    let with_b = |keys| {
        let members = member("a", &a, "granted = true") + &member("b", &b, keys);
        with_tables(JSON).tables(&(group("s", "queueing = false") + &members))
    };
    reload(&relay, &with_b(""), 200);
    audited(
        &relay,
        "group_changed",
        json!({"group": "s", "by": "config_file"}),
    );
    audited(
        &relay,
        "config_reloaded",
        json!({"by": "operator", "ok": true}),
    );
    let mut as_b = Api::new(relay.api.address);
    as_b.token = issued["token"].as_str().map(Into::into);
    as_b.put("/v1/groups/s/transmissions/b", json!({}))
        .expect(409);
    audited(
        &relay,
        "transmission_rejected",
        json!({"by": "user", "user": "b"}),
    );
    reload(&relay, &with_b("priority = 9\nmay_preempt = true"), 200);
    as_b.grant("s", "b");
    let fields = json!({"member": "a", "cause": "preempted", "user": "b"});
    audited(&relay, "transmission_ended", fields);
}

#[test]
fn a_reload_changes_the_format() {
    let relay = with_tables("").start();
    relay.api.put_group("one", json!({}));
    reload(&relay, &with_tables(JSON), 200);
    relay.api.put_group("two", json!({}));
    wait_until("the JSON line", || {
        relay.stderr().contains(r#""group":"two""#)
    });
    assert!((relay.stderr()).contains(" INFO audit: group_added group=one by=operator peer="));
}

#[test]
fn a_blocked_or_failing_log_holds_nothing_up() {
    let directory = tempfile::TempDir::new().unwrap();
    let pipe = directory.path().join("pipe").display().to_string();
    // The relay holds the only reading end, and never reads.
    let blocked = format!("mkfifo {pipe} && exec \"$0\" \"$@\" 2<>{pipe}");
    for (script, drops) in [(&*blocked, false), ("exec \"$0\" \"$@\" 2>/dev/full", true)] {
        let mut relay = with_tables("").under(&["sh", "-c", script]).start();
        let member =
            |n| json!({"id": format!("{n:0200}"), "video": format!("127.0.0.2:{}", 2 * n)});
        let members: Vec<_> = (1000..2000).map(member).collect();
        relay.api.put_group("g", json!({ "members": members }));
        relay.api.grant("g", &format!("{:0200}", 1000));
        relay.metrics_when("the count of drops", |metrics| {
            (metrics.get("mcrelay_log_lines_dropped_total") > 1000) == drops
        });
        relay.signal(nix::sys::signal::Signal::SIGTERM);
        assert!(relay.wait_for_exit().success());
    }
}
