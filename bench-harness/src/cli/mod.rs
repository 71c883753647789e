//! The command line.

mod compare;
mod relay;
mod run;

use std::process::ExitCode;

use clap::Parser;

use crate::remote::SinkArgs;
use crate::report::Rerender;
use crate::{cluster, contender, simulate, targets};

#[derive(Parser)]
#[command(name = "mcrelay-bench", version, about, long_about = None)]
enum Command {
    /// Put one scenario on a relay; exits non-zero if delivery was wrong
    Run(run::Args),
    /// Find the highest load with under 0.01 % loss
    Capacity(run::Args),
    /// Put the same scenario on mcrelay and its peers in turn
    Compare(compare::Args),
    /// Measure mcrelay against each of its performance targets (needs root)
    Targets(targets::Args),
    /// Run three sites as one relay on etcd, and check or measure them (needs root)
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Compare the off-network approaches on a virtual clock; exits non-zero if a run did not settle
    Simulate(simulate::Args),
    /// Be the receivers for one `run` or `capacity` on another host
    Sink(SinkArgs),
    /// Show a saved report again, or turn it into a page or a plot
    Report(Rerender),
    #[command(flatten)]
    Hidden(contender::Hidden),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(args) => args.run(),
        Command::Capacity(args) => args.find_capacity(),
        Command::Compare(args) => args.run(),
        Command::Targets(args) => args.run(),
        Command::Cluster(command) => command.run(),
        Command::Simulate(args) => args.run(),
        Command::Sink(args) => args.run().map(|()| ExitCode::SUCCESS),
        Command::Report(args) => args.run().map(|()| ExitCode::SUCCESS),
        Command::Hidden(command) => return contender::run(command),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
