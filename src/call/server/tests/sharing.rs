//! Copies of one call on several nodes: mirrors, takeovers and merges.

use super::*;
use crate::call::RejectCause;
use crate::cluster::Epoch;

/// A node's copy of a group whose members' priorities rise from a to e.
fn node(limit: usize, seed: u64) -> Server {
    let names = ["a", "b", "c", "d", "e"].into_iter().zip(1..);
    let members = names.map(|(name, priority)| member(name, json!({"priority": priority})));
    let group = json!({"max_transmitters": limit, "max_duration_s": 60});
    let mut server = Server::new(settings(group), members.collect());
    server.call = Call::new(&server.settings, seed);
    server.call.share();
    server.define_all();
    server
}

fn home(limit: usize) -> Server {
    let mut home = node(limit, 1);
    let (post, epoch) = ("x".parse().unwrap(), Epoch(1));
    home.call.set_tenure(Some(Tenure { post, epoch }), 1);
    home.turn(|turn| turn.set_authority(Authority::Full));
    home
}

impl Server {
    fn asks(&mut self, name: &str) -> Outcome {
        let outcome = self.ask(name);
        self.call.step();
        outcome
    }

    fn loses(&mut self, name: &str) {
        self.revoke(name);
        self.call.step();
    }

    /// As it arrives over a link.
    fn told(&self) -> Record {
        serde_json::from_value(json!(self.call.record(self.now))).unwrap()
    }

    fn mirror(&mut self, seed: u64) -> Self {
        self.call.committed(self.told());
        let mut mirror = node(self.settings.max_transmitters, seed);
        mirror.now = self.now;
        mirror.turn(|turn| turn.adopt(self.told(), Duration::ZERO));
        mirror
    }

    /// Arbitrates for the `own` members alone.
    fn cut_off(mut self, own: &[&str]) -> Self {
        self.call.set_tenure(None, 0);
        self.turn(|turn| {
            turn.set_authority(Authority::Hold);
            turn.confine(|member, _| own.contains(&member.id.as_str()));
            turn.set_authority(Authority::Full);
        });
        self.call.step();
        self
    }

    fn heal(&mut self, other: &Self) {
        self.turn(|turn| turn.merge(other.told(), true));
        self.call.step();
    }

    /// The transmitters, a bar and the queue.
    fn line(&self) -> String {
        let arbiter = self.call.arbiter();
        let lists = [arbiter.transmitters(), arbiter.queue()].map(|list| list.iter());
        let [granted, queued] = lists.map(|it| it.map(|r| r.member.as_str()).collect::<String>());
        format!("{granted}|{queued}")
    }
}

#[test]
fn a_mirror_shows_the_call_and_runs_no_timer() {
    let mut home = home(1);
    home.grant("a");
    home.asks("b");
    home.pass(4000);
    let mut mirror = home.mirror(2);
    assert_eq!(mirror.told(), home.told());
    assert_eq!(mirror.deadline(), None);
    mirror.members.remove(0);
    mirror.turn(|turn| turn.adopt(home.told(), Duration::ZERO));
    assert_eq!(mirror.line(), "|b", "it grants nothing itself");
}

#[test]
fn only_streams_that_ended_or_were_granted_anew_differ() {
    let mut home = home(3);
    for name in ["a", "b", "c"] {
        home.asks(name);
    }
    let mut mirror = home.mirror(2);
    home.loses("a");
    home.loses("b");
    home.asks("b");
    let difference = mirror.turn(|turn| turn.adopt(home.told(), Duration::ZERO));
    assert!(difference.ended().eq(&[id("a"), id("b")]));
}

#[test]
fn a_takeover_keeps_the_time_left_and_restarts_the_silence_timer() {
    let mut home = home(1);
    home.grant("a");
    home.asks("b");
    home.pass(9000);
    let mut heir = home.mirror(2);
    heir.turn(|turn| turn.set_authority(Authority::Full));
    heir.pass(9000);
    heir.turn(|turn| turn.media_changed(&id("a"), None));
    heir.pass(41_999);
    assert_eq!(heir.line(), "a|b");
    heir.pass(1);
    assert_eq!(heir.line(), "b|");
}

#[test]
fn holding_ends_requests_but_grants_none() {
    let mut home = home(1);
    home.asks("a");
    home.asks("b");
    home.turn(|turn| turn.set_authority(Authority::Hold));
    home.loses("a");
    assert_eq!(home.asks("c"), Outcome::Rejected(RejectCause::NoResources));
    assert_eq!(home.line(), "|b");
    assert!(!home.call.arbiter().is_starved());
    home.turn(|turn| turn.set_authority(Authority::Full));
    assert_eq!(home.line(), "b|");
}

