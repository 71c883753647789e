//! Groups, members and users that all nodes share.

use std::thread;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::ctl::Ctl;
use crate::common::{Api, Reader, wait_until};
use crate::site::Cluster;

pub const GROUP: &str = "/v1/groups/g";
/// The base64 of "0123456789abcdef" and "saltsaltsalt".
pub const KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZnNhbHRzYWx0c2FsdA==";

pub fn at(port: u16) -> Value {
    json!({ "video": format!("127.0.0.1:{port}") })
}

pub fn with_key() -> Value {
    json!({ "video": "127.0.0.1:2000", "control": "127.0.0.1:2004", "control_key": KEY })
}

/// A group of the members m`first` and up.
pub fn crowd(first: u16, count: u16) -> Value {
    let members = (first..first + count).map(|n| {
        let mut member = at(3000 + 2 * n);
        member["id"] = format!("m{n}").into();
        member
    });
    json!({ "members": members.collect::<Vec<_>>() })
}

fn member(id: &str) -> String {
    format!("{GROUP}/members/{id}")
}

#[track_caller]
fn expect_at(api: &Api, path: &str, key: &str, value: impl Into<Value>) {
    let value = value.into();
    let what = format!("{key} = {value} in {path}");
    wait_until(&what, || api.get(path).json()[key] == value);
}

#[track_caller]
fn expect_gone(api: &Api, path: &str) {
    expect_at(api, path, "status", 404);
}

#[test]
#[ignore = "needs etcd"]
fn every_kind_of_definition_reaches_the_other_nodes_and_no_key_reaches_etcd() {
    let cluster = Cluster::start(2);
    let (a, b) = (&cluster[0].api, &cluster[1].api);
    let mut events = Reader::of(b, "", "");
    a.put_group("g", json!({}));
    b.put_member("g", "x%2Fy", with_key());
    a.delete(&format!("{GROUP}/affiliations/x%2Fy")).expect(204);
    b.put("/v1/users/u", json!({ "aliases": ["chief"] }))
        .expect(201);
    a.put("/v1/users/u/aliases/chief", json!({})).expect(204);
    let token = a.send("POST", "/v1/users/u/token", None).expect(201).json();
    for kind in [
        "group_added",
        "member_added",
        "affiliation",
        "user_changed",
        "alias",
    ] {
        events.next_of(kind);
    }
    assert_eq!(events.next_of("user_changed")["change"], "token_issued");
    let mut user = b.clone();
    user.token = token["token"].as_str().map(Into::into);
    expect_at(&user, "/v1/users/u", "active_aliases", json!(["chief"]));
    let shown = a.get(GROUP).json();
    assert_eq!(shown, b.get(GROUP).json());
    assert_eq!(shown["home"], "a");
    assert_eq!(shown["members"][0]["node"], "b");
    assert_eq!(shown["members"][0]["control_protected"], true);
    assert_eq!(shown["members"][0]["affiliated_now"], false);

    // The second time the key is in a page.
    for group in [json!({}), crowd(0, 200)] {
        b.put_group("g", group);
        let master = BASE64_STANDARD.decode(KEY).unwrap();
        let hex: String = master[..8].iter().map(|it| format!("{it:02x}")).collect();
        let shifted = [1, 2].map(|by| BASE64_STANDARD.encode(&master[by..by + 12]));
        let texts = [
            &KEY[..16],
            &hex,
            &shifted[0],
            &shifted[1],
            "48,49,50,51",
            "0123456789",
            "saltsalt",
        ];
        for (key, value) in cluster.etcd.entries() {
            let whole = format!("{key}{}", String::from_utf8_lossy(&value));
            assert!(!texts.iter().any(|text| whole.contains(text)), "{key}");
        }
    }
    assert_eq!(b.get(GROUP).json()["home"], "a");
    expect_at(a, &member("x%2Fy"), "affiliated_now", false);

    a.delete("/v1/users/u").expect(204);
    expect_at(&user, "/v1/users/u", "status", 401);
    b.delete(GROUP).expect(204);
    expect_gone(a, GROUP);
    let left = cluster.etcd.entries().into_keys();
    let left: Vec<_> = left.filter(|key| key.starts_with("defs/")).collect();
    assert_eq!(left, ["defs/head"]);
}

