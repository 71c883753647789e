//! Groups and members across restarts.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::common::{Api, wait_until};
use crate::*;

/// Each member's port.
type Roll = BTreeMap<String, u16>;

fn roll(relay: &Relay, group: &str) -> Roll {
    let group = relay.api.get(&format!("/v1/groups/{group}")).expect(200);
    let members = &group.json()["members"];
    let port = |video: String| video.rsplit_once(':').unwrap().1.parse().unwrap();
    let ports = each(members, "video").into_iter().map(port);
    each(members, "id").into_iter().zip(ports).collect()
}

/// Edits until the relay dies. Returns the roll without and with the edit that got no answer.
fn edit(api: &Api, group: &str, mut roll: Roll, seed: u64, answers: &AtomicUsize) -> [Roll; 2] {
    let mut random = fastrand::Rng::with_seed(seed);
    loop {
        let (id, port) = (format!("m{}", random.u8(..8)), random.u16(1024..));
        let (path, mut next) = (format!("/v1/groups/{group}/members/{id}"), roll.clone());
        let reply = if random.bool() && next.remove(&id).is_some() {
            api.try_send("DELETE", &path, None)
        } else {
            next.insert(id, port);
            api.try_send("PUT", &path, Some(&sender(port).to_string()))
        };
        match reply {
            Ok(reply) => drop(reply.expect_success()),
            Err(_) => return [roll, next],
        }
        roll = next;
        answers.fetch_add(1, Relaxed);
    }
}

#[test]
fn a_hundred_crashes_during_writes_lose_nothing_acknowledged() {
    const GROUPS: [&str; 3] = ["a", "b", "c"];
    let (site, mut random) = (Site::new(), fastrand::Rng::with_seed(9));
    let mut relay = site.start();
    let mut rolls = GROUPS.map(|group| {
        relay.api.put_group(group, json!({}));
        (group, Roll::new())
    });
    for round in 0..100 {
        let (answers, api) = (&AtomicUsize::new(0), &relay.api);
        let allowed = std::thread::scope(|scope| {
            let editors = rolls.map(|(group, roll)| {
                let seed = random.u64(..);
                scope.spawn(move || (group, edit(api, group, roll, seed, answers)))
            });
            wait_until("some answers", || answers.load(Relaxed) >= 3);
            std::thread::sleep(Duration::from_micros(random.u64(..10_000)));
            relay.signal(Signal::SIGKILL);
            editors.map(|editor| editor.join().unwrap())
        });
        relay.wait_for_exit();
        relay = site.start();
        rolls = allowed.map(|(group, allowed)| {
            let found = roll(&relay, group);
            assert!(
                allowed.contains(&found),
                "round {round}: {found:?}, not {allowed:?}"
            );
            (group, found)
        });
    }
}

#[test]
fn a_removed_group_takes_only_its_own_members_along() {
    let site = Site::new();
    let relay = site.start();
    for group in ["g", "g1", "f"] {
        relay.api.put_group(group, json!({}));
        relay.api.put_member(group, "m", sender(6000));
    }
    relay.api.delete("/v1/groups/g").expect(204);
    crash(relay);
    let relay = site.start();
    relay.api.get("/v1/groups/g").expect(404);
    assert_eq!(
        [members(&relay, "f"), members(&relay, "g1")],
        [["m"], ["m"]]
    );
}

#[test]
fn clients_that_hang_up_leave_the_store_and_the_relay_agreeing() {
    let site = Site::new();
    let relay = site.start();
    for number in 0..40 {
        let mut client = TcpStream::connect(relay.api.address).unwrap();
        let head = format!(
            "PUT /v1/groups/g{number} HTTP/1.1\r\nhost: {}\r\n\r\n",
            relay.api.address
        );
        client.write_all(head.as_bytes()).unwrap();
        // Once this is answered, the relay has read the other request.
        relay.api.get("/healthz");
    }
    relay.api.put_group("last", json!({}));
    let groups = |relay: &Relay| each(&relay.api.get("/v1/groups").json()["groups"], "id");
    let before = groups(&relay);
    assert!(before.len() > 1);
    crash(relay);
    assert_eq!(groups(&site.start()), before);
}

#[test]
fn a_group_that_the_file_takes_over_is_reported_and_kept() {
    let site = Site::new();
    let relay = site.start();
    relay.api.put_group("engine-7", json!({}));
    relay.api.put_member("engine-7", "m", sender(6000));
    crash(relay);

    let relay = site.setup().tables("[[group]]\nid = 'engine-7'").start();
    assert!(members(&relay, "engine-7").is_empty());
    assert!(relay.stderr().contains("stored group \"engine-7\" is kept"));
    assert_eq!(
        each(&store_status(&relay)["set_aside"], "group"),
        ["engine-7"]
    );
    crash(relay);
    assert_eq!(members(&site.start(), "engine-7"), ["m"]);
}

#[test]
fn a_member_that_no_longer_fits_is_reported_and_kept_until_removed() {
    let site = Site::new();
    let both = || {
        site.setup()
            .listen("video = ['127.0.0.1:0', '127.0.0.2:0']")
            .start()
    };
    let relay = both();
    relay.api.put_group("g", json!({}));
    relay.api.put_member("g", "fits", sender(6000));
    for id in ["kept", "removed"] {
        let mut member = sender(6002);
        member["via"] = "127.0.0.2".into();
        relay.api.put_member("g", id, member);
    }
    crash(relay);

    let relay = site.start();
    assert_eq!(members(&relay, "g"), ["fits"]);
    assert!(relay.stderr().contains("member \"kept\" of group \"g\""));
    assert_eq!(relay.metrics().get("mcrelay_store_set_aside"), 2);
    relay.api.delete("/v1/groups/g/members/removed").expect(204);
    assert_eq!(each(&store_status(&relay)["set_aside"], "member"), ["kept"]);
    crash(relay);
    assert_eq!(members(&both(), "g"), ["fits", "kept"]);
}
