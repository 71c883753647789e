//! `cluster`: three relays and a three-member etcd, at three sites.

mod cascade;
mod cast;
mod client;
mod crowd;
mod deployment;
mod failover;
mod faults;
mod hop;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::bench::Bench;
use crate::report::{Figure, Measurement, Outputs};
use deployment::{CutOff, Deployment};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send ffmpeg's video to receivers at every site, and count the copies on the links
    Cascade(With<cascade::Args>),
    /// Kill, pause and cut by a seed, record a history and check it
    Faults(With<faults::Args>),
    /// Check a history that `faults --history` saved
    Check(faults::Recheck),
    /// Time the takeover from a home that is killed
    Failover(With<failover::Args>),
    /// Measure the latency of a hop, and what trunks, grants and definitions cost
    Hop(With<hop::Args>),
}

impl Command {
    pub fn run(&self) -> Result<ExitCode> {
        match self {
            Self::Cascade(with) => with.run(CutOff::Local, cascade::run),
            Self::Faults(with) => {
                with.args.check()?;
                with.run(with.args.cut_off, faults::run)
            }
            Self::Check(recheck) => recheck.run(),
            // Under `local`, a survivor's grant would not show that it has become the home.
            Self::Failover(with) => with.run(CutOff::Hold, failover::run),
            Self::Hop(with) => with.run(CutOff::Local, hop::run),
        }
    }
}

/// A command's own arguments with those of every deployment.
#[derive(clap::Args)]
pub(crate) struct With<A: clap::Args> {
    #[command(flatten)]
    args: A,
    /// Run this mcrelay instead of the one built into the harness
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Write the logs of the relays and of etcd to this directory
    #[arg(long, value_name = "DIRECTORY")]
    logs: Option<PathBuf>,
    #[command(flatten)]
    outputs: Outputs,
}

impl<A: clap::Args> With<A> {
    fn run(
        &self,
        cut_off: CutOff,
        measure: fn(&A, &Bench, &mut Deployment) -> Result<()>,
    ) -> Result<ExitCode> {
        Bench::session(&self.outputs, |bench| {
            let mut deployment =
                Deployment::start(cut_off, self.binary.clone(), self.logs.clone())?;
            measure(&self.args, bench, &mut deployment)?;
            deployment.check_alive()
        })
    }
}

/// A row of the report.
fn row(deployment: &Deployment, label: &str, scenario: &str, extras: Vec<Figure>) -> Measurement {
    Measurement {
        label: label.into(),
        contender: "mcrelay".into(),
        version: deployment.version.clone(),
        rig: "sites".into(),
        scenario: scenario.into(),
        repeats: 1,
        extras,
        ..Measurement::default()
    }
}
