//! One invocation's measurements: its rigs, its progress bar and its report.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::process::ExitCode;
use std::rc::Rc;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};

use crate::contender::{ContenderKind, Tuning};
use crate::interrupt;
use crate::report::{Measurement, Outputs, Report, Section, TargetRow};
use crate::rig::{Rig, RigKind, cores};
use crate::scenario::Scenario;
use crate::traffic;
use crate::traffic::LATE;
use crate::trial::{Drain, Relay, Trial, summarise};

pub(crate) const METHOD: &str = "The load is open-loop, and latency runs from the intended send \
    time to the kernel's receive timestamp. CPU is the relay's whole process plus ksoftirqd on its \
    cores. Each repeat sets the relay up afresh and warms it; the cases take turns, and each figure \
    is the median of the repeats.";

/// One row of a report.
#[derive(Clone)]
pub(crate) struct Case {
    pub label: String,
    pub rig: RigKind,
    pub relay: Relay,
    pub scenario: Scenario,
}

impl Case {
    /// Every contender on every rig.
    pub fn grid(
        rigs: &[RigKind],
        contenders: &[ContenderKind],
        tuning: &Tuning,
        scenario: &Scenario,
    ) -> Vec<Self> {
        let on = |&rig| {
            contenders.iter().map(move |&kind| Self {
                label: String::new(),
                rig,
                relay: Relay::Own(kind, tuning.clone()),
                scenario: scenario.clone(),
            })
        };
        rigs.iter().flat_map(on).collect()
    }

    fn name(&self) -> String {
        let name = format!(
            "{}, {}, {}",
            self.relay.rig_label(self.rig),
            self.relay.label(),
            self.label
        );
        name.trim_end_matches(", ").to_owned()
    }
}

/// Takes one repeat of a case.
pub(crate) type Measure = fn(&Bench, &Case) -> Result<Measurement>;

/// The plain [`Measure`]: the case's load, once.
pub(crate) fn under_load(bench: &Bench, case: &Case) -> Result<Measurement> {
    let rig = bench.rig(case.rig)?;
    let trial = Trial::start(&rig, &case.relay, &case.scenario)?;
    let outcome = trial.run(&case.scenario, Drain::Patient)?;
    bench.note_cut_off(case, &trial)?;
    if outcome.received.late > 0 {
        let name = case.name();
        bench.note(format!("{name}: it fell over {LATE:?} behind the load."));
    }
    Ok(outcome.measurement(trial.heading(&case.scenario)))
}

pub(crate) struct Bench {
    report: RefCell<Report>,
    rigs: RefCell<HashMap<RigKind, Rc<Rig>>>,
    /// Draws only on a terminal.
    progress: ProgressBar,
    failed: Cell<bool>,
}

fn add_once(lines: &mut Vec<String>, line: String) {
    if !lines.contains(&line) {
        lines.push(line);
    }
}

