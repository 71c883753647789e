//! Scripted H.264: packets with real NAL headers and nothing to decode behind them.

use mcrelay::wire::Ssrc;
use mcrelay::wire::rtp::Header;

pub const SPS: &[u8] = &[0x67, 0x42, 0xc0, 0x1e];
pub const PPS: &[u8] = &[0x68, 0xce, 0x3c, 0x80];

pub struct Encoder {
    pub next: Header,
}

impl Encoder {
    pub fn new(ssrc: u32, sequence: u16, timestamp: u32) -> Self {
        Self {
            next: Header {
                marker: false,
                payload_type: 96,
                sequence,
                timestamp,
                ssrc: Ssrc(ssrc),
            },
        }
    }

    pub fn packet(&mut self, payload: &[u8], marker: bool) -> Vec<u8> {
        let header = Header {
            marker,
            ..self.next
        };
        self.next.sequence = self.next.sequence.wrapping_add(1);
        [&header.to_bytes(), payload].concat()
    }

    fn slice(&mut self, kind: u8, fragments: usize) -> Vec<Vec<u8>> {
        let packets = (1..=fragments).map(|number| {
            let (is_first, is_last) = (number == 1, number == fragments);
            let mut payload = vec![
                0x7c,
                u8::from(is_first) << 7 | u8::from(is_last) << 6 | kind,
            ];
            payload.extend(self.next.ssrc.0.to_be_bytes());
            payload.extend(self.next.sequence.to_be_bytes());
            payload.resize(if is_last { 100 } else { 300 }, 0);
            self.packet(&payload, is_last)
        });
        let packets = packets.collect();
        self.next.timestamp = self.next.timestamp.wrapping_add(3000);
        packets
    }

    pub fn sets(&mut self) -> Vec<Vec<u8>> {
        vec![self.packet(SPS, false), self.packet(PPS, false)]
    }

    /// Without parameter sets.
    pub fn idr(&mut self, fragments: usize) -> Vec<Vec<u8>> {
        self.slice(5, fragments)
    }

    pub fn keyframe(&mut self, fragments: usize) -> Vec<Vec<u8>> {
        [self.sets(), self.idr(fragments)].concat()
    }

    pub fn frames(&mut self, count: usize) -> Vec<Vec<u8>> {
        (0..count).flat_map(|_| self.slice(1, 3)).collect()
    }
}

pub fn header(packet: &[u8]) -> Header {
    Header::parse(packet).unwrap()
}
