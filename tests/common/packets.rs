//! RTP and RTCP packets (RFC 3550), built without the relay's own code.

/// The fixed part of an RTP header.
pub const RTP_HEADER_BYTES: usize = 12;

/// An RTP source. No two of its packets are alike, so the relay never takes them for a loop.
pub struct Stream {
    pub ssrc: u32,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    noise: fastrand::Rng,
}

impl Stream {
    /// Starts just short of the sequence number's wrap, so that most tests cross it.
    pub fn new(ssrc: u32) -> Self {
        Self {
            ssrc,
            payload_type: 96,
            sequence: u16::MAX - 3,
            timestamp: 90_000,
            noise: fastrand::Rng::with_seed(ssrc.into()),
        }
    }

    /// The next packet, `bytes` long with its header. A marker ends the frame.
    pub fn packet(&mut self, bytes: usize, marker: bool) -> Vec<u8> {
        let mut packet = vec![0; bytes];
        packet[0] = 0x80;
        packet[1] = u8::from(marker) << 7 | self.payload_type;
        packet[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        packet[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        packet[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
        self.noise.fill(&mut packet[RTP_HEADER_BYTES..]);
        // An ordinary slice: noise that looked like a keyframe would be replayed to late joiners.
        if let Some(first) = packet.get_mut(RTP_HEADER_BYTES) {
            *first = 0x41;
        }
        self.sequence = self.sequence.wrapping_add(1);
        if marker {
            self.timestamp = self.timestamp.wrapping_add(3000);
        }
        packet
    }

    /// A frame with packets of these sizes and a marker on the last.
    pub fn frame_of(&mut self, sizes: &[usize]) -> Vec<Vec<u8>> {
        let numbered = sizes.iter().zip(1..);
        let packets = numbered.map(|(&bytes, nth)| self.packet(bytes, nth == sizes.len()));
        packets.collect()
    }

    /// A frame as encoders cut it: full packets, then a shorter one.
    pub fn frame(&mut self, packets: usize) -> Vec<Vec<u8>> {
        let mut sizes = vec![1200; packets - 1];
        sizes.push(400);
        self.frame_of(&sizes)
    }

    /// A sender report with no report blocks, for this moment of the stream.
    pub fn sender_report(&mut self) -> Vec<u8> {
        let mut body = self.ssrc.to_be_bytes().to_vec();
        body.extend(self.noise.u64(..).to_be_bytes());
        body.extend(self.timestamp.to_be_bytes());
        body.extend([0; 8]);
        rtcp(200, 0, &body)
    }
}

/// One RTCP packet. `body` follows the first word and is a whole number of words.
pub fn rtcp(packet_type: u8, count: u8, body: &[u8]) -> Vec<u8> {
    assert!(body.len().is_multiple_of(4));
    let words = u16::try_from(body.len() / 4).unwrap();
    [&[0x80 | count, packet_type], &words.to_be_bytes(), body].concat()
}

/// A receiver report with no report blocks.
pub fn receiver_report(ssrc: u32) -> Vec<u8> {
    rtcp(201, 0, &ssrc.to_be_bytes())
}

/// An SDES packet with a CNAME.
pub fn source_description(ssrc: u32) -> Vec<u8> {
    let chunk = [&ssrc.to_be_bytes()[..], b"\x01\x05cam-1\0"].concat();
    rtcp(202, 1, &chunk)
}

/// A BYE packet.
pub fn goodbye(ssrc: u32) -> Vec<u8> {
    rtcp(203, 1, &ssrc.to_be_bytes())
}
