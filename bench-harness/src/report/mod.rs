//! The results of a run, and the forms they are shown in.

mod chart;
mod host;
mod html;
mod model;
mod output;
mod plot;
mod table;
mod terminal;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use model::{
    Delivery, Figure, Measurement, Percentiles, Report, Section, Spread, TargetRow,
};
pub(crate) use output::{Outputs, Rerender, check_files, print, save};
pub(crate) use table::{Table, digits, figures, words};
pub(crate) use terminal::grid;
