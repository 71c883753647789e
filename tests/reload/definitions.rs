//! Groups, members and users across a reload.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::ctl::Ctl;
use crate::common::{Endpoint, Reader, Stream};
use crate::{group, member, reload, show, with_tables};

#[test]
fn sighup_changes_what_differs_and_nothing_else() {
    let [camera, waiting, viewer, seat] = std::array::from_fn(|_| Endpoint::new());
    let kept = member("camera", &camera, "")
        + &member("waiting", &waiting, "role = 'send_only'")
        + &member("viewer", &viewer, "");
    let before = group("g", "silence_timeout_s = 0") + &kept + &member("old", &seat, "");
    let relay = with_tables(&(before + &group("gone", ""))).start();
    relay.api.put_group("of-api", json!({}));
    relay.api.grant("g", "camera");
    (relay
        .api
        .put("/v1/groups/g/transmissions/waiting", json!({})))
    .expect(202);
    let mut events = Reader::open(&relay, "", "");

    let after = group("g", "silence_timeout_s = 0") + &kept + &member("new", &seat, "");
    let after = with_tables(&(after + &group("added", "")));
    fs::write(relay.config_path(), after.config()).unwrap();
    relay.signal(Signal::SIGHUP);
    for expected in [
        "group_removed",
        "member_removed",
        "member_added",
        "group_added",
    ] {
        assert_eq!(events.field("event"), expected);
    }
    let outcome = events.next_of("config_reloaded");
    assert_eq!(
        (&outcome["ok"], &outcome["changes"]),
        (&json!(true), &json!(3))
    );

    let frame = Stream::new(1).frame(3);
    camera.send_all(&frame, relay.video);
    viewer.expect(&frame);
    seat.expect(&frame);
    assert_eq!(
        show(&relay, "/v1/groups/g/transmissions/waiting")["position"],
        1
    );
    relay.api.get("/v1/groups/gone").expect(404);
    relay.api.get("/v1/groups/of-api").expect(200);
    assert_eq!(reload(&relay, &after, 200)["changes"], 0);
    let metrics = relay.metrics();
    assert_eq!(
        metrics.get(r#"mcrelay_config_reloads_total{result="success"}"#),
        2
    );
    assert_eq!(metrics.get("mcrelay_grants_total"), 1);
}

#[test]
fn an_ended_standing_grant_stays_ended_until_its_member_changes() {
    let (camera, viewer) = (Endpoint::new(), Endpoint::new());
    let file = |group_keys: &str, camera_keys: &str| {
        let camera = member("camera", &camera, &format!("granted = true\n{camera_keys}"));
        with_tables(&(group("g", group_keys) + &camera + &member("viewer", &viewer, "")))
    };
    let relay = file("", "").start();
    relay.api.revoke("g", "camera");
    reload(&relay, &file("max_transmitters = 2", ""), 200);
    assert_eq!(show(&relay, "/v1/groups/g")["max_transmitters"], 2);
    (relay.api.get("/v1/groups/g/transmissions/camera")).expect(404);
    reload(&relay, &file("max_transmitters = 2", "priority = 3"), 200);
    assert_eq!(
        show(&relay, "/v1/groups/g/transmissions/camera")["priority"],
        3
    );
}

#[test]
fn a_bad_file_changes_nothing_and_says_where() {
    let relay = with_tables(&group("g", "")).start();
    relay.api.put_group("taken", json!({}));
    relay.api.put("/v1/users/ann", json!({})).expect(201);
    // Port 0 in the file does not show that this address is the relay's.
    let own = format!("member = [{{id = 'm', video = '{}'}}]", relay.video);
    let cases = [
        ("[[group]]\nid = broken\n".into(), "broken", ""),
        (group("h", "queuing = true"), "queuing", "unknown key"),
        (group("taken", ""), "'taken'", "made through the API"),
        (
            "[[user]]\nid = 'ann'".into(),
            "'ann'",
            "made through the API",
        ),
        (group("loop", &own), "'loop'", "member \"m\""),
    ];
    for (bad, on_line, cause) in &cases {
        let file = with_tables(&(group("fine", "") + bad));
        let problem = reload(&relay, &file, 409);
        let line = file.config().lines().position(|it| it.contains(on_line));
        let fault = &show(&relay, "/v1/status")["reload"]["faults"][0];
        assert_eq!(*fault, problem["faults"][0]);
        assert_eq!(fault["line"], line.unwrap() + 1, "{fault}");
        assert_eq!(fault["file"], json!(relay.config_path()));
        assert!(fault["cause"].as_str().unwrap().contains(cause), "{fault}");
        relay.api.get("/v1/groups/fine").expect(404);
    }
    let ctl = Ctl(relay.api.address);
    ctl.run("reload").fails(1, "mcrelay.toml:");
    fs::write(relay.config_path(), "").unwrap();
    ctl.run("reload").fails(1, "the file is empty");
    fs::remove_file(relay.config_path()).unwrap();
    ctl.run("reload").fails(1, "cannot read the file");
    relay.api.get("/v1/groups/g").expect(200);
    let gauge = || relay.metrics().get("mcrelay_config_last_reload_successful");
    assert_eq!(gauge(), 0);
    reload(&relay, &with_tables(""), 200);
    assert_eq!(gauge(), 1);
}

#[test]
fn users_follow_the_file_and_keep_their_tokens() {
    let ann = |aliases| format!("[[user]]\nid = 'ann'\naliases = {aliases}\n");
    let relay = with_tables(&(ann("['chief', 'medic']") + "[[user]]\nid = 'bob'")).start();
    for alias in ["chief", "medic"] {
        (relay
            .api
            .put(&format!("/v1/users/ann/aliases/{alias}"), json!({})))
        .expect(204);
    }
    let issued = relay.api.send("POST", "/v1/users/ann/token", None).json();
    reload(
        &relay,
        &with_tables(&(ann("['medic']") + "[[user]]\nid = 'cy'")),
        200,
    );
    let mut as_ann = crate::common::Api::new(relay.api.address);
    as_ann.token = issued["token"].as_str().map(Into::into);
    let shown = as_ann.get("/v1/users/ann").expect(200).json();
    assert_eq!(shown["active_aliases"], json!(["medic"]));
    relay.api.get("/v1/users/bob").expect(404);
    relay.api.delete("/v1/users/cy").expect(409);
}
