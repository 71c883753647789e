//! What is simulated, and the limits of each setting.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::nodes::MAX_NODES;
use crate::scenario::within;

const MAX_REQUESTS: f64 = 1e6;
const MAX_NODE_SECONDS: f64 = 2e7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(super) enum Layout {
    /// At random in a square
    Square,
    /// Evenly spaced on a line
    Line,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(super) enum Ending {
    /// All come into range of each other
    Gather,
    /// All stop where they are
    Stay,
}

#[derive(Clone, Debug, Serialize, clap::Args)]
#[command(next_help_heading = "Scenario")]
pub(super) struct Scenario {
    /// Devices, each with one user (2 to 128)
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub nodes: usize,
    /// How many may transmit at once (1 to 8)
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub max_transmitters: usize,
    /// Virtual seconds that are measured in each run (1 to 3600)
    #[arg(long, value_name = "N", default_value_t = 120.0)]
    pub seconds: f64,
    /// Where the nodes start
    #[arg(long, default_value = "square")]
    pub layout: Layout,
    /// The square's side or the line's length (1 to 100000)
    #[arg(long, value_name = "METRES", default_value_t = 200.0)]
    pub size: f64,
    /// How far a node is heard (1 to 200000)
    #[arg(long, value_name = "METRES", default_value_t = 300.0)]
    pub range: f64,
    /// Metres a second at which each node heads for one random place after another (0 to 100)
    #[arg(long, value_name = "N", default_value_t = 0.0)]
    pub speed: f64,
    /// The chance that a node in range misses a message (0 to 100)
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    pub loss: f64,
    /// The least time that a message takes (0.1 to 1000)
    #[arg(long, value_name = "MS", default_value_t = 2.0)]
    pub delay: f64,
    /// The most that is added to it at random, which also reorders messages (0 to 1000)
    #[arg(long, value_name = "MS", default_value_t = 3.0)]
    pub jitter: f64,
    /// How often in a run the nodes are split in two for a while (0 to 100)
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub partitions: usize,
    /// Nodes that die without a word in a run (fewer than --nodes)
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub deaths: usize,
    /// Requests to transmit a minute, from all users together (0.1 to 6000)
    #[arg(long, value_name = "N", default_value_t = 6.0)]
    pub requests: f64,
    /// The mean time from a request to its release (0.1 to 3600)
    #[arg(long, value_name = "SECONDS", default_value_t = 5.0)]
    pub hold: f64,
    /// Levels of priority, of which each request takes one at random (1 to 256)
    #[arg(long, value_name = "N", default_value_t = 4)]
    pub priorities: u16,
    /// Requests that may override a lower priority (0 to 100)
    #[arg(long, value_name = "PERCENT", default_value_t = 20.0)]
    pub overriding: f64,
    /// Requests made in an emergency (0 to 100)
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    pub emergency: f64,
    /// Requests that wait for room if refused (0 to 100)
    #[arg(long, value_name = "PERCENT", default_value_t = 100.0)]
    pub waiting: f64,
    /// Requests whose user transmits anyway if refused (0 to 100)
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    pub anyway: f64,
    /// Where the nodes are in the calm after the measured time, in which they should settle
    #[arg(long, default_value = "gather")]
    pub ending: Ending,
}

impl Scenario {
    pub fn check(&self) -> Result<()> {
        within("--nodes", self.nodes, 2..=MAX_NODES)?;
        within("--max-transmitters", self.max_transmitters, 1..=8)?;
        within("--partitions", self.partitions, 0..=100)?;
        within("--deaths", self.deaths, 0..=self.nodes - 1)?;
        within("--priorities", self.priorities, 1..=256)?;
        for (flag, value, limits) in [
            ("--seconds", self.seconds, 1.0..=3600.0),
            ("--size", self.size, 1.0..=100_000.0),
            ("--range", self.range, 1.0..=200_000.0),
            ("--speed", self.speed, 0.0..=100.0),
            ("--loss", self.loss, 0.0..=100.0),
            ("--delay", self.delay, 0.1..=1000.0),
            ("--jitter", self.jitter, 0.0..=1000.0),
            ("--requests", self.requests, 0.1..=6000.0),
            ("--hold", self.hold, 0.1..=3600.0),
            ("--overriding", self.overriding, 0.0..=100.0),
            ("--emergency", self.emergency, 0.0..=100.0),
            ("--waiting", self.waiting, 0.0..=100.0),
            ("--anyway", self.anyway, 0.0..=100.0),
        ] {
            within(flag, value, limits)?;
        }
        Ok(())
    }

    /// Bounds the time that so many runs take, and the memory for their access times.
    pub fn check_runs(&self, runs: u32) -> Result<()> {
        let seconds = f64::from(runs) * self.seconds;
        within(
            "--runs times --seconds times --nodes",
            seconds * self.nodes as f64,
            0.0..=MAX_NODE_SECONDS,
        )?;
        let requests = self.requests * seconds / 60.0;
        ensure!(
            requests <= MAX_REQUESTS,
            "these runs would make about {requests:.0} requests, but the limit is {MAX_REQUESTS}; \
             lower --runs, --seconds or --requests"
        );
        Ok(())
    }
}
