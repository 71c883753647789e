//! Printing and saving a report, and the command that does so again for a saved one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{Report, html, plot, terminal};
use crate::input;

/// A full comparison takes well under a tenth of this.
const MAX_JSON_BYTES: u64 = 4 << 20;
const MAX_MEASUREMENTS: usize = 2000;
const MAX_EXTRAS: usize = 2000;

/// The files to write besides the table on standard output.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Output")]
pub(crate) struct Outputs {
    /// Save every figure as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Save the report, with its plots, as one self-contained page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Save the plot of CPU per replica
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

type Render = fn(&Report) -> Result<String>;

impl Outputs {
    fn files(&self) -> impl Iterator<Item = (&Path, Render)> {
        let json: Render = |report| Ok(serde_json::to_string_pretty(report)? + "\n");
        let files = [
            (&self.json, json),
            (&self.html, html::render),
            (&self.svg, plot::headline),
        ];
        let files = files.into_iter();
        files.filter_map(|(path, render)| Some((path.as_deref()?, render)))
    }

    /// Refuses, before a long run, what would fail to be saved after it.
    pub fn check(&self) -> Result<()> {
        self.check_sparing(None)
    }

    fn check_sparing(&self, input: Option<&Path>) -> Result<()> {
        check_files(self.files().map(|(path, _)| path), input)
    }

    /// Prints the tables and saves the files. One output that fails does not cost the others.
    pub fn publish(&self, report: &Report) -> Result<()> {
        let mut outcome = print(&terminal::render(report));
        for (path, render) in self.files() {
            outcome = outcome.and(save(path, render(report)));
        }
        outcome
    }
}

/// Refuses files that cannot be written, or that would overwrite each other or `input`.
pub(crate) fn check_files<'a>(
    paths: impl Iterator<Item = &'a Path>,
    input: Option<&Path>,
) -> Result<()> {
    let mut taken = Vec::from_iter(input.and_then(|input| input.canonicalize().ok()));
    for path in paths {
        let place = writable(path).with_context(|| cannot_write(path))?;
        let name = path.display();
        ensure!(!taken.contains(&place), "{name} is named twice");
        taken.push(place);
    }
    Ok(())
}

pub(crate) fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("cannot print the report"),
    }
}

pub(crate) fn save(path: &Path, rendered: Result<String>) -> Result<()> {
    let saved = rendered.and_then(|text| Ok(fs::write(path, text)?));
    saved.with_context(|| cannot_write(path))
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Where `path` leads, if a file can be written there. Leaves everything as it was.
fn writable(path: &Path) -> Result<PathBuf> {
    if path.exists() {
        ensure!(!path.is_dir(), "it is a directory");
        if path.is_file() {
            File::options().append(true).open(path)?;
        }
        return Ok(path.canonicalize().unwrap_or_else(|_| path.to_owned()));
    }
    File::create_new(path)?;
    let place = path.canonicalize();
    fs::remove_file(path)?;
    Ok(place?)
}

/// The arguments of `mcrelay-bench report`.
#[derive(clap::Args, Debug)]
pub(crate) struct Rerender {
    /// A report that --json saved
    #[arg(value_name = "JSON")]
    saved: PathBuf,
    #[command(flatten)]
    outputs: Outputs,
}

impl Rerender {
    pub fn run(&self) -> Result<()> {
        let name = self.saved.display();
        let report = read(&self.saved).with_context(|| format!("cannot read the report {name}"))?;
        self.outputs.check_sparing(Some(&self.saved))?;
        self.outputs.publish(&report)
    }
}

fn read(path: &Path) -> Result<Report> {
    let json = input::bytes(path, MAX_JSON_BYTES)?;
    let report: Report = serde_json::from_slice(&json)?;
    let measurements = || report.sections.iter().flat_map(|s| &s.measurements);
    ensure!(
        measurements().count() <= MAX_MEASUREMENTS,
        "it has more than {MAX_MEASUREMENTS} measurements"
    );
    ensure!(
        measurements().flat_map(|m| &m.extras).count() <= MAX_EXTRAS,
        "it has more than {MAX_EXTRAS} extra figures"
    );
    Ok(report)
}
