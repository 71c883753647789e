//! Reception reports (RFC 3550 6.4), NACK and PLI (RFC 4585 6), and FIR (RFC 5104 4.3.1).

use super::{SENDER_REPORT, SOURCE_DESCRIPTION, Ssrc, is_rtcp};

const RECEIVER_REPORT: u8 = 201;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const NACK: u8 = 1;
const PLI: u8 = 1;
const FIR: u8 = 4;
const PADDING: u8 = 0x20;
/// An SDES item and the end of its list, in whole words.
const CNAME: &[u8; 12] = b"\x01\x07mcrelay\0\0\0";

type Word = [u8; 4];

/// What a receiver says about one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    pub media: Ssrc,
    pub message: Message<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Report(ReportBlock),
    Nack(Nack<'a>),
    /// A PLI or a FIR.
    KeyframeRequest,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReportBlock {
    /// In 256ths, since the previous report.
    pub fraction_lost: u8,
    /// Duplicates can make it negative.
    pub cumulative_lost: i32,
    /// In ticks of the RTP clock.
    pub jitter: u32,
    /// The [`sender_report_id`] of the last sender report received; 0 if none was.
    pub last_sender_report: u32,
    /// Since that one came, in 65536ths of a second.
    pub delay: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nack<'a>(&'a [Word]);

impl Nack<'_> {
    pub fn sequences(self) -> impl Iterator<Item = u16> {
        self.0.iter().flat_map(|&[a, b, c, d]| {
            let wanted = u32::from(u16::from_be_bytes([c, d])) << 1 | 1;
            let offsets = (0..=16).filter(move |offset| wanted >> offset & 1 == 1);
            offsets.map(move |offset| u16::from_be_bytes([a, b]).wrapping_add(offset))
        })
    }

    /// How many [`sequences`](Self::sequences) there are.
    pub fn count(self) -> usize {
        let following = |&[_, _, c, d]: &Word| (c.count_ones() + d.count_ones()) as usize;
        self.0.len() + self.0.iter().map(following).sum::<usize>()
    }
}

/// The feedback in a compound or reduced-size packet, or `None` if any part of it is damaged.
/// Parts of other types are skipped.
pub fn parse(mut compound: &[u8]) -> Option<Vec<Item<'_>>> {
    let mut items = Vec::new();
    while !compound.is_empty() {
        let &[first, packet_type, high, low] = compound.first_chunk()?;
        if first >> 6 != 2 || !is_rtcp(compound) {
            return None;
        }
        let len = 4 * usize::from(u16::from_be_bytes([high, low]));
        let mut body;
        (body, compound) = compound[4..].split_at_checked(len)?;
        if first & PADDING != 0 {
            let padding = usize::from(*body.last().filter(|&&count| count > 0)?);
            body = &body[..len.checked_sub(padding)?];
        }
        read_part(packet_type, first & 0x1f, body.as_chunks().0, &mut items)?;
    }
    Some(items)
}

fn read_part<'a>(
    packet_type: u8,
    count: u8,
    words: &'a [Word],
    items: &mut Vec<Item<'a>>,
) -> Option<()> {
    let mut add = |media: &Word, message| {
        let media = Ssrc(u32::from_be_bytes(*media));
        items.push(Item { media, message });
    };
    match (packet_type, count) {
        (SENDER_REPORT | RECEIVER_REPORT, _) => {
            let start = if packet_type == SENDER_REPORT { 6 } else { 1 };
            let blocks = words.get(start..)?.as_chunks().0.get(..count.into())?;
            for [media, loss, _highest, jitter, last, delay] in blocks {
                let block = ReportBlock {
                    fraction_lost: loss[0],
                    cumulative_lost: i32::from_be_bytes(*loss) << 8 >> 8,
                    jitter: u32::from_be_bytes(*jitter),
                    last_sender_report: u32::from_be_bytes(*last),
                    delay: u32::from_be_bytes(*delay),
                };
                add(media, Message::Report(block));
            }
        }
        (TRANSPORT_FEEDBACK, NACK) => {
            let entries = words.get(2..).filter(|entries| !entries.is_empty())?;
            add(&words[1], Message::Nack(Nack(entries)));
        }
        (PAYLOAD_FEEDBACK, PLI) => add(words.get(1)?, Message::KeyframeRequest),
        (PAYLOAD_FEEDBACK, FIR) => {
            let entries = words.get(2..).filter(|entries| entries.len() >= 2)?;
            for [media, _sequence] in entries.as_chunks().0 {
                add(media, Message::KeyframeRequest);
            }
        }
        _ => {}
    }
    Some(())
}

/// The middle of the NTP timestamp of a packet that starts with a sender report. Receivers name
/// the report by it.
pub fn sender_report_id(packet: &[u8]) -> Option<u32> {
    let start = packet.first_chunk::<14>()?;
    (start[1] == SENDER_REPORT).then_some(u32::from_be_bytes(*start.last_chunk()?))
}

