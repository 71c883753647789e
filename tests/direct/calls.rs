//! The user's controls, by `ctl` and over HTTP.

use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::common::dscp::receive_dscp;
use crate::common::{Endpoint, Reply, wait_until};
use crate::link::Link;
use crate::node::{GROUP, Handset, Node, PLAIN, Plan};

/// Runs `ctl NOUN VERB GROUP REST` for the line `NOUN VERB REST`.
fn try_ctl(node: &Node, line: &str) -> Output {
    let mut words: Vec<_> = line.split(' ').collect();
    words.insert(2, GROUP);
    let api = node.visit().api.address.to_string();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcrelay"));
    command.args(["ctl", "--api", &api]).args(words).env_clear();
    command.output().unwrap()
}

/// What it prints, with runs of spaces as one.
#[track_caller]
pub fn ctl(node: &Node, line: &str) -> String {
    let output = try_ctl(node, line);
    assert!(output.status.success(), "{line}: {output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn await_status(node: &Node, pointer: &str, value: impl Into<Value>) {
    let value = value.into();
    wait_until(&format!("{value} as {pointer} at {}", node.user), || {
        node.status().pointer(pointer) == Some(&value)
    });
}

#[track_caller]
fn expect_refusal(reply: Reply, status: u16, cause: &str) {
    let reply = reply.expect(status);
    assert_eq!(reply.headers["content-type"], "application/problem+json");
    assert_eq!(reply.json()["cause"], cause);
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_call_is_offered_accepted_and_left() {
    Link::run(|link| {
        let a = Handset::start(link, "a", PLAIN);
        let direct = "ask_to_join = true";
        let b = Handset::start(link, "b", Plan { direct, ..PLAIN });
        let mut events = b.events();
        assert!(ctl(&a, "direct show").contains("state idle"));
        ctl(&a, "direct start --confirm --video push");
        let offer = events.next_of("direct_call_offered");
        assert_eq!(offer["call"]["originator"], "a");
        assert_eq!(offer["call"]["confirm"], true);
        assert_eq!(offer["call"]["video"], "push");

        assert!(ctl(&b, "direct accept").contains("state in_call"));
        await_status(&a, "/participants", json!(["b"]));
        a.take_floor("camera");
        a.reaches(&[&b.viewer]);
        let shown = ctl(&b, "direct show");
        assert!(shown.contains("ANYWAY a normal 0 false"), "{shown}");
        let listed = ctl(&b, "transmission list");
        assert!(listed.contains("ANYWAY a normal 0 false"), "{listed}");

        assert!(ctl(&b, "direct leave").contains("state idle"));
        assert_eq!(events.next_of("direct_call_ended")["cause"], "left");
        b.viewer.drain();
        let dropped = || b.visit().metrics().all_dropped();
        let before = dropped();
        a.film();
        wait_until("the frame to be dropped", || dropped() >= before + 4);
        b.viewer.expect_nothing();
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn only_its_originator_transmits_in_a_broadcast() {
    Link::run(|link| {
        let a = Handset::start(link, "a", PLAIN);
        let camera = "queueing = false";
        let b = Handset::start(link, "b", Plan { camera, ..PLAIN });
        ctl(&a, "direct start --type broadcast");
        await_status(&b, "/call/call_type", "broadcast");
        b.put("transmissions/camera", json!({})).expect(409);
        a.take_floor("camera");
        a.reaches(&[&b.viewer]);
    });
}

/// Films until the link carries this DSCP.
#[track_caller]
fn await_dscp(sender: &Handset, tap: &Endpoint, dscp: u8) {
    wait_until(&format!("DSCP {dscp} on the link"), || {
        tap.drain();
        sender.film();
        receive_dscp(tap) == dscp
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn another_users_emergency_raises_the_dscp_until_that_user_cancels_it() {
    Link::run(|link| {
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, PLAIN));
        let tap = link.tap();
        a.take_floor("camera");
        a.reaches(&[&b.viewer, &tap]);
        await_dscp(&a, &tap, 34);

        ctl(&b, "direct upgrade imminent_peril");
        await_dscp(&a, &tap, 40);
        assert!(ctl(&b, "direct upgrade emergency").contains("emergency true"));
        await_dscp(&a, &tap, 46);
        let cancel = a.delete("direct/urgency?type=emergency");
        expect_refusal(cancel, 403, "not_authorised");

        ctl(&b, "direct cancel emergency");
        await_dscp(&a, &tap, 34);
        assert!(ctl(&b, "direct clear-emergency").contains("emergency false"));
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn a_members_emergency_takes_the_floor_from_another_node() {
    Link::run(|link| {
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, PLAIN));
        let tap = link.tap();
        a.take_floor("camera");
        b.await_admitting(&["a"]);
        ctl(&b, "transmission request camera --type emergency");
        b.await_grant("camera");
        b.reaches(&[&a.viewer, &tap]);
        await_dscp(&b, &tap, 46);
        await_status(&a, "/call/call_type", "emergency");
        wait_until("the other to yield", || !a.transmits("camera"));
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn an_alert_arrives_as_an_event() {
    Link::run(|link| {
        let direct = "organisation = 'Fire & Rescue'";
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, Plan { direct, ..PLAIN }));
        let mut events = b.events();
        ctl(&a, "direct alert --latitude -33.86 --longitude 151.21");
        let alert = events.next_of("direct_alert");
        assert_eq!(alert["user"], "a");
        assert_eq!(alert["organisation"], "Fire & Rescue");
        for (key, degrees) in [("latitude", -33.86), ("longitude", 151.21)] {
            assert!((alert["location"][key].as_f64().unwrap() - degrees).abs() < 1e-4);
        }
        assert!(ctl(&b, "direct show").contains("a Fire & Rescue -33.8"));
        await_status(&a, "/alert_acknowledged_by", json!(["b"]));

        assert!(ctl(&a, "direct cancel-alert").contains("emergency false"));
        assert_eq!(events.next_of("direct_alert_ended")["cancelled"], true);
        assert_eq!(b.status()["alerts"], json!([]));
    });
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn refusals_name_their_cause_and_change_nothing() {
    Link::run(|link| {
        let a = Handset::start(link, "a", PLAIN);
        let idle = a.status();
        let urgency = |name: &str| a.put("direct/urgency", json!({ "type": name }));
        expect_refusal(urgency("emergency"), 409, "no_call");
        expect_refusal(a.delete("direct/call"), 409, "no_call");
        expect_refusal(a.put("direct/acceptance", json!({})), 409, "not_offered");
        expect_refusal(a.delete("direct/alert"), 409, "no_alert");
        expect_refusal(a.delete("direct/emergency"), 409, "no_emergency");
        let nowhere = json!({"location": {"latitude": 91, "longitude": 0}});
        expect_refusal(a.put("direct/alert", nowhere), 400, "bad_location");
        let misspelt = a.put("direct/call", json!({"confrim": true}));
        expect_refusal(misspelt, 400, "unknown key");
        assert_eq!(
            a.delete("direct/urgency").expect(400).json()["field"],
            "type"
        );
        assert_eq!(try_ctl(&a, "direct leave").status.code(), Some(1));
        let unwritable = try_ctl(&a, "direct alert --latitude nan --longitude 0");
        assert_eq!(unwritable.status.code(), Some(2));
        assert_eq!(a.status(), idle);

        ctl(&a, "direct start --type imminent_peril");
        await_status(&a, "/state", "in_call");
        expect_refusal(a.put("direct/call", json!({})), 409, "in_call");
        expect_refusal(urgency("normal"), 400, "not_urgent");
        expect_refusal(urgency("imminent_peril"), 409, "already_urgent");
        expect_refusal(a.delete("direct/urgency?type=emergency"), 409, "other_type");
    });
}
