//! What a worker leaves out when it cannot do everything.
//!
//! ```text
//! Gauge ── Backlog ──► Governor ── Level ──► Gate ──► whole frames pass or do not
//! (asks the kernel)    (how much to shed)    (also holds each stream to its cap)
//! ```

mod gate;
mod gauge;
mod governor;
#[cfg(test)]
mod tests;

pub use gate::Throttle;
pub(super) use gate::{Gate, Verdict};
pub(super) use gauge::Gauge;
pub(super) use governor::{Backlog, Governor};
