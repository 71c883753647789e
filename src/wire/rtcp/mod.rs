//! The start of an RTCP packet (RFC 3550 6.4), which SRTCP also leaves in the clear.

pub(crate) mod feedback;

use super::Ssrc;

const SENDER_REPORT: u8 = 200;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;

/// Tells RTCP from RTP on a shared port, by the second octet (RFC 5761 4).
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet.get(1), Some(192..=223))
}

/// The first eight octets of a compound or reduced-size packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub packet_type: u8,
    /// Who sent it.
    pub ssrc: Ssrc,
}

impl Header {
    /// Checks the first part only: later ones may be of unknown types, or encrypted.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let &[first, packet_type, high, low, ssrc @ ..] = packet.first_chunk::<8>()?;
        let len = 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
        (first >> 6 == 2 && is_rtcp(packet) && len <= packet.len()).then_some(Self {
            packet_type,
            ssrc: Ssrc(u32::from_be_bytes(ssrc)),
        })
    }

    /// Whether it describes its sender's own stream, as opposed to giving feedback on another's.
    pub fn describes_sender(self) -> bool {
        matches!(
            self.packet_type,
            SENDER_REPORT | SOURCE_DESCRIPTION | GOODBYE
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_video_is_not_taken_for_rtcp() {
        assert!(!is_rtcp(&[0x80, 0x80 | 96]));
        assert!(is_rtcp(&[0x80, SENDER_REPORT]));
    }

    #[test]
    fn only_the_first_part_has_to_fit() {
        let mut report = vec![0x80, SENDER_REPORT, 0, 6, 0, 0, 0, 7];
        assert_eq!(Header::parse(&report), None);
        report.resize(31, 0xff);
        let header = Header::parse(&report).unwrap();
        assert_eq!(header.ssrc, Ssrc(7));
        assert!(header.describes_sender());
    }

    #[test]
    fn a_receiver_report_is_feedback() {
        assert!(
            !Header::parse(&[0x80, 201, 0, 1, 0, 0, 0, 7])
                .unwrap()
                .describes_sender()
        );
    }
}
