//! What befalls the nodes in a run. It is drawn beforehand, so that every approach meets the same.

use fastrand::Rng;
use mcrelay::config::Priority;
use mcrelay::direct::Urgency;
use mcrelay::direct::floor::Ask;

use super::nodes::Nodes;
use super::scenario::Scenario;
use super::{Nanos, nanos};

#[derive(Clone, Copy, Debug)]
pub(super) enum Cue {
    Want(usize, Option<Ask>),
    Die(usize),
    /// These no longer hear the rest.
    Partition(Nodes),
    Heal,
    /// Loss, partitions and movement end, and users keep to what they want.
    Calm,
}

/// The cues in order of time. The last is [`Cue::Calm`].
pub(super) fn draw(scenario: &Scenario, rng: &mut Rng) -> Vec<(Nanos, Cue)> {
    let mut cues = Vec::new();
    let mut order = Vec::from_iter(0..scenario.nodes);

    // Each partition has its own share of the run, so that none overlaps the next.
    let share = scenario.seconds / scenario.partitions as f64;
    for index in 0..scenario.partitions {
        rng.shuffle(&mut order);
        let side = order[..rng.usize(1..scenario.nodes)].iter().copied();
        let start = index as f64 + rng.f64() / 2.0;
        cues.push((start * share, Cue::Partition(side.collect())));
        cues.push(((start + 0.5) * share, Cue::Heal));
    }

    // When each user is free to ask again.
    let mut free_at = vec![0.0; scenario.nodes];
    let mut dies_at = vec![f64::INFINITY; scenario.nodes];
    rng.shuffle(&mut order);
    for &node in &order[..scenario.deaths] {
        dies_at[node] = rng.f64() * scenario.seconds;
        cues.push((dies_at[node], Cue::Die(node)));
    }

    let mut at = 0.0;
    loop {
        at += exponential(60.0 / scenario.requests, rng);
        if at >= scenario.seconds {
            break;
        }
        order.clear();
        order.extend((0..scenario.nodes).filter(|&n| (free_at[n]..dies_at[n]).contains(&at)));
        if let Some(&node) = rng.choice(&order) {
            free_at[node] = at + exponential(scenario.hold, rng);
            cues.push((at, Cue::Want(node, Some(ask(scenario, rng)))));
            if free_at[node] < dies_at[node].min(scenario.seconds) {
                cues.push((free_at[node], Cue::Want(node, None)));
            }
        }
    }

    cues.push((scenario.seconds, Cue::Calm));
    cues.sort_by(|a, b| a.0.total_cmp(&b.0));
    cues.into_iter().map(|(at, cue)| (nanos(at), cue)).collect()
}

fn ask(scenario: &Scenario, rng: &mut Rng) -> Ask {
    let priority = Priority(rng.u16(..scenario.priorities) as u8);
    let mut chance = |percent: f64| rng.f64() * 100.0 < percent;
    Ask {
        urgency: match chance(scenario.emergency) {
            true => Urgency::Emergency,
            false => Urgency::Normal,
        },
        priority,
        may_override: chance(scenario.overriding),
        anyway: chance(scenario.anyway),
        waits: chance(scenario.waiting),
    }
}

fn exponential(mean: f64, rng: &mut Rng) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}
