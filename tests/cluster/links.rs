//! The links: how they come back, who may open one, and what a reply says of those that are down.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::common::ctl::Ctl;
use crate::common::{Api, PATIENCE, Reply, wait_until};
use crate::site::{Cluster, LINK_PORT, Site};

pub fn row(site: &Site, node: &str) -> Value {
    let view = site.api.get("/v1/cluster").expect(200).json();
    let mut nodes = view["nodes"].as_array().unwrap().iter();
    (nodes.find(|it| it["name"] == node).cloned()).unwrap_or_default()
}

#[track_caller]
pub fn wait_link(site: &Site, peer: &str, state: &str) {
    let what = format!("the link from {} to {peer} to be {state}", site.name);
    wait_until(&what, || row(site, peer)["link"] == state);
}

#[track_caller]
pub fn wait_linked(cluster: &Cluster) {
    for site in &cluster.sites {
        for peer in cluster.sites.iter().filter(|peer| peer.name != site.name) {
            wait_link(site, peer.name, "up");
        }
    }
}

/// Linked nodes, and the group `crew` at `a`, with `ann` at `a` and `bob` at `b`.
pub fn crew(mut cluster: Cluster) -> Cluster {
    wait_linked(&cluster);
    let members = [("ann", "a", 6000), ("bob", "b", 6010)].map(
        |(id, node, port)| json!({"id": id, "node": node, "video": format!("127.0.0.1:{port}")}),
    );
    cluster[0]
        .api
        .put_group("crew", json!({ "members": members }));
    for site in &mut cluster.sites {
        wait_until("the group", || {
            site.api.get("/v1/groups/crew").status == 200
        });
    }
    cluster
}

pub fn unreachable(reply: &Reply) -> &str {
    (reply.headers.get("mcrelay-unreachable")).map_or("", |names| names.to_str().unwrap())
}

fn troubles(site: &Site) -> Vec<Value> {
    let overview = site.api.get("/v1/overview").json();
    let troubles = overview["troubles"].as_array().unwrap().iter();
    troubles.map(|it| it["code"].clone()).collect()
}

#[test]
#[ignore = "needs etcd"]
fn nodes_homes_and_links_are_shown() {
    let c = crew(Cluster::start(2));
    wait_until("a round trip", || {
        row(&c[1], "a")["round_trip_ms"].is_number()
    });
    let (a, b) = (row(&c[1], "a"), row(&c[1], "b"));
    assert_eq!([&a["groups"], &a["members"], &b["groups"]], [1, 1, 0]);
    assert_eq!(a["addresses"]["video"], c[0].video.to_string());
    assert_eq!(b["link"], "own");
    let printed = |line| {
        let text = Ctl(c[1].api.address).run(line).ok();
        Vec::from_iter(text.split_whitespace()).join(" ")
    };
    assert!(printed("cluster").contains("b true own - 0 1"));
    assert!(printed("overview").contains("crew 2 - - normal a"));
    assert!(printed("overview crew").contains("bob both b"));

    let metrics = c[0].api.get("/metrics").text;
    let manual = include_str!("../../docs/cluster-links.md");
    let cluster_names = |text: &str| -> Vec<String> {
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        let names = words.filter(|word| word.starts_with("mcrelay_cluster_"));
        names.map(Into::into).collect()
    };
    let exported = cluster_names(&metrics);
    let promised = cluster_names(&[include_str!("../../tuning/alerts.yml"), manual].concat());
    assert!(!promised.is_empty());
    for name in &promised {
        assert!(exported.contains(name), "{name} is not exported");
    }
    for name in &exported {
        assert!(manual.contains(name), "{name} is not documented");
    }
}

#[test]
#[ignore = "needs etcd"]
fn links_come_back_after_silence_and_restarts_even_without_etcd() {
    let mut c = crew(Cluster::start(2));
    c[1].upgrade();
    wait_linked(&c);
    c.etcd.kill();
    c.cut_links(1);
    wait_until("the troubles", || {
        troubles(&c[0]) == ["cut_off", "etcd_unreachable", "link_down"]
    });
    let silent = r#"mcrelay_cluster_link_losses_total{reason="silent"}"#;
    assert!(c[0].metrics().get(silent) >= 1);
    c.heal_links(1);
    wait_linked(&c);
    for index in [0, 1] {
        c[index].restart();
        wait_linked(&c);
    }
    assert_eq!(troubles(&c[0]), ["etcd_unreachable"]);
}

