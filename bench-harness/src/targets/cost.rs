//! What a replica costs in CPU and latency, beside the peers and under the tuning keys.

use anyhow::Result;
use clap::ValueEnum;

use super::Bound::{AtLeast, AtMost};
use super::{Results, Targets, cpu, held, ratio, scenario, tuned};
use crate::bench::Case;
use crate::contender::ContenderKind::{self, Floor, Gstreamer, McrelayIoUring, Rtpengine};
use crate::contender::Tuning;
use crate::report::Measurement;
use crate::rig::RigKind::{self, Link, Offload};
use crate::scenario::Scenario;
use crate::traffic::{LATE, Shape};

const MISSING: &Option<Measurement> = &None;

fn side_by_side(rig: RigKind, contenders: &[ContenderKind], scenario: &Scenario) -> Vec<Case> {
    Case::grid(&[rig], contenders, &Tuning::default(), scenario)
}

fn of(results: &Results, kind: ContenderKind) -> &Option<Measurement> {
    (results.iter())
        .find(|result| result.as_ref().is_some_and(|m| m.contender == kind.label()))
        .unwrap_or(MISSING)
}

fn link_comparison<'a>(targets: &'a Targets) -> Result<&'a Results> {
    if let Some(results) = targets.link.get() {
        return Ok(results);
    }
    let results = targets.under_load(
        "Link rig",
        "Each relay has one core, and the kernel segments in software. A frame's latency is that \
         of its last packet at the slowest of the first, middle and last receivers.",
        &side_by_side(Link, ContenderKind::value_variants(), &scenario(2000)),
    )?;
    Ok(targets.link.get_or_init(|| results))
}

fn judge_saving(targets: &Targets, measure: &str, results: &Results, peer: ContenderKind, by: f64) {
    let saving = ratio(cpu(of(results, peer)), cpu(of(results, McrelayIoUring)));
    let unit = format!("× less than {}", peer.label());
    targets.judge(measure, AtLeast(by), &unit, saving);
}

pub(super) fn link(targets: &Targets) -> Result<()> {
    let measure = "CPU per replica, link rig";
    let results = link_comparison(targets)?;
    judge_saving(targets, measure, results, Rtpengine, 4.0);
    judge_saving(targets, measure, results, Gstreamer, 2.5);
    let above = ratio(cpu(of(results, McrelayIoUring)), cpu(of(results, Floor)));
    targets.judge(measure, AtMost(1.15), "× the floor", above);
    Ok(())
}

pub(super) fn offload(targets: &Targets) -> Result<()> {
    let measure = "CPU per replica, offload rig";
    let contenders = [McrelayIoUring, Rtpengine, Gstreamer, Floor];
    let results = targets.under_load(
        "Offload rig",
        "Each relay has one core. A segmented send crosses the link whole, as to a NIC that segments.",
        &side_by_side(Offload, &contenders, &scenario(1500)),
    )?;
    judge_saving(targets, measure, &results, Rtpengine, 8.0);
    judge_saving(targets, measure, &results, Gstreamer, 5.0);
    Ok(())
}

fn paced_uplink() -> Scenario {
    Scenario {
        paced: true,
        ..scenario(1500)
    }
}

pub(super) fn paced(targets: &Targets) -> Result<()> {
    let results = targets.under_load(
        "Paced uplink",
        "The packets come singly, 1.04 ms apart, so the default batch window gathers none.",
        &side_by_side(Link, &[McrelayIoUring, Gstreamer, Floor], &paced_uplink()),
    )?;
    let above = ratio(cpu(&results[0]), cpu(&results[1]));
    targets.judge("CPU per replica, paced", AtMost(1.05), "× GStreamer", above);
    Ok(())
}

pub(super) fn batch_window(targets: &Targets) -> Result<()> {
    let cases = [500, 2_000, 5_000, 10_000].map(|window| {
        let tuning = Tuning {
            batch_window_us: Some(window),
            ..Tuning::default()
        };
        let label = format!("{} ms window", window as f64 / 1e3);
        tuned(&label, paced_uplink(), tuning)
    });
    targets.under_load(
        "Batch window",
        "The paced uplink under longer values of batch_window_us. Every eighth packet has the \
         marker, which ends a batch, so packets wait longer than frames do.",
        &cases,
    )?;
    Ok(())
}

pub(super) fn latency(targets: &Targets) -> Result<()> {
    let results = link_comparison(targets)?;
    let p99 = |kind| {
        let p99 = held(of(results, kind))?.frame_latency_us?.p99;
        // Beyond that it measures a backlog, and the relay does not hold the load.
        (p99 <= LATE.as_micros() as f64).then_some(p99)
    };
    let share = ratio(p99(McrelayIoUring), p99(Rtpengine));
    targets.judge("Frame latency p99", AtMost(0.5), "× rtpengine", share);
    Ok(())
}

pub(super) fn zero_copy(targets: &Targets) -> Result<()> {
    let mut cases = Vec::new();
    for rig in [Link, Offload] {
        // The relay copies a run of more than about a dozen packets, whatever the key says.
        for packets in [8, 12] {
            for (zero_copy, how) in [(false, "copied"), (true, "zero-copy")] {
                let scenario = Scenario {
                    shape: Shape::Frames(vec![packets]),
                    ..scenario(1000)
                };
                let tuning = Tuning {
                    zero_copy: Some(zero_copy),
                    ..Tuning::default()
                };
                let case = tuned(&format!("{packets} packets, {how}"), scenario, tuning);
                cases.push(Case { rig, ..case });
            }
        }
    }
    targets.under_load(
        "Zero-copy",
        "zero_copy on against off, with frames of two sizes. A veth pair copies either way, so \
         this shows the cost of zero-copy but not what a real NIC may gain.",
        &cases,
    )?;
    Ok(())
}
