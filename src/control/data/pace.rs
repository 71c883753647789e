//! Limits the rate of all file transfers together.
//!
//! Files are read, hashed and written on the cores that the workers run on. At the speed of a fast
//! link that takes more than half a core, and video is lost.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// Unused time is made up for only this far, so that a pause earns no long burst.
const MAX_CREDIT: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub(super) struct Pace {
    mbps: u64,
    /// When the bytes granted so far have had their time.
    free_at: Arc<Mutex<Instant>>,
}

impl Pace {
    pub fn new(mbps: u64, now: Instant) -> Self {
        Self {
            mbps,
            free_at: Arc::new(Mutex::new(now)),
        }
    }

    /// Waits until it is the turn of this many bytes.
    pub async fn wait(&self, bytes: u64) {
        let now = Instant::now();
        let turn = self.book(bytes, now);
        if turn > now {
            tokio::time::sleep_until(turn.into()).await;
        }
    }

    fn book(&self, bytes: u64, now: Instant) -> Instant {
        let mut free_at = self.free_at.lock().unwrap_or_else(PoisonError::into_inner);
        let turn = (*free_at).max(now.checked_sub(MAX_CREDIT).unwrap_or(now));
        *free_at = turn + Duration::from_nanos(bytes * 8_000 / self.mbps);
        turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfers_share_the_rate_and_a_pause_earns_little() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let pace = Pace::new(8, start);
        assert_eq!(pace.book(1_000_000, start), start);
        assert_eq!(pace.clone().book(1_000_000, start), start + second);
        let later = start + 60 * second;
        assert_eq!(pace.book(1, later), later - MAX_CREDIT);
    }
}