#[test]
#[ignore = "needs etcd"]
fn a_reply_names_the_nodes_that_have_a_part_and_have_not_confirmed() {
    let mut c = crew(Cluster::start(3));
    let path = "/v1/groups/crew/transmissions/bob";
    c[0].api.grant("crew", "bob");
    wait_until("a revocation that all confirm", || {
        unreachable(&c[2].api.delete(path).expect(204)).is_empty()
    });
    c[1].api.get(path).expect(404);

    c[2].kill();
    wait_link(&c[0], "c", "down");
    c[1].pause();
    assert_eq!(unreachable(&c[0].api.delete(path).expect(204)), "b");
    c.wait_holder("b", "a");
    wait_link(&c[0], "b", "down");
    let ended = Ctl(c[0].api.address).run("transmission end crew bob");
    assert!(ended.stderr.contains("no answer from b:"), "{ended:?}");
    ended.ok();
    let user = c[0].api.put("/v1/users/bob", json!({})).expect(201);
    assert_eq!(unreachable(&user), "b, c");
    let removed = c[0].api.delete("/v1/groups/crew/members/bob").expect(204);
    assert_eq!(unreachable(&removed), "b");
    assert_eq!(unreachable(&c[0].api.delete(path)), "");
    wait_until("a stand-in", || {
        troubles(&c[0]) == ["link_down", "standing_in"]
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_request_that_is_passed_on_keeps_its_caller() {
    let mut c = crew(Cluster::start(2));
    let issued = c[0].api.send("POST", "/v1/users/bob/token", None);
    let mut bob = Api::new(c[1].api.address);
    bob.token = issued.expect(201).json()["token"].as_str().map(Into::into);
    let (token, file) = (
        "a token that only the home has",
        c[0].directory().join("token"),
    );
    std::fs::write(&file, token.replace(' ', "-")).unwrap();
    c[0].config += &format!("\n[api]\ntoken_file = {file:?}\n");
    c[0].restart();
    c[0].api.token = Some(token.replace(' ', "-"));
    wait_linked(&c);
    c.wait_holder("a", "a");

    let path = |member| format!("/v1/groups/crew/transmissions/{member}");
    let audited = |words: [&str; 2]| {
        wait_until("the home's audit line", || {
            let has_all = |line: &str| words.iter().all(|word| line.contains(word));
            (c[0].stderr().lines()).any(|line| has_all(line) && line.contains("peer=127."))
        });
    };
    wait_until("the follower to know its home", || {
        bob.put(&path("bob"), json!({})).expect(200);
        c[1].metrics()
            .get("mcrelay_cluster_requests_passed_on_total")
            > 0
    });
    audited(["transmission_granted", "user=bob"]);
    // Only the home reads the body, and it knows whose token it was.
    bob.put(&path("bob"), json!({"by": "ann"})).expect(403);
    c[1].api.delete(&path("bob")).expect(204);
    audited(["transmission_ended", "by=operator"]);

    // On the API's own port the header vouches for nothing.
    let mut stranger = TcpStream::connect(c[0].api.address).unwrap();
    let caller = "eyJ1c2VyIjpudWxsLCJhZGRyZXNzIjoiMTI3LjAuMC4xOjEifQ==";
    write!(
        stranger,
        "GET /v1/status HTTP/1.0\r\nmcrelay-caller: {caller}\r\n\r\n"
    )
    .unwrap();
    let reply = std::io::read_to_string(stranger).unwrap();
    assert!(reply.starts_with("HTTP/1.0 401"), "{reply}");
}

#[test]
#[ignore = "needs etcd"]
fn strangers_get_no_reply_and_keep_no_node_out() {
    let mut c = Cluster::start(2);
    let door = c.subnet.at(102, LINK_PORT);
    let connect = || {
        let stream = TcpStream::connect(door).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    };
    let is_shut_out = |mut stream: TcpStream| match stream.read(&mut [0]) {
        Ok(bytes) => bytes == 0,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    };
    let unproven = [&b"MCRL\x01\x01"[..], &[7; 32], b"\x01a\x01b", &[7; 32]].concat();
    for words in [&b"GET / HTTP/1.0\r\n\r\n"[..], &unproven] {
        let mut stream = connect();
        stream.write_all(words).unwrap();
        assert!(is_shut_out(stream));
    }
    let idle = Vec::from_iter((0..300).map(|_| connect()));
    c[0].restart();
    wait_linked(&c);
    assert!(idle.into_iter().all(is_shut_out));
    c[1].metrics_when("every refusal", |now| {
        let refused = |reason| {
            now.get(&format!(
                "mcrelay_cluster_link_refusals_total{{reason=\"{reason}\"}}"
            ))
        };
        [refused("protocol"), refused("secret")] == [1, 1]
            && refused("crowded") + refused("incomplete") >= 300
    });
}
