//! The path from the relay to one receiver, as its reports describe it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::wire::h264::CLOCK_RATE;
use crate::wire::rtcp::feedback::ReportBlock;

/// How long a report counts: several times the usual 5 s between two.
const LIFETIME: Duration = Duration::from_secs(30);
const REMEMBERED_REPORTS: usize = 16;
/// How far a receiver's rounding may take a short round trip below zero.
const ROUNDING: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LinkQuality {
    /// From 0 to 1, since the receiver's previous report.
    pub loss: f32,
    /// Packets, since it began to receive the stream.
    pub lost: i32,
    pub jitter_ms: f32,
    pub round_trip_ms: Option<f32>,
    /// When the report came.
    pub at: Instant,
}

impl LinkQuality {
    pub fn of(block: ReportBlock, passed: &SenderReports, at: Instant) -> Self {
        let round_trip = passed.round_trip(block, at);
        Self {
            loss: f32::from(block.fraction_lost) / 256.0,
            lost: block.cumulative_lost,
            jitter_ms: block.jitter as f32 / (CLOCK_RATE / 1000) as f32,
            round_trip_ms: round_trip.map(|time| time.as_micros() as f32 / 1000.0),
            at,
        }
    }

    pub fn is_recent(&self, now: Instant) -> bool {
        now < self.at + LIFETIME
    }
}

/// When a stream's last sender reports passed the relay. Timing them here needs no common clock,
/// and leaves the uplink out of the round trip.
#[derive(Debug, Default)]
pub(crate) struct SenderReports(VecDeque<(u32, Instant)>);

impl SenderReports {
    pub fn passed(&mut self, id: u32, at: Instant) {
        self.0.truncate(REMEMBERED_REPORTS - 1);
        self.0.push_front((id, at));
    }

    fn round_trip(&self, block: ReportBlock, at: Instant) -> Option<Duration> {
        let named = |(id, _): &&(u32, Instant)| *id != 0 && *id == block.last_sender_report;
        let elapsed = at.saturating_duration_since(self.0.iter().find(named)?.1);
        let held = Duration::from_secs(block.delay.into()) / 65536;
        (held <= elapsed + ROUNDING).then(|| elapsed.saturating_sub(held))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_round_trip_leaves_out_the_receivers_wait() {
        let (mut passed, start) = (SenderReports::default(), Instant::now());
        passed.passed(5, start);
        passed.passed(0, start);
        let round_trip = |last_sender_report, delay| {
            let block = ReportBlock {
                last_sender_report,
                delay,
                ..ReportBlock::default()
            };
            LinkQuality::of(block, &passed, start + Duration::from_millis(540)).round_trip_ms
        };
        assert_eq!(round_trip(5, 0x8000), Some(40.0));
        assert_eq!(
            round_trip(5, 0x1_0000),
            None,
            "held for longer than it took"
        );
        assert_eq!(round_trip(6, 0), None, "no such report passed");
        assert_eq!(round_trip(0, 0), None, "it has had no report");
    }
}
