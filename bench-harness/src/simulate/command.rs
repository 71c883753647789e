//! `simulate`: the same off-network scenario under each approach to transmission control.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use mcrelay::config::Arbitration;
use serde::Serialize;

use super::chart::Chart;
use super::figures::{self, Figures, name};
use super::observer::Tally;
use super::scenario::Scenario;
use super::world::Run;
use super::{APPROACHES, nanos, on_all_cores};
use crate::report::{check_files, print, save};
use crate::scenario::within;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    /// The approaches to compare, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = approach())]
    approaches: Vec<Arbitration>,
    /// The first run's seed; each further run takes the next
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Runs of each approach (1 to 10000)
    #[arg(long, value_name = "N", default_value_t = 20)]
    runs: u32,
    /// Save the scenario and every figure as JSON
    #[arg(long, value_name = "FILE")]
    pub(super) json: Option<PathBuf>,
    /// Save a message sequence chart of the first approach's first run, of at most 1000 rows
    #[arg(long, value_name = "FILE")]
    pub(super) svg: Option<PathBuf>,
    /// The virtual time at which the chart starts (0 to --seconds)
    #[arg(long, value_name = "SECONDS", default_value_t = 0.0, requires = "svg")]
    chart_from: f64,
    #[command(flatten)]
    pub(super) scenario: Scenario,
}

#[derive(Serialize)]
struct Comparison<'a> {
    scenario: &'a Scenario,
    seed: u64,
    runs: u32,
    approaches: Vec<Figures>,
}

fn approach() -> impl TypedValueParser<Value = Arbitration> {
    PossibleValuesParser::new(APPROACHES.map(name))
        .try_map(|chosen| serde_json::from_value::<Arbitration>(chosen.into()))
}

impl Args {
    pub fn run(&self) -> Result<ExitCode> {
        let approaches = match &self.approaches[..] {
            [] => &APPROACHES,
            chosen => chosen,
        };
        self.check()?;
        let figures = approaches.iter().map(|&approach| self.measure(approach));
        let comparison = Comparison {
            scenario: &self.scenario,
            seed: self.seed,
            runs: self.runs,
            approaches: figures.collect::<Result<_>>()?,
        };
        // One output that fails does not cost the others.
        let mut outcome = print(&comparison.text()?);
        if let Some(path) = &self.json {
            let json = serde_json::to_string_pretty(&comparison)? + "\n";
            outcome = outcome.and(save(path, Ok(json)));
        }
        if let Some(path) = &self.svg {
            outcome = outcome.and(save(path, self.chart(approaches[0])));
        }
        outcome?;
        let settled = |figures: &Figures| figures.unsettled.is_empty();
        Ok(match comparison.approaches.iter().all(settled) {
            true => ExitCode::SUCCESS,
            false => ExitCode::FAILURE,
        })
    }

    fn check(&self) -> Result<()> {
        for (index, approach) in self.approaches.iter().enumerate() {
            let again = self.approaches[..index].contains(approach);
            ensure!(!again, "--approaches names {} twice", name(*approach));
        }
        self.scenario.check()?;
        (self.scenario).check_runs(within("--runs", self.runs, 1..=10_000)?)?;
        within("--chart-from", self.chart_from, 0.0..=self.scenario.seconds)?;
        let files = [&self.json, &self.svg].into_iter();
        check_files(files.filter_map(Option::as_deref), None)
    }

    fn measure(&self, approach: Arbitration) -> Result<Figures> {
        let runs = on_all_cores(self.runs as usize, |index| {
            let seed = self.seed.wrapping_add(index as u64);
            Ok((seed, self.play(approach, seed, None)?))
        });
        let runs: Vec<_> = runs.into_iter().collect::<Result<_>>()?;
        Ok(Figures::of(approach, &runs, self.scenario.seconds))
    }

    fn chart(&self, approach: Arbitration) -> Result<String> {
        let mut chart = Chart::new(self.scenario.nodes, nanos(self.chart_from));
        self.play(approach, self.seed, Some(&mut chart))?;
        let title = format!("Arbitration \"{}\", seed {}", name(approach), self.seed);
        Ok(chart.svg(&title))
    }

    fn play(&self, approach: Arbitration, seed: u64, chart: Option<&mut Chart>) -> Result<Tally> {
        let run = Run {
            scenario: &self.scenario,
            approach,
            seed,
        };
        (run.play(chart)).with_context(|| format!("{}, seed {seed}", name(approach)))
    }
}

impl Comparison<'_> {
    fn text(&self) -> Result<String> {
        let Self { scenario, runs, .. } = self;
        let mut text = format!(
            "Nodes: {}. Limit: {}. Runs: {runs} of {} virtual seconds, from seed {}.\n\n{}\n",
            scenario.nodes,
            scenario.max_transmitters,
            scenario.seconds,
            self.seed,
            figures::table(&self.approaches)
        );
        for figures in &self.approaches {
            if let Some(first) = figures.unsettled.first() {
                writeln!(
                    text,
                    "NOT SETTLED: {} in {} of {runs} runs. With seed {}, {}.",
                    figures.approach(),
                    figures.unsettled.len(),
                    first.seed,
                    first.cause
                )?;
            }
        }
        Ok(text)
    }
}
