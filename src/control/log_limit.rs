//! Keeps what outsiders can cause from flooding the log.

use std::time::{Duration, Instant};

/// Lets one line through per interval.
#[derive(Debug)]
pub(crate) struct LogLimit {
    interval: Duration,
    last: Option<Instant>,
}

impl LogLimit {
    pub fn every(interval: Duration) -> Self {
        Self {
            interval,
            last: None,
        }
    }

    pub fn allows(&mut self, now: Instant) -> bool {
        let due = self.last.is_none_or(|last| now >= last + self.interval);
        if due {
            self.last = Some(now);
        }
        due
    }
}
