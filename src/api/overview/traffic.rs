//! Counts since the start. Each reader takes its own differences, so the node keeps no history.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use crate::control::Node;
use crate::media::{DropReason, WorkerCounters};

/// Counts since the relay started.
#[derive(Serialize, ToSchema)]
pub(super) struct Traffic {
    uptime_ms: u64,
    workers: Vec<WorkerTraffic>,
    /// By reason.
    dropped: BTreeMap<&'static str, u64>,
    /// Packets by their time in the relay: pairs of an upper bound in microseconds and a count.
    residence_us: Vec<[u64; 2]>,
}

#[derive(Serialize, ToSchema)]
struct WorkerTraffic {
    core: usize,
    /// Its thread's CPU time.
    busy_us: u64,
    /// Whether it sheds streams now.
    overloaded: bool,
    packets_received: u64,
    packets_sent: u64,
    received_bytes: u64,
    sent_bytes: u64,
}

impl Traffic {
    pub fn is_overloaded(&self) -> bool {
        self.workers.iter().any(|worker| worker.overloaded)
    }

    pub fn of(node: &Node) -> Self {
        let counters = node.workers().counters();
        let dropped = |reason: DropReason| {
            let counts = counters.iter().map(|worker| worker.dropped(reason));
            (reason.as_str(), counts.sum())
        };
        let worker = |counters: &WorkerCounters| WorkerTraffic {
            core: counters.core,
            busy_us: counters.busy.as_micros() as u64,
            overloaded: counters.is_overloaded,
            packets_received: counters.received,
            packets_sent: counters.sent,
            received_bytes: counters.received_bytes,
            sent_bytes: counters.sent_bytes,
        };
        let mut residence = BTreeMap::new();
        for step in node.workers().residence().iter_recorded() {
            let bound = upper_bound(step.value_iterated_to().div_ceil(1000));
            *residence.entry(bound).or_default() += step.count_at_value();
        }
        Self {
            uptime_ms: node.uptime().as_millis() as u64,
            workers: counters.iter().map(worker).collect(),
            dropped: DropReason::ALL.map(dropped).into(),
            residence_us: residence.into_iter().map(Into::into).collect(),
        }
    }
}

/// Rounds up to four significant bits: by an eighth at most.
fn upper_bound(value: u64) -> u64 {
    value.next_multiple_of(1 << value.max(1).ilog2().saturating_sub(3))
}
