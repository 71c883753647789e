//! Maps one transmitter's sequence numbers and timestamps onto a group's continuous stream. It does
//! no I/O and takes the time as an argument.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::media::clock::Time;
use crate::policy::{Head, Offsets, Splice};
use crate::wire::MediaKind;
use crate::wire::rtp::Header;

/// The least that the stream's clock moves at a switch, so that no two frames share an instant.
const MIN_STEP: Duration = Duration::from_millis(20);
/// A video timestamp this far from what its arrival suggests is the camera's mistake.
const MAX_SKEW: Duration = Duration::from_secs(5);
/// How long audio must have run for its clock rate to be judged.
const RATE_SAMPLE: Duration = Duration::from_millis(500);
/// A packet further ahead of an earlier process's last is not taken for the same stream's next.
const MAX_RESUME_GAP: u16 = 512;

#[derive(Clone, Copy)]
pub(super) struct Mapping {
    kind: MediaKind,
    /// The splice's head as of the last commit, and as of the last packet mapped.
    committed: Head,
    head: Head,
    sequence_offset: u16,
    timestamp_offset: u32,
    /// The first and the newest packet mapped, as they came.
    first: (Header, Time),
    newest: (Header, Time),
    /// How many numbers lie between them, as far as 16 bits go.
    span: u16,
    packets: u32,
    octets: u32,
}

impl Mapping {
    /// Continues the splice with `first`, leaving `room` numbers before it for parameter sets.
    pub fn take_over(
        splice: &Splice,
        kind: MediaKind,
        first: Header,
        arrival: Time,
        room: u16,
    ) -> Self {
        let committed = splice.head();
        let pause = arrival
            .since(Time::from_nanos(splice.arrival.load(Relaxed)))
            .max(MIN_STEP);
        let head = Head {
            epoch: committed.epoch.checked_add(1).unwrap_or(1),
            next_sequence: committed.next_sequence.wrapping_add(room),
            timestamp: committed.timestamp.wrapping_add(ticks(splice, pause)),
        };
        Self {
            kind,
            committed,
            head,
            sequence_offset: head.next_sequence.wrapping_sub(first.sequence),
            timestamp_offset: head.timestamp.wrapping_sub(first.timestamp),
            first: (first, arrival),
            newest: (first, arrival),
            span: 0,
            packets: room.into(),
            octets: 0,
        }
    }

    /// Goes on as an earlier process was mapping, if `first` is from the stream that it mapped.
    pub fn resume(splice: &Splice, kind: MediaKind, first: Header, arrival: Time) -> Option<Self> {
        let (offsets, head) = (splice.inherited()?, splice.head());
        let gap = (first.sequence.wrapping_add(offsets.sequence)).wrapping_sub(head.next_sequence);
        (offsets.ssrc == first.ssrc.0 && gap <= MAX_RESUME_GAP).then(|| Self {
            head,
            sequence_offset: offsets.sequence,
            timestamp_offset: offsets.timestamp,
            ..Self::take_over(splice, kind, first, arrival, 0)
        })
    }

    /// Whether no other transmitter has taken over since.
    pub fn holds(&self, splice: &Splice) -> bool {
        splice.head() == self.committed
    }

    pub fn is_restart(&self, header: &Header) -> bool {
        header.is_restart_after(&self.newest.0)
    }

    /// `None` for a packet from before the switch, whose number belongs to the previous transmitter.
    pub fn map(
        &mut self,
        splice: &Splice,
        header: Header,
        payload_len: usize,
        arrival: Time,
    ) -> Option<Header> {
        let (newest, newest_arrival) = self.newest;
        let step = header.sequence.wrapping_sub(newest.sequence) as i16;
        if step < 0 && step.unsigned_abs() > self.span {
            return None;
        }
        let sequence = header.sequence.wrapping_add(self.sequence_offset);
        if step >= 0 {
            let expected = newest
                .timestamp
                .wrapping_add(ticks(splice, arrival.since(newest_arrival)));
            let skew = header.timestamp.wrapping_sub(expected);
            if self.kind == MediaKind::Video
                && (skew as i32).unsigned_abs() > ticks(splice, MAX_SKEW)
            {
                self.timestamp_offset = self.timestamp_offset.wrapping_sub(skew);
            }
            self.newest = (header, arrival);
            self.span = self.span.saturating_add(step as u16);
            self.head.next_sequence = sequence.wrapping_add(1);
        }
        let timestamp = self.timestamp(header.timestamp);
        // With B-frames the newest packet is not the latest picture.
        if step >= 0 && timestamp.wrapping_sub(self.head.timestamp) as i32 > 0 {
            self.head.timestamp = timestamp;
        }
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(payload_len as u32);
        Some(Header {
            sequence,
            timestamp,
            ssrc: splice.ssrc,
            ..header
        })
    }

