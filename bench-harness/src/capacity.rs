//! Finds the highest load that a relay holds, by raising the packet rate of every stream.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::bench::{Bench, Case};
use crate::report::Measurement;
use crate::scenario::{MAX_PACKET_RATE, Scenario};
use crate::traffic::LATE;
use crate::trial::{Drain, Trial};

pub(crate) const METHOD: &str = "The packet rate doubles until a 1 s load fails, then the gap is \
    halved down to 4 %. The result is confirmed by a load of the full length, and lowered until one \
    passes. A load fails if 0.01 % of its replicas are lost or over 100 ms late. After a failure \
    the relay is set up afresh. The other figures are those of the confirming load.";

/// The share of replicas from which a load no longer counts as loss-free.
pub(crate) const LOSS_LIMIT: f64 = 1e-4;

const PROBE: Duration = Duration::from_secs(1);
const RESOLUTION: f64 = 1.04;
const LOWEST_RATE: f64 = 1.0;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Probe,
    Confirm,
}

/// The rate that it returns is the last one tried. `None` if not even the lowest holds.
fn search(
    first: f64,
    ceiling: f64,
    mut holds: impl FnMut(f64, Step) -> Result<bool>,
) -> Result<Option<f64>> {
    let (mut held, mut failed) = (None, None);
    let mut rate = first;
    loop {
        if holds(rate, Step::Probe)? {
            held = Some(rate);
        } else {
            failed = Some(rate);
        }
        rate = match (held, failed) {
            (Some(held), None) if held < ceiling => (held * 2.0).min(ceiling),
            (None, Some(failed)) if failed > LOWEST_RATE => (failed / 2.0).max(LOWEST_RATE),
            (Some(held), Some(failed)) if failed / held > RESOLUTION => (held * failed).sqrt(),
            _ => break,
        };
    }
    let mut retreat = RESOLUTION;
    while let Some(rate) = held {
        if holds(rate, Step::Confirm)? {
            break;
        }
        held = (rate > LOWEST_RATE).then(|| (rate / retreat).max(LOWEST_RATE));
        retreat *= RESOLUTION;
    }
    Ok(held)
}

pub(crate) fn measure(bench: &Bench, case: &Case) -> Result<Measurement> {
    let rig = bench.rig(case.rig)?;
    let at = |packet_rate, duration| Scenario {
        packet_rate,
        duration,
        ..case.scenario.clone()
    };
    let (first, duration) = (case.scenario.packet_rate, case.scenario.duration);
    let ceiling = MAX_PACKET_RATE / case.scenario.active_groups as f64;
    let mut spare = None;
    let mut confirmed = None;
    // Whatever stopped the lowest load that failed is the limit.
    let mut limit = Some("the generator's highest rate was reached".to_owned());
    search(first, ceiling, |rate, step| {
        let scenario = match step {
            Step::Probe => at(rate, PROBE.min(duration)),
            Step::Confirm => at(rate, duration),
        };
        bench.show(case, &format!("{:.0} replicas/s", scenario.replica_rate()));
        let trial = match spare.take() {
            Some(trial) => trial,
            // Warmed gently, since an overload could leave a backlog or stop rtpengine for good.
            None => Trial::start(&rig, &case.relay, &at(rate.min(first) / 4.0, duration))?,
        };
        let outcome = trial.run(&scenario, Drain::Strict)?;
        bench.note_cut_off(case, &trial)?;
        let held = outcome.shortfall() < LOSS_LIMIT && !outcome.sent.gave_up;
        if held {
            confirmed = (step == Step::Confirm).then(|| Measurement {
                loss_free_packets_per_second: Some(scenario.replica_rate()),
                ..outcome.measurement(trial.heading(&scenario))
            });
            spare = Some(trial);
        } else {
            limit = outcome.bottleneck(LATE / 2);
        }
        Ok(held)
    })?;
    Ok(Measurement {
        harness_limited: limit,
        ..confirmed.context("no load passed without loss, not even 1 packet a second")?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_below_the_limit_from_either_side() {
        for limit in [3.0, 500.0, 961.0, 77_777.0] {
            let found = search(960.0, 1e6, |rate, _| Ok(rate <= limit));
            let found = found.unwrap().unwrap();
            assert!(found <= limit && found * RESOLUTION >= limit, "{found}");
        }
    }

    #[test]
    fn only_a_confirmed_rate_counts() {
        let holds = |rate, step| Ok(rate <= if step == Step::Probe { 5000.0 } else { 4000.0 });
        let found = search(960.0, 1e6, holds).unwrap().unwrap();
        assert!((3400.0..=4000.0).contains(&found), "{found}");
    }

    #[test]
    fn the_search_stops_at_its_bounds() {
        assert_eq!(search(960.0, 1e4, |_, _| Ok(true)).unwrap(), Some(1e4));
        assert_eq!(search(960.0, 1e4, |_, _| Ok(false)).unwrap(), None);
    }
}
