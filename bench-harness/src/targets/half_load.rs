//! The video that runs while something else is measured: half the loss-free load, with the store on.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::{Targets, held, scenario, tuned};
use crate::bench::Case;
use crate::capacity;
use crate::contender::Tuning;
use crate::scenario::Scenario;

/// Searches for the loss-free load, in a section under `title`. `None` if there is none.
pub(super) fn find(targets: &Targets, title: &str, duration: Duration) -> Result<Option<Case>> {
    let tuning = Tuning {
        // Unlike /tmp, it is on disk everywhere.
        store_under: Some(env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from)),
        ..Tuning::default()
    };
    let busy = Scenario {
        groups: 100,
        active_groups: 100,
        receivers: 10,
        packet_rate: 480.0,
        ..scenario(2000)
    };
    let full = [tuned("", busy.clone(), tuning.clone())];
    let found = (targets.bench).section(title, capacity::METHOD, &full, 1, capacity::measure)?;
    let most = held(&found[0]).and_then(|m| m.loss_free_packets_per_second);
    Ok(most.map(|most| {
        let half = Scenario {
            packet_rate: busy.packet_rate * most / busy.replica_rate() / 2.0,
            duration,
            ..busy
        };
        tuned("", half, tuning)
    }))
}
