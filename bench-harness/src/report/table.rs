//! A report's figures arranged in tables and remarks, which the terminal and the page both show.

use super::text::{count, distinct, list, number};
use super::{Measurement, Percentiles, Section, TargetRow};

/// So many named figures fit beside the row names on a terminal.
const EXTRAS_PER_TABLE: usize = 4;

pub(crate) struct Column {
    /// The name, then after a line break the unit.
    pub heading: String,
    pub numeric: bool,
    pub cells: Vec<String>,
}

/// Columns of equal length, none of them empty.
pub(crate) struct Table {
    pub columns: Vec<Column>,
}

impl Table {
    pub fn new(mut columns: Vec<Column>) -> Self {
        columns.retain(|column| column.cells.iter().any(|cell| !cell.is_empty()));
        Self { columns }
    }

    /// `figures` beside the names of their rows, less the rows that have no figure.
    fn of(section: &Section, figures: Vec<Column>) -> Option<Self> {
        let rows = &section.measurements;
        let filled: Vec<bool> = (0..rows.len())
            .map(|row| figures.iter().any(|column| !column.cells[row].is_empty()))
            .collect();
        let mut columns = vec![
            words(rows, "Rig", |m| m.rig.clone()),
            words(rows, "Contender", |m| m.contender.clone()),
            words(rows, "Case", |m| m.label.clone()),
        ];
        columns.extend(figures);
        for column in &mut columns {
            let mut filled = filled.iter();
            column.cells.retain(|_| filled.next() == Some(&true));
        }
        filled.contains(&true).then(|| Self::new(columns))
    }

    pub fn rows(&self) -> impl Iterator<Item = impl Iterator<Item = (&Column, &str)>> {
        let rows = self.columns.first().map_or(0, |column| column.cells.len());
        (0..rows).map(|row| self.columns.iter().map(move |c| (c, &*c.cells[row])))
    }
}

pub(crate) fn words<R>(rows: &[R], heading: &str, cell: impl Fn(&R) -> String) -> Column {
    Column {
        heading: heading.to_owned(),
        numeric: false,
        cells: rows.iter().map(cell).collect(),
    }
}

pub(crate) fn digits<R>(rows: &[R], heading: &str, cell: impl Fn(&R) -> Option<String>) -> Column {
    Column {
        numeric: true,
        ..words(rows, heading, |row| cell(row).unwrap_or_default())
    }
}

pub(crate) fn figures<R>(rows: &[R], heading: &str, value: impl Fn(&R) -> Option<f64>) -> Column {
    digits(rows, heading, |row| value(row).map(number))
}

pub(super) fn tables(section: &Section) -> Vec<Table> {
    let rows = &section.measurements;
    let mut groups = vec![
        cost(rows),
        delivery(rows),
        latency(rows, "Packet", |m| m.packet_latency_us),
        latency(rows, "Frame", |m| m.frame_latency_us),
    ];
    let extras = rows.iter().flat_map(|m| &m.extras);
    let names = distinct(extras.map(|extra| (&extra.name, &extra.unit)));
    for names in names.chunks(EXTRAS_PER_TABLE) {
        let columns = names.iter().map(|&(name, unit)| {
            figures(rows, format!("{name}\n{unit}").trim_end(), |m| {
                let extra = m.extras.iter().find(|e| e.name == *name && e.unit == *unit);
                extra.map(|extra| extra.value)
            })
        });
        groups.push(columns.collect());
    }
    let tables = groups.into_iter().map(|group| Table::of(section, group));
    tables.flatten().collect()
}

fn cost(rows: &[Measurement]) -> Vec<Column> {
    vec![
        figures(rows, "CPU\nns/replica", |m| {
            Some(m.cpu_ns_per_replica?.median)
        }),
        digits(rows, "Range of\nrepeats", |m| {
            let cpu = m.cpu_ns_per_replica.filter(|_| m.repeats > 1)?;
            Some(format!("{}–{}", number(cpu.min), number(cpu.max)))
        }),
        figures(rows, "Worker CPU\nns/replica", |m| {
            m.worker_cpu_ns_per_replica
        }),
        figures(rows, "Memory\nMB", |m| Some(m.rss_bytes? as f64 / 1e6)),
        digits(rows, "Loss-free\npackets/s", |m| {
            let bound = m.harness_limited.as_ref().map_or("", |_| "≥ ");
            Some(format!(
                "{bound}{}",
                number(m.loss_free_packets_per_second?)
            ))
        }),
    ]
}

