//! Homes that die, sleep or are cut off.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD as STANDARD, Engine as _};
use mcrelay::wire::mcv::{Kind, Message};
use serde_json::json;

use crate::calls::{TRANSMISSIONS, ask, join, line, with_group};
use crate::common::*;
use crate::links::wait_linked;
use crate::site::Cluster;

#[track_caller]
fn wait_line(cluster: &Cluster, sites: &[usize], expected: &str) {
    for &at in sites {
        let what = format!("node {at} to show {expected:?}");
        wait_until(&what, || line(&cluster[at]) == expected);
    }
}

/// Runs `trouble` while a stream flows, and insists that every packet of it arrives.
fn without_loss(from: &Endpoint, via: std::net::SocketAddr, to: &Endpoint, trouble: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut stream = Stream::new(7);
            while !is_over.load(Relaxed) {
                let packets = stream.frame(1);
                from.send_all(&packets, via);
                to.expect(&packets);
                thread::sleep(Duration::from_millis(10));
            }
        });
        let _stop = Stop(&is_over);
        trouble();
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_dead_homes_grants_and_queue_pass_to_a_survivor_and_back() {
    let mut c = with_group("hold", json!({"max_transmitters": 2}));
    let [w, _x, y, _z] =
        [(1, "w"), (0, "x"), (2, "y"), (2, "z")].map(|(at, name)| join(&c[at], name, json!({})));
    for (name, status) in [("w", 200), ("x", 200), ("z", 202), ("y", 202)] {
        ask(&c[1], name).expect(status);
    }
    without_loss(&w, c[1].video, &y, || {
        c[0].kill();
        // It waits for the new home.
        ask(&c[2], "y").expect(202);
        assert_eq!([1, 2].map(|at| line(&c[at])), ["w x|z y"; 2]);
        c[1].api.revoke("g", "x");
        c[0].restart();
        assert_eq!(line(&c[0]), "w z|y", "its own store had the old call");
        c.wait_holder("a", "a");
        ask(&c[1], "x").expect(202);
        wait_line(&c, &[0, 1, 2], "w z|y x");
        wait_until("the flow to be known", || {
            c[0].api.get(&format!("{TRANSMISSIONS}/w")).json()["flowing"] == true
        });
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_participant_with_a_key_is_greeted_by_each_node_that_serves_it() {
    let mut c = with_group("local", json!({}));
    let _viewer = join(&c[1], "viewer", json!({}));
    // The last to start has the highest indices.
    c[0].stop();
    c[0].restart();
    c.wait_holder("a", "a");
    wait_linked(&c);
    let mut member = Participant::new(&c[0]).with_key(*b"sixteen octets..and the salt", 1);
    member.join(&c[0], "g", "m", json!({}));
    member.send(Message::new(Kind::TransmissionRequest));
    let ssrc = member.expect(Kind::TransmissionGranted).video_ssrc();

    c[0].stop();
    let heir = c.wait_taken_over("a");
    member.server = c[heir].control;
    // Reading insists on an index that is new, and not far below the last.
    wait_until("the greeting", || {
        let granted = member.expect(Kind::TransmissionGranted);
        assert_eq!(granted.video_ssrc(), ssrc);
        member.last_read().from == c[heir].control
    });
    member.send(Message::new(Kind::TransmissionEndRequest));
    member.expect(Kind::TransmissionEndResponse);
    wait_line(&c, &[1, 2], "|");
}

#[test]
#[ignore = "needs etcd"]
fn a_paused_home_wakes_to_find_itself_deposed() {
    let c = with_group("local", json!({}));
    let _members = ["x", "y", "z"].map(|name| join(&c[1], name, json!({})));
    ask(&c[1], "x").expect(200);
    c[0].pause();
    c[1].api.revoke("g", "x");
    ask(&c[2], "y").expect(200);
    c[0].resume();
    ask(&c[0], "z").expect(202);
    wait_line(&c, &[0, 1, 2], "y|z");
}

#[test]
#[ignore = "needs etcd"]
fn a_cut_off_site_works_alone_and_the_higher_priority_survives_healing() {
    // The home and a follower lose their way differently.
    for (site, other) in [(2, 1), (0, 1)] {
        let c = with_group("local", json!({}));
        let [far, _gone] =
            ["far", "gone"].map(|name| join(&c[other], name, json!({"priority": 1})));
        let near = join(&c[site], "near", json!({"priority": 9}));
        ask(&c[other], "gone").expect(200);
        ask(&c[other], "far").expect(202);
        c.isolate(site);
        wait_line(&c, &[site], "|");
        ask(&c[site], "near").expect(200);
        assert_eq!(ask(&c[site], "far").expect(503).json()["cause"], "cut_off");
        c[other].api.revoke("g", "gone");
        assert_eq!(line(&c[other]), "far|");
        c.heal(site);
        wait_line(&c, &[0, 1, 2], "near|");
        wait_until("the stream to reach the other site", || {
            near.send_all(&Stream::new(1).frame(1), c[site].video);
            !far.drain().is_empty()
        });
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_home_that_loses_only_etcd_keeps_its_members_and_their_streams() {
    let mut c = with_group("hold", json!({}));
    let [x, y] = [(0, "x"), (2, "y")].map(|(at, name)| join(&c[at], name, json!({})));
    ask(&c[0], "x").expect(200);
    without_loss(&x, c[0].video, &y, || {
        c[0].cut_etcd();
        c.wait_taken_over("a");
        ask(&c[2], "y").expect(202);
        wait_line(&c, &[0, 1, 2], "x|y");
        c[0].api.revoke("g", "y");
        assert_eq!(line(&c[2]), "x|");
    });
    c[0].kill();
    wait_until("its members to move", || {
        c[2].api.get("/v1/groups/g/members/x").json()["served_by"].is_string()
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_revocation_at_a_site_without_links_holds_after_healing() {
    let c = with_group("local", json!({}));
    let _members = [(0, "x"), (2, "y")].map(|(at, name)| join(&c[at], name, json!({})));
    ask(&c[0], "x").expect(200);
    c.cut_links(2);
    let reply = c[2].api.delete(&format!("{TRANSMISSIONS}/x")).expect(204);
    assert_eq!(reply.headers["mcrelay-unreachable"], "a");
    ask(&c[2], "y").expect(200);
    assert_eq!(line(&c[1]), "x|");
    c.heal_links(2);
    wait_line(&c, &[0, 1, 2], "y|");
}

#[test]
#[ignore = "needs etcd"]
fn a_holding_site_keeps_its_streams_ends_them_and_grants_nothing() {
    let c = with_group("hold", json!({}));
    let [x, y] = ["x", "y"].map(|name| join(&c[0], name, json!({})));
    let _z = join(&c[1], "z", json!({}));
    ask(&c[0], "x").expect(200);
    ask(&c[0], "y").expect(202);
    without_loss(&x, c[0].video, &y, || {
        c.isolate(0);
        c.wait_taken_over("a");
        assert_eq!(ask(&c[0], "y").expect(503).json()["cause"], "cut_off");
    });
    c[0].api.revoke("g", "x");
    assert_eq!(line(&c[0]), "|y");
    ask(&c[1], "z").expect(202);
    c.heal(0);
    wait_line(&c, &[0, 1, 2], "y|z");
}

#[test]
#[ignore = "needs etcd"]
fn calls_go_on_without_etcd_and_a_restart_undoes_no_revocation() {
    let mut c = with_group("local", json!({"max_transmitters": 2}));
    let [x, _y, z] = [(1, "x"), (1, "y"), (2, "z")].map(|(at, name)| join(&c[at], name, json!({})));
    ask(&c[1], "x").expect(200);
    ask(&c[1], "y").expect(200);
    without_loss(&x, c[1].video, &z, || {
        c.etcd.kill();
        c[1].api.revoke("g", "y");
        ask(&c[1], "z").expect(200);
        assert_eq!([0, 1, 2].map(|at| line(&c[at])), ["x z|"; 3]);
    });
    c[0].kill();
    c.etcd.restart();
    c.wait_taken_over("a");
    ask(&c[1], "y").expect(202);
    wait_line(&c, &[1, 2], "x z|y");
}

#[test]
#[ignore = "needs etcd"]
fn upgrading_the_home_and_a_follower_interrupts_no_stream() {
    let mut c = with_group("hold", json!({}));
    let [x, y] = [(1, "x"), (0, "y")].map(|(at, name)| join(&c[at], name, json!({})));
    ask(&c[1], "x").expect(200);
    without_loss(&x, c[1].video, &y, || {
        for at in [0, 1] {
            c[at].upgrade();
            wait_linked(&c);
            ask(&c[at], "y").expect(202);
            assert_eq!(line(&c[2]), "x|y");
            c[2].api.revoke("g", "y");
        }
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_node_that_has_missed_a_groups_move_still_stops_what_the_new_home_revokes() {
    let c = with_group("hold", json!({}));
    let _x = join(&c[2], "x", json!({}));
    ask(&c[2], "x").expect(200);
    c[2].cut_etcd();
    c[1].api.put_group("g", json!({"home": "b"}));
    assert_eq!(line(&c[2]), "x|");
    c[1].api.revoke("g", "x");
    wait_line(&c, &[2], "|");
}

#[test]
#[ignore = "needs etcd"]
fn a_commit_that_went_unanswered_is_fenced_off_before_the_next() {
    let c = with_group("hold", json!({}));
    let _x = join(&c[0], "x", json!({}));
    ask(&c[0], "x").expect(200);
    let fence = json!({"key": STANDARD.encode("/mcrelay/v1/fences/a")});
    let revision = || c.etcd.call("kv/range", fence.clone())["kvs"][0]["mod_revision"].clone();
    let before = revision();
    c[0].cut_etcd();
    c[0].api.revoke("g", "x");
    c[0].heal_etcd();
    c.wait_holder("a", "a");
    wait_until("a commit behind a new fence", || {
        c[0].api.delete(&format!("{TRANSMISSIONS}/x"));
        ask(&c[0], "x").status == 200 && revision() != before
    });
}
