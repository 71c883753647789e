use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{Edit, Origin, Registry};
use crate::call::{Ask, EndCause, Outcome, RejectCause};
use crate::config::{GroupId, Listen, MemberId, from_json};
use crate::media::Notice;
use crate::policy::{MAX_GRANTS, Table, Writer};
use crate::wire::{MediaKind::Video, Ssrc};

/// A registry with no workers, and the table they would read.
struct Site {
    registry: Registry,
    table: Arc<Table>,
    now: Instant,
    origin: Origin,
}

fn ids(group: &str, member: &str) -> (GroupId, MemberId) {
    (group.parse().unwrap(), member.parse().unwrap())
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

impl Site {
    fn new() -> Self {
        let writer = Writer::new();
        Self {
            table: writer.table(),
            registry: Registry::new(Listen::default(), 0, writer),
            now: Instant::now(),
            origin: Origin::Api,
        }
    }

    fn put(&mut self, group: &str, settings: Value, members: impl IntoIterator<Item = Value>) {
        let settings = from_json(group, settings.to_string().as_bytes()).unwrap();
        let members = members
            .into_iter()
            .map(|member| serde_json::from_value(member).unwrap());
        self.registry
            .edit(
                &self.origin,
                Edit::PutGroup(settings, members.collect()),
                self.now,
            )
            .unwrap();
    }

    fn ask(&mut self, group: &str, member: &str) -> Outcome {
        let (group, member) = ids(group, member);
        self.registry
            .turn_of(&group, &member, self.now, |turn, member| {
                turn.request(member, Ask::default())
            })
            .unwrap()
    }

    fn admits(&self, from: &str) -> bool {
        self.table
            .admit(address(from), Video, Ssrc(1), &mut Vec::with_capacity(1))
            .is_ok()
    }

    fn hears(&mut self, group: &str, member: &str, ssrc: u32) {
        let (group, member) = ids(group, member);
        let group = self.registry.group(&group).unwrap();
        let grant = group.grant_of(&member).unwrap();
        let notice = Notice::StreamStarted {
            grant,
            kind: Video,
            ssrc: Ssrc(ssrc),
            from: group.member(&member).unwrap().video,
            local: [127, 0, 0, 1].into(),
            worker: crate::media::WorkerId(0),
        };
        self.registry.notice(notice, self.now);
    }

    fn stranger(&mut self, from: &str, ssrc: u32) {
        let notice = Notice::Stranger {
            from: address(from),
            kind: Video,
            ssrc: Ssrc(ssrc),
        };
        self.registry.notice(notice, self.now);
    }

    fn moved_to(&self, group: &str, member: &str) -> Option<u16> {
        let (group, member) = ids(group, member);
        let group = self.registry.group(&group).unwrap();
        Some(
            self.registry
                .source_mismatch(group, &member, Video, self.now)?
                .port(),
        )
    }
}

fn camera(id: &str, video: &str) -> Value {
    json!({ "id": id, "video": video, "granted": true })
}

#[test]
fn standing_requests_defined_together_are_served_by_priority() {
    let mut site = Site::new();
    let urgent = json!({ "id": "b", "video": "192.0.2.2:6000", "granted": true, "priority": 1 });
    site.put("g", json!({}), [camera("a", "192.0.2.1:6000"), urgent]);
    assert!(site.admits("192.0.2.2:6000") && !site.admits("192.0.2.1:6000"));
}

#[test]
fn a_full_node_still_hands_over_and_serves_the_waiting_when_room_comes() {
    let mut site = Site::new();
    site.put(
        "busy",
        json!({}),
        [camera("a", "192.0.2.1:6000"), camera("b", "192.0.2.2:6000")],
    );
    let hosts: Vec<_> = (1..MAX_GRANTS as u32)
        .map(|n| Ipv4Addr::from(0x0a00_0000 + n))
        .collect();
    for (index, hosts) in hosts.chunks(16).enumerate() {
        let cameras = hosts
            .iter()
            .map(|host| camera(&host.to_string(), &format!("{host}:6000")));
        site.put(
            &format!("g{index}"),
            json!({ "max_transmitters": 16 }),
            cameras,
        );
    }
    assert_eq!(site.registry.totals().transmitters, MAX_GRANTS);

    let handset = json!({ "id": "d", "video": "192.0.2.4:6000" });
    site.put(
        "late",
        json!({ "queueing": false }),
        [camera("c", "192.0.2.3:6000"), handset],
    );
    assert_eq!(
        site.ask("late", "d"),
        Outcome::Rejected(RejectCause::NoResources)
    );

    let (busy, a) = ids("busy", "a");
    site.registry
        .turn_of(&busy, &a, site.now, |turn, member| {
            turn.release(member, EndCause::Revoked)
        })
        .unwrap();
    assert!(site.admits("192.0.2.2:6000") && !site.admits("192.0.2.3:6000"));
    site.registry
        .edit(&Origin::Api, Edit::RemoveGroup(busy), site.now)
        .unwrap();
    assert!(site.admits("192.0.2.3:6000") && !site.admits("192.0.2.2:6000"));
}

#[test]
fn a_moved_stream_is_known_by_its_ssrc_and_host() {
    let mut site = Site::new();
    let pinned = json!({ "id": "b", "video": "192.0.2.1:6002", "granted": true, "ssrc": 8 });
    site.put(
        "g",
        json!({ "max_transmitters": 2 }),
        [camera("a", "192.0.2.1:6000"), pinned],
    );
    site.hears("g", "a", 7);
    site.stranger("192.0.2.9:7000", 7);
    site.stranger("192.0.2.1:7000", 9);
    assert_eq!(site.registry.totals().source_mismatches, 0);
    for _ in 0..3 {
        site.stranger("192.0.2.1:7001", 7);
        site.stranger("192.0.2.1:7002", 8);
    }
    assert_eq!(
        (site.moved_to("g", "a"), site.moved_to("g", "b")),
        (Some(7001), Some(7002))
    );
    assert_eq!(site.registry.totals().source_mismatches, 2);
    assert!(!site.admits("192.0.2.1:7001"));
    site.now += Duration::from_secs(31);
    assert_eq!(site.moved_to("g", "a"), None);
}

#[test]
fn a_silent_member_is_suspected_only_if_alone_on_its_host() {
    let mut site = Site::new();
    site.put("g", json!({}), [camera("a", "192.0.2.1:6000")]);
    site.put("h", json!({}), [camera("a", "192.0.2.1:6000")]);
    site.stranger("192.0.2.1:7000", 1);
    assert_eq!(
        (site.moved_to("g", "a"), site.moved_to("h", "a")),
        (Some(7000), Some(7000))
    );
    site.hears("g", "a", 2);
    assert_eq!(site.moved_to("g", "a"), None);

    site.put("i", json!({}), [camera("b", "192.0.2.1:6002")]);
    site.stranger("192.0.2.1:7001", 1);
    assert_eq!(
        (site.moved_to("h", "a"), site.moved_to("i", "b")),
        (Some(7000), None)
    );
}

#[test]
fn of_two_senders_with_one_ssrc_neither_is_named() {
    let mut site = Site::new();
    let cameras = [camera("a", "192.0.2.1:6000"), camera("b", "192.0.2.1:6002")];
    site.put("g", json!({ "max_transmitters": 2 }), cameras);
    site.hears("g", "a", 7);
    site.hears("g", "b", 7);
    site.stranger("192.0.2.1:7000", 7);
    assert_eq!(site.registry.totals().source_mismatches, 0);
}

/// Nodes a to c as a knows them, with c's post held by `holder`.
fn map(holder: &str) -> crate::cluster::Map {
    let site = |host: u8| {
        let at = format!("10.0.0.{host}:5004");
        let addresses = json!({"link": at, "video": at, "audio": at, "control": at, "api": at});
        json!({"addresses": addresses, "listeners": [[at], [at], [at]], "cache_bytes": 0,
            "version": "1", "is_live": true})
    };
    let map = json!({"own": "a", "sites": {"a": site(1), "b": site(2), "c": site(3)},
        "posts": {"c": {"holder": holder, "epoch": 1, "is_vacant": false}}});
    serde_json::from_value(map).unwrap()
}

#[test]
fn a_post_that_moves_changes_only_the_routes_through_it() {
    let mut site = Site::new();
    site.registry
        .set_secret(&crate::cluster::Secret::new(b"secret"));
    // Such groups need no home to grant.
    site.origin = Origin::Config(None);
    site.registry.set_map(map("c"), site.now);
    for (group, port, nodes) in [
        ("near", 1, ["a", "b"]),
        ("far", 2, ["a", "c"]),
        ("in", 3, ["c", "b"]),
    ] {
        let camera = json!({"id": "camera", "video": format!("10.1.0.1:{port}"), "node": nodes[0], "granted": true});
        let viewer = json!({"id": "viewer", "video": "10.1.0.2:6000", "node": nodes[1]});
        site.put(group, json!({}), [camera, viewer]);
    }
    let route = |site: &Site, id: &str| {
        let (id, camera) = ids(id, "camera");
        let group = site.registry.group(&id).unwrap();
        let grant = group.grant_of(&camera).unwrap();
        site.registry
            .writer
            .video_route(group.key, grant)
            .unwrap()
            .clone()
    };
    let audience = |site: &Site, id| -> Vec<_> {
        let route = route(site, id);
        let receivers = route.receivers().iter();
        let reached = receivers.filter(|it| route.reaches(it, address("10.9.9.9:9")));
        reached.map(|it| it.peer.address().to_string()).collect()
    };
    let (near, far) = (route(&site, "near"), route(&site, "far"));
    assert_eq!(audience(&site, "far"), ["10.0.0.3:5004"]);
    assert!(audience(&site, "in").is_empty() && !site.admits("10.1.0.1:3"));

    site.registry.set_map(map("a"), site.now);
    assert!(Arc::ptr_eq(&near, &route(&site, "near")));
    assert_eq!(far.grant, route(&site, "far").grant);
    assert_eq!(audience(&site, "far"), ["10.1.0.2:6000"]);
    assert_eq!(audience(&site, "in"), ["10.0.0.2:5004"]);
    assert!(site.admits("10.1.0.1:3"));
}
