//! `mcrelay import`, and the store of a node that has joined a cluster.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::common::ctl::Ended;
use crate::common::{Engine, Relay, Setup, wait_until};
use crate::definitions::{GROUP, at, crowd, with_key};
use crate::site::{Cluster, Site};

fn import(site: &Site, store: Option<&Path>) -> Ended {
    let config = site.directory().join("import.toml");
    fs::write(&config, &site.config).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcrelay"));
    command.args(["import", "--config"]).arg(config);
    if let Some(store) = store {
        command.arg("--store").arg(store);
    }
    Ended::run(command.stdout(Stdio::piped()).stderr(Stdio::piped()))
}

#[track_caller]
fn expect_refusal(ended: Ended, saying: &str) {
    assert!(
        ended.code == Some(1) && ended.stderr.contains(saying),
        "{ended:?}"
    );
}

#[test]
#[ignore = "needs etcd"]
fn a_store_is_copied_once_without_replacing_anything_and_stays_as_it_was() {
    let mut cluster = Cluster::stopped(2, "", "");
    let store = cluster[0].directory().join("store");
    let single = Setup::new(Engine::Sockets).worker_count(1).store(&store);
    let relay = single.start();
    relay.api.put_group("g", crowd(0, 300));
    relay.api.put_member("g", "u", with_key());
    relay.api.put_group("taken", crowd(0, 1));
    relay
        .api
        .delete(&format!("{GROUP}/affiliations/u"))
        .expect(204);
    relay
        .api
        .put("/v1/users/u", json!({ "aliases": ["chief"] }))
        .expect(201);
    relay
        .api
        .put("/v1/users/u/aliases/chief", json!({}))
        .expect(204);
    let token = relay.api.send("POST", "/v1/users/u/token", None).json();
    expect_refusal(import(&cluster[0], None), "is in use");
    drop(relay);

    cluster[0].restart();
    cluster[0].wait_logged("mcrelay import");
    cluster[0].api.get(GROUP).expect(404);
    cluster[0].api.get("/v1/users/u").expect(404);
    cluster[0]
        .api
        .put_group("taken", json!({ "max_transmitters": 2 }));
    cluster[0].stop();
    cluster[1].restart();

    let typo = cluster[0].directory().join("typo");
    expect_refusal(import(&cluster[0], Some(&typo)), "does not exist");
    assert!(!typo.exists());
    let before = fs::read(store.join("store.redb")).unwrap();
    import(&cluster[0], None).fails(1, r#"left out group "taken""#);
    let b = cluster[1].api.clone();
    wait_until("the user", || {
        b.get("/v1/users/u").json()["has_token"] == true
    });
    assert_eq!(b.get("/v1/groups/taken").json()["max_transmitters"], 2);
    let group = b.get(GROUP).json();
    assert_eq!(
        (&group["home"], &group["member_count"]),
        (&json!("a"), &json!(301))
    );
    let member = &group["members"][300];
    assert_eq!(member["node"], "a");
    assert_eq!(member["control_protected"], true);
    assert_eq!(member["affiliated_now"], false);
    let mut user = b.clone();
    user.token = token["token"].as_str().map(Into::into);
    assert_eq!(user.get("/v1/users/u").json()["active_aliases"][0], "chief");

    b.delete("/v1/groups/taken").expect(204);
    let said = import(&cluster[0], Some(&store)).ok();
    assert!(said.contains("1 imported, 2 there already"), "{said}");
    assert!(import(&cluster[0], None).ok().contains("0 imported"));
    assert!(before == fs::read(store.join("store.redb")).unwrap());

    let relay = single.start();
    assert_eq!(relay.api.get(GROUP).json()["member_count"], 301);
    assert_eq!(
        relay.api.get("/v1/groups/taken").json()["max_transmitters"],
        1
    );
}

#[test]
#[ignore = "needs etcd"]
fn a_key_is_refused_while_etcd_holds_the_secret() {
    let mut cluster = Cluster::stopped(1, "", "");
    cluster[0].replace_line("secret_file", "");
    let store = cluster[0].directory().join("store");
    let relay = Setup::new(Engine::Sockets)
        .worker_count(1)
        .store(&store)
        .start();
    relay.api.put_group("g", json!({}));
    relay.api.put_member("g", "u", with_key());
    drop(relay);
    import(&cluster[0], None).fails(1, "secret_file");

    cluster[0].restart();
    let api = &cluster[0].api;
    api.put(GROUP, json!({})).expect(201);
    let refused = api
        .put(&format!("{GROUP}/members/u"), with_key())
        .expect(400);
    assert!(refused.text.contains("secret_file"), "{}", refused.text);
}

#[test]
fn node_and_home_are_refused_outside_a_cluster_and_in_the_file() {
    let relay = Setup::new(Engine::Sockets).worker_count(1).start();
    let refused = relay.api.put(GROUP, json!({ "home": "a" })).expect(400);
    assert_eq!(refused.json()["field"], "home");
    let mut member = at(2000);
    (member["id"], member["node"]) = ("m".into(), "a".into());
    let refused = relay
        .api
        .put(GROUP, json!({ "members": [member] }))
        .expect(400);
    assert_eq!(refused.json()["field"], "members[0].node");

    let group = "[[group]]\nid = 'g'\nhome = 'a'\n";
    let member = "[[group.member]]\nid = 'm'\nvideo = '127.0.0.1:2000'\nnode = 'a'";
    let config = Setup::new(Engine::Sockets)
        .tables(group)
        .tables(member)
        .config();
    let said = Relay::from_config(&config).err().expect("a refusal").stderr;
    assert_eq!(said.matches("stays on this node").count(), 2, "{said}");
}
