use std::collections::BTreeSet;

use super::*;

fn id(name: &str) -> MemberId {
    name.parse().unwrap()
}

fn rules(max_transmitters: usize, queueing: bool) -> Rules {
    Rules {
        max_transmitters,
        capacity: usize::MAX,
        queueing,
        grace: Duration::from_millis(500),
        gate: Gate::Absent,
    }
}

fn plain(priority: u8) -> Rights {
    Rights {
        may_transmit: true,
        priority: Priority(priority),
        may_preempt: false,
        standing: false,
        urgency: Urgency::Normal,
        barred: false,
        queueing: true,
        graceful: false,
    }
}

fn preempting(priority: u8) -> Rights {
    Rights {
        may_preempt: true,
        ..plain(priority)
    }
}

fn standing(priority: u8) -> Rights {
    Rights {
        standing: true,
        ..plain(priority)
    }
}

struct Call {
    arbiter: Arbiter,
    now: Instant,
}

impl Call {
    fn new(rules: Rules) -> Self {
        Self {
            arbiter: Arbiter::new(rules, 0),
            now: Instant::now(),
        }
    }

    fn ask(&mut self, member: &str, rights: Rights) -> Outcome {
        self.arbiter.request(&id(member), rights, None, self.now)
    }

    fn define(&mut self, member: &str, rights: Rights) {
        self.arbiter.define(&id(member), rights, self.now);
    }

    fn release(&mut self, member: &str) {
        self.arbiter
            .release(&id(member), EndCause::Released, self.now);
    }

    /// The transmitters, a bar, and the queue.
    fn state(&self) -> String {
        let names = |requests: &[Request]| {
            requests
                .iter()
                .map(|r| r.member.as_str())
                .collect::<String>()
        };
        format!(
            "{}|{}",
            names(self.arbiter.transmitters()),
            names(self.arbiter.queue())
        )
    }
}

#[test]
fn the_queue_is_served_by_priority_and_then_arrival() {
    let mut call = Call::new(rules(1, true));
    assert_eq!(call.ask("a", plain(0)), Outcome::Granted);
    for (member, priority) in [("b", 1), ("c", 5), ("d", 1)] {
        assert_eq!(call.ask(member, plain(priority)), Outcome::Queued);
    }
    assert_eq!(call.state(), "a|cbd");
    call.release("a");
    assert_eq!(call.state(), "c|bd");
}

#[test]
fn a_rejection_names_its_cause_and_changes_nothing() {
    let mut call = Call::new(rules(1, false));
    call.ask("a", plain(0));
    call.arbiter.take_changes();
    assert_eq!(
        call.ask("b", plain(9)),
        Outcome::Rejected(RejectCause::LimitReached)
    );
    let listener = Rights {
        may_transmit: false,
        ..preempting(9)
    };
    assert_eq!(
        call.ask("b", listener),
        Outcome::Rejected(RejectCause::ReceiveOnly)
    );
    call.arbiter.set_rules(
        Rules {
            capacity: 1,
            ..rules(2, false)
        },
        call.now,
    );
    assert_eq!(
        call.ask("b", plain(0)),
        Outcome::Rejected(RejectCause::NoResources)
    );
    assert_eq!(call.arbiter.take_changes(), []);
}

#[test]
fn asking_again_changes_nothing() {
    let mut call = Call::new(rules(1, true));
    let outcomes = ["a", "b", "c"].map(|member| call.ask(member, plain(0)));
    call.arbiter.take_changes();
    let granted_at = call.now;
    call.now += Duration::from_secs(1);
    assert_eq!(call.ask("b", plain(0)), outcomes[1]);
    assert_eq!(call.ask("a", plain(0)), outcomes[0]);
    assert_eq!(call.state(), "a|bc");
    assert_eq!(call.arbiter.transmitters()[0].since, granted_at);
    assert_eq!(call.arbiter.take_changes(), []);
}

#[test]
fn preemption_takes_the_right_and_a_higher_priority() {
    let mut call = Call::new(rules(1, false));
    call.ask("a", plain(5));
    call.ask("b", plain(9));
    call.ask("b", preempting(5));
    call.arbiter
        .request(&id("b"), preempting(5), Some(Priority(200)), call.now);
    call.arbiter
        .request(&id("b"), preempting(9), Some(Priority(5)), call.now);
    assert_eq!(call.state(), "a|");
    call.arbiter.take_changes();
    assert_eq!(call.ask("b", preempting(6)), Outcome::Granted);
    let changes = [
        Change::Ended(id("a"), EndCause::Preempted),
        Change::Granted(id("b")),
    ];
    assert_eq!(call.arbiter.take_changes(), changes);
}

#[test]
fn the_lowest_and_newest_transmitter_gives_way() {
    let mut call = Call::new(rules(3, true));
    for (member, priority) in [("a", 1), ("b", 1), ("c", 2)] {
        call.ask(member, plain(priority));
    }
    call.ask("d", preempting(3));
    assert_eq!(call.state(), "acd|");
    call.arbiter.set_rules(rules(1, true), call.now);
    assert_eq!(call.state(), "d|");
}

