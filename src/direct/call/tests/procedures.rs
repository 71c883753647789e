//! TS 23.281 7.1.3.3 to 7.1.3.7, and merging.

use super::*;

const APPROACHES: [Arbitration; 3] = [Arbitration::Single, Arbitration::Own, Arbitration::Seconds];
const SETUP: [&str; 5] = ["a PROBE", "a PROBE", "a PROBE", "a PROBE", "a ANNOUNCEMENT"];

#[test]
fn setup_is_answered_once() {
    let mut link = Link::new(4);
    link.command(A, start(CallType::Normal, false, None))
        .unwrap();
    link.run(150);
    assert_eq!(link.order(), SETUP);
    link.run(1000);
    assert_eq!(link.kinds(), ["ACCEPT"]);
    assert_eq!(link.one_call().originator.as_str(), "a");
    assert_eq!(link.status(A).participants.len(), 1);
}

#[test]
fn confirm_mode_is_answered_by_all() {
    for call_type in [CallType::Normal, CallType::Broadcast] {
        let mut link = Link::new(4);
        link.command(A, start(call_type, true, None)).unwrap();
        link.run(1000);
        assert_eq!(link.kinds()[5..], ["ACCEPT"; 3]);
        assert_eq!(link.status(A).participants.len(), 3);
    }
}

#[test]
fn originator_waits_for_an_answer_but_transmits_alone() {
    for arbitration in APPROACHES {
        let mut link = Link::with(1, |_, config| config.arbitration = arbitration);
        link.want(A, Some(Ask::default()));
        link.run(150);
        assert_eq!(link.order(), SETUP);
        // Its floor has been asked nothing, so the end of the wait is all that is due.
        assert!(link.devices[A].deadline() == Some(link.now + Duration::from_millis(200)));
        link.run(199);
        assert_eq!(link.status(A).permission, Permission::Pending);
        link.run(3000);
        assert_eq!(link.granted(), [A]);
    }
}

#[test]
fn one_member_announces_in_each_period() {
    let mut link = Link::with(4, |_, config| config.inactivity_s = 600).in_call(CallType::Normal);
    link.run(100_000);
    let kinds = link.kinds();
    assert!((7..=15).contains(&kinds.len()), "{kinds:?}");
    assert!(kinds.iter().all(|kind| *kind == "ANNOUNCEMENT"));
}

#[test]
fn push_and_pull_are_indicated() {
    for video in [VideoIndication::Push, VideoIndication::Pull] {
        let mut link = Link::new(2);
        link.command(A, start(CallType::Normal, false, Some(video)))
            .unwrap();
        link.run(1000);
        assert_eq!(link.order()[4..], ["a ANNOUNCEMENT", "b ACCEPT"]);
        assert_eq!(link.one_call().video, Some(video));
    }
}

/// `a` and `b` are in a call in confirm mode, and `c` has just come into range.
fn with_newcomer(before: impl Fn(&mut Link)) -> Link {
    let mut link = Link::new(3);
    link.sides[C] = 1;
    link.command(A, start(CallType::Normal, true, None))
        .unwrap();
    link.run(2000);
    before(&mut link);
    link.order();
    link.sides[C] = 0;
    link
}

#[test]
fn passive_join() {
    let mut link = with_newcomer(|_| {});
    while link.status(C).call.is_none() {
        link.run(100);
    }
    link.run(100);
    assert_eq!(link.sent.last().unwrap().0, C);
    assert_eq!(link.kinds(), ["ANNOUNCEMENT", "ACCEPT"]);
    link.one_call();
}

#[test]
fn active_join_by_probe() {
    let mut link = with_newcomer(|_| {});
    link.command(C, start(CallType::Normal, false, None))
        .unwrap();
    link.run(1000);
    let answers = |body: &Body| matches!(body, Body::Announcement(it) if it.probe_response);
    assert!(link.sent.iter().any(|(_, message)| answers(&message.body)));
    let mut kinds = link.kinds();
    kinds.dedup();
    assert_eq!(kinds, ["PROBE", "ANNOUNCEMENT", "ACCEPT"]);
    assert_eq!(link.one_call().originator.as_str(), "a");
}

#[test]
fn active_join_by_announcement() {
    let mut link = with_newcomer(|link| {
        link.command(C, start(CallType::Normal, false, None))
            .unwrap();
        link.run(149);
    });
    link.run(1);
    assert_eq!(link.order(), ["c ANNOUNCEMENT"]);
    link.run(1000);
    let order = link.order();
    assert!(
        ["a ANNOUNCEMENT", "b ANNOUNCEMENT"].contains(&&*order[0]),
        "{order:?}"
    );
    assert!(order[1..].contains(&"c ACCEPT".into()));
    assert_eq!(link.one_call().originator.as_str(), "a");
}

#[test]
fn overheard_transmission_control_leads_into_the_call() {
    let mut link = with_newcomer(|_| {});
    link.want(A, Some(Ask::default()));
    link.run(1000);
    assert_eq!(link.order()[0], "c PROBE");
    link.one_call();
}