    /// Sender reports go through this too, so they stay exact however many switches there were.
    pub fn timestamp(&self, original: u32) -> u32 {
        original.wrapping_add(self.timestamp_offset)
    }

    /// Claims what has been mapped. If that fails, none of it may be sent.
    pub fn commit(&mut self, splice: &Splice) -> bool {
        if !splice.advance(self.committed, self.head) {
            return false;
        }
        self.committed = self.head;
        let ((first, began), (newest, arrival)) = (self.first, self.newest);
        splice.set_offsets(Offsets {
            ssrc: newest.ssrc.0,
            sequence: self.sequence_offset,
            timestamp: self.timestamp_offset,
        });
        splice.arrival.store(arrival.as_nanos(), Relaxed);
        splice
            .packets
            .fetch_add(std::mem::take(&mut self.packets), Relaxed);
        splice
            .octets
            .fetch_add(std::mem::take(&mut self.octets), Relaxed);
        // Only the SDP says how fast an audio clock runs, so it is measured.
        let elapsed = arrival.since(began);
        if self.kind == MediaKind::Audio
            && (RATE_SAMPLE..Duration::from_secs(3600)).contains(&elapsed)
        {
            let rate =
                f64::from(newest.timestamp.wrapping_sub(first.timestamp)) / elapsed.as_secs_f64();
            splice
                .clock_rate
                .store((rate as u32).clamp(8_000, 192_000), Relaxed);
        }
        true
    }
}

fn ticks(splice: &Splice, time: Duration) -> u32 {
    (time.as_micros() * u128::from(splice.clock_rate.load(Relaxed)) / 1_000_000) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Ssrc;

    fn at(millis: u64) -> Time {
        Time::default() + Duration::from_millis(millis)
    }

    fn header(sequence: u16, timestamp: u32) -> Header {
        Header {
            marker: true,
            payload_type: 96,
            sequence,
            timestamp,
            ssrc: Ssrc(1),
        }
    }

    /// Takes over with these packets, 40 ms apart, and returns their new numbers and timestamps.
    fn run(splice: &Splice, start: u64, packets: &[(u16, u32)]) -> Vec<Option<(u16, u32)>> {
        let first = header(packets[0].0, packets[0].1);
        let mut mapping = Mapping::take_over(splice, MediaKind::Video, first, at(start), 0);
        let mapped = packets
            .iter()
            .zip(0..)
            .map(|(&(sequence, timestamp), index)| {
                let new = mapping.map(
                    splice,
                    header(sequence, timestamp),
                    0,
                    at(start + 40 * index),
                )?;
                Some((new.sequence, new.timestamp))
            });
        let mapped = mapped.collect();
        assert!(mapping.commit(splice));
        mapped
    }

    #[test]
    fn numbers_run_on_and_the_clock_keeps_time_across_a_switch() {
        let splice = Splice::new(Ssrc(9), 90_000);
        let first = run(&splice, 1000, &[(65535, u32::MAX), (0, 3599)]);
        assert_eq!(first, [Some((0, 90_000)), Some((1, 93_600))]);
        assert_eq!(run(&splice, 2040, &[(500, 7)]), [Some((2, 183_600))]);
    }

    #[test]
    fn a_frame_stamped_hours_off_does_not_move_the_clock() {
        let splice = Splice::new(Ssrc(9), 90_000);
        let mapped = run(&splice, 1000, &[(1, 0), (2, 900_000_000), (3, 7200)]);
        assert_eq!(mapped[1..], [Some((1, 93_600)), Some((2, 97_200))]);
    }

    #[test]
    fn gaps_stay_and_a_packet_from_before_the_switch_is_left_out() {
        let splice = Splice::new(Ssrc(9), 90_000);
        let mapped = run(&splice, 1000, &[(10, 0), (12, 0), (11, 0), (9, 0)]);
        let numbers: Vec<_> = mapped.iter().map(|new| new.map(|new| new.0)).collect();
        assert_eq!(numbers, [Some(0), Some(2), Some(1), None]);
        assert_eq!(splice.head().next_sequence, 3);
    }

    #[test]
    fn a_transmitter_that_was_overtaken_cannot_commit() {
        let splice = Splice::new(Ssrc(9), 90_000);
        let mut old = Mapping::take_over(&splice, MediaKind::Video, header(1, 0), at(0), 0);
        run(&splice, 0, &[(1, 0)]);
        assert!(!old.holds(&splice) && !old.commit(&splice));
    }
}
