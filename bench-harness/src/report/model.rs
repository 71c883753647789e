//! What a report holds. The field names are the JSON format.

use serde::{Deserialize, Serialize};

use super::host::{self, Host};

/// Everything that one invocation measured.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub harness_version: String,
    /// The day of the run in UTC, as `YYYY-MM-DD`.
    pub date: String,
    pub host: Host,
    /// The command line that produced the report.
    pub command: String,
    pub sections: Vec<Section>,
    #[serde(default)]
    pub targets: Vec<TargetRow>,
    /// Each peer that could not run, with how to install it.
    #[serde(default)]
    pub missing_peers: Vec<String>,
    #[serde(default)]
    pub notes: Vec<String>,
}

impl Report {
    /// An empty report of this invocation, on this host, today.
    pub fn new() -> Self {
        Self {
            harness_version: env!("CARGO_PKG_VERSION").to_owned(),
            date: host::today(),
            host: Host::detect(),
            command: host::command_line(std::env::args_os()),
            sections: Vec::new(),
            targets: Vec::new(),
            missing_peers: Vec::new(),
            notes: Vec::new(),
        }
    }
}

/// Measurements that answer one question, and so share a table and its plots.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Section {
    pub title: String,
    pub method: String,
    pub measurements: Vec<Measurement>,
}

/// One contender on one rig under one scenario. What was not measured is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Measurement {
    /// What sets this row apart besides contender and rig, such as "2 workers". May be empty.
    pub label: String,
    /// Plots highlight the contenders whose name starts with "mcrelay".
    pub contender: String,
    pub version: String,
    pub rig: String,
    /// The load, in one line.
    pub scenario: String,
    pub repeats: u32,
    pub delivery: Delivery,
    /// CPU of the whole process, kernel helper threads included.
    pub cpu_ns_per_replica: Option<Spread>,
    pub worker_cpu_ns_per_replica: Option<f64>,
    /// Replicas delivered each second.
    pub packets_per_second: Option<f64>,
    pub gbit_per_second: Option<f64>,
    pub packet_latency_us: Option<Percentiles>,
    pub frame_latency_us: Option<Percentiles>,
    /// How far either way the latencies may be off, when the sink kept another host's clock.
    pub clock_uncertainty_us: Option<f64>,
    pub rss_bytes: Option<u64>,
    /// The highest load with under 0.01 % loss, in replicas each second.
    pub loss_free_packets_per_second: Option<f64>,
    /// Why the figures show a limit of the harness rather than of the relay.
    pub harness_limited: Option<String>,
    pub extras: Vec<Figure>,
}

/// Counts of replicas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Delivery {
    pub offered: u64,
    pub delivered: u64,
    pub lost: u64,
    pub duplicated: u64,
    pub reordered: u64,
    pub corrupt: u64,
    /// Delivered although their transmitter held no grant.
    pub leaked: u64,
}

/// One figure over the repeats of a measurement.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

/// A figure that only some scenarios have, such as the time a grant takes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Figure {
    pub name: String,
    pub value: f64,
    pub unit: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TargetRow {
    pub measure: String,
    pub target: String,
    pub result: String,
    /// `None` when the run could not decide, as when a peer is missing.
    pub met: Option<bool>,
}
