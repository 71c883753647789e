//! Makes one RTP stream out of several that follow each other (RFC 7667 3.2.1), and turns feedback
//! on it into feedback on the current source. No I/O.
//!
//! Players lock on to one SSRC and discard packets whose numbers jump, so a change of source has to
//! look like more of the same stream.

use std::time::{Duration, Instant};

use crate::wire::rtp::Header;
use crate::wire::{MediaKind, Ssrc, h264};

/// A step in sequence numbers from which on the source must have restarted (RFC 3550 A.1).
const MAX_DROPOUT: u16 = 3000;
/// Assumed for audio until its clock has been watched for `MEASURABLE`.
const LOWEST_AUDIO_RATE: f64 = 8000.0;
const MEASURABLE: Duration = Duration::from_millis(500);

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const NACK: u8 = 1;
const TMMBR: u8 = 3;
const PLI: u8 = 1;
const FIR: u8 = 4;
const APPLICATION_LAYER: u8 = 15;
const REPORT_BLOCK_LEN: usize = 24;

/// The newest packet that went out.
#[derive(Clone, Copy)]
struct Mark {
    sequence: u16,
    timestamp: u32,
    at: Instant,
}

pub(crate) struct Splice {
    /// The SSRC that goes out.
    ssrc: Ssrc,
    source: Option<Ssrc>,
    sequence_offset: u16,
    timestamp_offset: u32,
    newest: Option<Mark>,
    /// Ticks a second. No SDP tells the client, so for audio it is measured, from `since` on.
    clock_rate: f64,
    since: Option<Mark>,
    kind: MediaKind,
}

impl Splice {
    pub fn new(kind: MediaKind, ssrc: Ssrc) -> Self {
        Self {
            ssrc,
            source: None,
            sequence_offset: 0,
            timestamp_offset: 0,
            newest: None,
            clock_rate: match kind {
                MediaKind::Video => h264::CLOCK_RATE.into(),
                MediaKind::Audio => LOWEST_AUDIO_RATE,
            },
            since: None,
            kind,
        }
    }

    pub fn source(&self) -> Option<Ssrc> {
        self.source
    }

    /// Goes on under another SSRC, or the same, with no gap for what was not passed meanwhile.
    pub fn resume_as(&mut self, ssrc: Ssrc) {
        (self.ssrc, self.source) = (ssrc, None);
    }

    /// Rewrites an RTP packet, whose source becomes the current one.
    pub fn rtp(&mut self, packet: &mut [u8], header: Header, now: Instant) {
        let step = |newest: Mark, offset: u16| {
            let sequence = header.sequence.wrapping_add(offset);
            sequence.wrapping_sub(newest.sequence).cast_signed()
        };
        if let Some(newest) = self.newest
            && (self.source != Some(header.ssrc)
                || step(newest, self.sequence_offset).unsigned_abs() >= MAX_DROPOUT)
        {
            let pause = ((now - newest.at).as_secs_f64() * self.clock_rate) as u32;
            let timestamp = (newest.timestamp).wrapping_add(pause.clamp(1, u32::MAX / 4));
            self.timestamp_offset = timestamp.wrapping_sub(header.timestamp);
            self.sequence_offset = (newest.sequence.wrapping_add(1)).wrapping_sub(header.sequence);
            self.since = None;
        }
        self.source = Some(header.ssrc);
        let mark = Mark {
            sequence: header.sequence.wrapping_add(self.sequence_offset),
            timestamp: header.timestamp.wrapping_add(self.timestamp_offset),
            at: now,
        };
        if (self.newest).is_none_or(|newest| step(newest, self.sequence_offset) > 0) {
            self.advance(mark);
        }
        packet[2..4].copy_from_slice(&mark.sequence.to_be_bytes());
        packet[4..8].copy_from_slice(&mark.timestamp.to_be_bytes());
        packet[8..12].copy_from_slice(&self.ssrc.0.to_be_bytes());
    }

