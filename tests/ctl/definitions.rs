//! Defining groups and members, and being refused.

use serde_json::{Value, json};

use super::start;

#[test]
fn an_update_keeps_the_keys_that_it_does_not_name() {
    let (_relay, ctl) = start();
    ctl.json("group set g max_transmitters=3");
    ctl.json("member set g m video=127.0.0.1:6000 priority=5 ssrc=0x10 granted=true");
    let member = ctl.json("member set g m may_preempt=true priority=");
    let keys = ["ssrc", "may_preempt", "priority"].map(|key| &member[key]);
    assert_eq!(json!(keys), json!([16, true, 0]));

    ctl.run("transmission end g m").ok();
    let group = ctl.json("group set g queueing=false");
    let keys = ["max_transmitters", "queueing", "transmitter_count"].map(|key| &group[key]);
    assert_eq!(json!(keys), json!([3, false, 0]));
    assert_eq!(group["members"], json!([member]));
    assert_eq!(ctl.json("group set g --replace")["max_transmitters"], 1);
}

#[test]
fn keys_come_from_a_file_and_arguments_override_them() {
    let (_relay, ctl) = start();
    let file = json!({"dscp": 10, "members": [{"id": "m", "video": "127.0.0.1:6000"}]});
    let group = (ctl.feed("group set g -f - dscp=12 --json", &file.to_string())).json();
    assert_eq!(
        json!([group["dscp"], group["member_count"]]),
        json!([12, 1])
    );
    let priority = ctl.feed("member set g m priority=@- --json", "7\n").json()["priority"].take();
    assert_eq!(priority, 7);
    ctl.feed("group set g -f -", "{\n,").fails(2, "line 2");
    ctl.feed("group set g -f -", "[]")
        .fails(2, "not a JSON object");
    ctl.run("group set g dscp").fails(2, "not KEY=VALUE");
}

#[test]
fn a_refusal_gives_the_cause_and_the_fix() {
    let (_relay, ctl) = start();
    ctl.run("group show g").fails(1, "\"g\"");
    ctl.run("group set g queuing=false")
        .fails(1, "fix: did you mean `queueing`?");
    ctl.json("group set g");
    ctl.json("member set g m video=127.0.0.1:6000 role=receive_only");
    let refused = ctl.run("transmission request g m --json");
    let refused = refused.fails(1, "the member is receive_only");
    let problem: Value = serde_json::from_str(&refused.stdout).unwrap();
    assert_eq!(problem["cause_code"], 5);
}

#[test]
fn an_identifier_cannot_reorder_the_terminal() {
    let (_relay, ctl) = start();
    let id = "a\u{202e}b?%";
    assert_eq!(ctl.json(&format!("group set {id}"))["id"], id);
    for line in [
        "group list",
        "group list --json",
        &format!("group remove {id}"),
    ] {
        assert!(ctl.run(line).ok().contains("a\\u202eb?%"), "{line}");
    }
}

#[test]
fn a_control_key_stays_until_it_is_named() {
    let (_relay, ctl) = start();
    ctl.json("group set g");
    let line = "member set g m video=127.0.0.1:6000 control=127.0.0.1:6004 control_key=@-";
    let key = "AQIDBAUGBwgJCgsMDQ4PEBESExQVFhcYGRobHA==";
    assert!(!ctl.feed(line, key).ok().contains(key));
    assert_eq!(
        ctl.json("member set g m priority=1")["control_protected"],
        true
    );
    assert!(ctl.json("member set g m control_key=")["control_protected"].is_null());
}

#[test]
fn an_offer_moves_a_member_and_gets_its_answer() {
    let (relay, ctl) = start();
    ctl.json("group set g");
    ctl.json("member set g m video=127.0.0.1:6000 priority=5");
    let offer = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
        m=video 6010 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n";
    let answer = ctl
        .feed("member set g m --sdp - may_preempt=true", offer)
        .ok();
    assert!(answer.starts_with("v=0\n"), "{answer}");
    assert!(
        answer.contains(&format!("m=video {} ", relay.video.port())),
        "{answer}"
    );
    let member = ctl.json("member show g m");
    let keys = ["video", "priority", "may_preempt"].map(|key| &member[key]);
    assert_eq!(json!(keys), json!(["127.0.0.1:6010", 5, true]));
}
