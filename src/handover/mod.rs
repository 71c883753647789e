//! Passing a running relay from one process to the next. `docs/upgrade.md` gives the steps and the
//! protocol.

mod channel;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod predecessor;
mod program;
mod successor;
pub(crate) mod systemd;

pub(crate) use predecessor::hand_over;
pub(crate) use program::Program;
pub(crate) use successor::Predecessor;

/// Set for a process that is to take over through its standard input.
const VARIABLE: &str = "MCRELAY_HANDOVER";
