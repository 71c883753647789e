//! The procedures of S2-144292, in its order.

use super::*;

fn rejected(cause: &'static str) -> FloorEvent {
    FloorEvent::Rejected { cause }
}

fn revoked(cause: &'static str) -> FloorEvent {
    FloorEvent::Revoked { cause }
}

fn once(ask: Ask) -> Ask {
    Ask {
        waits: false,
        ..ask
    }
}

fn anyway(ask: Ask) -> Ask {
    Ask {
        anyway: true,
        ..ask
    }
}

#[test]
fn originate_is_acknowledged_and_the_floor_taken() {
    let mut net = Net::new(2);
    net.press(A, ask(1), 199);
    assert_eq!(net.nodes[A].permission(), Permission::Pending);
    assert_eq!(net.view(B), "");
    net.run(100);
    assert_eq!(
        net.order(&[]),
        "A Originate, B Acknowledge A, A Originate, B Acknowledge A, A KeepAlive, B Acknowledge A"
    );
    let counts: Vec<_> = net.sent.iter().flat_map(|it| it.message.count()).collect();
    assert_eq!(counts, [0, 0, 0, 0, 1, 1]);
    assert_eq!((net.granted(), net.view(B)), (vec![A], "A".into()));
}

#[test]
fn acknowledgements_come_at_random_delays() {
    let mut net = Net::new(12);
    net.press(A, ask(1), 99);
    assert_eq!(net.order(&[Kind::Acknowledge]), "A Originate");
    let times: BTreeSet<_> = net.of_kind(Kind::Acknowledge).map(|it| it.at).collect();
    assert_eq!(times.len(), 11);
    assert!(*times.last().unwrap() - *times.first().unwrap() > ms(40));
}

#[test]
fn a_node_alone_transmits() {
    let mut net = Net::new(1);
    net.press(A, ask(1), 200);
    assert_eq!(net.order(&[]), "A Originate, A KeepAlive");
    assert_eq!(net.granted(), [A]);
}

#[test]
fn too_few_acknowledgers_refuse_the_request() {
    let mut net = Net::with(3, 1, |net| net.config.min_acknowledgers = 2);
    net.dead.insert(C);
    net.press(A, once(ask(1)), 5000);
    assert_eq!(net.order(&[Kind::Acknowledge]), "A Originate, A Release");
    assert_eq!(net.events, [(A, rejected("not_acknowledged"))]);
    net.dead.clear();
    net.held_by(A, ask(1));
}

#[test]
fn a_waiting_request_succeeds_once_the_named_acknowledger_is_back() {
    let named = vec![user(A), user(C)];
    let mut net = Net::with(3, 1, |net| net.config.required_acknowledgers = named);
    net.dead.insert(C);
    net.press(A, ask(1), 1000);
    assert_eq!(net.nodes[A].permission(), Permission::Refused);
    net.dead.clear();
    net.run(3000);
    assert_eq!(
        net.order(&[Kind::Acknowledge]),
        "A Originate, A Release, A Originate, A KeepAlive"
    );
}

#[test]
fn acknowledgements_alone_show_a_taken_floor_and_a_relay_opportunity() {
    let mut net = Net::new(3);
    net.apart.insert((A, C));
    let mut net = net.held_by(A, ask(1));
    net.press(C, once(ask(1)), 15_000);
    assert_eq!(net.order(&[Kind::KeepAlive]), "B Acknowledge A");
    let relay = (
        C,
        FloorEvent::RelayOpportunity {
            originator: user(A),
        },
    );
    let expected = [(C, rejected("floor_taken")), relay.clone(), relay];
    assert_eq!(net.events, expected, "one in ten seconds");
    assert_eq!(net.view(C), "");
}

#[test]
fn losing_the_originator_is_a_relay_opportunity() {
    let mut net = Net::new(3).held_by(A, ask(1));
    net.run(3000);
    assert_eq!(net.events, []);
    net.apart.insert((A, C));
    net.sent.clear();
    net.run(3000);
    assert_eq!(net.order(&[Kind::KeepAlive]), "B Acknowledge A");
    let originator = user(A);
    assert_eq!(
        net.events,
        [(C, FloorEvent::RelayOpportunity { originator })]
    );
}

#[test]
fn keep_alives_count_up_through_silence() {
    let mut net = Net::new(2).held_by(A, ask(1));
    net.run(4000);
    let round = "A KeepAlive, B Acknowledge A";
    assert_eq!(net.order(&[]), [round; 10].join(", "));
    let counts = net
        .of_kind(Kind::KeepAlive)
        .flat_map(|it| it.message.count());
    assert!(counts.eq(2..12));
    assert_eq!(net.view(B), "A");
}

#[test]
fn a_busy_channel_is_acknowledged_less_but_by_everyone() {
    let mut net = Net::new(21).held_by(A, ask(1));
    let start = net.now;
    net.run(20_000);
    assert_eq!(net.order(&[Kind::Acknowledge]), "A KeepAlive");
    let unsuppressed = 20 * net.of_kind(Kind::KeepAlive).count();
    assert!(net.of_kind(Kind::Acknowledge).count() < unsuppressed / 2);
    for node in 1..21 {
        let times = [
            vec![0],
            net.times(node, Kind::Acknowledge, start),
            vec![20_000],
        ]
        .concat();
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] < 1700));
    }
}

