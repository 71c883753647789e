//! How far the sink's clock is from ours, by Cristian's method.

use std::time::{Duration, SystemTime};

/// One reading of the sink's clock, which was taken between `asked` and `answered` by ours.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub asked: SystemTime,
    pub theirs: SystemTime,
    pub answered: SystemTime,
}

impl Reading {
    /// Half the round trip: the most that [`Self::translate`] is off, however lopsided the path.
    pub fn error(&self) -> Duration {
        distance(self.asked, self.answered) / 2
    }

    /// What the sink's clock shows when ours shows `time`. `None` if no clock can show that.
    pub fn translate(&self, time: SystemTime) -> Option<SystemTime> {
        match time.duration_since(self.asked.min(self.answered) + self.error()) {
            Ok(later) => self.theirs.checked_add(later),
            Err(earlier) => self.theirs.checked_sub(earlier.duration()),
        }
    }

    /// The most that `self` was off until `later` was taken, if the clocks drifted steadily.
    pub fn error_until(&self, later: &Self) -> Option<Duration> {
        let drift = distance(self.translate(later.asked)?, later.translate(later.asked)?);
        Some(self.error().max(drift.saturating_add(later.error())))
    }
}

fn distance(a: SystemTime, b: SystemTime) -> Duration {
    a.duration_since(b).unwrap_or_else(|error| error.duration())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(micros)
    }

    fn reading(asked: u64, theirs: u64, answered: u64) -> Reading {
        Reading {
            asked: at(asked),
            theirs: at(theirs),
            answered: at(answered),
        }
    }

    #[test]
    fn clocks_ahead_and_behind_are_translated() {
        let ahead = reading(1000, 9050, 1100);
        assert_eq!(ahead.translate(at(2000)), Some(at(10_000)));
        assert_eq!(ahead.translate(at(500)), Some(at(8500)));
        assert_eq!(reading(1000, 50, 1100).translate(at(2000)), Some(at(1000)));
    }

    #[test]
    fn error_covers_the_round_trip_and_the_drift() {
        let first = reading(1000, 9050, 1100);
        let error = |later| first.error_until(&later).unwrap().as_micros();
        assert_eq!(error(reading(5000, 13_010, 5020)), 50);
        assert_eq!(error(reading(5000, 13_310, 5020)), 310);
        assert_eq!(error(reading(5000, 12_710, 5020)), 310);
    }
}
