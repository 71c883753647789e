//! Leases and posts.

use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::{Reader, wait_for, wait_until};
use crate::etcd::{CLIENT_PORT, Etcd, ROOT};
use crate::site::{Cluster, Site};

const TAKES_OVER: &str = "takes the post of";

fn assert_nothing_moved(cluster: &Cluster) {
    for site in &cluster.sites {
        cluster.wait_holder(site.name, site.name);
    }
    for site in &cluster.sites {
        assert!(!site.stderr().contains(TAKES_OVER), "{}", site.stderr());
    }
}

#[test]
#[ignore = "needs etcd"]
fn the_posts_of_a_dead_node_pass_on_and_come_back() {
    let mut cluster = Cluster::start(3);
    cluster[0].api.put_group("g", json!({}));
    cluster[0]
        .api
        .put_member("g", "m", json!({"video": "127.0.0.1:9"}));
    let mut events = Reader::open(&cluster[2], "", "");
    let mut expect_move = |to: &Site| {
        let moved = events.next_of("member_moved");
        assert_eq!(
            (&moved["group"], &moved["member"]),
            (&json!("g"), &json!("m"))
        );
        assert_eq!(moved["node"], to.name);
        let addresses = json!({"video": to.video, "audio": to.audio, "control": to.control});
        assert_eq!(moved["relay"], addresses);
    };

    cluster[0].kill();
    let stand_in = cluster.wait_taken_over("a");
    expect_move(&cluster[stand_in]);
    cluster[1].stop();
    cluster.wait_holder("b", "c");
    if stand_in == 1 {
        expect_move(&cluster[2]);
    }
    cluster[0].restart();
    expect_move(&cluster[0]);
    assert_eq!(cluster.holder("b").unwrap(), "c");
}

#[test]
#[ignore = "needs etcd"]
fn a_paused_node_takes_a_new_lease_and_gets_its_post_back() {
    let cluster = Cluster::start(2);
    cluster[0].pause();
    cluster.wait_holder("a", "b");
    cluster[0].resume();
    cluster[0].wait_logged("lease has ended");
    cluster.wait_holder("a", "a");
}

#[test]
#[ignore = "needs etcd"]
fn a_restart_and_an_upgrade_keep_the_lease_and_a_stop_ends_it() {
    // No lease runs out within this test's patience.
    let mut cluster = Cluster::with(2, "lease_s = 60", "");
    for replace in [Site::restart, Site::upgrade] {
        let before = cluster.etcd.entries();
        replace(&mut cluster[0]);
        assert_ne!(cluster.etcd.entries()["posts/a"], before["posts/a"]);
        assert_nothing_moved(&cluster);
    }
    cluster[0].stop();
    cluster.wait_holder("a", "b");
}

#[test]
#[ignore = "needs etcd"]
fn nothing_moves_when_all_nodes_have_lost_etcd() {
    let mut cluster = Cluster::with(3, "lease_s = 3", "");
    let rejoined = |cluster: &Cluster, times| {
        let has = |site: &Site| site.stderr().matches("etcd answers again").count() >= times;
        wait_until("all to hear etcd", || cluster.sites.iter().all(has));
    };
    cluster.etcd.kill();
    (cluster.sites.iter()).for_each(|site| site.wait_logged("etcd does not answer"));
    cluster.etcd.restart();
    rejoined(&cluster, 1);
    assert_nothing_moved(&cluster);

    // This time etcd runs on, and the leases end.
    cluster.sites.iter().for_each(Site::cut_etcd);
    wait_until("the leases to end", || {
        (cluster.sites.iter()).all(|site| cluster.holder(site.name).is_none())
    });
    for site in &cluster.sites {
        site.heal_etcd();
    }
    rejoined(&cluster, 2);
    assert_nothing_moved(&cluster);
}

#[test]
#[ignore = "needs etcd"]
fn a_node_keeps_its_part_after_an_upgrade_that_failed() {
    let mut cluster = Cluster::stopped(2, "", "");
    cluster[0].replace_line("path", "persist = false");
    cluster[0].restart();
    cluster[0].cut_etcd();
    cluster[0].signal(Signal::SIGUSR2);
    cluster[0].wait_logged("can only be upgraded while etcd answers");
    cluster[0].heal_etcd();
    cluster[1].restart();
    cluster[0].wait_logged("node b has joined");
    cluster.wait_holder("a", "a");
}

