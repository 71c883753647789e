//! More than the relay can send, and more than it should have to read.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::Bound::{AtLeast, AtMost};
use super::{REPEATS, Targets, case, held, scenario};
use crate::bench::{Bench, Case};
use crate::capacity;
use crate::report::Measurement;
use crate::scenario::Scenario;
use crate::trial::{Drain, Trial, figure};

const EMERGENCY_LOST: &str = "Emergency, lost";
const PARTIAL_FRAMES: &str = "Partial frames";
const LOST_AFTERWARDS: &str = "Lost afterwards";
const FLOOD_RATIO: &str = "Refused";

const OVERLOAD: Duration = Duration::from_secs(4);
/// The time that the relay has to bring all streams back, under the lighter load.
const SETTLING: Duration = Duration::from_millis(1500);

fn hundred_groups(receivers: usize, packet_rate: f64, milliseconds: u64) -> Scenario {
    Scenario {
        groups: 100,
        active_groups: 100,
        receivers,
        packet_rate,
        ..scenario(milliseconds)
    }
}

fn dropped(trial: &Trial, reason: &str) -> Result<f64> {
    let series = format!(r#"mcrelay_packets_dropped_total{{reason="{reason}"}}"#);
    trial.api()?.metric(&series)
}

/// With small groups the socket would fill first; with large ones the delay would grow.
pub(super) fn overload(targets: &Targets) -> Result<()> {
    for receivers in [10, 100] {
        let label = format!("groups of {receivers}");
        let busy = hundred_groups(receivers, 4800.0 / receivers as f64, 2000);
        let (title, full) = (format!("Loss-free load, {label}"), [case("", busy.clone())]);
        let found =
            (targets.bench).section(&title, capacity::METHOD, &full, 1, capacity::measure)?;
        let mut result = None;
        if let Some(most) = held(&found[0]).and_then(|m| m.loss_free_packets_per_second) {
            let twice = Scenario {
                packet_rate: 2.0 * busy.packet_rate * most / busy.replica_rate(),
                duration: OVERLOAD,
                ..busy
            };
            let results = targets.bench.section(
                &format!("Overload, {label}"),
                "Twice the loss-free load for 4 s, with the first group in an emergency call. \
                 Three receivers are watched in it and in each of three ordinary groups. Half the \
                 loss-free load follows, and its loss is counted for 2 s from 1.5 s on.",
                &[case("", twice)],
                1,
                under_overload,
            )?;
            result = results.into_iter().flatten().next();
        }
        for name in [EMERGENCY_LOST, PARTIAL_FRAMES, LOST_AFTERWARDS] {
            let measure = format!("Twice the loss-free load, {label}: {}", name.to_lowercase());
            let value = result.as_ref().and_then(|m| m.extra(name));
            targets.judge(&measure, AtMost(0.0), "", value);
        }
    }
    Ok(())
}

fn under_overload(bench: &Bench, case: &Case) -> Result<Measurement> {
    let rig = bench.rig(case.rig)?;
    let half = |duration| Scenario {
        packet_rate: case.scenario.packet_rate / 4.0,
        duration,
        ..case.scenario.clone()
    };
    let trial = Trial::start(&rig, &case.relay, &half(SETTLING))?;
    (trial.api()?).declare_emergency(&trial.layout.topology.groups[0].id)?;
    let outcome = trial.run(&case.scenario, Drain::Strict)?;
    anyhow::ensure!(!outcome.sent.gave_up, "the generator could not send it");
    let (shed, overflow) = (
        dropped(&trial, "overload")?,
        dropped(&trial, "socket_overflow")?,
    );
    trial.run(&half(SETTLING), Drain::Strict)?;
    let afterwards = trial.run(&half(Duration::from_secs(2)), Drain::Patient)?;

    let received = &outcome.received;
    let watchers = trial.layout.witnesses.iter().filter(|it| it.stream == 0);
    let offered = outcome.sent.streams[0].packets * watchers.count() as u64;
    let emergency = &received.first_stream_latency;
    let mut measurement = outcome.measurement(trial.heading(&case.scenario));
    measurement.extras.extend([
        figure("Emergency, offered", offered as f64, "packets"),
        figure(
            EMERGENCY_LOST,
            (offered - emergency.count()) as f64,
            "packets",
        ),
        figure(PARTIAL_FRAMES, received.partial_frames as f64, "frames"),
        figure("Shed", shed, "packets"),
        figure("Socket overflow", overflow, "packets"),
        figure(
            LOST_AFTERWARDS,
            afterwards.delivery().lost as f64,
            "replicas",
        ),
    ]);
    let ordinary = received.packet_latency.without(emergency)?;
    for (name, latencies) in [("Emergency", emergency), ("Ordinary", &ordinary)] {
        let us = (latencies.percentiles()).with_context(|| format!("{name}: nothing arrived"))?;
        for (which, us) in [("p50", us.p50), ("p99", us.p99), ("max", us.max)] {
            let name = format!("{name} latency, {which}");
            measurement.extras.push(figure(&name, us / 1e3, "ms"));
        }
    }
    Ok(measurement)
}

pub(super) fn flood(targets: &Targets) -> Result<()> {
    for granted in [2_500, 10_000] {
        let flooded = Scenario {
            ungranted_rate: Some(f64::from(10 * granted)),
            is_half_malformed: true,
            ..hundred_groups(10, f64::from(granted / 100), 4800)
        };
        let title = format!("A flood beside {granted} granted packets/s");
        let results = targets.bench.section(
            &title,
            "A member without a grant sends ten times as many to the same socket, every second one \
             malformed. What the relay refused is read from its metrics.",
            &[case("", flooded)],
            REPEATS,
            under_flood,
        )?;
        let result = results[0].as_ref();
        let size = result.and_then(|m| m.extra(FLOOD_RATIO));
        targets.judge(
            &format!("{title}: refused"),
            AtLeast(10.0),
            "× the granted",
            size,
        );
        let lost = result.map(|m| m.delivery.lost as f64);
        targets.judge(
            &format!("{title}: granted replicas lost"),
            AtMost(0.0),
            "",
            lost,
        );
    }
    Ok(())
}

fn under_flood(bench: &Bench, case: &Case) -> Result<Measurement> {
    let rig = bench.rig(case.rig)?;
    let trial = Trial::start(&rig, &case.relay, &case.scenario)?;
    let refused = || -> Result<_> {
        // The last of the flood comes after the last granted packet.
        thread::sleep(crate::traffic::LATE);
        Ok([
            dropped(&trial, "malformed")?,
            dropped(&trial, "not_granted")?,
        ])
    };
    let before = refused()?;
    let outcome = trial.run(&case.scenario, Drain::Patient)?;
    let after = refused()?;
    let [malformed, ungranted] = [0, 1].map(|reason| after[reason] - before[reason]);
    let granted: u64 = outcome.sent.streams.iter().map(|it| it.packets).sum();
    let mut measurement = outcome.measurement(trial.heading(&case.scenario));
    measurement.extras.extend([
        figure("Malformed", malformed, "packets"),
        figure(
            FLOOD_RATIO,
            (malformed + ungranted) / granted as f64,
            "× the granted",
        ),
    ]);
    Ok(measurement)
}
