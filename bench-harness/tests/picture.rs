//! Short passes of the `late-join` and `repair` targets. They check pictures, never time.

use std::path::Path;
use std::time::Duration;

use mcrelay_bench::contender::{ContenderKind, Tuning};
use mcrelay_bench::picture::Studio;
use mcrelay_bench::rig::{Rig, RigKind};

fn in_studio<T>(cache_bytes: Option<u64>, pass: impl FnOnce(&Studio) -> anyhow::Result<T>) -> T {
    let harness = Path::new(env!("CARGO_BIN_EXE_mcrelay-bench"));
    let rig = Rig::build(RigKind::Loopback).unwrap();
    let tuning = Tuning {
        cache_bytes,
        ..Tuning::default()
    };
    pass(&Studio::open(harness, ContenderKind::McrelaySockets, &rig, &tuning).unwrap()).unwrap()
}

#[test]
#[ignore = "needs ffmpeg"]
fn every_late_receiver_starts_with_the_keyframe() {
    for (cache_bytes, from_cache) in [(None, 2.0), (Some(0), 0.0)] {
        let joins = in_studio(cache_bytes, |studio| {
            let joins = studio.join_late(Duration::from_secs(1), 2)?;
            let api = studio.relay.api().unwrap();
            assert_eq!(api.metric("mcrelay_instant_joins_total")?, from_cache);
            Ok(joins)
        });
        let pictures: Vec<_> = joins.iter().map(|join| join.picture).collect();
        assert_eq!(pictures, [0, 0], "cache_bytes = {cache_bytes:?}");
    }
}

#[test]
#[ignore = "needs ffmpeg and GStreamer"]
fn the_cache_repairs_what_the_link_loses() {
    // The long jitter buffer leaves a busy host time to answer.
    let view =
        |studio: &Studio| studio.view_with_loss(Duration::from_secs(2), Duration::from_secs(2));
    let repaired = in_studio(None, view);
    assert!(repaired.lost > 0, "{repaired:?}");
    assert_eq!(repaired.intact, repaired.frames, "{repaired:?}");

    let unrepaired = in_studio(Some(0), view);
    assert_eq!(unrepaired.retransmitted, 0.0);
    assert!(unrepaired.intact < unrepaired.frames / 2, "{unrepaired:?}");
}
