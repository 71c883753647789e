//! On-network calls: who may transmit in a group. No I/O; the time is an argument.

pub(crate) mod adaptation;
mod arbiter;
pub(crate) mod feedback;
pub(crate) mod participant;
mod server;

pub use arbiter::Urgency;
pub(crate) use arbiter::{Authority, EndCause, Gate, Outcome, RejectCause, Request};
pub(crate) use server::{
    Ask, Call, CallType, Definition, Denial, Detail, Difference, Output, Record, Saved, Tenure,
    Turn,
};