/// A compound packet with a PLI.
pub fn keyframe_request(sender: Ssrc, media: Ssrc) -> Vec<u8> {
    compound(sender, PAYLOAD_FEEDBACK, PLI, &media.0.to_be_bytes())
}

/// A compound packet with a NACK for `count` packets in a row. `count` is at least 1.
pub fn nack(sender: Ssrc, media: Ssrc, first: u16, count: u16) -> Vec<u8> {
    let mut body = media.0.to_be_bytes().to_vec();
    for offset in (0..count).step_by(17) {
        let following = (count - offset - 1).min(16);
        body.extend(first.wrapping_add(offset).to_be_bytes());
        body.extend((((1u32 << following) - 1) as u16).to_be_bytes());
    }
    compound(sender, TRANSPORT_FEEDBACK, NACK, &body)
}

/// A report and a CNAME come first, for those that take no reduced-size RTCP (RFC 4585 3.1).
fn compound(sender: Ssrc, packet_type: u8, format: u8, feedback: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    for (packet_type, count, rest) in [
        (RECEIVER_REPORT, 0, &[][..]),
        (SOURCE_DESCRIPTION, 1, CNAME),
        (packet_type, format, feedback),
    ] {
        packet.extend([0x80 | count, packet_type]);
        packet.extend((1 + rest.len() as u16 / 4).to_be_bytes());
        packet.extend(sender.0.to_be_bytes());
        packet.extend(rest);
    }
    packet
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    fn nacked(packet: &[u8]) -> Vec<u16> {
        let Message::Nack(nack) = parse(packet).unwrap()[0].message else {
            panic!("no NACK");
        };
        assert_eq!(nack.count(), nack.sequences().count());
        nack.sequences().collect()
    }

    #[test]
    fn blocks_are_read_from_both_kinds_of_report() {
        let block = "00000009 40fffffe 00000000 00000384 00020003 00008000";
        let sender = hex(&format!(
            "81c8000c 00000007 00010002 00030004 {:024} {block}",
            0
        ));
        let receiver = hex(&format!("81c90007 00000007 {block}"));
        let expected = Item {
            media: Ssrc(9),
            message: Message::Report(ReportBlock {
                fraction_lost: 64,
                cumulative_lost: -2,
                jitter: 900,
                last_sender_report: 0x0002_0003,
                delay: 0x8000,
            }),
        };
        assert_eq!(parse(&sender).unwrap(), [expected]);
        assert_eq!(parse(&receiver).unwrap(), [expected]);
        assert_eq!(sender_report_id(&sender), Some(0x0002_0003));
        assert_eq!(sender_report_id(&receiver), None);
    }

    #[test]
    fn a_fir_names_its_stream_in_its_entries_and_unknown_parts_are_skipped() {
        let packet = hex("80de0001 00000000 84ce0004 00000007 00000000 00000009 01000000");
        let items = parse(&packet).unwrap();
        assert_eq!(items.len(), 1);
        assert_eq!(items[0].media, Ssrc(9));
    }

    #[test]
    fn padding_is_no_part_of_a_nack_and_cannot_exceed_it() {
        let padded = |count| {
            hex(&format!(
                "a1cd0004 00000007 00000009 ffff8001 000000{count}"
            ))
        };
        assert_eq!(nacked(&padded("04")), [65535, 0, 15]);
        for count in ["00", "08", "11", "ff"] {
            assert_eq!(parse(&padded(count)), None, "{count}");
        }
    }

    #[test]
    fn a_nack_names_just_its_run() {
        for count in 1..60 {
            let run: Vec<_> = (0..count).map(|n| 65530u16.wrapping_add(n)).collect();
            assert_eq!(nacked(&nack(Ssrc(7), Ssrc(9), 65530, count)), run);
        }
    }

    #[test]
    fn srtcp_does_not_pass_for_plain() {
        let packet = hex(&format!("80c90001 00000007 80000001 {:08}", 0));
        assert_eq!(parse(&packet), None);
    }

    #[test]
    fn damage_never_panics_and_a_cut_part_is_refused() {
        let mut random = fastrand::Rng::with_seed(4585);
        for _ in 0..50_000 {
            let mut packet = nack(Ssrc(7), Ssrc(9), 1, 100);
            assert_eq!(parse(&packet[..random.usize(29..packet.len())]), None);
            let start = random.choice([0, 8, 28]).unwrap();
            packet[start] = random.u8(0x80..0xc0);
            packet[start + 1] = random.u8(200..208);
            let at = random.usize(..packet.len());
            packet[at] = random.u8(..12);
            parse(&packet);
        }
    }
}
