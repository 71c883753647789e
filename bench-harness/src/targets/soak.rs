//! Whether memory and descriptors stay flat while definitions and grants come and go.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::Bound::AtMost;
use super::{Targets, change};
use crate::bench::{Bench, Case};
use crate::contender::GroupPlan;
use crate::report::Measurement;
use crate::trial::{Drain, Trial, figure};

const METHOD: &str = "Every receiver is a socket that checks every packet, and the store is on. Ten \
    times a second, if the API keeps up, a group of 11 with a new name is made, its grant is ended \
    and given again, a member leaves it and joins under a new name, and the group of 20 rounds \
    before is removed. Every 20th round reloads a file that changes each transmitting group, and \
    reads the metrics. Resident memory and open descriptors are sampled in each round. The first \
    fifth of the time is warm-up; the first window is the second fifth, and the last window the \
    last. Flat means that the last window's median is at most 5 % above the first's for memory, and \
    not above it for descriptors. The slope is a least-squares line through all after the warm-up.";

const MEMORY_GROWTH: &str = "Memory growth";
const DESCRIPTOR_GROWTH: &str = "Descriptor growth";

const ROUND: Duration = Duration::from_millis(100);
const LIVE_GROUPS: u32 = 20;
const ROUNDS_PER_RELOAD: u32 = 20;

pub(super) fn soak(targets: &Targets) -> Result<()> {
    let seconds = targets.change.soak_seconds;
    let case = [targets.change.case(2, Duration::from_secs(seconds))];
    let results = (targets.bench).section("Soak", METHOD, &case, 1, measure)?;
    let during = format!("{seconds} s of churn");
    for (name, most, unit) in [(MEMORY_GROWTH, 5.0, " %"), (DESCRIPTOR_GROWTH, 0.0, "")] {
        let growth = results[0].as_ref().and_then(|m| m.extra(name));
        targets.judge(&format!("{name} in {during}"), AtMost(most), unit, growth);
    }
    change::judge_delivery(targets, &during, &results[0]);
    Ok(())
}

fn measure(bench: &Bench, case: &Case) -> Result<Measurement> {
    let (rig, scenario) = (bench.rig(case.rig)?, &case.scenario);
    let trial = change::start(&rig, case)?;
    let (mut memory, mut descriptors) = (Vec::new(), Vec::new());
    let (outcome, ()) = trial.alongside(scenario, Drain::Patient, || {
        let began = Instant::now();
        for round in (0..).take_while(|_| began.elapsed() + ROUND < scenario.duration) {
            change::wait_until(began + ROUND * round)?;
            churn(&trial, round)?;
            let usage = trial.running.usage()?.context("no usage")?;
            let at = began.elapsed().as_secs_f64();
            memory.push((at, usage.rss_bytes as f64 / 1e6));
            descriptors.push((at, trial.running.in_file()?.descriptors()? as f64));
        }
        Ok(())
    })?;
    let (rounds, seconds) = (memory.len(), scenario.duration.as_secs_f64());
    let (memory, descriptors) = (
        Trend::of(&memory, seconds)?,
        Trend::of(&descriptors, seconds)?,
    );
    Ok(Measurement {
        // Part of it is the churn's.
        cpu_ns_per_replica: None,
        extras: vec![
            figure("Rounds", rounds as f64, ""),
            figure("Memory, first window", memory.first, "MB"),
            figure("Memory, last window", memory.last, "MB"),
            figure(
                MEMORY_GROWTH,
                (memory.last / memory.first - 1.0) * 100.0,
                "%",
            ),
            figure("Memory slope", memory.per_hour, "MB/h"),
            figure("Descriptors, first window", descriptors.first, ""),
            figure("Descriptors, last window", descriptors.last, ""),
            figure(DESCRIPTOR_GROWTH, descriptors.last - descriptors.first, ""),
            figure("Descriptor slope", descriptors.per_hour, "/h"),
        ],
        ..outcome.measurement(trial.heading(scenario))
    })
}

/// No name comes twice, so that whatever is kept under an old one adds up.
fn churn(trial: &Trial, round: u32) -> Result<()> {
    let (api, name) = (trial.api()?, |round| format!("churn-{round}"));
    let spare = trial.layout.topology.groups.last().context("no groups")?;
    let group = GroupPlan {
        id: name(round),
        ..spare.clone()
    };
    api.create(&group)?;
    api.revoke(&group.id, 0)?;
    api.grant(&group.id, 0)?;
    api.replace_first_receiver(&group, &name(round))?;
    if let Some(old) = round.checked_sub(LIVE_GROUPS) {
        api.remove(&name(old))?;
    }
    if round.is_multiple_of(ROUNDS_PER_RELOAD) {
        change::reload(trial, 1 + round / ROUNDS_PER_RELOAD)?;
        api.metrics()?;
    }
    Ok(())
}

#[derive(Debug, PartialEq)]
struct Trend {
    first: f64,
    last: f64,
    per_hour: f64,
}

impl Trend {
    /// `samples` are seconds and values, in order of time.
    fn of(samples: &[(f64, f64)], seconds: f64) -> Result<Self> {
        let fifth = |n: f64| samples.partition_point(|(at, _)| *at < seconds * n / 5.0);
        let median = |window: &[(f64, f64)]| {
            let mut values: Vec<_> = window.iter().map(|(_, value)| *value).collect();
            ensure!(!values.is_empty(), "a window has no sample");
            values.sort_by(f64::total_cmp);
            Ok(values[values.len() / 2])
        };
        let (first, warm) = (
            median(&samples[fifth(1.0)..fifth(2.0)])?,
            &samples[fifth(1.0)..],
        );
        let middle = warm.iter().map(|(at, _)| at).sum::<f64>() / warm.len() as f64;
        let moment = |(at, value): &(f64, f64)| (at - middle) * (value - first);
        let spread: f64 = warm.iter().map(|(at, _)| (at - middle).powi(2)).sum();
        Ok(Self {
            first,
            last: median(&samples[fifth(4.0)..])?,
            per_hour: warm.iter().map(moment).sum::<f64>() / spread * 3600.0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leak_shows_and_the_warm_up_does_not() {
        let trend = |value: fn(f64) -> f64| {
            let samples: Vec<_> = (0..100).map(f64::from).map(|at| (at, value(at))).collect();
            let trend = Trend::of(&samples, 100.0).unwrap();
            (trend.first, trend.last, trend.per_hour)
        };
        assert_eq!(trend(|at| at.min(15.0)), (15.0, 15.0, 0.0));
        assert_eq!(trend(|at| at), (30.0, 90.0, 3600.0));
        assert!(Trend::of(&[(0.0, 1.0)], 100.0).is_err());
    }
}
