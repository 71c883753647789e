//! `compare`: one scenario on several relays and rigs.

use std::process::ExitCode;

use anyhow::Result;
use clap::ValueEnum;

use super::relay::{self, TuningArgs};
use crate::bench::{self, Bench, Case};
use crate::capacity;
use crate::contender::ContenderKind;
use crate::report::Outputs;
use crate::rig::RigKind;
use crate::scenario::ScenarioArgs;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The relays, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    contenders: Vec<ContenderKind>,
    /// The networks, separated by commas [default: all that this user can build]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    rigs: Vec<RigKind>,
    /// How often each is measured
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=100))]
    repeats: u8,
    /// Also find each one's highest loss-free load, once
    #[arg(long)]
    capacity: bool,
    #[command(flatten)]
    scenario: ScenarioArgs,
    #[command(flatten)]
    tuning: TuningArgs,
    #[command(flatten)]
    outputs: Outputs,
}

impl Args {
    pub fn run(&self) -> Result<ExitCode> {
        let scenario = self.scenario.resolve()?;
        let contenders = match &self.contenders[..] {
            [] => ContenderKind::value_variants(),
            chosen => chosen,
        };
        for &kind in contenders {
            relay::check_suited(kind, &scenario)?;
        }
        Bench::session(&self.outputs, |bench| {
            let rigs = self.rigs(bench)?;
            let cases = Case::grid(&rigs, contenders, &self.tuning.tuning(), &scenario);
            let repeats = self.repeats.into();
            bench.section(
                "Comparison",
                bench::METHOD,
                &cases,
                repeats,
                bench::under_load,
            )?;
            if self.capacity {
                bench.section("Capacity", capacity::METHOD, &cases, 1, capacity::measure)?;
            }
            Ok(())
        })
    }

    /// Built before anything is measured, so that a rig that was asked for fails at once.
    fn rigs(&self, bench: &Bench) -> Result<Vec<RigKind>> {
        for &kind in &self.rigs {
            bench.rig(kind)?;
        }
        if !self.rigs.is_empty() {
            return Ok(self.rigs.clone());
        }
        let mut rigs = vec![RigKind::Link, RigKind::Offload, RigKind::Loopback];
        rigs.retain(|&kind| {
            let left_out = |error| bench.note(format!("No {} rig: {error:#}", kind.label()));
            bench.rig(kind).map_err(left_out).is_ok()
        });
        Ok(rigs)
    }
}
