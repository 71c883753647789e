//! Time spent in the relay: from reading a packet to handing its last replica to the kernel.
//!
//! A worker records into its own histogram and now and then posts a copy. Three copies go round
//! (posted, spare, and the reader's), so neither side ever waits or allocates.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use hdrhistogram::Histogram;

use super::clock::Time;

const POST_INTERVAL: Duration = Duration::from_millis(100);

/// Nanoseconds, up to a minute, to two digits.
pub(super) fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(100, 60_000_000_000, 2).expect("the bounds are constant and valid")
}

struct Mailbox {
    posted: ArrayQueue<Histogram<u64>>,
    spare: ArrayQueue<Histogram<u64>>,
}

pub(super) fn channel() -> (Recorder, Reader) {
    let mailbox = Arc::new(Mailbox {
        posted: ArrayQueue::new(1),
        spare: ArrayQueue::new(2),
    });
    while mailbox.spare.push(histogram()).is_ok() {}
    let recorder = Recorder {
        all: histogram(),
        post_at: None,
        mailbox: mailbox.clone(),
    };
    (
        recorder,
        Reader {
            latest: histogram(),
            mailbox,
        },
    )
}

pub(super) struct Recorder {
    all: Histogram<u64>,
    post_at: Option<Time>,
    mailbox: Arc<Mailbox>,
}

impl Recorder {
    pub fn record(&mut self, arrival: Time, now: Time) {
        self.all
            .saturating_record(now.since(arrival).as_nanos() as u64);
        self.post_at.get_or_insert(now + POST_INTERVAL);
    }

    /// Posts a copy if one is due, and returns when the next is.
    pub fn post(&mut self, now: Time) -> Option<Time> {
        if self.post_at.is_some_and(|due| due <= now)
            && let Some(mut copy) = self.mailbox.spare.pop()
        {
            // Neither can fail: the copies have the same bounds, and there is room for two spares.
            let _ = copy.set_to(&self.all);
            if let Some(unread) = self.mailbox.posted.force_push(copy) {
                let _ = self.mailbox.spare.push(unread);
            }
            self.post_at = None;
        }
        self.post_at
    }
}

pub(super) struct Reader {
    latest: Histogram<u64>,
    mailbox: Arc<Mailbox>,
}

impl Reader {
    pub fn latest(&mut self) -> &Histogram<u64> {
        if let Some(posted) = self.mailbox.posted.pop() {
            let _ = self
                .mailbox
                .spare
                .push(std::mem::replace(&mut self.latest, posted));
        }
        &self.latest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reader_sees_the_last_post_however_many_it_missed() {
        let (mut recorder, mut reader) = channel();
        let mut now = Time::default();
        for recorded in 1..=9 {
            recorder.record(Time::default(), now);
            now = recorder.post(now).unwrap();
            assert_eq!(recorder.post(now), None);
            if recorded % 4 == 1 {
                assert_eq!(reader.latest().len(), recorded);
            }
        }
    }
}
