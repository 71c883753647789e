//! A seeded run of kills, pauses and partitions, judged by its recorded history.

mod check;
mod clients;
mod history;
mod ledger;
mod record;
mod schedule;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use super::crowd::{MILLISECOND, Time};
use super::deployment::{CutOff, Deployment};
use super::row;
use crate::bench::Bench;
use crate::input;
use crate::report::{self, Figure};
use crate::trial::figure;
use check::Verdict;
use history::{Action, Call, History, Outcome};

const METHOD: &str = "Clients at every site request, revoke and define while each round's faults \
    come and are healed, and all cameras send throughout. After each round the clients rest until \
    the nodes agree. The checks use only the times of calls, of sending and of the kernel's receipt.";

/// Between two packets of a camera.
const PERIOD: Time = 20 * MILLISECOND;
/// The longest run takes under a tenth of this.
const MAX_HISTORY_BYTES: u64 = 1 << 30;
const SHOWN_OF_A_KIND: usize = 5;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// Fixes the faults, the priorities and the clients' dice, though not the timing
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// No round of faults begins after this
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=1800))]
    seconds: u64,
    /// The relays' `cut_off`
    #[arg(long, value_enum, default_value_t = CutOff::Local)]
    pub(super) cut_off: CutOff,
    /// Save the history as JSON
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
}

impl Args {
    /// Refuses, before a long run, what would fail to be saved after it.
    pub(super) fn check(&self) -> Result<()> {
        report::check_files(self.history.as_deref().into_iter(), None)
    }
}

pub(super) fn run(args: &Args, bench: &Bench, deployment: &mut Deployment) -> Result<()> {
    let (history, ended) = record::record(args, deployment)?;
    let save = |path| report::save(path, serde_json::to_string(&history).map_err(Into::into));
    let saved = args.history.as_deref().map_or(Ok(()), save);
    let (figures, failures) = judge(&history);
    let scenario = format!("seed {}, cut_off = {:?}", args.seed, args.cut_off).to_lowercase();
    bench.add_section(
        "Faults",
        METHOD,
        vec![row(deployment, "", &scenario, figures)],
    );
    failures.into_iter().for_each(|failure| bench.fail(failure));
    ended.and(saved)
}

/// The arguments of `cluster check`.
#[derive(clap::Args)]
pub(crate) struct Recheck {
    /// A history that `faults --history` saved
    #[arg(value_name = "JSON")]
    saved: PathBuf,
}

impl Recheck {
    pub fn run(&self) -> Result<ExitCode> {
        let read = || {
            validated(serde_json::from_slice(&input::bytes(
                &self.saved,
                MAX_HISTORY_BYTES,
            )?)?)
        };
        let history =
            read().with_context(|| format!("cannot read the history {}", self.saved.display()))?;
        let (figures, failures) = judge(&history);
        for Figure { name, value, .. } in figures {
            report::print(&format!("{name}: {value}\n"))?;
        }
        for failure in &failures {
            eprintln!("error: {failure}");
        }
        Ok(ExitCode::from(u8::from(!failures.is_empty())))
    }
}

/// Refuses a history that the checks could not index.
fn validated(history: History) -> Result<History> {
    let (groups, cameras) = (history.cast.groups.len(), history.cast.cameras.len());
    let views = || {
        history
            .rounds
            .iter()
            .flat_map(|round| round.views.iter().flatten())
    };
    let called = history.calls.iter().filter_map(|call| match call.action {
        Action::Request(camera) | Action::Revoke(camera) => Some(camera),
        Action::Define { .. } => None,
    });
    let shown = views()
        .flat_map(|view| &view.floors)
        .flat_map(|floor| floor.transmitters.clone());
    let received = history.receptions.iter().map(|it| it.route.camera);
    ensure!(
        called
            .chain(shown)
            .chain(received)
            .all(|camera| camera < cameras),
        "it names a camera that is not in its cast"
    );
    ensure!(
        history
            .cast
            .cameras
            .iter()
            .all(|camera| camera.group < groups)
            && views().all(|view| view.floors.len() == groups),
        "its cameras or views do not fit its groups"
    );
    ensure!(
        history.receptions.iter().all(|it| !it.packets.is_empty()),
        "it has a reception without a packet"
    );
    Ok(history)
}

/// What the run exercised, and why it failed: for a violation, or for having proved too little.
fn judge(history: &History) -> (Vec<Figure>, Vec<String>) {
    let Verdict {
        mut violations,
        revocations,
        definitions,
        excesses,
        displaced,
        doubly_served,
    } = check::check(history);
    let calls =
        |wanted: fn(&Call) -> bool| history.calls.iter().filter(|call| wanted(call)).count();
    let holds = history.cut_off == CutOff::Hold;
    let is_held_back =
        |call: &Call| matches!(call.action, Action::Request(_)) && call.outcome == Outcome::CutOff;
    // Each with whether a run without any proves too little.
    let mut counts = vec![
        ("Violations", violations.len(), false),
        (
            "Faults",
            history.rounds.iter().map(|round| round.faults.len()).sum(),
            true,
        ),
        ("Takeovers", history.takeovers.len(), true),
        (
            "Packets received",
            history.receptions.iter().map(|it| it.packets.len()).sum(),
            true,
        ),
        ("Calls", history.calls.len(), true),
        (
            "Outcome unknown",
            calls(|call| matches!(call.outcome, Outcome::Unknown { .. })),
            false,
        ),
        ("Grants", calls(Call::is_grant), true),
        ("Revocations checked", revocations, true),
        ("Definitions checked", definitions, true),
    ];
    counts.extend(match holds {
        true => [
            ("Refused as cut off", calls(is_held_back), true),
            ("Served by two relays", doubly_served, false),
        ],
        false => [
            ("Over the limit while cut", excesses, true),
            ("Displaced by priority", displaced, true),
        ],
    });
    violations.sort_by_key(|violation| violation.kind);
    let shown = (violations.chunk_by(|a, b| a.kind == b.kind))
        .flat_map(|of_a_kind| of_a_kind.iter().take(SHOWN_OF_A_KIND))
        .map(|violation| format!("{:?}: {}", violation.kind, violation.evidence));
    let lacking = (counts
        .iter()
        .filter(|&&(_, count, is_needed)| is_needed && count == 0))
    .map(|(name, ..)| format!("the run proves too little, since \"{name}\" is 0: make it longer"));
    let figures = counts
        .iter()
        .map(|&(name, count, _)| figure(name, count as f64, ""));
    (figures.collect(), shown.chain(lacking).collect())
}
