//! The report as one page that loads nothing from elsewhere.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::table::{self, Table};
use super::{Report, Section, plot};

pub(super) fn render(report: &Report) -> Result<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy"
                    content="default-src 'none'; style-src 'unsafe-inline'";
                title { "mcrelay-bench, " (report.date) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { "mcrelay-bench report" }
                p.aside { (report.provenance()) }
                pre { (report.command) }
                @for peer in &report.missing_peers { p.warning { "Not run: " (peer) } }
                @if !report.targets.is_empty() {
                    h2 { "Targets" }
                    (grid(&table::targets(&report.targets), |row| match report.targets[row].met {
                        Some(true) => Some("met"),
                        Some(false) => Some("missed"),
                        None => None,
                    }))
                }
                @for each in &report.sections { (section(each)?) }
                @if !report.notes.is_empty() {
                    h2 { "Notes" }
                    ul { @for note in &report.notes { li { (note) } } }
                }
            }
        }
    };
    Ok(page.into_string())
}

fn section(section: &Section) -> Result<Markup> {
    Ok(html! {
        h2 { (section.title) }
        @for line in table::conditions(section) { p.aside { (line) } }
        @for warning in table::warnings(section) { p.warning { (warning) } }
        // plotters has escaped the text in its plots.
        @for svg in plot::of_section(section)? { figure { (PreEscaped(svg)) } }
        @for each in table::tables(section) { (grid(&each, |_| None)) }
    })
}

fn grid(table: &Table, row_class: impl Fn(usize) -> Option<&'static str>) -> Markup {
    html! {
        div.scrolls { table {
            thead { tr {
                @for column in &table.columns { th.figure[column.numeric] { (column.heading) } }
            } }
            tbody {
                @for (index, row) in table.rows().enumerate() {
                    tr class=[row_class(index)] {
                        @for (column, cell) in row { td.figure[column.numeric] { (cell) } }
                    }
                }
            }
        } }
    }
}