#[test]
fn the_hold_limit_applies_once_another_waits_and_shrinks_with_more() {
    for (waiting, release_ms, named) in [(1, 5900, "B"), (2, 2900, "B C"), (4, 1900, "B C D")] {
        let mut net = Net::with(5, 1, |net| net.config.hold_limit_s = 6).held_by(A, ask(1));
        let start = net.now;
        (1..=waiting).for_each(|node| net.want(node, Some(ask(1))));
        net.run(release_ms + 300);
        assert_eq!(net.times(A, Kind::Release, start), [release_ms.into()]);
        let order = net.order(&[Kind::Acknowledge, Kind::CaptureRequest]);
        let expected = format!("A KeepAlive, A Release {named}, B Originate, B KeepAlive");
        assert_eq!(order, expected);
        assert!(net.events.contains(&(A, revoked("hold_limit"))));
    }
    let mut net = Net::with(2, 1, |net| net.config.hold_limit_s = 1).held_by(A, overriding(2));
    net.run(5000);
    net.press(B, ask(1), 5000);
    assert_eq!(
        net.story(),
        "B CaptureRequest",
        "A would pre-empt B at once"
    );
}

#[test]
fn the_longest_duration_ends_a_transmission() {
    let net = Net::with(2, 1, |net| net.max_duration = Some(ms(3000)));
    let mut net = net.held_by(A, once(ask(1)));
    net.run(5000);
    assert_eq!(net.order(&[Kind::Acknowledge]), "A KeepAlive, A Release");
    assert_eq!(net.events, [(A, revoked("max_duration"))]);
}

#[test]
fn packets_out_of_order_change_nothing() {
    let mut net = Net::new(2);
    net.press(A, ask(1), 1100);
    let early: Vec<_> = net.sent.drain(..).map(|sent| sent.message).collect();
    net.deliver(B, &early[0]);
    assert_eq!(net.view(B), "A");
    net.let_go(A, 10);
    early.iter().for_each(|message| net.deliver(B, message));
    assert_eq!(net.view(B), "");
    net.run(1000);
    assert_eq!(net.order(&[]), "A Release");
}

#[test]
fn a_late_joiner_starts_to_acknowledge() {
    let mut net = Net::new(2);
    net.dead.insert(B);
    let mut net = net.held_by(A, ask(1));
    net.dead.clear();
    net.run(400);
    assert_eq!(net.order(&[]), "A KeepAlive, B Acknowledge A");
    assert_eq!(net.view(B), "A");
}

#[test]
fn a_late_joiner_that_originates_is_put_right() {
    for (hidden, leave_out, answer) in [
        (false, Kind::Acknowledge, "A KeepAlive"),
        (true, Kind::KeepAlive, "B Acknowledge A"),
    ] {
        let mut net = Net::new(3);
        net.dead.insert(C);
        net.apart.extend(hidden.then_some((A, C)));
        let mut net = net.held_by(A, ask(1));
        net.dead = BTreeSet::from_iter((!hidden).then_some(B));
        net.press(C, ask(9), 250);
        let expected = format!("C Originate, {answer}, C Release, C CaptureRequest");
        assert_eq!(net.order(&[leave_out]), expected);
        assert_eq!(net.granted(), [A]);
    }
}

#[test]
fn release_names_three_by_priority_and_then_arrival() {
    let mut net = Net::new(5).held_by(A, ask(9));
    for (node, priority) in [(E, 1), (D, 1), (B, 1), (C, 2)] {
        net.press(node, ask(priority), 10);
    }
    net.let_go(A, 700);
    assert_eq!(
        net.story(),
        "E CaptureRequest, D CaptureRequest, B CaptureRequest, C CaptureRequest, \
         A Release C E D, C Originate, E CaptureRequest, D CaptureRequest, B CaptureRequest"
    );
    assert_eq!(net.granted(), [C]);
}

#[test]
fn silence_is_taken_for_a_release() {
    let mut net = Net::new(2).held_by(A, ask(1));
    net.dead.insert(A);
    net.press(B, ask(1), 1890);
    assert_eq!(net.view(B), "A");
    net.run(300);
    assert_eq!(net.order(&[]), "B CaptureRequest, B Originate, B KeepAlive");
    assert_eq!(net.view(B), "");
}

#[test]
fn a_release_cancels_a_capture_request() {
    let mut net = Net::new(3).held_by(A, ask(1));
    net.press(B, ask(1), 10);
    net.press(C, ask(1), 10);
    net.let_go(B, 10);
    net.let_go(A, 300);
    assert_eq!(
        net.story(),
        "B CaptureRequest, C CaptureRequest, B Release, A Release C, C Originate"
    );
}