#[test]
#[ignore = "needs etcd"]
fn edits_at_the_same_time_all_succeed_and_keep_the_rules() {
    let cluster = Cluster::start(3);
    cluster[0].api.put_group("g", json!({}));
    let contested = json!({ "video": "127.0.0.1:2000", "node": "a" });
    let statuses = thread::scope(|scope| {
        let writers = [0, 1, 2].map(|n| {
            let (api, contested) = (cluster[n as usize].api.clone(), contested.clone());
            scope.spawn(move || {
                let status = api.put(&member(&format!("rival{n}")), contested).status;
                for k in 0..15 {
                    api.put_member("g", &format!("n{n}-{k}"), at(2100 + 100 * n + 2 * k));
                }
                api.put_group("g", crowd(500 * n, 500));
                status
            })
        });
        writers.map(|writer| writer.join().unwrap())
    });
    let count = |status| statuses.iter().filter(|it| **it == status).count();
    assert_eq!((count(201), count(409)), (1, 2));
    for n in 0..3 {
        expect_at(&cluster[n].api, GROUP, "member_count", 1 + 3 * 515);
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_large_group_arrives_whole_and_one_member_costs_one_row() {
    let mut cluster = Cluster::start(2);
    let (a, b) = (cluster[0].api.clone(), cluster[1].api.clone());
    thread::scope(|scope| {
        scope.spawn(|| a.put_group("g", crowd(0, 7000)));
        let listed = || b.get("/v1/groups").json()["groups"][0]["member_count"].as_u64();
        assert_eq!(crate::common::wait_for("the group", listed), 7000);
    });
    let before = cluster.etcd.entries();
    assert!(before.values().map(Vec::len).sum::<usize>() > 3 << 19);
    b.put_member("g", "m1", at(2000));
    b.delete(&member("m2")).expect(204);
    for status in [201, 200] {
        assert_eq!(a.put(&member("guest"), at(2002)).status, status);
    }
    a.delete(&member("guest")).expect(204);
    let mut changed = cluster.etcd.entries();
    changed.retain(|key, value| key.starts_with("defs/groups/") && before.get(key) != Some(value));
    let changed: Vec<_> = changed.keys().map(|key| &key[14..]).collect();
    assert_eq!(changed, ["members/m1", "members/m2", "stamp"]);

    cluster[1].kill();
    cluster[1].restart();
    let b = &cluster[1].api;
    assert_eq!(
        b.get("/v1/groups").json()["groups"][0]["member_count"],
        6999
    );
    assert_eq!(b.get(&member("m1")).json()["video"], "127.0.0.1:2000");
}

#[test]
#[ignore = "needs etcd"]
fn a_node_without_etcd_refuses_edits_starts_from_its_copy_and_then_takes_the_difference() {
    let mut cluster = Cluster::start(2);
    let a = cluster[0].api.clone();
    a.put_group("gone", json!({}));
    a.put_group("g", crowd(0, 3));
    cluster[1].api.put_member("g", "keyed", with_key());
    cluster[1].cut_etcd();
    let refused = cluster[1].api.put(&member("late"), at(2010)).expect(503);
    assert_eq!(refused.json()["field"], "etcd");
    assert!(refused.text.contains("was not made"), "{}", refused.text);
    cluster[1].stop();
    cluster[1].restart();
    let b = cluster[1].api.clone();
    assert_eq!(b.get(&member("keyed")).json()["control_protected"], true);

    let mut events = Reader::of(&b, "", "");
    a.delete("/v1/groups/gone").expect(204);
    a.delete(&member("m0")).expect(204);
    a.put_member("g", "m2", at(2020));
    cluster.etcd.compact();
    cluster[1].heal_etcd();
    assert_eq!(events.next_of("member_removed")["member"], "m0");
    assert_eq!(events.next_of("member_changed")["member"], "m2");
    assert_eq!(events.next_of("group_removed")["group"], "gone");
    b.get(&member("late")).expect(404);

    // Now its watch is the one that has to resume.
    cluster[1].cut_etcd();
    for port in [2030, 2032] {
        a.put_member("g", "m1", at(port));
    }
    cluster.etcd.compact();
    cluster[1].heal_etcd();
    assert_eq!(events.next_of("member_changed")["member"], "m1");
    expect_at(&b, &member("m1"), "video", "127.0.0.1:2032");
}

#[test]
#[ignore = "needs etcd"]
fn a_member_is_checked_against_its_node_and_answered_with_its_addresses() {
    let mut cluster = Cluster::start(2);
    let a = cluster[0].api.clone();
    let refused = a.put(GROUP, json!({ "home": "bb" })).expect(400).json();
    assert_eq!(refused["field"], "home");
    assert!(refused["fix"].as_str().unwrap().ends_with("b, a"));
    let ctl = Ctl(a.address);
    assert_eq!(ctl.json("group set g home=b")["home"], "b");
    let put = |id: &str, node: &str, video: String| {
        a.put(&member(id), json!({ "video": video, "node": node }))
    };
    let refused = put("x", "c", "127.0.0.1:2000".into()).expect(400);
    assert_eq!(refused.json()["field"], "node");
    let refused = put("x", "b", cluster[1].video.to_string()).expect(400);
    assert!(refused.text.contains("on node b"), "{}", refused.text);
    put("x", "b", "[::1]:2000".into()).expect(400);
    for (id, node, status) in [("x", "a", 201), ("y", "b", 201), ("z", "b", 409)] {
        put(id, node, "127.0.0.1:2000".into()).expect(status);
    }
    assert_eq!(a.put(&member("y"), at(2002)).json()["node"], "b");

    let offer = "v=0\nc=IN IP4 127.0.0.1\nm=video 2010 RTP/AVP 96\na=rtpmap:96 H264/90000\n";
    let answers_with = |query: &str, video: std::net::SocketAddr| {
        let answer = a
            .send("PUT", &member(query), Some(offer))
            .expect_success()
            .text;
        assert!(
            answer.contains(&format!("c=IN IP4 {}\r\n", video.ip())),
            "{answer}"
        );
        assert!(
            answer.contains(&format!("m=video {} ", video.port())),
            "{answer}"
        );
    };
    answers_with("s?node=b", cluster[1].video);
    answers_with("s", cluster[1].video);
    assert_eq!(a.get(&member("s")).json()["served_by"], Value::Null);
    cluster[1].stop();
    expect_at(&a, &member("s"), "served_by", "a");
    assert_eq!(a.get(GROUP).json()["served_by"], "a");
    answers_with("s", cluster[0].video);
}

#[test]
#[ignore = "needs etcd"]
fn a_config_file_hides_a_shared_group_until_a_reload_frees_its_name() {
    let mut cluster = Cluster::start(2);
    let plain = cluster[1].config.clone();
    cluster[1].config += "[[group]]\nid = 'g'\n";
    cluster[1].stop();
    cluster[1].restart();
    let (a, b) = (&cluster[0].api, &cluster[1].api);
    a.put_group("g", crowd(0, 2));
    b.put(&member("x"), at(2000)).expect(409);
    let set_aside = || b.get("/v1/status").json()["store"]["set_aside"].clone();
    assert_eq!(set_aside()[0]["group"], "g");
    assert_eq!(b.get(GROUP).json()["member_count"], 0);

    std::fs::write(cluster[1].config_path(), plain).unwrap();
    cluster[1].signal(Signal::SIGHUP);
    expect_at(b, GROUP, "member_count", 2);
    assert_eq!(set_aside()[0], Value::Null);
}

#[test]
#[ignore = "needs etcd"]
fn a_value_that_cannot_be_read_is_named_and_can_be_removed() {
    let mut cluster = Cluster::start(1);
    cluster[0].api.put_group("g", crowd(0, 2));
    cluster[0].api.put_group("new", json!({}));
    let of_m0 = cluster.etcd.entries()["defs/groups/g/members/m0"].clone();
    for (key, value) in [("g/members/m1", of_m0), ("new/settings", vec![2])] {
        let key = BASE64_STANDARD.encode(format!("/mcrelay/v1/defs/groups/{key}"));
        let put = json!({ "key": key, "value": BASE64_STANDARD.encode(value) });
        cluster.etcd.call("kv/put", put);
    }
    cluster[0].wait_logged("comes from a newer mcrelay");
    assert_eq!(cluster[0].api.get(GROUP).json()["member_count"], 2);

    cluster[0].stop();
    cluster[0].restart();
    let api = &cluster[0].api;
    let set_aside = || api.get("/v1/status").json()["store"]["set_aside"].clone();
    assert_eq!(set_aside()[0]["member"], "m1");
    assert_eq!(set_aside()[1]["group"], "new");
    api.put("/v1/groups/new", json!({})).expect(503);
    api.delete("/v1/groups/new").expect(204);
    api.delete(&member("m1")).expect(204);
    assert_eq!(set_aside()[0], Value::Null);
    assert_eq!(api.get(GROUP).json()["member_count"], 1);
}

#[test]
#[ignore = "needs etcd"]
fn a_private_call_outlives_an_upgrade_without_a_store() {
    let mut cluster = Cluster::stopped(2, "", "");
    cluster[0].replace_line("path", "persist = false");
    cluster[0].restart();
    cluster[1].restart();
    let (a, b) = (cluster[0].api.clone(), cluster[1].api.clone());
    a.put_group("g", json!({}));
    a.put_member("g", "x", at(2010));
    b.put_member("g", "y", with_key());
    let call = "/v1/private-calls/c";
    let made = b
        .put(call, json!({ "caller": "x", "callee": "y" }))
        .expect(201)
        .json();
    assert_eq!([&made["home"], &made["caller"]["node"]], ["b", "a"]);
    expect_at(&a, call, "callee", made["callee"].clone());
    cluster[0].upgrade();
    let kept = Api::new(a.address).get(call).expect(200).json();
    assert_eq!(kept["callee"]["control_protected"], true);
}
