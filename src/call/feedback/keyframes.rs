//! Merges everybody's wishes for a keyframe of one stream.

use std::time::{Duration, Instant};

/// Requests for one wish. A camera may ignore them, and only some codecs' keyframes are recognised.
const ATTEMPTS: u8 = 30;

#[derive(Debug, Default)]
pub(crate) struct KeyframeRequests {
    last: Option<Instant>,
    wish: Option<Wish>,
}

#[derive(Clone, Copy, Debug)]
struct Wish {
    due: Instant,
    interval: Duration,
    attempts: u8,
}

impl KeyframeRequests {
    /// Of the intervals of the groups that are waiting, the shortest holds.
    pub fn want(&mut self, interval: Duration, now: Instant) {
        let interval = (self.wish).map_or(interval, |wish| wish.interval.min(interval));
        self.wish = Some(Wish {
            due: self.last.map_or(now, |last| last + interval),
            interval,
            attempts: ATTEMPTS,
        });
    }

    pub fn settle(&mut self) {
        self.wish = None;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.wish.map(|wish| wish.due)
    }

    /// Whether to send a request now.
    pub fn poll(&mut self, now: Instant) -> bool {
        let Some(wish) = self.wish.take_if(|wish| wish.due <= now) else {
            return false;
        };
        self.last = Some(now);
        self.wish = (wish.attempts > 1).then_some(Wish {
            due: now + wish.interval,
            attempts: wish.attempts - 1,
            ..wish
        });
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds, of 40,000, at which requests go out.
    fn requests(wants: impl Fn(u64) -> bool, keyframe: impl Fn(u64) -> bool) -> Vec<u64> {
        let (mut requests, start) = (KeyframeRequests::default(), Instant::now());
        let is_sent = |&ms: &u64| {
            let now = start + Duration::from_millis(ms);
            if keyframe(ms) {
                requests.settle();
            }
            if wants(ms) {
                requests.want(Duration::from_secs(1), now);
            }
            requests.poll(now)
        };
        (0..40_000).filter(is_sent).collect()
    }

    #[test]
    fn keyframes_do_not_shorten_the_interval() {
        let sent = requests(|ms| ms < 2500, |ms| ms % 100 == 50);
        assert_eq!(sent, [0, 1000, 2000]);
    }

    #[test]
    fn a_request_is_repeated_until_a_keyframe_but_not_for_ever() {
        assert_eq!(requests(|ms| ms == 7, |ms| ms == 1500), [7, 1007]);
        let unanswered = requests(|ms| ms == 0, |_| false);
        assert_eq!(unanswered, Vec::from_iter((0..30_000).step_by(1000)));
    }

    #[test]
    fn a_wish_within_the_interval_waits_and_is_not_lost() {
        let sent = requests(|ms| ms == 0 || ms == 300, |ms| ms == 100 || ms == 1100);
        assert_eq!(sent, [0, 1000]);
    }
}
