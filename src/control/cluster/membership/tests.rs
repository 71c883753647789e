//! When a lease counts, and who takes whose post when.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::json;

use super::directory::{Directory, Holding, Leased, Presence, Process};
use super::lease::Standing;
use super::plan::{Seat, Step};
use crate::cluster::etcd::{LeaseId, Renewed};
use crate::config::NodeName;

const TTL: Duration = Duration::from_secs(2);

fn name(text: &str) -> NodeName {
    text.parse().unwrap()
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn renewal(lease: i64, term: i64, sent: Instant) -> Renewed {
    Renewed {
        lease: LeaseId(lease),
        ttl: TTL,
        until: sent + TTL,
        term,
    }
}

/// Nodes `a`, `b` and `c`, with leases 0 to 2, each with its post.
struct Scene {
    directory: Directory,
    standing: Standing,
    now: Instant,
}

impl Scene {
    fn new() -> Self {
        let (mut directory, now) = (Directory::default(), Instant::now());
        let at = "192.0.2.1:1";
        let addresses = json!({"link": at, "video": at, "audio": at, "control": at, "api": at});
        let site = json!({
            "addresses": addresses, "listeners": [[], [], []], "cache_bytes": 0,
            "version": "", "is_live": true,
        });
        for (lease, node) in (0..).map(LeaseId).zip(["a", "b", "c"].map(name)) {
            let presence = Presence {
                site: serde_json::from_value(site.clone()).unwrap(),
                process: Process::this(),
                term: 1,
                ttl_s: TTL.as_secs(),
            };
            let holding = Holding {
                holder: node.clone(),
                run: presence.process.run,
                leaves_members: false,
            };
            (directory.posts).insert(node.clone(), leased(holding, lease));
            directory.nodes.insert(node, leased(presence, lease));
        }
        Self {
            directory,
            standing: Standing::new(now),
            now,
        }
    }

    /// What `node` does once it has renewed its lease in `term`, `after` the last time.
    fn step(
        &mut self,
        node: &str,
        after: Duration,
        term: i64,
        dead: Option<Instant>,
    ) -> Option<Step> {
        self.now += after;
        let node = name(node);
        let entry = self.directory.nodes.get_mut(&node).unwrap();
        entry.value.term = term;
        let (presence, lease) = (entry.value.clone(), entry.lease);
        (self.standing).renew(renewal(lease.0, term, self.now), self.now);
        self.standing.enter(Some((lease, term)));
        let seat = Seat {
            name: &node,
            presence,
            lease,
            directory: &self.directory,
        };
        let vacant = BTreeMap::from_iter(dead.map(|since| (name("a"), since)));
        let is_linked = |node: &NodeName| self.directory.nodes.contains_key(node);
        (seat.own_step()).or_else(|| seat.other_step(&self.standing, &vacant, is_linked, self.now))
    }

    fn lose_a(&mut self) -> Option<Instant> {
        self.directory.nodes.remove("a");
        self.directory.posts.remove("a");
        Some(self.now)
    }
}

fn leased<T>(value: T, lease: LeaseId) -> Leased<T> {
    Leased {
        value,
        lease,
        modified: 1,
    }
}

#[test]
fn a_renewal_counts_once_the_entry_has_its_lease_and_term() {
    let start = Instant::now();
    let mut standing = Standing::new(start);
    standing.renew(renewal(7, 1, start), start + ms(400));
    assert_eq!(standing.until, None);
    standing.enter(Some((LeaseId(7), 1)));
    assert_eq!(standing.until, Some(start + TTL));

    standing.renew(renewal(7, 2, start + ms(500)), start + ms(500));
    assert_eq!(standing.until, Some(start + TTL));
    standing.enter(Some((LeaseId(7), 2)));
    assert_eq!(standing.until, Some(start + ms(500) + TTL));

    standing.renew(renewal(8, 2, start + ms(600)), start + ms(600));
    assert_eq!(standing.until, None);
}

#[test]
fn the_next_by_name_claims_at_once_and_the_other_waits() {
    let claim = Some(Step::Claim(name("a")));
    let mut scene = Scene::new();
    let since = scene.lose_a();
    assert_eq!(scene.step("b", ms(0), 1, since), claim);

    let mut scene = Scene::new();
    let since = scene.lose_a();
    assert_eq!(scene.step("c", ms(249), 1, since), None);
    assert_eq!(scene.step("c", ms(1), 1, since), claim);
}

#[test]
fn after_an_outage_the_others_get_time_to_come_back() {
    let mut scene = Scene::new();
    scene.step("b", ms(0), 1, None);
    let since = scene.lose_a();
    assert_eq!(scene.step("b", TTL * 10, 1, since), None);
    for _ in 0..5 {
        assert_eq!(scene.step("b", ms(500), 1, since), None);
    }
    assert_eq!(
        scene.step("b", ms(500), 1, since),
        Some(Step::Claim(name("a")))
    );
}

#[test]
fn a_node_that_is_silent_for_a_lease_after_an_election_is_evicted() {
    let mut scene = Scene::new();
    scene.step("b", ms(0), 1, None);
    scene.directory.nodes.get_mut("c").unwrap().value.term = 2;
    assert_eq!(scene.step("b", ms(2200), 2, None), None);
    for _ in 0..3 {
        assert_eq!(scene.step("b", ms(500), 2, None), None);
    }
    assert_eq!(
        scene.step("b", ms(500), 2, None),
        Some(Step::Evict(name("a")))
    );
}
