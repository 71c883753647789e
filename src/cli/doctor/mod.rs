//! `mcrelay doctor`: says what this host offers a relay, and how to mend each shortfall.
//!
//! It changes nothing, needs no privilege and sends only on loopback.

mod finding;
mod host;
mod interface;
mod judge;
#[cfg(test)]
mod tests;
mod trial;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use self::finding::Report;
use self::host::Host;
use crate::Config;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// Judge the host against this config file instead of the defaults
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> ExitCode {
    match examine(args) {
        Ok(report) if report.can_run => ExitCode::SUCCESS,
        Ok(_) => ExitCode::FAILURE,
        Err(error) => {
            let _ = writeln!(io::stderr(), "{error}");
            ExitCode::FAILURE
        }
    }
}

fn examine(args: Args) -> Result<Report, Box<dyn Error>> {
    let config = args.config.map(Config::load).transpose()?;
    let settings = config.unwrap_or_default().media_settings();
    let host =
        Host::read(&settings).map_err(|error| format!("cannot examine this host: {error}"))?;
    let report = Report::new(judge::findings(&host, &settings));
    let text = match args.json {
        true => serde_json::to_string_pretty(&report)?,
        false => report.to_string(),
    };
    // The exit code is the verdict, also when the reader of a pipe has gone.
    let _ = writeln!(io::stdout(), "{text}");
    Ok(report)
}
