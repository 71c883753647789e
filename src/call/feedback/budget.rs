//! Bounds what one member can make the relay send.

use std::collections::hash_map::{Entry, HashMap};
use std::time::{Duration, Instant};

/// A second NACK this soon was sent before the first one's answer could arrive.
const REPEAT_GAP: Duration = Duration::from_millis(10);
/// The most sequence numbers looked at in one NACK.
const MAX_NACKED: usize = 512;

/// A rate, of which up to a second's worth may be spent at once.
#[derive(Debug, Default)]
pub(crate) struct Budget {
    /// When all that was spent will have been earned.
    earned: Option<Instant>,
}

impl Budget {
    pub fn spend(&mut self, per_second: u16, now: Instant) -> bool {
        let second = Duration::from_secs(1);
        let Some(cost) = second.checked_div(per_second.into()) else {
            return false;
        };
        let earned = self.earned.map_or(now, |earned| earned.max(now)) + cost;
        let is_covered = earned <= now + second;
        if is_covered {
            self.earned = Some(earned);
        }
        is_covered
    }
}

/// What has just been sent again to one receiver of one stream.
#[derive(Debug, Default)]
pub(crate) struct Repairs(HashMap<u16, Instant>);

impl Repairs {
    /// The packets to send again, and how many were left out because they just were.
    pub fn choose(
        &mut self,
        nacked: impl Iterator<Item = u16>,
        mut spend: impl FnMut() -> bool,
        now: Instant,
    ) -> (Vec<u16>, usize) {
        self.0.retain(|_, sent| now < *sent + REPEAT_GAP);
        self.0.shrink_to(16);
        let (mut chosen, mut repeated) = (Vec::new(), 0);
        for sequence in nacked.take(MAX_NACKED) {
            match self.0.entry(sequence) {
                Entry::Occupied(_) => repeated += 1,
                Entry::Vacant(entry) if spend() => {
                    entry.insert(now);
                    chosen.push(sequence);
                }
                Entry::Vacant(_) => break,
            }
        }
        (chosen, repeated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_gives_its_rate_and_saves_up_one_second() {
        let (mut budget, start) = (Budget::default(), Instant::now());
        let mut spent = |rate, ms| {
            let now = start + Duration::from_millis(ms);
            (0..1000).filter(|_| budget.spend(rate, now)).count()
        };
        let taken = [0, 0, 100, 60_000].map(|ms| spent(250, ms));
        assert_eq!(taken, [250, 0, 25, 250]);
        assert_eq!(spent(0, 90_000), 0);
    }

    #[test]
    fn a_packet_is_not_sent_again_at_once() {
        let (mut repairs, now) = (Repairs::default(), Instant::now());
        let mut choose = |nacked: &[u16], at| repairs.choose(nacked.iter().copied(), || true, at);
        assert_eq!(choose(&[1, 2, 1], now), (vec![1, 2], 1));
        assert_eq!(choose(&[2, 3], now + REPEAT_GAP / 2), (vec![3], 1));
        assert_eq!(choose(&[2, 3], now + REPEAT_GAP), (vec![2], 1));
    }
}
