//! Bad links, restarts and strangers.

use super::*;
use crate::direct::floor::MAX_PEERS;

fn disturb(net: &mut Network, approach: Approach, limit: usize) {
    let random = &mut net.random;
    let node = random.usize(..net.nodes.len());
    match random.u8(..12) {
        0 => net
            .nodes
            .iter_mut()
            .for_each(|node| node.place = random.usize(..2)),
        // Alone in its place, it is dead to the others.
        1 => net.nodes[node].place = 2 + node,
        2 => net.nodes[node].place = 0,
        3 => {
            net.nodes[node].floor =
                Arbitration::new(approach, settings(node, limit), random.u64(..3))
        }
        4 | 5 => net.want(node, None),
        _ => {
            let urgent = [Urgency::Emergency, Urgency::ImminentPeril].get(random.usize(..12));
            let ask = Ask {
                urgency: urgent.copied().unwrap_or_default(),
                priority: Priority(random.u8(..4)),
                may_override: random.bool(),
                anyway: random.u8(..8) == 0,
                waits: random.bool(),
            };
            net.want(node, ask);
        }
    }
}

/// Returns who transmits.
fn assert_settled(net: &Network, place: usize, approach: Approach, limit: usize) -> Vec<usize> {
    let nodes = net.together(place);
    let those = |test: fn(&Arbitration) -> bool| -> Vec<usize> {
        let nodes = nodes.iter().copied();
        nodes.filter(|&node| test(&net.nodes[node].floor)).collect()
    };
    let transmitters = those(|floor| floor.permission() == Permission::Granted);
    let holders = those(|floor| floor.standing.holds());
    let arbitrators = those(|floor| floor.standing.arbitrates);
    let unserved = those(|floor| floor.ask.is_some_and(|ask| ask.waits) && !floor.standing.holds());
    assert!(holders.len() <= limit);
    assert!(holders.len() == limit || unserved.is_empty());
    let needs_arbitrator = approach == Approach::Single && !holders.is_empty();
    assert_eq!(arbitrators.len(), usize::from(needs_arbitrator));
    assert_eq!(
        those(|floor| floor.permission() == Permission::Pending),
        [0; 0]
    );
    let unbidden = |floor: &Arbitration| floor.standing.anyway && !floor.ask.unwrap().anyway;
    assert_eq!(those(unbidden), [0; 0]);
    net.assert_agreed(place, &transmitters, arbitrators.first().copied());
    transmitters
}

fn settles(approach: Approach, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (nodes, limit) = (random.usize(2..=30), random.usize(1..=4));
    let mut net = Network::new(approach, nodes, limit);
    (net.loss, net.duplication) = (random.f32() * 0.7, random.f32() * 0.3);
    (net.max_delay_ms, net.random) = (random.u64(1..300), random.fork());
    for _ in 0..random.usize(5..60) {
        disturb(&mut net, approach, limit);
        net.run(random.u64(..400) * random.u64(..2));
    }
    for node in net.nodes.iter_mut().filter(|_| seed.is_multiple_of(2)) {
        node.place = usize::from(node.place > 1);
    }
    (net.loss, net.max_delay_ms) = (0.0, random.u64(1..=50));
    net.run(SETTLING_TIME.as_millis() as u64);
    let check = |net: &Network| [0, 1].map(|place| assert_settled(net, place, approach, limit));
    let settled = check(&net);
    for _ in 0..4 {
        net.run(330);
        assert_eq!(check(&net), settled);
    }
}

#[test]
fn any_history_settles_in_time() {
    for seed in 0..60 {
        for approach in [Approach::Single, Approach::Own] {
            let run = std::panic::catch_unwind(|| settles(approach, seed));
            assert!(run.is_ok(), "seed {seed}, {approach:?}");
        }
    }
}

#[test]
fn late_copies_change_nothing() {
    let mut net = Network::with_transmitters(Approach::Single, 2, &[5]);
    net.want(1, ask(1));
    net.run(50);
    net.want(2, overriding(2));
    net.run(50);
    net.want(2, None);
    net.want(1, ask(3));
    net.run(50);
    net.assert_agreed(0, &[0, 1], Some(0));
    for (from, message) in net.sent.clone() {
        net.multicast(from, message);
        net.run(1);
        net.assert_agreed(0, &[0, 1], Some(0));
    }
}

#[test]
fn lost_revocation_is_repeated() {
    let mut net = Network::with_transmitters(Approach::Single, 2, &[5, 1]);
    net.nodes[1].place = 1;
    net.want(2, overriding(2));
    net.run(40);
    net.assert_agreed(0, &[0, 2], Some(0));
    net.nodes[1].place = 0;
    net.run(410);
    assert_eq!(
        net.nodes[1].events,
        [FloorEvent::Revoked { cause: "preempted" }]
    );
    net.assert_agreed(0, &[0, 2], Some(0));
}

#[test]
fn crowd_of_strangers_is_bounded_and_displaces_no_transmitter() {
    let mut net = Network::with_transmitters(Approach::Single, 1, &[1]);
    for stranger in 10..10 + 2 * MAX_PEERS {
        let mut floor = Arbitration::single(settings(stranger, 1), 0);
        floor.want(Some(ask(0)), net.now);
        for output in floor.take_outputs() {
            if let FloorOutput::Send(message) = output {
                net.nodes[1].floor.receive(&message, net.now);
            }
        }
    }
    assert_eq!(net.nodes[1].floor.peers.all().count(), MAX_PEERS);
    net.assert_agreed(0, &[0], Some(0));
}