#[test]
#[ignore = "needs etcd"]
fn a_range_of_several_pages_is_read_to_its_end() {
    let mut cluster = Cluster::stopped(2, "", "");
    cluster[0].restart();
    // These sort between the keys of known nodes and those of running ones.
    for batch in 0..41 {
        let key = |index| STANDARD.encode(format!("{ROOT}misc/{batch}/{index}"));
        let puts = (0..100).map(|index| json!({"request_put": {"key": key(index)}}));
        (cluster.etcd).call("kv/txn", json!({"success": Vec::from_iter(puts)}));
    }
    cluster[1].restart();
    wait_until("both to be live", || {
        let nodes = &cluster[1].api.get("/v1/cluster").json()["nodes"];
        nodes[0]["live"] == true && nodes[1]["live"] == true
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_name_in_use_is_refused() {
    let mut cluster = Cluster::stopped(2, "", "");
    cluster[0].restart();
    cluster[1].replace_line("node", "node = 'a'");
    let log = cluster[1].try_restart().unwrap_err().stderr;
    let words = format!(
        "another node is running as \"a\", at {}",
        cluster[0].video.ip()
    );
    assert!(log.contains(&words), "{log}");
    assert!(!cluster[0].stderr().contains("lease has ended"));
}

#[test]
#[ignore = "needs etcd"]
fn a_node_starts_without_etcd_from_what_it_knew() {
    let mut cluster = Cluster::stopped(2, "", "");
    for site in &mut cluster.sites {
        site.replace_line("secret_file", "");
        site.restart();
    }
    let copy = cluster[1].directory().join("store/cluster.json");
    wait_until("the copy", || copy.exists());
    cluster.etcd.kill();
    cluster[1].restart();
    cluster[1].wait_logged("starting from what was last known");
    // That takes both the other's address and the secret.
    wait_until("the link", || {
        cluster[1].api.get("/v1/cluster").json()["nodes"][0]["link"] == "up"
    });
    cluster.etcd.restart();
    wait_until("the lease", || {
        cluster[1].api.get("/v1/cluster").json()["lease_held"] == true
    });
    cluster.wait_holder("b", "b");
}

#[test]
#[ignore = "needs etcd"]
fn watches_resume_after_a_silent_break_and_after_a_compaction() {
    let mut cluster = Cluster::stopped(4, "", "");
    cluster[0].restart();
    cluster[1].restart();
    for (index, is_compacted) in [(2, false), (3, true)] {
        let name = cluster[index].name;
        cluster[0].cut_etcd();
        cluster[index].restart();
        cluster[index].api.put_group(name, json!({}));
        if is_compacted {
            cluster.etcd.compact();
        }
        cluster[0].heal_etcd();
        cluster[0].wait_logged(&format!("node {name} has joined"));
        let path = format!("/v1/groups/{name}");
        wait_until("the group", || cluster[0].api.get(&path).status == 200);
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_node_and_the_leader_of_etcd_die_together() {
    let mut cluster = Cluster::stopped(3, "", "");
    let address = |host| cluster.subnet.at(host, CLIENT_PORT);
    let mut members = [201, 202, 203].map(|host| Etcd::stopped(address(host)));
    let name = |member: &Etcd| member.address.ip();
    let peers = members
        .each_ref()
        .map(|it| format!("{}={}", name(it), it.peer_url()));
    for member in &mut members {
        member.flags = vec![
            format!("--name={}", name(member)),
            format!("--initial-cluster={}", peers.join(",")),
            "--heartbeat-interval=100".into(),
            "--election-timeout=1000".into(),
        ];
        member.launch();
    }
    members.iter().for_each(Etcd::wait_ready);
    let leads = |member: &Etcd| {
        let status = member.call("maintenance/status", json!({}));
        status["leader"] == status["header"]["member_id"]
    };
    let leader = wait_for("a leader", || members.iter().position(leads));
    members.swap(0, leader);
    let urls = format!("etcd = {:?}", members.each_ref().map(|it| &it.url));
    for site in &mut cluster.sites {
        site.replace_line("etcd", &urls);
        site.restart();
    }
    std::mem::swap(&mut cluster.etcd, &mut members[1]);

    let began = Instant::now();
    members[0].pause();
    cluster[0].kill();
    cluster[2].wait_logged(&format!("{TAKES_OVER} a"));
    eprintln!("taken over after {:?}", began.elapsed());
    for site in &cluster.sites[1..] {
        cluster.wait_holder(site.name, site.name);
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_node_is_forgotten_once_it_is_gone_and_has_nothing_left() {
    const PATH: &str = "/v1/cluster/nodes/b";
    let mut cluster = Cluster::start(2);
    let api = cluster[0].api.clone();
    let refused = |words: &str| {
        let reply = api.delete(PATH).expect(409);
        assert!(reply.text.contains(words), "{}", reply.text);
    };
    cluster[0].wait_logged("node b has joined");
    refused("is running");
    api.put_group("g", json!({"home": "b"}));
    api.put_member("g", "m", json!({"video": "127.0.0.1:9", "node": "b"}));
    cluster[1].stop();
    cluster[0].wait_logged(TAKES_OVER);
    refused("home of group");
    api.put_group("g", json!({"home": "a"}));
    refused("node of member");
    api.delete("/v1/groups/g/members/m").expect(204);

    api.delete(PATH).expect(204);
    assert!(!cluster.etcd.entries().keys().any(|key| key.ends_with("/b")));
    api.delete(PATH).expect(404);
}
