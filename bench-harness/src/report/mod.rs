//! The results of a run, and the forms they are shown in.

mod host;
mod model;

pub(crate) use model::{
    Delivery, Figure, Measurement, Percentiles, Report, Section, Spread, TargetRow,
};
