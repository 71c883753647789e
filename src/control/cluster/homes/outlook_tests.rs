use super::*;
use crate::cluster::{Addresses, Site};

const LEASE: Duration = Duration::from_secs(2);

fn name(text: &str) -> NodeName {
    text.parse().unwrap()
}

fn tenure(post: &str, epoch: i64) -> Tenure {
    let (post, epoch) = (name(post), Epoch(epoch));
    Tenure { post, epoch }
}

/// Node a, long after its start, in a cluster where a, b and c hold their own posts at epoch 1.
struct Scene {
    outlook: Outlook,
    map: Map,
    now: Instant,
    lease_until: Instant,
    has_etcd: bool,
    has_links: bool,
}

impl Scene {
    fn new() -> Self {
        let any = "127.0.0.1:1";
        let keys = ["link", "video", "audio", "control", "api"];
        let addresses = serde_json::Map::from_iter(keys.map(|key| (key.into(), any.into())));
        let addresses: Addresses = serde_json::from_value(addresses.into()).unwrap();
        let site = Site {
            addresses,
            listeners: Default::default(),
            cache_bytes: 0,
            version: String::new(),
            is_live: true,
        };
        let post = |holder: NodeName| Post {
            holder,
            epoch: Epoch(1),
            is_vacant: false,
            leaves_members: false,
        };
        let (names, now) = (["a", "b", "c"].map(name), Instant::now());
        let mut scene = Self {
            outlook: Outlook::new(name("a"), CutOff::Local, LEASE, now),
            map: Map {
                own: name("a"),
                sites: names.clone().map(|it| (it, site.clone())).into(),
                posts: names.map(|it| (it.clone(), post(it))).into(),
            },
            now,
            lease_until: now,
            has_etcd: true,
            has_links: true,
        };
        scene.run(10_000);
        scene
    }

    fn run(&mut self, ms: u64) {
        for _ in 0..ms / 100 {
            self.now += Duration::from_millis(100);
            if self.has_etcd {
                self.lease_until = self.now + LEASE;
            }
            let signs = Signs {
                is_linked: |_: &NodeName| self.has_links,
                lease_until: Some(self.lease_until),
                is_etcd_reachable: self.has_etcd,
            };
            self.outlook.observe(&self.map, signs, self.now);
        }
    }

    fn reach(&self, post: &str) -> Reach {
        self.outlook.reach(&name(post), self.now)
    }
}

#[test]
fn a_lost_home_is_awaited_longer_while_etcd_can_replace_it() {
    for (has_etcd, patience_ms) in [(true, 4000), (false, 1500)] {
        let mut scene = Scene::new();
        assert_eq!(scene.reach("b"), Reach::Linked(name("b")));
        (scene.has_links, scene.has_etcd) = (false, has_etcd);
        scene.run(patience_ms);
        assert_eq!(scene.reach("b"), Reach::Changing);
        scene.run(100);
        assert_eq!(scene.reach("b"), Reach::Lost);
    }
}

#[test]
fn a_home_without_etcd_goes_on_but_is_not_sure() {
    let mut scene = Scene::new();
    scene.has_etcd = false;
    scene.run(2000);
    assert_eq!(scene.reach("a"), Reach::Own(Epoch(1)));
    assert!(!scene.outlook.is_sure(scene.now));
}

#[test]
fn a_home_that_wakes_decides_nothing_even_before_it_has_looked_around() {
    let mut scene = Scene::new();
    scene.now += Duration::from_secs(5);
    assert_eq!(scene.reach("a"), Reach::Changing);
    scene.has_etcd = false;
    scene.run(3000);
    assert_eq!(scene.reach("a"), Reach::Changing);
}

#[test]
fn a_later_epoch_deposes_and_an_earlier_one_is_ignored() {
    let mut scene = Scene::new();
    assert!(scene.outlook.admits(&name("b"), &tenure("a", 7)));
    scene.run(100);
    assert_eq!(scene.reach("a"), Reach::Linked(name("b")));
    assert!(!scene.outlook.admits(&name("c"), &tenure("a", 6)));
    assert!(!scene.outlook.admits(&name("c"), &tenure("a", 7)));
}

#[test]
fn a_post_that_could_not_be_given_up_is_taken_up_again() {
    let mut scene = Scene::new();
    scene.outlook.renounce(tenure("a", 1), scene.now);
    assert_eq!(scene.reach("a"), Reach::Changing);
    scene.run(4000);
    assert_eq!(scene.reach("a"), Reach::Own(Epoch(1)));
}

#[test]
fn healing_follows_only_the_return_of_a_node_that_was_lost() {
    for (down_ms, is_healing) in [(500, false), (2000, true)] {
        let mut scene = Scene::new();
        scene.has_links = false;
        scene.run(down_ms);
        scene.has_links = true;
        scene.run(100);
        assert_eq!(scene.outlook.is_healing(scene.now), is_healing);
        scene.run(1500);
        assert!(!scene.outlook.is_healing(scene.now));
    }
}