#[test]
fn user_is_asked_first() {
    let mut link = Link::with(4, |_, config| {
        (config.ask_to_join, config.inactivity_s) = (true, 600)
    });
    link.command(A, start(CallType::Normal, false, None))
        .unwrap();
    link.run(1000);
    assert_eq!(link.order(), SETUP);
    assert_eq!(link.told(B, "direct_call_offered"), 1);
    link.command(B, Command::Accept).unwrap();
    link.command(C, Command::Leave).unwrap();
    link.run(100);
    assert_eq!(link.order(), ["b ACCEPT"]);
    link.run(100_000);
    let states = [B, C, D].map(|index| link.status(index).state);
    assert_eq!(
        states,
        [CallState::InCall, CallState::Idle, CallState::Idle]
    );
    assert_eq!(link.told(D, "direct_call_offered"), 1);
}

#[test]
fn whoever_leaves_stays_out_until_an_upgrade() {
    let mut link = Link::new(2).in_call(CallType::Normal);
    link.want(B, Some(Ask::default()));
    link.run(3000);
    link.command(B, Command::Leave).unwrap();
    link.want(A, Some(Ask::default()));
    link.run(100_000);
    assert_eq!(
        (link.status(B).state, link.granted()),
        (CallState::Idle, vec![A])
    );
    link.command(A, Command::Upgrade(Urgency::Emergency))
        .unwrap();
    link.one_call();
}

#[test]
fn broadcast() {
    for arbitration in APPROACHES {
        let mut link = Link::with(2, |_, config| config.arbitration = arbitration);
        link.command(A, start(CallType::Broadcast, false, None))
            .unwrap();
        link.run(4000);
        assert_eq!(
            link.order()[3..],
            ["a PROBE", "a BROADCAST", "b ACCEPT", "a BROADCAST"]
        );
        link.want(
            B,
            Some(Ask {
                anyway: true,
                waits: true,
                ..Ask::default()
            }),
        );
        assert_eq!(link.told(B, "direct_rejected"), 1);
        link.want(A, Some(Ask::default()));
        link.run(3000);
        assert_eq!(link.granted(), [A]);
        link.order();
        link.command(A, Command::Leave).unwrap();
        assert_eq!(link.order()[..2], ["a BROADCAST END", "b PROBE"]);
        link.run(5000);
        assert_eq!(
            (link.one_call().call_type, link.granted()),
            (CallType::Normal, vec![B])
        );
    }
}

#[test]
fn broadcast_replaces_a_normal_call_and_lapses_out_of_range() {
    let mut link = Link::new(2).in_call(CallType::Normal);
    link.want(A, Some(Ask::default()));
    link.run(3000);
    link.command(B, start(CallType::Broadcast, false, None))
        .unwrap();
    assert_eq!(link.one_call().call_type, CallType::Broadcast);
    assert_eq!(
        (link.granted(), link.told(A, "direct_revoked")),
        (vec![], 1)
    );
    link.sides[B] = 1;
    link.run(10_000);
    assert_eq!(link.status(A).state, CallState::Idle);
}

#[test]
fn release_on_inactivity() {
    for arbitration in APPROACHES {
        let mut link = Link::with(3, |_, config| config.arbitration = arbitration);
        link.want(A, Some(Ask::default()));
        link.run(40_000);
        link.want(A, None);
        link.run(29_000);
        link.one_call();
        link.run(2000);
        link.order();
        link.run(100_000);
        assert_eq!(link.order(), [""; 0]);
        assert_eq!(
            [A, B, C].map(|index| link.told(index, "direct_call_ended")),
            [1; 3]
        );
    }
}

#[test]
fn media_keeps_a_call_and_its_announcements_revive_nobody() {
    let mut link = Link::new(2).in_call(CallType::Normal);
    link.run(25_000);
    link.devices[B].on_media(link.now);
    link.run(29_000);
    assert_eq!(
        [A, B].map(|index| link.status(index).state),
        [CallState::Idle, CallState::InCall]
    );
    link.want(B, Some(Ask::default()));
    link.run(2000);
    link.one_call();
}

#[test]
fn calls_merge_and_the_floor_returns_to_the_limit() {
    for arbitration in APPROACHES {
        for (clock, both) in [
            (0, true),
            (2_000_000_000, true),
            (0, false),
            (2_000_000_000, false),
        ] {
            let mut link = Link::with(4, |_, config| config.arbitration = arbitration);
            link.sides = vec![0, 0, 1, 1];
            link.set_clock(A, 1_700_000_000);
            link.set_clock(C, clock);
            link.command(C, start(CallType::Normal, false, None))
                .unwrap();
            link.want(C, both.then(Ask::default));
            link.want(A, Some(Ask::default()));
            link.run(5000);
            assert_eq!(link.granted().len(), 1 + usize::from(both));
            link.order();
            link.sides.fill(0);
            for _ in 0..220 {
                link.run(10);
                assert!(both || link.granted() == [A]);
            }
            assert_eq!(
                link.one_call().originator.as_str(),
                if clock == 0 { "c" } else { "a" }
            );
            assert!(link.kinds().iter().all(|kind| *kind == "ANNOUNCEMENT"));
            link.run(10_000);
            assert_eq!(link.granted().len(), 1, "{arbitration:?}");
        }
    }
}

#[test]
fn simultaneous_setups_become_one_call() {
    let mut link = Link::new(4);
    link.sides = vec![0, 1, 2, 3];
    for index in [A, B, C, D] {
        link.command(index, start(CallType::Normal, false, None))
            .unwrap();
    }
    link.run(200);
    link.sides.fill(0);
    link.run(13_600);
    link.one_call();
}
