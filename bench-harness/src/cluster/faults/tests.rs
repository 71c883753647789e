//! The checks pass a right history, and catch each way of spoiling it.

use super::check::{Kind, check};
use super::history::{Action, Call, Fault, History, Outcome, Round, Takeover, View};
use super::{PERIOD, judge, validated};
use crate::cluster::cast::{Camera, Cast, Floor, Group};
use crate::cluster::crowd::{MILLISECOND, Packet, Reception, Route, Time};
use crate::cluster::deployment::CutOff;
use crate::rig::sites::Cut;
use crate::rig::sites::Site::{self, A, B, C};

/// The cameras, by site. Their priorities rise.
const AT_A: usize = 0;
const AT_B: usize = 1;
const AT_C: usize = 2;
const PATH: &str = "/v1/groups/defined-1";

fn acknowledged(status: u16, unreachable: &[Site]) -> Outcome {
    Outcome::Acknowledged {
        status,
        unreachable: unreachable.into(),
    }
}

fn unknown() -> Outcome {
    Outcome::Unknown {
        why: "no answer".into(),
    }
}

fn define(version: Option<u64>) -> Action {
    Action::Define {
        path: PATH.into(),
        version,
    }
}

/// Times are in milliseconds.
impl History {
    fn call(&mut self, site: Site, action: Action, at: Time, outcome: Outcome) {
        let (start, end) = (at * MILLISECOND, (at + 10) * MILLISECOND);
        self.calls.push(Call {
            site,
            action,
            start,
            end,
            outcome,
        });
    }

    fn stream(&mut self, camera: usize, site: Site, sent: std::ops::Range<Time>, delay: Time) {
        let times = (sent.start * MILLISECOND..sent.end * MILLISECOND).step_by(PERIOD as usize);
        self.receptions.push(Reception {
            route: Route {
                camera,
                relay: site,
                group: 0,
                screen: site,
            },
            first_number: sent.start * MILLISECOND / PERIOD,
            packets: times
                .map(|sent| Packet {
                    sent,
                    arrived: sent + delay * MILLISECOND,
                })
                .collect(),
        });
    }

    fn change_views(&mut self, change: impl Fn(&mut View)) {
        self.rounds[0].views.iter_mut().flatten().for_each(change);
    }

    fn end_with(&mut self, cameras: &[usize]) {
        self.change_views(|view| {
            view.floors = vec![Floor {
                transmitters: cameras.into(),
                queue: Vec::new(),
            }];
            view.receiving = vec![cameras.into()];
        });
    }

    fn kinds(&self) -> Vec<Kind> {
        let mut kinds: Vec<_> = check(self).violations.iter().map(|it| it.kind).collect();
        kinds.sort();
        kinds.dedup();
        kinds
    }
}

/// The camera at a transmits and is revoked, and the one at b takes over. From 2 s to 8 s site c
/// is alone, and its camera asks.
fn history(cut_off: CutOff) -> History {
    let view = View {
        is_whole: true,
        definitions: [(PATH.into(), 2)].into(),
        ..View::default()
    };
    let mut history = History {
        seed: 0,
        cut_off,
        cast: Cast {
            groups: vec![Group {
                home: A,
                limit: 1,
                queueing: true,
            }],
            cameras: Site::ALL
                .map(|site| Camera {
                    group: 0,
                    site,
                    priority: site as u8,
                })
                .into(),
        },
        calls: Vec::new(),
        rounds: vec![Round {
            faults: vec![Fault::Cut(Cut::Alone(C))],
            struck: 2000 * MILLISECOND,
            healing: 8000 * MILLISECOND,
            settled: 10_000 * MILLISECOND,
            views: Site::ALL.map(|_| Some(view.clone())),
        }],
        takeovers: vec![Takeover {
            seen: 4000 * MILLISECOND,
            post: C,
            holder: A,
        }],
        receptions: Vec::new(),
    };
    history.call(A, define(Some(1)), 100, acknowledged(201, &[]));
    history.call(B, define(Some(2)), 3000, acknowledged(200, &[C]));
    history.call(A, Action::Request(AT_A), 100, acknowledged(200, &[]));
    history.stream(AT_A, A, 120..1010, 1);
    history.call(B, Action::Revoke(AT_A), 1000, acknowledged(204, &[]));
    history.call(B, Action::Request(AT_B), 1100, acknowledged(200, &[]));
    match cut_off {
        CutOff::Hold => {
            history.call(C, Action::Request(AT_C), 6000, Outcome::CutOff);
            history.stream(AT_B, A, 1120..10_000, 1);
            history.end_with(&[AT_B]);
        }
        CutOff::Local => {
            history.call(C, Action::Request(AT_C), 6000, acknowledged(200, &[A, B]));
            history.stream(AT_B, A, 1120..9000, 1);
            history.stream(AT_C, C, 6020..10_000, 1);
            history.end_with(&[AT_C]);
        }
    }
    history
}

