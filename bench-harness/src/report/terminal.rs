//! The report as plain text.

use comfy_table::{CellAlignment, ColumnConstraint, ContentArrangement, LineStyle, TableStyle};

use super::Report;
use super::table::{self, Table};
use super::text::printable;

const WIDTH: u16 = 120;

/// A column this narrow is never wrapped, so that figures and verdicts stay in one piece.
const NARROW: u16 = 13;

pub(super) fn render(report: &Report) -> String {
    let mut blocks = vec![lines([report.provenance()])];
    for section in &report.sections {
        blocks.push(heading(&section.title));
        blocks.push(lines(table::conditions(section)));
        blocks.extend(table::tables(section).iter().map(grid));
        blocks.push(lines(table::warnings(section)));
    }
    if !report.targets.is_empty() {
        blocks.push(heading("Targets"));
        blocks.push(grid(&table::targets(&report.targets)));
    }
    let missing = report.missing_peers.iter();
    blocks.push(lines(missing.map(|peer| format!("NOT RUN: {peer}"))));
    blocks.push(lines(report.notes.iter().cloned()));
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n\n") + "\n"
}

fn heading(title: &str) -> String {
    lines([format!("== {title} ==")])
}

fn lines(lines: impl IntoIterator<Item = String>) -> String {
    let options = textwrap::Options::new(WIDTH.into()).subsequent_indent("  ");
    let filled = lines.into_iter();
    let filled = filled.map(|line| textwrap::fill(&printable(&line), &options));
    filled.collect::<Vec<_>>().join("\n")
}

pub(crate) fn grid(table: &Table) -> String {
    let mut grid = comfy_table::Table::new();
    grid.load_style(TableStyle::new().header_separator(LineStyle::none().fill('─')))
        .set_content_arrangement(ContentArrangement::Dynamic)
        .set_width(WIDTH)
        .set_header(table.columns.iter().map(|column| {
            let heading: Vec<_> = column.heading.lines().map(printable).collect();
            heading.join("\n")
        }))
        .add_rows(table.rows().map(|row| row.map(|(_, cell)| printable(cell))));
    let widths = grid.column_max_content_widths();
    for ((shown, column), width) in grid.column_iter_mut().zip(&table.columns).zip(widths) {
        if column.numeric {
            shown.set_cell_alignment(CellAlignment::Right);
        }
        if width <= NARROW {
            shown.set_constraint(ColumnConstraint::ContentWidth);
        }
    }
    grid.trim_fmt()
}
