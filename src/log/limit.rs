//! The rate limit of one place in the code that logs.

use std::time::{Duration, Instant};

use super::Line;

/// Room for all the faults of one config file.
pub(super) const BURST: u32 = 100;
pub(super) const INTERVAL: Duration = Duration::from_secs(1);

/// Lets [`BURST`] lines through at once, and then one each [`INTERVAL`].
#[derive(Default)]
pub(super) struct Limit {
    /// When the lines so far will have had their intervals.
    paid_at: Option<Instant>,
    /// The latest line that was held back, and how many were before it.
    held: Option<(Line, u64)>,
}

impl Limit {
    pub fn pass(&mut self, line: Line, now: Instant) -> Option<Line> {
        let before = self.held.take().map_or(0, |(_, before)| before + 1);
        self.held = Some((line, before));
        self.release(now)
    }

    /// The line that is held, if it is due. So the end of a flood is told without a further line.
    pub fn release(&mut self, now: Instant) -> Option<Line> {
        let paid_at = self.paid_at.map_or(now, |at| at.max(now)) + INTERVAL;
        let (line, before) = self.held.take_if(|_| paid_at <= now + BURST * INTERVAL)?;
        self.paid_at = Some(paid_at);
        Some(match before {
            0 => line,
            _ => line.with("suppressed", before),
        })
    }

    pub fn is_holding(&self) -> bool {
        self.held.is_some()
    }
}
