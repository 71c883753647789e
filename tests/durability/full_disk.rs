//! A disk without room refuses definitions, and nothing else.

use std::fs;
use std::process::Command;

use crate::common::wait_until;
use crate::*;

/// `set_room` takes the room away from a relay's store, or gives it back.
fn live_through_a_full_disk(site: &Site, set_room: impl Fn(&Relay, bool)) {
    let relay = site.start();
    let pair = Pair::join(&relay, json!({}));
    relay.api.grant("g", "viewer");

    set_room(&relay, false);
    let long = |number| format!("{number:x>250}");
    let (refused, reply) = (0..1000)
        .map(|number| {
            let member = |number| json!({ "id": long(number), "video": "127.0.9.1:6000", "role": "send_only" });
            let body = json!({ "members": (0..200).map(member).collect::<Vec<_>>() });
            let path = format!("/v1/groups/filler-{number}");
            let reply = relay.api.put(&path, body);
            (path, reply)
        })
        .find(|(_, reply)| reply.status != 201)
        .expect("the disk fills up");
    assert!(reply.expect(507).text.contains("the disk is full"));
    relay.api.get(&refused).expect(404);
    assert_eq!(store_status(&relay)["state"], "full");
    assert_eq!(relay.metrics().get("mcrelay_store_failing"), 1);
    let overview = relay.api.get("/v1/overview").json();
    assert_eq!(overview["troubles"][0]["code"], "store_failing");

    relay.api.revoke("g", "viewer");
    relay.api.grant("g", "camera");
    pair.expect_video(&relay);
    crate::common::wait_until("the log line", || {
        relay.stderr().contains("cannot be written")
    });
    assert_eq!(relay.stderr().matches("cannot be written").count(), 1);

    crash(relay);
    let relay = site.start();
    set_room(&relay, false);
    assert_eq!(transmitters(&relay, "g"), ["camera"]);
    pair.expect_video(&relay);
    relay.api.get(&refused).expect(404);
    relay.api.try_send("PUT", "/v1/groups/maybe", None).unwrap();

    set_room(&relay, true);
    relay.api.put(&refused, json!({})).expect(201);
    wait_until("the store to recover", || {
        store_status(&relay)["state"] == "ok"
    });
    crash(relay);
    site.start().api.get(&refused).expect(200);
}

#[test]
fn a_limit_on_file_size() {
    let site = Site::new();
    live_through_a_full_disk(&site, |relay, room| {
        // The journal's records and the log stay below this; the database's pages soon do not.
        let limit = if room { "unlimited" } else { "65536" };
        let mut prlimit = Command::new("prlimit");
        prlimit.args([
            format!("--pid={}", relay.pid()),
            format!("--fsize={limit}:"),
        ]);
        assert!(prlimit.status().unwrap().success());
    });
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_small_file_system() {
    let site = Site::new();
    let run = |words: &str| {
        let mut words = words.split(' ');
        let mut command = Command::new(words.next().unwrap());
        assert!(command.args(words).status().unwrap().success());
    };
    // The namespace is this thread's and its children's alone.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    run("mount --make-rprivate /");
    let root = site.0.path();
    run(&format!(
        "mount -t tmpfs -o size=8m tmpfs {}",
        root.display()
    ));
    live_through_a_full_disk(&site, |_, room| match room {
        true => fs::remove_file(root.join("ballast")).unwrap(),
        false => drop(fs::write(root.join("ballast"), vec![1; 8 << 20]).unwrap_err()),
    });
    run(&format!("umount {}", root.display()));
}
