//! The faults of each round, which depend on the seed alone.

use std::time::Duration;

use fastrand::Rng;

use super::history::Fault;
use crate::cluster::deployment::Server::{Etcd, Relay};
use crate::rig::sites::{Cut, Site};

#[derive(Debug, PartialEq)]
pub(super) struct Plan {
    pub faults: Vec<Fault>,
    pub length: Duration,
}

type Kind = fn(Site) -> Fault;

const KINDS: [Kind; 7] = [
    |site| Fault::Cut(Cut::Alone(site)),
    |site| Fault::Kill(Relay(site)),
    |site| Fault::Pause(Relay(site)),
    |site| Fault::Cut(Cut::Pair(site, site.others()[0])),
    |site| Fault::Cut(Cut::FromEtcd(site)),
    |site| Fault::Kill(Etcd(site)),
    |site| Fault::Pause(Etcd(site)),
];

/// Every seven rounds have each kind of fault once, and one round in three has a second fault at
/// another site. The first is a site alone for long enough to lose its post.
pub(super) fn plans(seed: u64) -> impl Iterator<Item = Plan> {
    let mut random = Rng::with_seed(seed);
    let mut kinds = KINDS;
    (0..).map(move |round| {
        let is_first = round == 0;
        if round % KINDS.len() == 0 {
            random.shuffle(&mut kinds[usize::from(is_first)..]);
        }
        let site = Site::ALL[random.usize(..3)];
        let mut faults = vec![kinds[round % KINDS.len()](site)];
        if !is_first && random.u8(..3) == 0 {
            faults.push(KINDS[random.usize(..KINDS.len())](
                site.others()[random.usize(..2)],
            ));
        }
        // On both sides of the lease's length.
        let milliseconds = if is_first {
            7000
        } else {
            random.u64(500..6000)
        };
        Plan {
            faults,
            length: Duration::from_millis(milliseconds),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_rounds_and_seven_have_every_kind() {
        let rounds = |seed| Vec::from_iter(plans(seed).take(KINDS.len()));
        assert_ne!(rounds(1), rounds(2));
        for seed in 0..20 {
            assert_eq!(rounds(seed), rounds(seed));
            assert!(matches!(
                rounds(seed)[0].faults[..],
                [Fault::Cut(Cut::Alone(_))]
            ));
            for kind in KINDS {
                let faults = Site::ALL.map(kind);
                assert!(
                    rounds(seed)
                        .iter()
                        .any(|plan| faults.contains(&plan.faults[0]))
                );
            }
        }
    }
}
