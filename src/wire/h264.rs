//! H.264 byte streams (ITU-T H.264 Annex B) and their RTP payload format (RFC 6184).
//!
//! The relay forwards packets as they come. This is for the senders that ship with it.

use super::rtp::{FIXED_HEADER_LEN, Header, Ssrc};

#[cfg(test)]
mod tests;

/// Ticks of the RTP timestamp per second (RFC 6184, 5.1).
pub const CLOCK_RATE: u32 = 90_000;

/// The first dynamic payload type, which ffmpeg and GStreamer also give to H.264.
const PAYLOAD_TYPE: u8 = 96;

const START_CODE: [u8; 3] = [0, 0, 1];
const FORBIDDEN_BIT: u8 = 0x80;
const TYPE_MASK: u8 = 0x1f;

// Fragmentation units (RFC 6184, 5.8).
const FU_A: u8 = 28;
const FU_START: u8 = 0x80;
const FU_END: u8 = 0x40;
const FU_HEADER_LEN: usize = 2;

/// Why some bytes are not a usable H.264 byte stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error(
        "not an H.264 Annex B stream: it does not begin with a start code \
         (`ffmpeg -i FILE -c:v copy -f h264 OUT` takes one out of a container)"
    )]
    NoStartCode,
    #[error("not an H.264 stream: {header:#04x} at byte {offset} is not a NAL unit header")]
    BadHeader { offset: usize, header: u8 },
    #[error("the H.264 stream holds no picture")]
    NoPicture,
}

/// One coded picture with the parameter sets and other NAL units that go with it.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct AccessUnit<'a> {
    /// Without start codes, and none empty.
    nal_units: Vec<&'a [u8]>,
}

/// Splits an Annex B stream into access units, in decoding order.
///
/// A picture is taken to begin at its first macroblock, so streams with arbitrary slice order or
/// redundant pictures are split too often. Parameter sets that no picture follows are left out.
pub fn access_units(stream: &[u8]) -> Result<Vec<AccessUnit<'_>>, StreamError> {
    let mut units = Vec::new();
    let mut current = AccessUnit::default();
    let mut has_picture = false;
    for nal in nal_units(stream)? {
        if has_picture && begins_access_unit(nal) {
            units.push(std::mem::take(&mut current));
            has_picture = false;
        }
        has_picture |= matches!(nal[0] & TYPE_MASK, 1..=5);
        current.nal_units.push(nal);
    }
    if has_picture {
        units.push(current);
    }
    if units.is_empty() {
        return Err(StreamError::NoPicture);
    }
    Ok(units)
}

fn nal_units(stream: &[u8]) -> Result<Vec<&[u8]>, StreamError> {
    let start_code_from = |from: usize| {
        let mut windows = stream[from..].windows(START_CODE.len());
        windows.position(|w| w == START_CODE).map(|at| from + at)
    };
    let mut next = start_code_from(0);
    if !next.is_some_and(|at| stream[..at].iter().all(|&byte| byte == 0)) {
        return Err(StreamError::NoStartCode);
    }
    let mut units = Vec::new();
    while let Some(start_code) = next {
        let offset = start_code + START_CODE.len();
        next = start_code_from(offset);
        let padded = &stream[offset..next.unwrap_or(stream.len())];
        // A NAL unit never ends in zero: such bytes are padding or part of a longer start code.
        let Some(last) = padded.iter().rposition(|&byte| byte != 0) else {
            continue;
        };
        // RTP gives types 24 to 31 meanings of its own, so they could not be sent as they are.
        let header = padded[0];
        if header & FORBIDDEN_BIT != 0 || !matches!(header & TYPE_MASK, 1..=23) {
            return Err(StreamError::BadHeader { offset, header });
        }
        units.push(&padded[..=last]);
    }
    Ok(units)
}

/// Whether a NAL unit that follows a picture's slices belongs to the next one (H.264, 7.4.1.2.3).
fn begins_access_unit(nal: &[u8]) -> bool {
    match nal[0] & TYPE_MASK {
        // A slice header opens with first_mb_in_slice, whose code for zero is a single 1 bit.
        1 | 2 | 5 => nal.get(1).is_some_and(|byte| byte & 0x80 != 0),
        // SEI, SPS, PPS, the access unit delimiter, and the extensions' prefixes.
        6..=9 | 14..=18 => true,
        _ => false,
    }
}

/// Turns access units into one RTP stream of single NAL unit and FU-A packets.
#[derive(Debug)]
pub struct Packetizer {
    ssrc: Ssrc,
    sequence: u16,
    max_payload_bytes: usize,
}

impl Packetizer {
    /// The smallest packet that can carry a fragment.
    pub const MIN_PACKET_BYTES: usize = FIXED_HEADER_LEN + FU_HEADER_LEN + 1;

    /// `max_packet_bytes` includes the RTP header. `None` below [`Self::MIN_PACKET_BYTES`].
    pub fn new(ssrc: Ssrc, first_sequence: u16, max_packet_bytes: usize) -> Option<Self> {
        (max_packet_bytes >= Self::MIN_PACKET_BYTES).then(|| Self {
            ssrc,
            sequence: first_sequence,
            max_payload_bytes: max_packet_bytes - FIXED_HEADER_LEN,
        })
    }

    /// The packets of one access unit, the last of them marked.
    pub fn packetize(&mut self, unit: &AccessUnit<'_>, timestamp: u32) -> Vec<Vec<u8>> {
        let payloads: Vec<_> = (unit.nal_units.iter())
            .flat_map(|nal| payloads(nal, self.max_payload_bytes))
            .collect();
        let mut packets = Vec::with_capacity(payloads.len());
        for payload in &payloads {
            let header = Header {
                marker: packets.len() + 1 == payloads.len(),
                payload_type: PAYLOAD_TYPE,
                sequence: self.sequence,
                timestamp,
                ssrc: self.ssrc,
            };
            packets.push([&header.to_bytes()[..], payload].concat());
            self.sequence = self.sequence.wrapping_add(1);
        }
        packets
    }
}

fn payloads(nal: &[u8], max_bytes: usize) -> Vec<Vec<u8>> {
    if nal.len() <= max_bytes {
        return vec![nal.to_vec()];
    }
    let indicator = nal[0] & !TYPE_MASK | FU_A;
    let fragments = nal[1..].chunks(max_bytes - FU_HEADER_LEN);
    let last = fragments.len() - 1;
    fragments
        .enumerate()
        .map(|(index, fragment)| {
            let position = match index {
                0 => FU_START,
                _ if index == last => FU_END,
                _ => 0,
            };
            [&[indicator, position | nal[0] & TYPE_MASK], fragment].concat()
        })
        .collect()
}