#[test]
fn a_standing_request_waits_and_returns_even_without_queueing() {
    let mut call = Call::new(rules(1, false));
    call.define("a", standing(0));
    call.define("b", standing(0));
    assert_eq!(call.state(), "a|b");
    call.ask("c", preempting(1));
    assert_eq!(call.state(), "c|ab");
    call.release("c");
    assert_eq!(call.state(), "a|b");
    call.release("a");
    call.release("b");
    assert_eq!(call.state(), "|");
}

#[test]
fn a_new_definition_applies_at_once() {
    let mut call = Call::new(rules(1, true));
    call.ask("a", plain(5));
    call.ask("b", preempting(3));
    call.define("c", standing(0));
    call.define("a", plain(5));
    assert_eq!(call.state(), "a|bc");
    call.define("a", plain(2));
    assert_eq!(call.state(), "b|c");
    call.define(
        "b",
        Rights {
            may_transmit: false,
            ..plain(3)
        },
    );
    assert_eq!(call.state(), "c|");
    call.define("c", plain(0));
    assert_eq!(call.state(), "|");
}

#[test]
fn turning_queueing_off_keeps_only_standing_requests() {
    let mut call = Call::new(rules(1, true));
    call.ask("a", plain(0));
    call.ask("b", plain(0));
    call.define("c", standing(0));
    call.arbiter.set_rules(rules(1, false), call.now);
    assert_eq!(call.state(), "a|c");
}

/// What a listener to the changes believes.
#[derive(Default)]
struct Replay {
    transmitters: BTreeSet<MemberId>,
    queue: BTreeSet<MemberId>,
}

impl Replay {
    fn apply(&mut self, change: Change, limit: usize) {
        match change {
            Change::Granted(member) => {
                self.queue.remove(&member);
                assert!(self.transmitters.insert(member));
                assert!(self.transmitters.len() <= limit);
            }
            Change::Revoking(member) => assert!(self.transmitters.contains(&member)),
            Change::Reprioritised(member, _) => {
                assert!(self.transmitters.contains(&member) || self.queue.contains(&member));
            }
            Change::Ended(member, _) => assert!(self.transmitters.remove(&member)),
            Change::Queued(member) => assert!(self.queue.insert(member)),
            Change::Dequeued(member, _) => assert!(self.queue.remove(&member)),
        }
    }
}

#[test]
fn the_limit_holds_and_the_changes_tell_all_under_random_operations() {
    for seed in 0..200 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut current, now) = (rules(1, true), Instant::now());
        let mut arbiter = Arbiter::new(current, 0);
        let members = ["a", "b", "c", "d", "e", "f"].map(id);
        let mut rights = [plain(0); 6];
        let mut replay = Replay::default();
        for _ in 0..200 {
            let who = random.usize(..members.len());
            match random.u8(..10) {
                0..4 => {
                    let asked = random.bool().then(|| Priority(random.u8(..6)));
                    arbiter.request(&members[who], rights[who], asked, now);
                }
                4..6 => arbiter.release(&members[who], EndCause::Released, now),
                6..9 => {
                    rights[who] = Rights {
                        may_transmit: random.u8(..5) > 0,
                        priority: Priority(random.u8(..4)),
                        may_preempt: random.bool(),
                        standing: random.u8(..3) == 0,
                        ..plain(0)
                    };
                    arbiter.define(&members[who], rights[who], now);
                }
                _ => {
                    let capacity = random.usize(..8);
                    current = Rules {
                        capacity,
                        ..rules(random.usize(1..4), random.bool())
                    };
                    arbiter.set_rules(current, now);
                }
            }
            let limit = current.max_transmitters.min(current.capacity);
            for change in arbiter.take_changes() {
                replay.apply(change, limit);
            }
            let (transmitters, queue) = (arbiter.transmitters(), arbiter.queue());
            let names = |requests: &[Request]| requests.iter().map(|r| r.member.clone()).collect();
            assert_eq!(replay.transmitters, names(transmitters));
            assert_eq!(replay.queue, names(queue));
            assert!(transmitters.len() <= limit);
            assert!(queue.is_empty() || transmitters.len() == limit);
            assert!(queue.is_sorted_by(|a, b| a.priority() >= b.priority()));
            for (member, rights) in members.iter().zip(rights) {
                let Some((request, position)) = arbiter.request_of(member) else {
                    continue;
                };
                assert!(rights.may_transmit && request.priority() <= rights.priority);
                if position.is_some() {
                    assert!(current.queueing || rights.standing);
                    let outranked = |other: &Request| other.priority() < request.priority();
                    assert!(!(rights.may_preempt && transmitters.iter().any(outranked)));
                }
            }
        }
    }
}

#[test]
fn an_off_network_permission_is_for_one_request_alone() {
    let gated = |gate| Rules {
        gate,
        ..rules(2, false)
    };
    let mut call = Call::new(gated(Gate::Deciding));
    assert_eq!(call.ask("a", plain(0)), Outcome::Queued);
    call.define("b", standing(0));
    let first = call.arbiter.foremost().unwrap().arrival;
    call.arbiter.set_rules(gated(Gate::Open(first)), call.now);
    assert_eq!(call.state(), "a|b");
    call.release("a");
    assert_eq!(call.state(), "|b");

    call.ask("c", plain(0));
    call.arbiter.insist(&id("c"), true);
    assert_eq!(call.arbiter.foremost().unwrap().member, id("c"));
    call.arbiter.set_rules(gated(Gate::Refused), call.now);
    assert_eq!(call.state(), "|b");
}
