//! Profiles, functional aliases and affiliation.

use mcrelay::config::Config;
use serde_json::{Value, json};

use crate::common::{Reader, Relay};
use crate::{Site, set, show, sign_in};

#[test]
fn a_profile_is_stored_and_a_member_without_one_has_the_defaults() {
    let site = Site::open();
    let relay = site.start();
    let defaults = json!({
        "id": "alice", "may_send_data": true, "max_short_data_bytes": 8192,
        "max_file_bytes": 2_u64 << 30, "max_transmit_s": 3600, "aliases": [],
        "active_aliases": [], "has_token": false,
    });
    assert_eq!(show(&relay, "/v1/users/alice"), defaults);
    relay.api.get("/v1/users/carol").expect(404);

    let profile = json!({ "may_send_data": false, "max_file_bytes": 5 });
    let carol = relay.api.put("/v1/users/carol", profile).expect(201).json();
    assert_eq!(carol["max_file_bytes"], 5);
    relay.api.put("/v1/users/carol", carol.clone()).expect(200);
    relay.api.put("/v1/users/dave", json!({})).expect(201);
    relay.api.delete("/v1/users/dave").expect(204);

    let relay = site.crash_and_restart(relay);
    let page = show(&relay, "/v1/users?limit=1");
    assert_eq!(page["users"][0]["defined_in"], "config");
    assert_eq!(page["next"], "bob");
    let rest = show(&relay, "/v1/users?after=bob");
    assert_eq!(rest, json!({ "users": [carol] }));
}

#[test]
fn a_profile_of_the_file_belongs_to_the_file_and_hides_a_stored_one() {
    let site = Site::open();
    let relay = site.start();
    let refusal = relay.api.put("/v1/users/bob", json!({})).expect(409);
    assert!(refusal.text.contains("config file"), "{refusal:?}");
    relay.api.delete("/v1/users/bob").expect(409);
    let profile = json!({ "max_transmit_s": 1 });
    relay.api.put("/v1/users/carol", profile).expect(201);
    drop(relay);

    let relay = site.start_with("[[user]]\nid = 'carol'\nmax_transmit_s = 2");
    assert_eq!(show(&relay, "/v1/users/carol")["max_transmit_s"], 2);
    let relay = site.crash_and_restart(relay);
    assert_eq!(show(&relay, "/v1/users/carol")["max_transmit_s"], 1);
}

#[test]
fn a_bad_profile_is_refused_alike_in_the_file_and_the_api() {
    let site = Site::open();
    let relay = site.start();
    let many: Vec<_> = (0..65).map(|number| number.to_string()).collect();
    for (key, value) in [
        ("max_short_data_bytes", json!(65536)),
        ("max_file_bytes", json!(0)),
        ("max_transmit_s", json!(-1)),
        ("aliases", json!(["a", "a"])),
        ("aliases", json!([" "])),
        ("aliases", json!(many)),
        ("may_send", json!(true)),
    ] {
        let reply = relay.api.put("/v1/users/carol", json!({ key: value }));
        let problem = reply.expect(400).json();
        assert!(problem["field"].as_str().unwrap().starts_with(key));
        let error = Config::parse(&format!("[[user]]\nid = 'u'\n{key} = {value}")).unwrap_err();
        let (line, fault) = error.faults().next().unwrap();
        assert_eq!((line, &json!(fault.cause)), (Some(3), &problem["cause"]));
    }
    relay.api.get("/v1/users/carol").expect(404);
    let twice = Config::parse("[[user]]\nid = 'u'\n[[user]]\nid = 'u'").unwrap_err();
    assert!(twice.to_string().contains("already defined on line 2"));
}

#[test]
fn only_a_listed_alias_is_active() {
    let site = Site::open();
    let relay = site.start();
    let mut events = Reader::open(&relay, "?user=carol", "");
    let list = |aliases| {
        relay
            .api
            .put("/v1/users/carol", json!({ "aliases": aliases }))
    };
    list(["medic", "driver"]).expect(201);
    assert_eq!(events.next_of("user_changed")["change"], "profile_added");
    let carol = sign_in(&relay, "carol");
    let unlisted = carol.put("/v1/users/carol/aliases/chief", json!({}));
    assert_eq!(unlisted.expect(403).json()["field"], "alias");
    for alias in ["medic", "medic", "driver"] {
        set(&carol, &format!("/v1/users/carol/aliases/{alias}"));
    }
    list(["medic", "pilot"]).expect(200);
    for expected in [("medic", true), ("driver", true), ("driver", false)] {
        let event = events.next_of("alias");
        assert_eq!(json!([event["alias"], event["active"]]), json!(expected));
    }
    set(&relay.api, "/v1/users/bob/aliases/chief");

    let relay = site.crash_and_restart(relay);
    let active = |user| show(&relay, &format!("/v1/users/{user}"))["active_aliases"].take();
    assert_eq!(active("carol"), json!(["medic"]));
    assert_eq!(active("bob"), json!(["chief"]));
    relay.api.delete("/v1/users/bob/aliases/chief").expect(204);
    assert_eq!(active("bob"), json!([]));
}

fn affiliation(relay: &Relay, group: &str, member: &str) -> Value {
    let view = show(relay, &format!("/v1/groups/{group}/members/{member}"));
    (view.get("affiliated_now").unwrap_or(&view["affiliated"])).clone()
}

#[test]
fn affiliation_is_stored_also_in_a_group_of_the_file() {
    let site = Site::open();
    let relay = site.start();
    let mut events = Reader::open(&relay, "?group=shared", "");
    let path = "/v1/groups/shared/affiliations/alice";
    sign_in(&relay, "alice").delete(path).expect(204);
    let event = events.next_of("affiliation");
    assert_eq!(event["member"], "alice");
    assert_eq!(event["affiliated"], false);
    let stranger = "/v1/groups/bobs/affiliations/alice";
    relay.api.delete(stranger).expect(404);

    let relay = site.crash_and_restart(relay);
    assert_eq!(affiliation(&relay, "shared", "alice"), false);
    assert_eq!(affiliation(&relay, "shared", "bob"), true);
    set(&relay.api, path);
    let relay = site.crash_and_restart(relay);
    assert_eq!(affiliation(&relay, "shared", "alice"), true);
}

#[test]
fn an_affiliation_lasts_until_its_member_is_removed_or_its_key_changes() {
    let site = Site::open();
    let relay = site.start();
    let define = |group: &str, port: u16, affiliated: bool| {
        let member = json!({ "video": format!("127.0.9.1:{port}"), "affiliated": affiliated });
        relay.api.put_group(group, json!({}));
        relay.api.put_member(group, "m", member);
    };
    let groups = ["moved", "redefined", "rejoined", "remade"];
    for group in groups {
        define(group, 7000, false);
        set(&relay.api, &format!("/v1/groups/{group}/affiliations/m"));
    }
    define("redefined", 7000, true);
    relay
        .api
        .delete("/v1/groups/rejoined/members/m")
        .expect(204);
    relay.api.delete("/v1/groups/remade").expect(204);
    for group in groups {
        define(group, 7010, false);
    }
    let all = |relay: &Relay| groups.map(|group| affiliation(relay, group, "m"));
    assert_eq!(all(&relay), [true, false, false, false]);
    assert_eq!(
        all(&site.crash_and_restart(relay)),
        [true, false, false, false]
    );
}