    fn advance(&mut self, mark: Mark) {
        self.newest = Some(mark);
        let since = *self.since.get_or_insert(mark);
        let watched = mark.at - since.at;
        if self.kind == MediaKind::Audio && watched >= MEASURABLE {
            let ticks = mark.timestamp.wrapping_sub(since.timestamp);
            self.clock_rate = f64::from(ticks) / watched.as_secs_f64();
            self.since = Some(mark);
        }
    }

    /// Rewrites the source's own RTCP, and returns what is to be passed on. That stops short of a
    /// BYE, which would end the players although the spliced stream goes on.
    pub fn report<'a>(&self, compound: &'a mut [u8]) -> Option<&'a [u8]> {
        let source = self.source?;
        let mut kept = 0;
        for part in parts(compound).take_while(|part| part[1] != GOODBYE) {
            kept += part.len();
            if matches!(part[1], SENDER_REPORT | SOURCE_DESCRIPTION)
                && replace(part, 4, source, self.ssrc)
                && part[1] == SENDER_REPORT
                && let Some(timestamp) = field(part, 16)
            {
                let spliced = u32::from_be_bytes(*timestamp).wrapping_add(self.timestamp_offset);
                *timestamp = spliced.to_be_bytes();
            }
        }
        (kept > 0).then(|| &compound[..kept])
    }

    /// Rewrites a receiver's RTCP for the source, and tells whether any of it concerns the stream.
    pub fn feedback(&self, compound: &mut [u8]) -> bool {
        let Some(source) = self.source else {
            return false;
        };
        let mut concerned = false;
        for part in parts(compound) {
            let (len, count) = (part.len(), part[0] & 0x1f);
            let mut map = |part: &mut [u8], at| {
                let found = replace(part, at, self.ssrc, source);
                concerned |= found;
                found
            };
            // Where a feedback message names streams beyond its header (RFC 5104 4), and how often.
            let (first, stride) = match (part[1], count) {
                (RECEIVER_REPORT, _) => {
                    for block in (8..len).step_by(REPORT_BLOCK_LEN).take(count.into()) {
                        if map(part, block) {
                            self.restore_sequence(part, block + 10);
                        }
                    }
                    continue;
                }
                (TRANSPORT_FEEDBACK, TMMBR) | (PAYLOAD_FEEDBACK, FIR) => (12, 8),
                (PAYLOAD_FEEDBACK, APPLICATION_LAYER) => (20, 4),
                (TRANSPORT_FEEDBACK | PAYLOAD_FEEDBACK, _) => (len, 4),
                _ => continue,
            };
            if map(part, 8) && (part[1], count) == (TRANSPORT_FEEDBACK, NACK) {
                ((12..len).step_by(4)).for_each(|at| self.restore_sequence(part, at));
            }
            for at in (first..len).step_by(stride) {
                map(part, at);
            }
        }
        concerned
    }

    fn restore_sequence(&self, part: &mut [u8], at: usize) {
        if let Some(sequence) = field(part, at) {
            let original = u16::from_be_bytes(*sequence).wrapping_sub(self.sequence_offset);
            *sequence = original.to_be_bytes();
        }
    }

    /// An empty receiver report and a Picture Loss Indication (RFC 4585 6.3.1) for the source.
    pub fn keyframe_request(&self) -> Option<[u8; 20]> {
        let words = [
            [0x80, RECEIVER_REPORT, 0, 1],
            self.ssrc.0.to_be_bytes(),
            [0x80 | PLI, PAYLOAD_FEEDBACK, 0, 2],
            self.ssrc.0.to_be_bytes(),
            self.source?.0.to_be_bytes(),
        ];
        words.as_flattened().try_into().ok()
    }
}

/// The whole packets at the start of a compound packet. Each has at least four octets.
fn parts(compound: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    let mut rest = compound;
    std::iter::from_fn(move || {
        let words = usize::from(u16::from_be_bytes(*field(rest, 2)?));
        let part;
        (part, rest) = std::mem::take(&mut rest).split_at_mut_checked(4 + 4 * words)?;
        Some(part)
    })
}

