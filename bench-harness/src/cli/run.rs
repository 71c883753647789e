//! `run` and `capacity`: one scenario on one relay.

use std::process::ExitCode;

use anyhow::Result;

use super::relay::{self, AttachArgs, TuningArgs};
use crate::bench::{self, Bench, Case};
use crate::capacity;
use crate::contender::ContenderKind;
use crate::report::Outputs;
use crate::rig::RigKind;
use crate::scenario::ScenarioArgs;
use crate::trial::Relay;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The relay to start [default: mcrelay, with io_uring if the host allows it]
    #[arg(long, value_name = "NAME")]
    contender: Option<ContenderKind>,
    /// The network between the relay and the members
    #[arg(long, default_value = "loopback")]
    rig: RigKind,
    #[command(flatten)]
    scenario: ScenarioArgs,
    #[command(flatten)]
    tuning: TuningArgs,
    #[command(flatten)]
    attach: AttachArgs,
    #[command(flatten)]
    outputs: Outputs,
}

impl Args {
    pub fn run(&self) -> Result<ExitCode> {
        let case = self.case()?;
        Bench::session(&self.outputs, |bench| {
            let results = bench.section("Run", bench::METHOD, &[case], 1, bench::under_load)?;
            for faults in results.iter().flatten().map(|m| m.faults()) {
                if !faults.is_empty() {
                    bench.fail(format!("delivery was wrong: {faults}"));
                }
            }
            Ok(())
        })
    }

    pub fn find_capacity(&self) -> Result<ExitCode> {
        let case = self.case()?;
        Bench::session(&self.outputs, |bench| {
            bench.section("Capacity", capacity::METHOD, &[case], 1, capacity::measure)?;
            Ok(())
        })
    }

    fn case(&self) -> Result<Case> {
        let scenario = self.scenario.resolve()?;
        let kind = (self.contender).unwrap_or(match ContenderKind::McrelayIoUring.missing() {
            None => ContenderKind::McrelayIoUring,
            Some(_) => ContenderKind::McrelaySockets,
        });
        relay::check_suited(kind, &scenario)?;
        Ok(Case {
            label: String::new(),
            rig: self.rig,
            relay: (self.attach.relay(&scenario)?)
                .unwrap_or(Relay::Own(kind, self.tuning.tuning())),
            scenario,
        })
    }
}