#[test]
fn healing_restores_the_limit_by_rank_and_keeps_the_survivors_stream() {
    let mut home = home(1);
    home.asks("a");
    home.asks("b");
    let mut site = home.mirror(2).cut_off(&["d", "e"]);
    assert_eq!(
        [site.asks("d"), site.asks("e")],
        [Outcome::Granted, Outcome::Queued]
    );
    home.heal(&site);
    assert_eq!(home.line(), "d|eb");
    site.turn(|turn| turn.set_authority(Authority::Mirror));
    let difference = site.turn(|turn| turn.adopt(home.told(), Duration::ZERO));
    assert_eq!(difference.ended().count(), 0);
}

#[test]
fn a_grant_that_etcd_lacks_can_be_ended_and_left_out_of_a_merge() {
    let mut home = home(2);
    home.asks("a");
    let mut heir = home.mirror(2);
    heir.turn(|turn| turn.set_authority(Authority::Full));
    home.asks("b");
    heir.turn(|turn| turn.merge(home.told(), false));
    home.turn(|turn| turn.end_uncommitted());
    assert_eq!([home.line(), heir.line()], ["a|", "a|"]);
}

#[test]
fn a_deposed_home_brings_back_nothing_that_its_heir_ended_long_ago() {
    let mut home = home(1);
    let mut heir = home.mirror(2);
    home.asks("a");
    heir.turn(|turn| {
        let mut record = home.told();
        record.base = None;
        turn.adopt(record, Duration::ZERO);
        turn.set_authority(Authority::Full);
    });
    heir.loses("a");
    for _ in 0..100 {
        heir.asks("b");
        heir.loses("b");
    }
    home.asks("c");
    heir.heal(&home);
    assert_eq!(heir.line(), "c|");
}

#[test]
fn a_grant_that_was_made_and_then_left_out_is_merged_too() {
    let mut home = home(1);
    let mut site = home.mirror(2).cut_off(&["d"]);
    site.asks("d");
    home.heal(&site.cut_off(&[]));
    assert_eq!(home.line(), "d|");
}

#[test]
fn an_emergency_and_a_reception_outlive_the_cut() {
    let mut home = home(1);
    home.asks("c");
    let mut site = home.mirror(2).cut_off(&["c", "d"]);
    site.redefine(member("d", json!({"may_declare_emergency": true})));
    site.turn_of("d", |turn, d| {
        turn.end_reception(d, &id("c"));
        turn.upgrade(d, CallType::Emergency).unwrap();
    });
    site.call.step();
    home.heal(&site);
    assert_eq!(home.call.call_type(), CallType::Emergency);
    assert!(!home.call.streams()[0].is_wanted_by(&home.members[3]));
}

#[test]
fn no_merge_undoes_a_revocation_loses_a_request_or_exceeds_the_limit() {
    const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
    let serials = |it: &Server| {
        it.call
            .requests()
            .map(|r| r.arrival)
            .collect::<BTreeSet<_>>()
    };
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (limit, mut revoked) = (random.usize(1..3), BTreeSet::new());
        let mut act = |server: &mut Server, names: &[&str]| {
            for _ in 0..random.usize(..12) {
                let (name, before) = (names[random.usize(..names.len())], serials(server));
                if random.bool() {
                    server.asks(name);
                } else {
                    server.loses(name);
                    revoked.extend(before.difference(&serials(server)));
                }
            }
        };
        let mut home = home(limit);
        act(&mut home, &NAMES);
        let mut site = home.mirror(seed + 2).cut_off(&["b", "d"]);
        act(&mut home, &NAMES);
        act(&mut site, &["b", "d"]);
        let waiting = home.call.arbiter().queue().to_vec();
        home.heal(&site);
        let line = home.line();
        assert!(serials(&home).is_disjoint(&revoked), "seed {seed}");
        assert!(home.call.streams().len() <= limit, "seed {seed}");
        assert_eq!(line.find('|'), Some(home.call.streams().len()));
        for request in waiting.iter().filter(|it| !revoked.contains(&it.arrival)) {
            let is_sites = ["b", "d"].contains(&request.member.as_str());
            assert!(
                is_sites || line.contains(request.member.as_str()),
                "seed {seed}"
            );
        }
        home.heal(&site);
        assert_eq!(home.line(), line, "seed {seed}, merged again");
    }
}
