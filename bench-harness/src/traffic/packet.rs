//! What a packet holds.
//!
//! ```text
//! RTP header | H.264 payload | load (4) | stream (4) | sequence (8) | check (4)
//! ```
//!
//! A relay may rewrite the header, so the stamp at the end alone names the packet.

use std::sync::LazyLock;

use mcrelay::wire::Ssrc;
use mcrelay::wire::h264::CLOCK_RATE;
use mcrelay::wire::rtp::{FIXED_HEADER_LEN, Header};

use super::load::{Schedule, Slot};

pub(super) const STAMP_BYTES: usize = 20;
pub(crate) const MIN_PACKET_BYTES: usize = 64;

/// The stream of the packets that are sent without a grant.
pub(super) const UNGRANTED: u32 = u32::MAX;

const PAYLOAD_TYPE: u8 = 96;
/// So that every run of some length passes the wrap of the RTP sequence number.
const FIRST_RTP_SEQUENCE: u16 = 65_000;
const NOISE_OFFSETS: usize = 4096;

/// A synthetic payload is a stretch of this, so that neighbouring packets differ in every byte.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let bytes = (0..).flat_map(|word| mix(word).to_be_bytes());
    bytes.take(NOISE_OFFSETS + usize::from(u16::MAX)).collect()
});

/// A step of SplitMix64. A generator and a sink on two hosts must compute the same packets, and the
/// output of a library's hasher or random source may change with its version or the byte order.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub load: u32,
    pub stream: u32,
    pub sequence: u64,
}

impl Stamp {
    fn check(self) -> u32 {
        let source = u64::from(self.load) << 32 | u64::from(self.stream);
        mix(mix(source) ^ self.sequence) as u32
    }

    /// `None` if the packet does not end in an undamaged stamp.
    pub fn read(packet: &[u8]) -> Option<Self> {
        let (rest, check) = packet.split_last_chunk()?;
        let (rest, sequence) = rest.split_last_chunk()?;
        let (rest, stream) = rest.split_last_chunk()?;
        let stamp = Self {
            load: u32::from_be_bytes(*rest.last_chunk()?),
            stream: u32::from_be_bytes(*stream),
            sequence: u64::from_be_bytes(*sequence),
        };
        (stamp.check() == u32::from_be_bytes(*check)).then_some(stamp)
    }
}

/// Replaces the contents of `packet` with a packet of the schedule.
pub(super) fn write(schedule: &Schedule, stream: u32, sequence: u64, packet: &mut Vec<u8>) {
    let stamp = Stamp {
        load: schedule.id,
        stream,
        sequence,
    };
    let check = stamp.check();
    let (slot, frame) = schedule.locate(stream, sequence);
    let header = Header {
        marker: slot.ends_frame,
        payload_type: PAYLOAD_TYPE,
        sequence: FIRST_RTP_SEQUENCE.wrapping_add(sequence as u16),
        timestamp: (schedule.frame_time(frame) * f64::from(CLOCK_RATE)) as u64 as u32,
        ssrc: Ssrc(schedule.id.wrapping_add(stream)),
    };
    packet.clear();
    packet.extend_from_slice(&header.to_bytes());
    if let Some(payload) = &slot.payload {
        packet.extend_from_slice(payload);
    } else {
        packet.extend_from_slice(&nal_header(slot));
        let length = schedule.packet_bytes - STAMP_BYTES - packet.len();
        packet.extend_from_slice(&NOISE[check as usize % NOISE_OFFSETS..][..length]);
    }
    packet.extend_from_slice(&stamp.load.to_be_bytes());
    packet.extend_from_slice(&stream.to_be_bytes());
    packet.extend_from_slice(&sequence.to_be_bytes());
    packet.extend_from_slice(&check.to_be_bytes());
}

/// Makes a packet no RTP, in each of three ways by turns.
pub(super) fn spoil(packet: &mut Vec<u8>, turn: u64) {
    const EXTENSION: u8 = 0x10;
    match turn % 3 {
        // Version 0.
        0 => packet[0] = 0,
        1 => packet.truncate(FIXED_HEADER_LEN - 1),
        // An extension that is longer than the packet.
        _ => {
            packet[0] |= EXTENSION;
            packet[FIXED_HEADER_LEN..][..4].fill(0xff);
        }
    }
}

/// A synthetic frame is one slice: a single NAL unit, or FU-A fragments (RFC 6184, 5.6 and 5.8).
fn nal_header(slot: &Slot) -> [u8; 2] {
    const REFERENCE: u8 = 0x60;
    const FU_A: u8 = 28;
    const FIRST_MACROBLOCK: u8 = 0x80;
    let slice = if slot.frame == 0 { 5 } else { 1 };
    if slot.begins_frame && slot.ends_frame {
        return [REFERENCE | slice, FIRST_MACROBLOCK];
    }
    let position = u8::from(slot.begins_frame) << 7 | u8::from(slot.ends_frame) << 6;
    [REFERENCE | FU_A, position | slice]
}

/// Whether `arrived` is an RTP packet with the marker and the payload of `sent`.
pub(super) fn same_content(sent: &[u8], arrived: &[u8]) -> bool {
    let marker = |packet| Header::parse(packet).map(|header| header.marker);
    sent.get(FIXED_HEADER_LEN..) == arrived.get(FIXED_HEADER_LEN..)
        && marker(sent) == marker(arrived)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_build_computes_the_same_packets() {
        let stamp = Stamp {
            load: 1,
            stream: 2,
            sequence: 3,
        };
        assert_eq!(stamp.check(), 0xf36c_35e2);
        assert_eq!(NOISE[..8], 0xe220_a839_7b1d_cdaf_u64.to_be_bytes());
        assert!(Stamp::read(&[0; STAMP_BYTES]).is_none());
    }
}
