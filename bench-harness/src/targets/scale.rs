//! How the cost follows the number of workers and groups.

use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};

use super::Bound::{AtLeast, AtMost, Under};
use super::{Targets, case, cpu, held, ratio, scenario, tuned};
use crate::bench::{Bench, Case};
use crate::capacity;
use crate::contender::Tuning;
use crate::report::Measurement;
use crate::scenario::Scenario;
use crate::trial::{Trial, figure};

const IDLE_CPU: &str = "Idle CPU";

pub(super) fn workers(targets: &Targets) -> Result<()> {
    let crowd = Scenario {
        receivers: 2000,
        packet_rate: 400.0,
        ..scenario(3000)
    };
    let cases = [("1 worker", 1), ("2 workers", 2)].map(|(label, workers)| {
        let tuning = Tuning {
            workers,
            ..Tuning::default()
        };
        tuned(label, crowd.clone(), tuning)
    });
    let results =
        (targets.bench).section("Workers", capacity::METHOD, &cases, 1, capacity::measure)?;
    let load = |case: usize| held(&results[case])?.loss_free_packets_per_second;
    targets.judge(
        "Loss-free load to 2,000 receivers, 2 workers",
        AtLeast(1.7),
        "× 1 worker",
        ratio(load(1), load(0)),
    );
    Ok(())
}

pub(super) fn active_groups(targets: &Targets) -> Result<()> {
    let cases = [100, 1000].map(|groups| {
        let scenario = Scenario {
            groups,
            active_groups: groups,
            receivers: 10,
            packet_rate: 24_000.0 / groups as f64,
            ..scenario(2000)
        };
        case(&format!("{groups} groups"), scenario)
    });
    let results = targets.under_load(
        "Active groups",
        "The same 24,000 packets a second in all, in staggered 8-packet frames.",
        &cases,
    )?;
    targets.judge(
        "CPU per replica, 1,000 active groups",
        AtMost(1.25),
        "× 100 groups",
        ratio(cpu(&results[1]), cpu(&results[0])),
    );
    Ok(())
}

pub(super) fn idle(targets: &Targets) -> Result<()> {
    let scenario = Scenario {
        groups: 1000,
        receivers: 20,
        ..scenario(5000)
    };
    let results = targets.bench.section(
        "Idle",
        "The whole process's CPU over 5 s without a packet, straight after a short load. It holds \
         1,000 groups of 20 receivers, each with a grant.",
        &[case("", scenario)],
        1,
        at_rest,
    )?;
    let share = results[0].as_ref().and_then(|m| m.extra(IDLE_CPU));
    targets.judge("Idle", Under(0.5), " % of a core", share);
    Ok(())
}

fn at_rest(bench: &Bench, case: &Case) -> Result<Measurement> {
    let rig = bench.rig(case.rig)?;
    let trial = Trial::start(&rig, &case.relay, &case.scenario)?;
    let usage = || trial.running.usage()?.context("no usage");
    let (before, since) = (usage()?, Instant::now());
    thread::sleep(case.scenario.duration);
    let after = usage()?;
    let percent = (after.cpu - before.cpu).div_duration_f64(since.elapsed()) * 100.0;
    Ok(Measurement {
        scenario: String::new(),
        rss_bytes: Some(after.peak_rss_bytes),
        extras: vec![figure(IDLE_CPU, percent, "% of a core")],
        ..trial.heading(&case.scenario)
    })
}
