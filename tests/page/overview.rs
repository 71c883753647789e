//! The page's files, and the routes that it polls.

use std::io::Write;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::common::{Engine, Relay, Setup, Stream, wait_for, wait_until};
use crate::explain::{assert_has, each};
use crate::scene::{Camera, crowd, join, report};

pub const TOKEN: &str = "open-sesame";

pub fn guarded() -> (Relay, NamedTempFile) {
    let mut file = NamedTempFile::new().unwrap();
    writeln!(file, "{TOKEN}").unwrap();
    let table = format!("[api]\ntoken_file = {:?}", file.path());
    (Setup::new(Engine::Auto).tables(&table).start(), file)
}

pub fn declare(relay: &Relay, group: &str, by: &str, kind: &str) {
    let body = json!({ "type": kind, "by": by });
    (relay.api.put(&format!("/v1/groups/{group}/call"), body)).expect(200);
}

#[test]
fn the_files_need_no_token_and_all_data_does() {
    let (relay, _file) = guarded();
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/api/page")).unwrap();
    for file in files.map(Result::unwrap) {
        let path = match file.file_name().to_str().unwrap() {
            "mod.rs" => continue,
            "index.html" => "/".into(),
            name => format!("/page/{name}"),
        };
        let reply = relay.api.get(&path).expect(200);
        assert_eq!(reply.text, std::fs::read_to_string(file.path()).unwrap());
        let policy = reply.headers["content-security-policy"].to_str().unwrap();
        assert_has(policy, "default-src 'none'");
        assert_has(policy, "frame-ancestors 'none'");
        assert!(!policy.contains("unsafe"));
    }
    for path in [
        "/page/",
        "/page/mod.rs",
        "/page/../v1/overview",
        "/v1/overview",
        "/v1/groups/g/overview",
        "/v1/groups/g/members/m/explain",
    ] {
        relay.api.get(path).expect(401);
    }
    relay.api.put("/", json!({})).expect(405);
}

#[test]
fn ten_thousand_groups_and_members_are_ranked_searched_and_cut() {
    let relay = Setup::new(Engine::Auto).tables(&crowd(10_000)).start();
    let get = |path: &str| {
        let reply = relay.api.get(path).expect(200);
        assert!(reply.text.len() < 16 << 10, "{path}");
        reply.json()
    };
    relay.api.grant("stadium", "seat-09999");
    for (group, kind) in [("yard", "imminent_peril"), ("zone", "emergency")] {
        relay.api.put_group(group, json!({}));
        join(&relay, group, "medic", json!({}));
        declare(&relay, group, "medic", kind);
    }
    let found = |path: &str, list: &str| {
        let reply = get(path);
        (each(&reply[list], "id"), reply["matches"].as_u64().unwrap())
    };
    let groups = |query: &str| found(&format!("/v1/overview?{query}"), "groups");
    assert_eq!(
        groups("limit=4"),
        (json!(["zone", "yard", "stadium", "unit-00000"]), 10_003)
    );
    assert_eq!(groups("offset=10002"), (json!(["unit-09999"]), 10_003));
    assert_eq!(
        groups("search=IT-0999&offset=8"),
        (json!(["unit-09998", "unit-09999"]), 10)
    );
    assert_eq!(groups("search=seat-0512"), (json!(["stadium"]), 1));
    assert_eq!(get("/v1/overview")["groups"].as_array().unwrap().len(), 50);

    let alarms = &get("/v1/overview?search=unit")["alarms"];
    assert_eq!(each(alarms, "kind"), json!(["emergency", "imminent_peril"]));
    assert_eq!(
        (&alarms[0]["group"], &alarms[0]["users"]),
        (&json!("zone"), &json!(["medic"]))
    );

    let members = |query: &str| found(&format!("/v1/groups/stadium/overview?{query}"), "members");
    assert_eq!(members("offset=9999"), (json!(["seat-09999"]), 10_000));
    assert_eq!(
        members("search=T-0001&limit=1"),
        (json!(["seat-00010"]), 10)
    );
    assert_eq!(
        get("/v1/groups/stadium/overview?offset=9999")["members"][0]["state"],
        "granted"
    );
    for (query, field) in [
        ("limit=201", "limit"),
        ("offset=-1", "offset"),
        ("q=1", "q"),
    ] {
        assert_eq!(
            relay
                .api
                .get(&format!("/v1/overview?{query}"))
                .expect(400)
                .json()["field"],
            field
        );
    }
}

#[test]
fn many_alarms_cannot_hide_an_emergency() {
    let relay = Relay::start(Engine::Auto);
    for number in 0..=101 {
        let (group, member) = (
            format!("g{number:03}"),
            json!({ "id": "m", "video": "127.0.0.9:6000" }),
        );
        relay.api.put_group(&group, json!({ "members": [member] }));
        declare(
            &relay,
            &group,
            "m",
            if number == 101 {
                "emergency"
            } else {
                "imminent_peril"
            },
        );
    }
    let reply = relay.api.get("/v1/overview").json();
    assert_eq!(reply["alarms"][0]["group"], "g101");
    assert_eq!(
        (
            reply["alarms"].as_array().unwrap().len(),
            &reply["alarm_count"]
        ),
        (100, &json!(102))
    );
}

#[test]
fn traffic_and_links_are_those_that_passed() {
    let relay = Relay::start(Engine::Auto);
    relay.api.put_group("g", json!({}));
    let camera = join(&relay, "g", "camera", json!({ "granted": true }));
    let viewer = join(&relay, "g", "viewer", json!({}));
    viewer.send_all(&Stream::new(1).frame(2), relay.video);
    camera.send_all(&Stream::new(2).frame(3), relay.video);
    let sum = |list: Value| {
        list.as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_u64)
            .sum::<u64>()
    };
    wait_until("all five packets to be counted", || {
        let traffic = &relay.api.get("/v1/overview").json()["traffic"];
        let timed = traffic["residence_us"]
            .as_array()
            .unwrap()
            .iter()
            .map(|pair| pair[1].clone());
        let total = |key| sum(each(&traffic["workers"], key));
        (
            total("packets_received"),
            total("sent_bytes"),
            sum(timed.collect()),
        ) == (5, 2800, 3)
            && traffic["dropped"]["not_granted"] == 2
    });

    let _camera = Camera::start(&camera, relay.video);
    let link = wait_for("the viewer's link", || {
        report(&relay, &viewer, 64);
        relay.api.get("/v1/groups/g/overview").json()["members"][1]
            .get("link")
            .cloned()
    });
    assert_eq!(
        (&link["loss"], &link["jitter_ms"]),
        (&json!(0.25), &json!(2.0))
    );
}