fn delivery(rows: &[Measurement]) -> Vec<Column> {
    let replicas = |m: &Measurement, replicas| (m.delivery.offered > 0).then(|| count(replicas));
    vec![
        digits(rows, "Offered\nreplicas", |m| {
            replicas(m, m.delivery.offered)
        }),
        digits(rows, "Delivered\nreplicas", |m| {
            replicas(m, m.delivery.delivered)
        }),
        figures(rows, "Rate\npackets/s", |m| m.packets_per_second),
        figures(rows, "Rate\nGbit/s", |m| m.gbit_per_second),
    ]
}

fn latency(
    rows: &[Measurement],
    of: &str,
    latency: fn(&Measurement) -> Option<Percentiles>,
) -> Vec<Column> {
    let percentile = |name, value: fn(Percentiles) -> f64| {
        figures(rows, &format!("{of}\n{name} µs"), |m| {
            latency(m).map(value)
        })
    };
    vec![
        percentile("p50", |p| p.p50),
        percentile("p90", |p| p.p90),
        percentile("p99", |p| p.p99),
        percentile("p99.9", |p| p.p99_9),
        percentile("max", |p| p.max),
        figures(rows, "Clocks\n± µs", |m| {
            latency(m).and(m.clock_uncertainty_us)
        }),
    ]
}

pub(super) fn targets(rows: &[TargetRow]) -> Table {
    Table::new(vec![
        words(rows, "Measure", |row| row.measure.clone()),
        words(rows, "Target", |row| row.target.clone()),
        words(rows, "Result", |row| row.result.clone()),
        words(rows, "Verdict", |row| {
            let verdict = match row.met {
                Some(true) => "met",
                Some(false) => "MISSED",
                None => "undecided",
            };
            verdict.to_owned()
        }),
    ])
}

/// What a reader must know before trusting the section's figures.
pub(super) fn warnings(section: &Section) -> Vec<String> {
    let mut warnings = Vec::new();
    for m in &section.measurements {
        let name = list(&[&m.rig, &m.contender, &m.label]);
        let faults = m.faults();
        if !faults.is_empty() {
            warnings.push(format!("DELIVERY FAULTS ({name}): {faults}"));
        }
        if let Some(reason) = &m.harness_limited {
            warnings.push(format!("HARNESS-LIMITED ({name}): {reason}"));
        }
    }
    warnings
}

/// The method, loads and versions behind the section's figures.
pub(super) fn conditions(section: &Section) -> impl Iterator<Item = String> {
    let method = (!section.method.is_empty()).then(|| section.method.clone());
    method.into_iter().chain(loads_and_versions(section))
}

pub(super) fn loads_and_versions(section: &Section) -> Vec<String> {
    let rows = &section.measurements;
    let loaded = || rows.iter().filter(|m| !m.scenario.is_empty());
    let varies = distinct(loaded().map(|m| (&m.scenario, m.repeats))).len() > 1;
    let mut lines = distinct(loaded().map(|m| {
        let case = match &*m.label {
            _ if !varies => String::new(),
            "" => format!(" ({})", list(&[&m.rig, &m.contender])),
            label => format!(" ({label})"),
        };
        match m.repeats {
            ..2 => format!("Load{case}: {}", m.scenario),
            repeats => format!("Load{case}: {}; {repeats} repeats", m.scenario),
        }
    }));
    let versioned = rows.iter().filter(|m| !m.version.is_empty());
    let versions = distinct(versioned.map(|m| format!("{} {}", m.contender, m.version)));
    if !versions.is_empty() {
        lines.push(format!("Versions: {}", versions.join(", ")));
    }
    lines
}