fn after(cut_off: CutOff, change: impl FnOnce(&mut History)) -> Vec<Kind> {
    let mut history = history(cut_off);
    change(&mut history);
    history.kinds()
}

fn in_both_modes(expected: &[Kind], change: impl Fn(&mut History)) {
    for cut_off in [CutOff::Hold, CutOff::Local] {
        assert_eq!(after(cut_off, &change), expected, "{cut_off:?}");
    }
}

#[test]
fn a_right_history_passes_also_when_saved_and_read() {
    for cut_off in [CutOff::Hold, CutOff::Local] {
        let saved = serde_json::to_string(&history(cut_off)).unwrap();
        let read = validated(serde_json::from_str(&saved).unwrap()).unwrap();
        assert_eq!(judge(&read).1, [""; 0]);
    }
    let verdict = check(&history(CutOff::Local));
    assert_eq!(
        (verdict.excesses, verdict.displaced, verdict.revocations),
        (1, 1, 1)
    );
}

#[test]
fn a_run_that_exercised_too_little_fails() {
    let mut history = history(CutOff::Local);
    history.takeovers.clear();
    history.receptions.pop();
    let failures = judge(&history).1.join("\n");
    assert!(
        failures.contains("Takeovers") && failures.contains("Over the limit"),
        "{failures}"
    );
}

#[test]
fn a_history_with_a_stranger_is_refused() {
    let mut history = history(CutOff::Hold);
    history.call(A, Action::Revoke(3), 0, unknown());
    assert!(validated(history).is_err());
}

#[test]
fn grants_may_overlap_only_with_a_revocation_that_may_have_come_first() {
    let overlap = |history: &mut History| {
        history.call(C, Action::Request(AT_C), 500, acknowledged(200, &[]));
        history.call(C, Action::Revoke(AT_C), 600, acknowledged(204, &[]));
    };
    assert_eq!(after(CutOff::Hold, overlap), [Kind::GrantsOverLimit]);
    for (outcome, expected) in [
        (unknown(), &[][..]),
        (Outcome::NotSent, &[Kind::GrantsOverLimit]),
    ] {
        let kinds = after(CutOff::Hold, |history| {
            overlap(history);
            history.call(A, Action::Revoke(AT_A), 50, outcome);
        });
        assert_eq!(kinds, expected);
    }
}

#[test]
fn two_streams_at_once_are_caught_but_not_a_backlog() {
    for (delay, expected) in [(1, &[Kind::StreamsOverLimit][..]), (1000, &[])] {
        let kinds = after(CutOff::Hold, |history| {
            history.call(C, Action::Request(AT_C), 200, acknowledged(202, &[]));
            history.stream(AT_C, A, 900..1000, delay);
        });
        assert_eq!(kinds, expected);
    }
}

#[test]
fn a_screen_that_two_relays_serve_is_counted() {
    let mut history = history(CutOff::Hold);
    history.call(C, Action::Request(AT_C), 200, acknowledged(202, &[]));
    history.stream(AT_C, B, 900..1000, 1);
    history.receptions.last_mut().unwrap().route.screen = A;
    assert_eq!(check(&history).doubly_served, 1);
}

#[test]
fn a_node_alone_must_not_grant_on_request_or_from_its_queue() {
    let on_request = after(CutOff::Hold, |history| {
        history.call(C, Action::Request(AT_A), 7000, acknowledged(200, &[A, B]));
    });
    assert!(
        on_request.contains(&Kind::GrantWhileCutOff),
        "{on_request:?}"
    );
    let from_queue = after(CutOff::Hold, |history| {
        history.stream(AT_C, C, 6500..7000, 1)
    });
    assert_eq!(from_queue, [Kind::GrantWhileCutOff]);
    let repeated = after(CutOff::Hold, |history| {
        history.call(C, Action::Request(AT_B), 7000, acknowledged(200, &[A, B]));
    });
    assert_eq!(repeated, []);
}

