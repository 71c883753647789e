//! What a viewer sees who joins late, or watches over a lossy link.

use std::env;
use std::time::Duration;

use anyhow::{Result, bail};

use super::Bound::{Over, Under};
use super::{Targets, tuned};
use crate::bench::{Bench, Case, Measure};
use crate::contender::Tuning;
use crate::picture::{FILM, Studio};
use crate::report::{Figure, Measurement};
use crate::rig::RigKind;
use crate::scenario::Scenario;
use crate::trial::{Relay, figure};

const LONGEST_WAIT: &str = "Longest wait";
const INTACT: &str = "Frames intact";

pub(super) fn late_join(targets: &Targets) -> Result<()> {
    let method = "Keyframes are 10 s apart, and the sender ignores requests for one. Five ffmpeg \
        receivers, already listening, join 1, 3, 5, 7 and 9 s after a keyframe. A wait runs from \
        starting the member's PUT until the receiver has written the checksum of its first picture, \
        which must be one of the source's. The harness looks every 5 ms.";
    let longest = with_and_without_cache(targets, "Late join", method, time_joins, LONGEST_WAIT)?;
    let measure = "A late receiver's first picture, slowest of 5";
    targets.judge(measure, Under(300.0), " ms", longest);
    Ok(())
}

fn time_joins(bench: &Bench, case: &Case) -> Result<Measurement> {
    in_studio(bench, case, |studio| {
        let joins = studio.join_late(Duration::from_secs(10), 5)?;
        let mut waits: Vec<_> = joins.iter().map(|join| join.wait).collect();
        waits.sort();
        let wait = |name, rank: usize| figure(name, waits[rank].as_secs_f64() * 1e3, "ms");
        Ok(vec![
            wait("Shortest wait", 0),
            wait("Median wait", waits.len() / 2),
            wait(LONGEST_WAIT, waits.len() - 1),
        ])
    })
}

pub(super) fn repair(targets: &Targets) -> Result<()> {
    let method = "Keyframes are 2 s apart, and the sender ignores feedback. A forwarder on the \
        downlink loses a seeded 5 % of the RTP packets, retransmissions included. It adds no delay \
        and loses no RTCP. Behind it GStreamer sends NACKs, with a jitter buffer of 500 ms. A frame \
        of the 14 s is intact if it decodes to exactly the source's picture. Without the cache \
        nothing is repaired.";
    let intact = with_and_without_cache(targets, "Repair", method, count_frames, INTACT)?;
    targets.judge("Frames intact at 5 % loss", Over(99.0), " %", intact);
    Ok(())
}

fn count_frames(bench: &Bench, case: &Case) -> Result<Measurement> {
    in_studio(bench, case, |studio| {
        let seen = studio.view_with_loss(Duration::from_secs(14), Duration::from_millis(500))?;
        let percent = |part: usize, whole: usize| 100.0 * part as f64 / whole as f64;
        Ok(vec![
            figure(INTACT, percent(seen.intact, seen.frames), "%"),
            figure("Link loss", percent(seen.lost, seen.packets), "%"),
            figure("Lost", seen.lost as f64, "packets"),
            figure("Retransmitted", seen.retransmitted, "packets"),
        ])
    })
}

/// Reports both cases, and returns the figure named `judged` of the one with default settings.
fn with_and_without_cache(
    targets: &Targets,
    title: &str,
    method: &str,
    measure: Measure,
    judged: &str,
) -> Result<Option<f64>> {
    let cases = [("defaults", None), ("no cache", Some(0))].map(|(label, cache_bytes)| {
        let tuning = Tuning {
            cache_bytes,
            ..Tuning::default()
        };
        Case {
            rig: RigKind::Loopback,
            ..tuned(label, Scenario::default(), tuning)
        }
    });
    let results = targets.bench.section(title, method, &cases, 1, measure)?;
    Ok(results[0].as_ref().and_then(|m| m.extra(judged)))
}

fn in_studio(
    bench: &Bench,
    case: &Case,
    measure: impl FnOnce(&Studio) -> Result<Vec<Figure>>,
) -> Result<Measurement> {
    let Relay::Own(kind, tuning) = &case.relay else {
        bail!("pictures are measured only on a relay that the harness starts");
    };
    let (harness, rig) = (env::current_exe()?, bench.rig(case.rig)?);
    let studio = Studio::open(&harness, *kind, &rig, tuning)?;
    Ok(Measurement {
        contender: kind.label().into(),
        version: studio.relay.version().into(),
        rig: case.rig.label().into(),
        scenario: FILM.into(),
        repeats: 1,
        extras: measure(&studio)?,
        ..Measurement::default()
    })
}
