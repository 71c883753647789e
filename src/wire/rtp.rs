//! The RTP header (RFC 3550 5.1).

use std::fmt;

use rtp_rs::RtpReader;
use serde::{Deserialize, Serialize};

/// Octets before the CSRC list.
pub const FIXED_HEADER_LEN: usize = 12;

const PADDING: u8 = 0x20;
const EXTENSION: u8 = 0x10;

/// A synchronization source identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Ssrc(pub u32);

impl fmt::Display for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The fixed header's fields. SRTP leaves them in the clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: Ssrc,
}

impl Header {
    /// Reads an RTP or SRTP packet's header. Most RTCP would pass too: ask
    /// [`rtcp::is_rtcp`](super::rtcp::is_rtcp) first.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        if packet.first()? & PADDING != 0 {
            return Self::parse_padded(packet);
        }
        let reader = RtpReader::new(packet).ok()?;
        Some(Self {
            marker: reader.mark(),
            payload_type: reader.payload_type(),
            sequence: reader.sequence_number().into(),
            timestamp: reader.timestamp(),
            ssrc: Ssrc(reader.ssrc()),
        })
    }

    /// `RtpReader` takes the last octet for a padding count, but in SRTP it belongs to the tag.
    fn parse_padded(packet: &[u8]) -> Option<Self> {
        let &[first, second, s0, s1, t0, t1, t2, t3, ssrc @ ..] =
            packet.first_chunk::<FIXED_HEADER_LEN>()?;
        (first >> 6 == 2 && header_len(packet).is_some()).then_some(Self {
            marker: second & 0x80 != 0,
            payload_type: second & 0x7f,
            sequence: u16::from_be_bytes([s0, s1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: Ssrc(u32::from_be_bytes(ssrc)),
        })
    }

    /// Whether this begins another stream than the one whose newest packet is `newest`: the SSRC
    /// differs, the numbers jump further than loss explains (RFC 3550, A.1), or they go back with a
    /// timestamp that no late packet would have.
    pub fn is_restart_after(&self, newest: &Self) -> bool {
        const MAX_DROPOUT: u16 = 3000;
        const MAX_LATE_TICKS: u32 = 5 * 90_000;
        let step = self.sequence.wrapping_sub(newest.sequence) as i16;
        let ticks = self.timestamp.wrapping_sub(newest.timestamp) as i32;
        self.ssrc != newest.ssrc
            || step.unsigned_abs() > MAX_DROPOUT
            || step < 0 && ticks.unsigned_abs() > MAX_LATE_TICKS
    }

    /// The header of a packet with no padding, CSRC list or extension.
    pub fn to_bytes(self) -> [u8; FIXED_HEADER_LEN] {
        let mut bytes = [0x80; FIXED_HEADER_LEN];
        bytes[1] = u8::from(self.marker) << 7 | self.payload_type & 0x7f;
        bytes[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        bytes[8..].copy_from_slice(&self.ssrc.0.to_be_bytes());
        bytes
    }
}

/// The payload of a plain RTP packet, without its padding. Empty if the lengths do not fit.
pub fn payload(packet: &[u8]) -> &[u8] {
    let padding = match packet {
        [first, .., count] if first & PADDING != 0 => usize::from(*count),
        _ => 0,
    };
    let range = header_len(packet).zip(packet.len().checked_sub(padding));
    range
        .and_then(|(start, end)| packet.get(start..end))
        .unwrap_or_default()
}

/// Octets up to the payload, if the packet holds as many as its header announces.
fn header_len(packet: &[u8]) -> Option<usize> {
    let first = *packet.first()?;
    let mut len = FIXED_HEADER_LEN + 4 * usize::from(first & 0x0f);
    if first & EXTENSION != 0 {
        let &[_, _, high, low] = packet.get(len..)?.first_chunk()?;
        len += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
    }
    (len <= packet.len()).then_some(len)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: Header = Header {
        marker: true,
        payload_type: 96,
        sequence: 65535,
        timestamp: 0xdead_beef,
        ssrc: Ssrc(4660),
    };

    fn packet(flags: u8, rest: &[u8]) -> Vec<u8> {
        let mut packet = [&HEADER.to_bytes(), rest].concat();
        packet[0] |= flags;
        packet
    }

    #[test]
    fn unusual_but_valid_packets_are_read() {
        for (what, packet) in [
            ("no payload", packet(0, &[])),
            ("13 octets", packet(0, &[9])),
            ("two CSRCs", packet(2, &[0; 9])),
            ("empty extension", packet(EXTENSION, &[0xbe, 0xde, 0, 0])),
            (
                "two-byte extension",
                packet(EXTENSION, &[0x10, 0, 0, 1, 1, 2, 3, 4]),
            ),
            ("only padding", packet(PADDING, &[0, 0, 0, 4])),
            ("SRTP tag ending in 255", packet(PADDING, &[1, 2, 255])),
            ("SRTP tag ending in 0", packet(PADDING, &[1, 2, 0])),
        ] {
            assert_eq!(Header::parse(&packet), Some(HEADER), "{what}");
        }
    }

    #[test]
    fn headers_that_outrun_the_packet_are_refused() {
        assert_eq!(Header::parse(&[]), None);
        assert_eq!(Header::parse(&HEADER.to_bytes()[..11]), None);
        assert_eq!(Header::parse(&packet(3, &[0; 11])), None);
        assert_eq!(Header::parse(&packet(EXTENSION, &[0, 0, 0, 1])), None);
    }

    #[test]
    fn a_late_packet_is_told_from_a_restart() {
        let after = |sequence, timestamp| {
            Header {
                sequence,
                timestamp,
                ..HEADER
            }
            .is_restart_after(&HEADER)
        };
        assert!(!after(0, 0) && !after(65_000, HEADER.timestamp - 90_000));
        assert!(after(65_000, 0) && after(4000, HEADER.timestamp));
    }

    #[test]
    fn the_padding_bit_never_changes_the_reading() {
        let mut random = fastrand::Rng::with_seed(3550);
        for _ in 0..50_000 {
            let mut packet: Vec<u8> = (0..random.usize(1..90))
                .map(|_| if random.bool() { 0 } else { random.u8(..) })
                .collect();
            packet[0] = random.u8(..) & !PADDING;
            let plain = Header::parse(&packet);
            packet[0] |= PADDING;
            assert_eq!(Header::parse(&packet), plain, "{packet:02x?}");
        }
    }
}
