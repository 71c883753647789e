//! On-network calls: who may transmit in a group. No I/O; the time is an argument.

mod arbiter;
pub(crate) mod participant;
#[cfg(test)]
mod tests;

pub(crate) use arbiter::{Arbiter, Change, EndCause, Outcome, RejectCause, Request, Rights, Rules};