#[test]
fn a_grant_that_vanishes_is_caught() {
    assert_eq!(
        after(CutOff::Hold, |it| it.end_with(&[])),
        [Kind::GrantLost]
    );
    assert_eq!(
        after(CutOff::Local, |it| it.end_with(&[])),
        [Kind::PriorityIgnored]
    );
}

#[test]
fn healing_must_restore_the_limit_by_priority() {
    assert_eq!(
        after(CutOff::Local, |it| it.end_with(&[AT_B, AT_C])),
        [Kind::LimitNotRestored]
    );
    assert_eq!(
        after(CutOff::Local, |it| it.end_with(&[AT_B])),
        [Kind::PriorityIgnored]
    );
}

#[test]
fn a_grant_from_the_queue_has_its_priority_too() {
    let kinds = after(CutOff::Local, |history| {
        history.calls.last_mut().unwrap().outcome = acknowledged(202, &[A, B]);
        history.end_with(&[AT_B]);
    });
    assert_eq!(kinds, [Kind::PriorityIgnored]);
}

#[test]
fn nodes_must_agree_and_screens_get_what_is_granted() {
    let spoilers: [fn(&mut Option<View>); 3] = [
        |view| *view = None,
        |view| view.as_mut().unwrap().floors[0].queue.push(AT_A),
        |view| view.as_mut().unwrap().definitions.clear(),
    ];
    for spoil in spoilers {
        in_both_modes(&[Kind::Disagreement], |it| {
            spoil(&mut it.rounds[0].views[1])
        });
    }
    in_both_modes(&[Kind::Disagreement], |it| {
        it.change_views(|view| view.receiving[0].clear())
    });
    in_both_modes(&[Kind::Disagreement], |it| {
        it.change_views(|view| view.is_whole = false)
    });
}

#[test]
fn a_definition_must_not_be_lost_stale_revived_or_invented() {
    let lost = [Kind::DefinitionLost];
    in_both_modes(&lost, |it| it.change_views(|view| view.definitions.clear()));
    in_both_modes(&lost, |it| {
        it.change_views(|view| view.definitions = [(PATH.into(), 1)].into())
    });
    in_both_modes(&lost, |it| {
        it.call(A, define(None), 4000, acknowledged(204, &[]))
    });
    in_both_modes(&lost, |it| {
        it.change_views(|view| view.definitions.extend([("other".into(), 2)]))
    });
}

#[test]
fn a_write_of_unknown_outcome_may_come_late_or_never() {
    in_both_modes(&[], |it| it.call(A, define(None), 4000, unknown()));
    in_both_modes(&[], |history| {
        history.call(A, define(None), 2500, unknown());
        history.change_views(|view| view.definitions.clear());
    });
}

#[test]
fn a_revocation_is_exact_except_on_the_nodes_it_names() {
    in_both_modes(&[Kind::RevocationInexact], |it| {
        it.stream(AT_A, B, 900..1030, 1)
    });
    in_both_modes(&[], |it| it.stream(AT_A, B, 900..1010, 500));
    in_both_modes(&[], |history| {
        history.stream(AT_A, C, 900..1030, 1);
        history.calls[3].outcome = acknowledged(204, &[C]);
    });
}

#[test]
fn calls_on_one_side_of_a_cut_keep_their_order() {
    for (site, unreachable, expected) in [
        (C, &[A, B][..], &[Kind::RevocationInexact][..]),
        (A, &[C], &[]),
    ] {
        let kinds = after(CutOff::Local, |history| {
            history.call(
                site,
                Action::Revoke(AT_C),
                7000,
                acknowledged(204, unreachable),
            );
        });
        assert_eq!(kinds, expected);
    }
}

#[test]
fn a_stream_without_a_request_or_in_another_group_is_a_leak() {
    in_both_modes(&[Kind::Leak], |it| it.stream(AT_C, B, 0..20, 1));
    in_both_modes(&[Kind::Leak], |history| {
        history.cast.groups.push(history.cast.groups[0]);
        history.receptions[0].route.group = 1;
    });
}
