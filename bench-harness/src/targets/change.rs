//! Reloads and upgrades under load.

use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Result, ensure};
use serde_json::json;

use super::Bound::AtMost;
use super::{Targets, tuned};
use crate::bench::{Bench, Case};
use crate::contender::Tuning;
use crate::interrupt;
use crate::report::Measurement;
use crate::rig::{Rig, RigKind};
use crate::scenario::Scenario;
use crate::trial::{Drain, Layout, Trial, figure};

const RELOADS_METHOD: &str = "Every receiver is a socket that checks every packet. The groups \
    stand in the config file, and the store is on. Before each SIGHUP the file gets another \
    max_transmitters and another silent member in every transmitting group, and one group in place \
    of another. A reload counts once the status reports that many changes and the API shows them.";
const UPGRADES_METHOD: &str = "Every receiver is a socket that checks every packet. The groups \
    stand in the config file, and the store is on. An upgrade runs from SIGUSR2 until the old \
    process has exited with 0 and the status gives the id of its successor.";

const RELOADS: u32 = 100;
const UPGRADES: u32 = 10;
const LOAD: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Packets a second in each stream of `reloads`, `upgrades` and `soak`
    #[arg(long, value_name = "PPS", default_value_t = 480, value_parser = clap::value_parser!(u32).range(8..=100_000))]
    stream_rate: u32,
    /// How long `soak` runs
    #[arg(long, value_name = "SECONDS", default_value_t = 900, value_parser = clap::value_parser!(u64).range(10..=86_400))]
    pub soak_seconds: u64,
}

impl Args {
    /// Streams to 10 receivers each, on loopback, where every replica is checked.
    pub fn case(&self, streams: usize, duration: Duration) -> Case {
        let tuning = Tuning {
            store_under: Some(env::var_os("TMPDIR").map_or("/var/tmp".into(), Into::into)),
            groups_in_file: true,
            ..Tuning::default()
        };
        let scenario = Scenario {
            groups: streams,
            active_groups: streams,
            receivers: 10,
            packet_rate: self.stream_rate.into(),
            duration,
            ..Scenario::default()
        };
        Case {
            rig: RigKind::Loopback,
            ..tuned("", scenario, tuning)
        }
    }
}

pub(super) fn reloads(targets: &Targets) -> Result<()> {
    let case = [targets.change.case(10, LOAD)];
    let results = (targets.bench).section("Reloads", RELOADS_METHOD, &case, 1, |bench, case| {
        repeat(bench, case, RELOADS, "reload", reload)
    })?;
    judge_delivery(targets, &format!("{RELOADS} reloads"), &results[0]);
    Ok(())
}

pub(super) fn upgrades(targets: &Targets) -> Result<()> {
    let case = [targets.change.case(10, LOAD)];
    let results =
        (targets.bench).section("Upgrades", UPGRADES_METHOD, &case, 1, |bench, case| {
            repeat(bench, case, UPGRADES, "upgrade", |trial, _| {
                trial.running.in_file()?.upgrade(trial.api()?)
            })
        })?;
    judge_delivery(targets, &format!("{UPGRADES} upgrades"), &results[0]);
    Ok(())
}

pub(super) fn judge_delivery(targets: &Targets, during: &str, result: &Option<Measurement>) {
    let harmed = result.as_ref().map(|measurement| {
        let d = measurement.delivery;
        (d.lost + d.duplicated + d.reordered + d.corrupt + d.leaked) as f64
    });
    let measure = format!("Lost, repeated, reordered or changed in {during}");
    targets.judge(&measure, AtMost(0.0), " replicas", harmed);
}

/// A trial whose last group has no stream, and lends its addresses to what comes and goes.
pub(super) fn start<'r>(rig: &'r Rig, case: &Case) -> Result<Trial<'r>> {
    let mut layout = Layout::new(&case.scenario, rig)?;
    layout.add_exposed_group(rig, 10);
    Trial::start_with(layout, rig, &case.relay, &case.scenario)
}

/// Makes a change `count` times, spread over the first three quarters of the load.
fn repeat(
    bench: &Bench,
    case: &Case,
    count: u32,
    name: &str,
    change: fn(&Trial, u32) -> Result<()>,
) -> Result<Measurement> {
    let (rig, scenario) = (bench.rig(case.rig)?, &case.scenario);
    let trial = start(&rig, case)?;
    let (outcome, mut times) = trial.alongside(scenario, Drain::Patient, || {
        let (began, mut times) = (Instant::now(), Vec::new());
        for round in 1..=count {
            wait_until(began + scenario.duration * 3 / 4 * round / count)?;
            let before = Instant::now();
            change(&trial, round)?;
            times.push(before.elapsed().as_secs_f64() * 1e3);
        }
        ensure!(
            began.elapsed() < scenario.duration,
            "the {name}s outlasted the load"
        );
        Ok(times)
    })?;
    times.sort_by(f64::total_cmp);
    Ok(Measurement {
        // Part of it is the changes'.
        cpu_ns_per_replica: None,
        extras: vec![
            figure(&format!("Median {name}"), times[times.len() / 2], "ms"),
            figure(&format!("Longest {name}"), times[times.len() - 1], "ms"),
        ],
        ..outcome.measurement(trial.heading(scenario))
    })
}

pub(super) fn wait_until(due: Instant) -> Result<()> {
    thread::sleep(due.saturating_duration_since(Instant::now()));
    interrupt::check()
}

/// Changes every group of the file, and confirms it. Rounds count from 1.
pub(super) fn reload(trial: &Trial, round: u32) -> Result<()> {
    let (api, groups) = (trial.api()?, &trial.layout.topology.groups);
    let (spare, limit) = (groups.len() - 1, 1 + round % 2);
    let (name, video) = (format!("round-{round}"), groups[spare].transmitters[0]);
    let changes = trial.running.in_file()?.reload(api, |file| {
        for group in &mut file[..spare] {
            group["max_transmitters"] = limit.into();
            if let Some(members) = group["member"].as_array_mut() {
                members.push(json!({"id": name, "video": video, "role": "send_only"}));
            }
        }
        file[spare]["id"] = json!(name);
    })?;
    ensure!(
        changes == spare as u64 + 2,
        "reload {round} changed {changes} groups"
    );
    api.show(&["v1", "groups", &name])?;
    let group = &groups[round as usize % spare].id;
    api.show(&["v1", "groups", group, "members", &name])?;
    let shown = api.show(&["v1", "groups", group])?;
    ensure!(
        shown["max_transmitters"] == limit,
        "reload {round} left {shown}"
    );
    Ok(())
}
