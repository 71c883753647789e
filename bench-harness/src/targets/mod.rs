//! `targets`: mcrelay against each of its performance targets. Every ratio is taken within one
//! run, between cases that take turns.

mod change;
mod control;
mod cost;
mod file_transfer;
mod half_load;
mod overload;
mod picture;
mod scale;
mod soak;
mod wire_grant;

use std::cell::OnceCell;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::builder::PossibleValuesParser;

use crate::bench::{self, Bench, Case};
use crate::capacity::LOSS_LIMIT;
use crate::contender::{ContenderKind, Tuning};
use crate::report::{Measurement, Outputs, TargetRow};
use crate::rig::RigKind;
use crate::scenario::Scenario;
use crate::trial::Relay;

type Row = fn(&Targets) -> Result<()>;

/// These run on the link rigs, and so need root.
const LOAD_ROWS: [(&str, Row); 16] = [
    ("cpu-link", cost::link),
    ("cpu-offload", cost::offload),
    ("cpu-paced", cost::paced),
    ("batch-window", cost::batch_window),
    ("latency", cost::latency),
    ("workers", scale::workers),
    ("active-groups", scale::active_groups),
    ("many-groups", control::many_groups),
    ("grant-changes", control::grant_changes),
    ("wire-grant", wire_grant::wire_grant),
    ("file-transfer", file_transfer::file_transfer),
    ("ungranted", control::ungranted),
    ("overload", overload::overload),
    ("flood", overload::flood),
    ("idle", scale::idle),
    ("zero-copy", cost::zero_copy),
];

const PICTURE_ROWS: [(&str, Row); 2] = [
    ("late-join", picture::late_join),
    ("repair", picture::repair),
];

/// These run on loopback.
const CHANGE_ROWS: [(&str, Row); 3] = [
    ("reloads", change::reloads),
    ("upgrades", change::upgrades),
    (SOAK, soak::soak),
];

/// It takes longer than all others together, and so runs only when named.
const SOAK: &str = "soak";

fn rows() -> impl Iterator<Item = (&'static str, Row)> {
    LOAD_ROWS.into_iter().chain(PICTURE_ROWS).chain(CHANGE_ROWS)
}

const REPEATS: usize = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Measure only these, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = PossibleValuesParser::new(rows().map(|(name, _)| name)))]
    only: Vec<String>,
    #[command(flatten)]
    change: change::Args,
    #[command(flatten)]
    outputs: Outputs,
}

impl Args {
    pub fn run(&self) -> Result<ExitCode> {
        Bench::session(&self.outputs, |bench| {
            let chosen = |name| {
                (self.only.is_empty() && name != SOAK) || self.only.iter().any(|only| only == name)
            };
            if LOAD_ROWS.iter().any(|&(name, _)| chosen(name)) {
                bench.rig(RigKind::Link)?;
                bench.note(bench::METHOD.to_owned());
            }
            let targets = Targets {
                bench,
                change: &self.change,
                link: OnceCell::new(),
            };
            (rows().filter(|&(name, _)| chosen(name))).try_for_each(|(_, row)| row(&targets))
        })
    }
}

/// `None` where a case could not be measured.
type Results = Vec<Option<Measurement>>;

struct Targets<'a> {
    bench: &'a Bench,
    change: &'a change::Args,
    /// The comparison on the link rig, which two rows draw on.
    link: OnceCell<Results>,
}

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Over(f64),
    Under(f64),
}

impl Targets<'_> {
    fn under_load(&self, title: &str, method: &str, cases: &[Case]) -> Result<Results> {
        (self.bench).section(title, method, cases, REPEATS, bench::under_load)
    }

    /// `unit` follows both the bound and the value, as in "× less than rtpengine".
    fn judge(&self, measure: &str, bound: Bound, unit: &str, value: Option<f64>) {
        let (words, limit, met): (_, _, fn(&f64, &f64) -> bool) = match bound {
            Bound::AtLeast(limit) => ("at least", limit, f64::ge),
            Bound::AtMost(limit) => ("at most", limit, f64::le),
            Bound::Over(limit) => ("over", limit, f64::gt),
            Bound::Under(limit) => ("under", limit, f64::lt),
        };
        self.bench.target(TargetRow {
            measure: measure.to_owned(),
            target: format!("{words} {limit}{unit}"),
            result: match value {
                Some(value) => format!("{value:.2}{unit}"),
                None => "a case was missing, or did not hold its load".to_owned(),
            },
            met: value.map(|value| met(&value, &limit)),
        });
    }
}

/// One stream to 100 receivers in 8-packet frames.
fn scenario(milliseconds: u64) -> Scenario {
    Scenario {
        duration: Duration::from_millis(milliseconds),
        ..Scenario::default()
    }
}

/// mcrelay on the link rig.
fn case(label: &str, scenario: Scenario) -> Case {
    tuned(label, scenario, Tuning::default())
}

fn tuned(label: &str, scenario: Scenario, tuning: Tuning) -> Case {
    Case {
        label: label.to_owned(),
        rig: RigKind::Link,
        relay: Relay::Own(ContenderKind::McrelayIoUring, tuning),
        scenario,
    }
}

/// A measurement that a target may rest on: its relay delivered the load, and nothing else.
fn held(result: &Option<Measurement>) -> Option<&Measurement> {
    result.as_ref().filter(|measurement| {
        let d = measurement.delivery;
        d.lost as f64 <= LOSS_LIMIT * d.offered as f64
            && d.duplicated + d.reordered + d.corrupt + d.leaked == 0
    })
}

fn cpu(result: &Option<Measurement>) -> Option<f64> {
    Some(held(result)?.cpu_ns_per_replica?.median)
}

fn ratio(numerator: Option<f64>, denominator: Option<f64>) -> Option<f64> {
    Some(numerator? / denominator?)
}
