//! Following the events.

use serde_json::Value;

use super::common::wait_until;
use super::tap::Tap;
use super::{Ctl, Ended, start};

#[test]
fn events_resume_after_a_broken_connection_without_gap_or_repeat() {
    let (relay, ctl) = start();
    let tap = Tap::before(relay.api.address);
    let mut follow = Ctl(tap.address).command("events --json --count 3 --seconds 60");
    let follower = follow.spawn().unwrap();
    for (sign, group) in [("keep-alive", "one"), ("\"one\"", "two")] {
        wait_until(sign, || tap.replies.lock().unwrap().contains(sign));
        tap.break_connections();
        ctl.json(&format!("group set {group}"));
    }
    ctl.json("group set three");
    let printed = Ended::of(follower).ok();
    let events: Vec<Value> = (printed
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>())
    .unwrap();
    let groups: Vec<_> = events.iter().map(|event| &event["group"]).collect();
    assert_eq!(groups, ["one", "two", "three"]);

    let first = events[0]["event_id"].as_str().unwrap();
    let line = ctl
        .run(&format!("events --after {first} --group three --count 1"))
        .ok();
    let kind = events[2]["type"].as_str().unwrap();
    assert!(line.contains(&format!("  {kind}  group=three")), "{line}");
}

#[test]
fn too_few_events_in_time_is_a_failure() {
    let (_relay, ctl) = start();
    ctl.run("events --count 1 --seconds 2")
        .fails(1, "0 of 1 events");
}
