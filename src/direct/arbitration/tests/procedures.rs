//! The procedures of TS 23.281 7.7.2, each with its order of messages.

use super::*;
use Approach::{Own, Single};

const REJECTED: FloorEvent = FloorEvent::Rejected {
    cause: "limit_reached",
};
const PREEMPTED: FloorEvent = FloorEvent::Revoked { cause: "preempted" };

#[test]
fn unanswered_requester_becomes_arbitrator() {
    let mut net = Network::new(Single, 3, 1);
    net.want(0, ask(1));
    net.run(239);
    assert_eq!(net.permission(0), Permission::Pending);
    net.run(2);
    let flow = [
        (0, TransmissionRequest, None),
        (0, ArbitrationTaken, Some(0)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    net.assert_agreed(0, &[0], Some(0));
}

#[test]
fn self_arbitration_takes_a_free_place_and_no_other() {
    let mut net = Network::with_transmitters(Own, 2, &[1]);
    net.want(1, ask(1));
    net.run(1);
    net.want(2, ask(9));
    assert_eq!(net.sent.len(), 1);
    assert_eq!(net.flow(ArbitrationTaken), [(1, ArbitrationTaken, Some(1))]);
    assert_eq!(net.nodes[2].events, [REJECTED]);
    net.assert_agreed(0, &[0, 1], None);
}

#[test]
fn self_arbitrating_newcomer_asks_first() {
    let mut net = Network::with_transmitters(Own, 1, &[1]);
    net.nodes[1].floor = Arbitration::own(settings(1, 1), 7);
    net.want(1, ask(9));
    net.run(100);
    let flow = [
        (1, TransmissionRequest, None),
        (0, ArbitrationTaken, Some(0)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    assert_eq!(net.permission(1), Permission::Refused);
}

#[test]
fn request_is_granted_for_a_duration() {
    let mut net = Network::with_transmitters(Single, 2, &[1]);
    net.nodes[0].floor.settings.max_duration = Some(Duration::from_secs(3));
    net.want(1, ask(1));
    net.run(40);
    let flow = [
        (1, TransmissionRequest, None),
        (0, TransmissionGranted, Some(1)),
        (1, MediaTransmissionNotification, Some(1)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    assert_eq!(net.first(TransmissionGranted).duration(), Some(3));
    net.run(2900);
    net.assert_agreed(0, &[0, 1], Some(0));
    net.run(100);
    net.assert_agreed(0, &[0], Some(0));
    let cause = "time_limit";
    assert_eq!(net.nodes[1].events, [FloorEvent::Revoked { cause }]);
}

#[test]
fn request_is_rejected_at_the_limit() {
    let mut net = Network::with_transmitters(Single, 1, &[1]);
    net.want(1, ask(9));
    net.run(40);
    let flow = [
        (1, TransmissionRequest, None),
        (0, TransmissionRejected, Some(1)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    assert_eq!(net.first(TransmissionRejected).cause(), Some(1));
    assert_eq!(net.nodes[1].events, [REJECTED]);
    net.want(0, None);
    net.run(3000);
    assert_eq!(net.permission(1), Permission::Refused);
}

#[test]
fn user_transmits_anyway_and_later_gets_a_place() {
    let asked = [
        (1, TransmissionRequest, None),
        (0, TransmissionRejected, Some(1)),
    ];
    for (approach, before) in [(Single, &asked[..]), (Own, &[])] {
        let arbitrator = |node| (approach == Single).then_some(node);
        let mut net = Network::with_transmitters(approach, 1, &[1]);
        net.want(
            1,
            Ask {
                anyway: true,
                ..ask(9)
            },
        );
        net.run(40);
        let flow = [before, &[(1, ArbitrationTaken, Some(1))]].concat();
        assert_eq!(net.flow(flow[0].1), flow);
        net.run(3000);
        net.assert_agreed(0, &[0, 1], arbitrator(0));
        assert!(net.nodes[0].floor.transmitters()[0].anyway);
        net.want(0, None);
        net.run(400);
        net.assert_agreed(0, &[1], arbitrator(1));
        assert!(!net.nodes[0].floor.transmitters()[0].anyway);
    }
}

#[test]
fn release_frees_the_place_for_the_strongest_who_waits() {
    for (approach, arbitrator) in [(Single, Some(0)), (Own, None)] {
        let mut net = Network::with_transmitters(approach, 2, &[1, 1]);
        net.want(2, waiting(2));
        net.want(3, waiting(3));
        net.run(1000);
        net.want(1, None);
        net.run(1);
        net.assert_agreed(0, &[0], arbitrator);
        net.run(1000);
        let flow = [
            (1, TransmissionRelease, None),
            (2, TransmissionRequest, None),
            (3, TransmissionRequest, None),
        ];
        assert_eq!(net.flow(TransmissionRelease)[..3], flow);
        net.assert_agreed(0, &[0, 3], arbitrator);
        assert_eq!(net.nodes[2].events, [REJECTED]);
    }
}

#[test]
fn released_request_gets_no_answer() {
    let mut net = Network::with_transmitters(Single, 2, &[1]);
    net.want(1, ask(1));
    net.run(10);
    net.want(1, None);
    net.run(1000);
    let flow = [
        (1, TransmissionRequest, None),
        (1, TransmissionRelease, None),
        (0, ArbitrationTaken, Some(0)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
}

#[test]
fn override_revokes_the_weakest() {
    let emergency = Ask {
        urgency: Urgency::Emergency,
        ..ask(0)
    };
    for stronger in [overriding(2), emergency] {
        let mut net = Network::with_transmitters(Single, 2, &[5, 1]);
        net.want(2, stronger);
        net.run(40);
        let flow = [
            (2, TransmissionRequest, None),
            (0, TransmissionRevoked, Some(1)),
            (0, TransmissionGranted, Some(2)),
            (1, TransmissionRelease, None),
            (2, MediaTransmissionNotification, Some(2)),
        ];
        assert_eq!(net.flow(TransmissionRequest), flow);
        assert_eq!(net.nodes[1].events, [PREEMPTED]);
        net.assert_agreed(0, &[0, 2], Some(0));
    }
}

#[test]
fn overridden_arbitrator_hands_over_its_role() {
    let mut net = Network::with_transmitters(Single, 1, &[1]);
    net.want(1, overriding(2));
    net.run(1000);
    let flow = [
        (1, TransmissionRequest, None),
        (0, TransmissionRevoked, Some(0)),
        (0, TransmissionGranted, Some(1)),
        (1, ArbitrationTaken, Some(1)),
        (0, TransmissionRelease, None),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    assert_eq!(net.first(TransmissionGranted).next_arbitrator(), Some("1"));
    assert_eq!(net.nodes[0].events, [PREEMPTED]);
    net.assert_agreed(0, &[1], Some(1));
}

#[test]
fn direct_override_is_accepted() {
    let mut net = Network::with_transmitters(Own, 2, &[5, 1]);
    net.want(2, overriding(2));
    net.run(5);
    let flow = [
        (2, TransmissionRequest, Some(1)),
        (1, TransmissionGranted, Some(2)),
        (1, TransmissionRelease, None),
        (2, ArbitrationTaken, Some(2)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    assert_eq!(net.nodes[1].events, [PREEMPTED]);
    net.assert_agreed(0, &[0, 2], None);
}

#[test]
fn direct_override_is_denied() {
    let mut net = Network::with_transmitters(Own, 1, &[1]);
    net.want(1, overriding(2));
    net.want(0, ask(2));
    net.run(5);
    let flow = [
        (1, TransmissionRequest, Some(0)),
        (0, ArbitrationTaken, Some(0)),
        (0, TransmissionRejected, Some(1)),
    ];
    assert_eq!(net.flow(TransmissionRequest), flow);
    net.assert_agreed(0, &[0], None);
}

#[test]
fn lone_arbitrator_releases() {
    let mut net = Network::with_transmitters(Single, 2, &[1]);
    net.want(0, None);
    net.run(1);
    net.assert_agreed(0, &[], None);
    net.run(3000);
    assert_eq!(
        net.flow(net.sent[0].1.kind),
        [(0, TransmissionRelease, None)]
    );
    assert!(net.nodes.iter().all(|node| node.floor.deadline().is_none()));
}

#[test]
fn delegation_passes_over_a_silent_candidate() {
    let mut net = Network::with_transmitters(Single, 3, &[1, 3, 2]);
    net.nodes[1].place = 1;
    net.want(0, None);
    net.run(100);
    net.assert_agreed(0, &[1, 2], Some(0));
    net.run(50);
    let mut flow = net.flow(ArbitrationRelease);
    flow.retain(|step| step.1 != MediaTransmissionNotification);
    let expected = [
        (0, ArbitrationRelease, Some(1)),
        (0, ArbitrationRelease, Some(2)),
        (2, ArbitrationTaken, Some(2)),
        (0, TransmissionRelease, None),
    ];
    assert_eq!(flow, expected);
    net.assert_agreed(0, &[1, 2], Some(2));
}

#[test]
fn simultaneous_requests_go_by_priority_then_user() {
    for approach in [Single, Own] {
        for (priorities, winner) in [([1, 2], 1), ([2, 1], 0), ([1, 1], 0)] {
            let mut net = Network::new(approach, 3, 1);
            net.want(0, ask(priorities[0]));
            net.want(1, ask(priorities[1]));
            net.run(1000);
            let mut flow = vec![
                (0, TransmissionRequest, None),
                (1, TransmissionRequest, None),
                (winner, ArbitrationTaken, Some(winner)),
            ];
            let arbitrator = (approach == Single).then_some(winner);
            flow.extend(arbitrator.map(|node| (node, TransmissionRejected, Some(1 - node))));
            assert_eq!(net.flow(TransmissionRequest), flow);
            net.assert_agreed(0, &[winner], arbitrator);
        }
    }
}

#[test]
fn arbitrator_out_of_range_is_replaced_by_a_requester() {
    let mut net = Network::with_transmitters(Single, 1, &[1]);
    net.nodes[0].place = 1;
    net.want(1, ask(1));
    net.run(1000);
    let mut flow = net.flow(TransmissionRequest);
    flow.retain(|step| step.0 != 0);
    assert_eq!(
        flow,
        [
            (1, TransmissionRequest, None),
            (1, ArbitrationTaken, Some(1))
        ]
    );
    net.run(1000);
    net.assert_agreed(0, &[1], Some(1));
}

#[test]
fn arbitrator_out_of_range_is_replaced_by_a_transmitter() {
    let mut net = Network::with_transmitters(Single, 3, &[1, 2, 3]);
    net.nodes[0].place = 1;
    net.run(2500);
    let mut flow = net.flow(ArbitrationTaken);
    flow.retain(|step| step.0 != 0 && step.1 != MediaTransmissionNotification);
    assert_eq!(flow, [(2, ArbitrationTaken, Some(2))]);
    net.assert_agreed(0, &[1, 2], Some(2));
}

#[test]
fn two_sets_meet_and_return_to_the_limit() {
    let revoked = [
        (1, TransmissionRevoked, Some(0)),
        (0, TransmissionRelease, None),
    ];
    for (approach, arbitrator, flow) in
        [(Single, Some(1), &revoked[..]), (Own, None, &revoked[1..])]
    {
        let mut net = Network::new(approach, 3, 1);
        net.nodes[1].place = 1;
        net.want(0, ask(1));
        net.run(100);
        net.want(1, ask(2));
        net.run(1100);
        net.nodes[1].place = 0;
        net.run(500);
        assert_eq!(net.flow(flow[0].1)[..flow.len()], *flow);
        net.assert_agreed(0, &[1], arbitrator);
    }
}