fn field<const N: usize>(part: &mut [u8], at: usize) -> Option<&mut [u8; N]> {
    part.get_mut(at..)?.first_chunk_mut()
}

fn replace(part: &mut [u8], at: usize, old: Ssrc, new: Ssrc) -> bool {
    let found = field(part, at).filter(|ssrc| **ssrc == old.0.to_be_bytes());
    found.map(|ssrc| *ssrc = new.0.to_be_bytes()).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pass(splice: &mut Splice, ssrc: u32, sequence: u16, now: Instant) -> (u16, u32) {
        let header = Header {
            marker: false,
            payload_type: 96,
            sequence,
            timestamp: 1000 * ssrc,
            ssrc: Ssrc(ssrc),
        };
        let mut packet = header.to_bytes();
        splice.rtp(&mut packet, header, now);
        let spliced = Header::parse(&packet).unwrap();
        assert_eq!(spliced.ssrc, Ssrc(9));
        (spliced.sequence, spliced.timestamp)
    }

    /// Source 2, whose packet 500 at time 2000 went out as packet 11 at time 91000.
    fn after_a_change() -> Splice {
        let (mut splice, now) = (Splice::new(MediaKind::Video, Ssrc(9)), Instant::now());
        assert_eq!(pass(&mut splice, 1, 10, now), (10, 1000));
        assert_eq!(pass(&mut splice, 1, 8, now), (8, 1000));
        let later = now + Duration::from_secs(1);
        assert_eq!(pass(&mut splice, 2, 500, later), (11, 91_000));
        splice
    }

    fn bytes(words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    }

    #[test]
    fn loss_shows_but_a_restart_does_not() {
        let (mut splice, now) = (after_a_change(), Instant::now());
        assert_eq!(pass(&mut splice, 2, 503, now).0, 14);
        assert_eq!(pass(&mut splice, 2, 40_000, now).0, 15);
    }

    #[test]
    fn a_sender_report_follows_the_stream_and_loses_its_bye() {
        let mut compound = bytes(&[0x80c8_0006, 2, 5, 5, 2001, 0, 0, 0x81cb_0001, 2]);
        let expected = bytes(&[0x80c8_0006, 9, 5, 5, 91_001, 0, 0]);
        assert_eq!(after_a_change().report(&mut compound).unwrap(), expected);
    }

    #[test]
    fn feedback_gets_the_sources_own_numbers() {
        let feedback = |ssrc: u32, sequence: u32| {
            let report = [0x81c9_0007, 7, ssrc, 0, sequence, 0, 0, 0];
            let nack = [0x81cd_0003, 7, ssrc, sequence << 16 | 9];
            let pli = [0x81ce_0002, 7, ssrc];
            let fir = [0x84ce_0004, 7, 0, ssrc, 9];
            let remb = [0x8fce_0005, 7, 0, 0x5245_4d42, 9, ssrc];
            bytes(&[&report[..], &nack, &pli, &fir, &remb].concat())
        };
        let mut compound = feedback(9, 11);
        assert!(after_a_change().feedback(&mut compound));
        assert_eq!(compound, feedback(2, 500));
        assert!(!after_a_change().feedback(&mut feedback(3, 11)));
    }

    #[test]
    fn damaged_rtcp_is_never_read_past_its_end() {
        let (splice, mut random) = (after_a_change(), fastrand::Rng::with_seed(7667));
        for _ in 0..20_000 {
            let mut compound = bytes(&[random.choice([2, 9]).unwrap(); 9]);
            let start = [random.u8(..), random.u8(200..208), 0, random.u8(..10)];
            compound[..4].copy_from_slice(&start);
            compound.truncate(random.usize(..=36));
            let whole = compound.len() > 4 * usize::from(start[3]) + 3;
            assert!(whole || !splice.feedback(&mut compound));
            splice.feedback(&mut compound.clone());
            assert!(whole || splice.report(&mut compound).is_none());
            splice.report(&mut compound);
        }
    }
}