#[test]
fn a_higher_rank_preempts_and_is_named_first() {
    let emergency = Ask {
        urgency: Urgency::Emergency,
        ..ask(0)
    };
    for higher in [overriding(6), emergency] {
        let mut net = Net::new(3).held_by(A, once(ask(5)));
        net.press(B, ask(9), 10);
        net.press(C, higher, 400);
        assert_eq!(
            net.story(),
            "B CaptureRequest, C CaptureRequest, A Release C B, C Originate, B CaptureRequest"
        );
        let expected = [(B, rejected("floor_taken")), (A, revoked("preempted"))];
        assert_eq!(net.events, expected);
        assert_eq!(net.granted(), [C]);
    }
}

#[test]
fn a_lost_preempting_request_is_sent_again() {
    let mut net = Net::new(2).held_by(A, once(ask(1)));
    let start = net.now;
    net.apart.insert((A, B));
    net.press(B, overriding(2), 300);
    net.apart.clear();
    net.run(500);
    assert_eq!(net.times(B, Kind::CaptureRequest, start), [0, 200, 400]);
    assert_eq!(net.story(), "B CaptureRequest, A Release B, B Originate");
}

#[test]
fn preemption_of_a_holder_out_of_range_fails() {
    let mut net = Net::new(3);
    net.apart.insert((A, C));
    let mut net = net.held_by(A, ask(1));
    net.press(C, once(overriding(2)), 3000);
    assert_eq!(net.story(), "C CaptureRequest, C Release");
    assert_eq!(net.nodes[C].permission(), Permission::Refused);
}

#[test]
fn each_second_waits_for_those_above_it_and_the_unlisted_for_all() {
    for (heir, delay) in [(B, 1), (C, 201), (D, 401), (E, 601)] {
        let mut net = Net::new(5).held_by(A, ask(1));
        (B..=E).for_each(|node| net.press(node, ask(1), 10));
        net.dead.extend(B..heir);
        let start = net.now;
        net.let_go(A, 1000);
        let order = net.order(&[Kind::Acknowledge, Kind::KeepAlive, Kind::CaptureRequest]);
        assert_eq!(order, format!("A Release B C D, {} Originate", user(heir)));
        assert_eq!(net.times(heir, Kind::Originate, start)[0], delay);
        assert_eq!(net.granted(), [heir]);
    }
}

#[test]
fn colliding_originators_back_off_by_priority() {
    for seed in 0..20 {
        let mut net = Net::with(2, seed, |_| {});
        net.want(A, Some(ask(1)));
        net.press(B, ask(2), 600);
        assert_eq!(
            net.story(),
            "A Originate, B Originate, B Collide, A Collide, B Originate, A CaptureRequest"
        );
        assert!(net.events.contains(&(A, FloorEvent::Collision {})));
        assert_eq!(net.granted(), [B]);
    }
}

#[test]
fn acknowledgements_of_two_originators_reveal_a_collision() {
    // A line, A B C D E, whose middle hears neither originator.
    let mut net = Net::new(5);
    (net.apart).extend([(A, C), (A, D), (A, E), (B, D), (B, E), (C, E)]);
    net.want(A, Some(ask(1)));
    net.press(E, ask(1), 199);
    let order = net.order(&[Kind::Originate]);
    let (before, _) = order.split_once(", C Collide").expect(&order);
    assert!(before.contains("B Acknowledge A") && before.contains("D Acknowledge E"));
}

#[test]
fn a_bystander_reports_a_collision_and_holds_back() {
    let mut net = Net::new(3);
    net.apart.insert((A, C));
    let start = net.now;
    net.want(A, Some(ask(1)));
    net.press(C, ask(1), 90);
    net.dead.extend([A, C]);
    net.press(B, ask(9), 600);
    assert_eq!(
        net.story(),
        "A Originate, C Originate, B Collide, B Originate"
    );
    assert_eq!(net.times(B, Kind::Originate, start)[0], 401);
}

#[test]
fn of_two_holders_that_meet_the_lower_yields() {
    let mut net = Net::new(2);
    net.apart.insert((A, B));
    net.press(A, ask(1), 100);
    net.press(B, ask(2), 1000);
    assert_eq!(net.granted(), [A, B]);
    net.apart.clear();
    net.sent.clear();
    net.run(500);
    assert_eq!(net.story(), "A Release, A CaptureRequest");
    assert_eq!(net.events, [(A, revoked("floor_taken"))]);
    assert_eq!((net.granted(), net.view(B)), (vec![B], String::new()));
}

#[test]
fn a_user_transmits_anyway_and_takes_the_floor_when_it_is_free() {
    let mut net = Net::new(3).held_by(A, ask(1));
    net.press(B, anyway(ask(9)), 10);
    assert_eq!(net.order(&[]), "B KeepAlive");
    assert_eq!((net.granted(), net.view(C)), (vec![A, B], "AB".into()));
    assert!(net.nodes[C].transmitters()[1].anyway);
    net.let_go(A, 10);
    assert_eq!(
        net.order(&[Kind::Acknowledge]),
        "B KeepAlive, A Release, B KeepAlive"
    );
    assert!(!net.nodes[C].transmitters()[0].anyway);
}