impl Bench {
    /// Runs `measure`, then publishes what it measured, even if it ended early.
    pub fn session(
        outputs: &Outputs,
        measure: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<ExitCode> {
        outputs.check()?;
        let style = ProgressStyle::with_template("{elapsed:>4} {prefix} [{bar:20}] {wide_msg}")?;
        let bench = Self {
            report: RefCell::new(Report::new()),
            rigs: RefCell::default(),
            progress: ProgressBar::new(0).with_style(style.progress_chars("=> ")),
            failed: Cell::new(false),
        };
        // Every thread started from here on inherits the core and the blocked signals.
        cores::pin(&cores::usable()[..1])?;
        interrupt::watch()?;
        traffic::allow_many_sockets()?;
        (bench.progress).enable_steady_tick(std::time::Duration::from_secs(1));
        if cfg!(debug_assertions) {
            bench.note("This is a debug build, whose speed means nothing: use --release.".into());
        }
        let ended = measure(&bench);
        bench.progress.finish_and_clear();
        let report = bench.report.into_inner();
        if !report.sections.is_empty() {
            outputs.publish(&report)?;
        } else if ended.is_ok() && !bench.failed.get() {
            bail!("nothing was measured: {}", report.missing_peers.join("; "));
        }
        ended.map(|()| ExitCode::from(u8::from(bench.failed.get())))
    }

    pub fn rig(&self, kind: RigKind) -> Result<Rc<Rig>> {
        Ok(match self.rigs.borrow_mut().entry(kind) {
            Entry::Occupied(built) => built.get().clone(),
            Entry::Vacant(place) => place.insert(Rc::new(Rig::build(kind)?)).clone(),
        })
    }

    /// Measures the cases in turn, `repeats` times over, and reports them as a section.
    /// A case that cannot be measured is `None`, and does not stop the others.
    pub fn section(
        &self,
        title: &str,
        method: &str,
        cases: &[Case],
        repeats: usize,
        measure: Measure,
    ) -> Result<Vec<Option<Measurement>>> {
        self.progress.set_prefix(title.to_owned());
        self.progress.set_position(0);
        self.progress.set_length((cases.len() * repeats) as u64);
        let mut taken: Vec<_> = (cases.iter())
            .map(|case| self.can_run(case).then(Vec::new))
            .collect();
        for _ in 0..repeats {
            for (case, slot) in cases.iter().zip(&mut taken) {
                if let Some(so_far) = slot
                    && interrupt::check().is_ok()
                {
                    self.show(case, "");
                    match measure(self, case) {
                        Ok(measurement) => so_far.push(measurement),
                        Err(_) if interrupt::check().is_err() => {}
                        Err(error) => {
                            self.fail(format!("{}: {error:#}", case.name()));
                            *slot = None;
                        }
                    }
                }
                self.progress.inc(1);
            }
        }
        let results: Vec<_> = (cases.iter().zip(taken))
            .map(|(case, taken)| {
                Some(Measurement {
                    label: case.label.clone(),
                    ..summarise(&taken?)?
                })
            })
            .collect();
        if results.iter().any(Option::is_some) {
            self.add_section(title, method, results.iter().flatten().cloned().collect());
        }
        interrupt::check().map(|()| results)
    }

    pub fn add_section(&self, title: &str, method: &str, measurements: Vec<Measurement>) {
        self.report.borrow_mut().sections.push(Section {
            title: title.to_owned(),
            method: method.to_owned(),
            measurements,
        });
    }

    fn can_run(&self, case: &Case) -> bool {
        let Relay::Own(kind, tuning) = &case.relay else {
            return true;
        };
        if let Some(lack) = kind.missing() {
            add_once(&mut self.report.borrow_mut().missing_peers, lack);
            return false;
        }
        if tuning.workers >= cores::usable().len() {
            let name = case.name();
            self.note(format!(
                "{name}: the generator and the sink share one of the relay's cores."
            ));
        }
        true
    }

    /// Says on the progress bar what is being measured.
    pub fn show(&self, case: &Case, detail: &str) {
        (self.progress).set_message(format!("{} {detail}", case.name()));
    }

    pub fn note(&self, note: String) {
        add_once(&mut self.report.borrow_mut().notes, note);
    }

    pub fn note_cut_off(&self, case: &Case, trial: &Trial) -> Result<()> {
        if trial.running.cut_off()? {
            self.note(format!(
                "{}: it found its socket's queue too long and stopped reading for good. The loss \
                 from then on is that cut-off, not its cost per packet.",
                case.name()
            ));
        }
        Ok(())
    }

    pub fn target(&self, row: TargetRow) {
        self.report.borrow_mut().targets.push(row);
    }

    /// Makes the command exit non-zero, and says why both now and in the report.
    pub fn fail(&self, why: String) {
        self.progress.suspend(|| eprintln!("error: {why}"));
        self.failed.set(true);
        self.note(format!("Failed: {why}"));
    }
}
