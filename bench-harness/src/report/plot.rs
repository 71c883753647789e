//! The plots of a report.

use anyhow::{Context, Result};

use super::chart::{Chart, Mark, Row};
use super::text::{distinct, number};
use super::{Measurement, Percentiles, Report, Section, table};

/// CPU per replica in the first of the sections that compare the most contenders and rigs.
pub(super) fn headline(report: &Report) -> Result<String> {
    let breadth = |chart: &Chart| {
        let rows = chart.rows.iter().map(|row| row.measurement);
        distinct(rows.map(|m| (&m.contender, &m.rig))).len()
    };
    let charts = report.sections.iter().rev().map(|section| {
        // The picture travels without its report, so it carries its own conditions.
        let mut footnotes = table::loads_and_versions(section);
        footnotes.push(report.provenance());
        Chart {
            footnotes,
            ..cpu(section)
        }
    });
    let drawn = charts.max_by_key(breadth).map(|chart| chart.draw());
    let svg = drawn.transpose()?.flatten();
    svg.context("the report has no CPU figures to plot")
}

/// Each plot for which the section has figures.
pub(super) fn of_section(section: &Section) -> Result<Vec<String>> {
    let charts = [
        cpu(section),
        latency(section, "Frame latency", |m| m.frame_latency_us),
        latency(section, "Packet latency", |m| m.packet_latency_us),
        capacity(section),
    ];
    let drawn = charts.iter().filter_map(|chart| chart.draw().transpose());
    drawn.collect()
}

fn chart<'a>(
    section: &'a Section,
    title: &'a str,
    key: &'a str,
    mark: impl Fn(&Measurement) -> Option<(Mark, String)>,
) -> Chart<'a> {
    let rows = section.measurements.iter().filter_map(|measurement| {
        let (mark, caption) = mark(measurement)?;
        Some(Row {
            measurement,
            mark,
            caption,
        })
    });
    Chart {
        title,
        key,
        rows: rows.collect(),
        footnotes: Vec::new(),
    }
}

fn cpu(section: &Section) -> Chart<'_> {
    let key = "Nanoseconds of process CPU; shorter is better. Bars are medians, whiskers span the repeats.";
    chart(section, "CPU per delivered replica", key, |m| {
        let cpu = m.cpu_ns_per_replica?;
        let value = cpu.median;
        let range = (m.repeats > 1).then_some([cpu.min, cpu.max]);
        Some((Mark::Bar { value, range }, format!("{} ns", number(value))))
    })
}

fn latency<'a>(
    section: &'a Section,
    title: &'a str,
    latency: fn(&Measurement) -> Option<Percentiles>,
) -> Chart<'a> {
    let key = "Microseconds, on a log scale. Each line starts at p50, narrows at p90 and p99, and ends at p99.9.";
    chart(section, title, key, |m| {
        let p = latency(m)?;
        let mark = Mark::Taper([p.p50, p.p90, p.p99, p.p99_9]);
        Some((mark, format!("p99: {} µs", number(p.p99))))
    })
}

fn capacity(section: &Section) -> Chart<'_> {
    let key = "Replicas a second with under 0.01 % loss; longer is better.";
    chart(section, "Highest loss-free load", key, |m| {
        let value = m.loss_free_packets_per_second?;
        Some((Mark::Bar { value, range: None }, number(value)))
    })
}
