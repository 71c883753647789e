//! Seeded runs: whatever went before, a network that is whole again settles in time.

use super::*;

const RUNS: u64 = 50;

fn random_ask(random: &mut fastrand::Rng) -> Ask {
    let urgency = match random.u8(..12) {
        0 => Urgency::Emergency,
        1 => Urgency::ImminentPeril,
        _ => Urgency::Normal,
    };
    let highest = [0, 3, 255][random.usize(..3)];
    Ask {
        urgency,
        priority: Priority(random.u8(..=highest)),
        may_override: random.bool(),
        anyway: random.u8(..10) == 0,
        waits: random.u8(..4) > 0,
    }
}

fn disturb(net: &mut Net, random: &mut fastrand::Rng) {
    let count = net.nodes.len();
    let node = random.usize(..count);
    match random.u8(..10) {
        0 => net
            .dead
            .extend(net.granted().first().copied().or(Some(node))),
        1 => {
            net.nodes[node] = net.boot(node);
            net.dead.remove(&node);
        }
        2 => {
            // Clean partitions, with or without single links missing.
            let (parts, holes) = (random.u8(1..=4), random.bool());
            let side: Vec<_> = (0..count).map(|_| random.u8(..parts)).collect();
            let pairs = (0..count).flat_map(|high| (0..high).map(move |low| (low, high)));
            let cut = |&(a, b): &(usize, usize)| side[a] != side[b] || (holes && random.bool());
            net.apart = pairs.filter(cut).collect();
        }
        3 => {
            for node in net.alive().collect::<Vec<_>>() {
                net.want(node, Some(random_ask(random)));
            }
        }
        _ if net.dead.contains(&node) => {}
        4 | 5 => net.want(node, None),
        _ => net.want(node, Some(random_ask(random))),
    }
}

/// Returns the holder.
fn assert_settled(net: &Net, seed: u64) -> Option<usize> {
    let granted = net.granted();
    let claim = |node: usize| net.nodes[node].state.claim().unwrap();
    let mut holders = granted.iter().copied().filter(|&n| !claim(n).anyway);
    let holder = holders.next();
    assert_eq!(holders.next(), None, "seed {seed}: a second holder");
    for node in net.alive() {
        let floor = &net.nodes[node];
        let others = granted.iter().filter(|&&other| other != node);
        let expected: Vec<_> = others.map(|&n| (user(n), claim(n).anyway)).collect();
        let view = floor.transmitters().into_iter();
        let view: Vec<_> = view.map(|it| (it.user, it.anyway)).collect();
        assert_eq!(view, expected, "seed {seed}: the view of {node}");
        assert_ne!(floor.permission(), Permission::Pending, "seed {seed}");
        let Some(ask) = floor.ask else { continue };
        if granted.contains(&node) {
            assert!(ask.anyway || holder == Some(node), "seed {seed}");
        } else if ask.waits {
            let holder = holder.unwrap_or_else(|| panic!("seed {seed}: {node} waits in vain"));
            assert!(ask.urgency <= claim(holder).rank.urgency, "seed {seed}");
        }
    }
    holder
}

#[test]
fn a_whole_network_settles_on_one_holder() {
    let mut held = 0;
    for seed in 0..RUNS {
        let mut random = fastrand::Rng::with_seed(!seed);
        let mut net = Net::with(random.usize(2..=30), seed, |_| {});
        net.trouble = [0.0, 0.1, 0.3, 0.6][random.usize(..4)];
        net.max_delay_ms = [1, 50, 400][random.usize(..3)];
        for _ in 0..random.u8(1..30) {
            let longest = [0, 100, 1000][random.usize(..3)];
            net.run(random.u64(..=longest));
            disturb(&mut net, &mut random);
        }
        net.apart.clear();
        (net.trouble, net.max_delay_ms) = (0.0, random.u64(1..=50));
        net.run(SETTLES_WITHIN.as_millis() as u64);
        let holder = assert_settled(&net, seed);
        for _ in 0..4 {
            net.run(550);
            assert_eq!(assert_settled(&net, seed), holder, "seed {seed}");
        }
        held += u64::from(holder.is_some());
    }
    assert!(held > RUNS / 2, "{held}");
}
