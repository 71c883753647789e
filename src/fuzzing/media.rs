//! RTP, RTCP, H.264, H.265, SRTCP and trunk packets.

use std::time::{Duration, Instant};

use super::{Input, Parser, Target, run_one_of, seeds_of};
use crate::cli::client::splice::Splice;
use crate::wire::rtcp::feedback::{self, Message};
use crate::wire::rtp::{self, Header};
use crate::wire::srtcp::{Cipher, MASTER_LEN, Rejection, ReplayWindow};
use crate::wire::{MediaKind, Ssrc, h264, nal, rtcp, trunk};

pub const MEDIA: Target = Target {
    run: |input| run_one_of(PARSERS, input),
    seeds: || seeds_of(PARSERS),
};

const PARSERS: &[Parser] = &[
    Parser {
        run: rtp_packet,
        seeds: rtp_seeds,
    },
    Parser {
        run: rtcp_packet,
        seeds: rtcp_seeds,
    },
    Parser {
        run: annex_b,
        seeds: || vec![[&[5], STREAM].concat()],
    },
    Parser {
        run: srtcp_packet,
        seeds: || {
            rtcp_seeds()
                .iter()
                .map(|it| cipher().protect(it, 1).unwrap())
                .collect()
        },
    },
    Parser {
        run: srtcp_sequence,
        seeds: || vec![in_chunks(&rtcp_seeds())],
    },
    Parser {
        run: splice,
        seeds: || vec![in_chunks(&[rtp_seeds(), rtcp_seeds()].concat())],
    },
    Parser {
        run: trunk_packet,
        seeds: trunk_seeds,
    },
];

const STREAM: &[u8] =
    b"\0\0\0\x01\x67\x42\x1e\0\0\x01\x68\xce\0\0\x01\x65\x88slice\0\0\x01\x41\x9a\x22";
const SSRC: Ssrc = Ssrc(1);

fn rtp_seeds() -> Vec<Vec<u8>> {
    let mut packetizer = h264::Packetizer::new(SSRC, 65535, 17).unwrap();
    let mut packets = packetizer.packetize(&h264::access_units(STREAM).unwrap()[0], 0);
    let header = packets[0][..rtp::FIXED_HEADER_LEN].to_vec();
    let aggregates: [&[u8]; 3] = [
        b"\x18\0\x02\x67\x42\0\x01\x68",
        b"\x60\x01\0\x02\x40\x01",
        b"\x62\x01\x93",
    ];
    packets.extend(aggregates.map(|payload| [&header, payload].concat()));
    // With a contributing source, an extension and padding.
    packets.push([&[0xb1], &header[1..], b"csrc\xbe\xde\0\x01word\x65\0\x02"].concat());
    packets
}

fn rtcp_seeds() -> Vec<Vec<u8>> {
    let part = |count: u8, packet_type, words: u8| {
        let body = SSRC.0.to_be_bytes().repeat(words.into());
        [&[0x80 | count, packet_type, 0, words], &body[..]].concat()
    };
    vec![
        feedback::keyframe_request(Ssrc(2), SSRC),
        feedback::nack(Ssrc(2), SSRC, 65530, 20),
        [part(1, 200, 12), part(1, 203, 1)].concat(),
        [
            part(1, 201, 7),
            part(4, 206, 4),
            part(3, 205, 4),
            part(15, 206, 5),
        ]
        .concat(),
    ]
}

/// Each packet after its length, and before an octet for the target's own use.
fn in_chunks(packets: &[Vec<u8>]) -> Vec<u8> {
    let chunk = |packet: &Vec<u8>| [&[packet.len() as u8], &packet[..], &[1]].concat();
    packets.iter().flat_map(chunk).collect()
}

fn rtp_packet(packet: &[u8]) {
    let payload = rtp::payload(packet);
    if let Some(header) = Header::parse(packet) {
        assert_eq!(header.to_bytes()[1..], packet[1..rtp::FIXED_HEADER_LEN]);
        assert!(payload.len() + rtp::FIXED_HEADER_LEN <= packet.len());
    }
    let mut len = 0;
    nal::for_each(payload, |_, whole| len += whole.map_or(0, <[u8]>::len));
    assert!(len <= payload.len());
}

fn rtcp_packet(packet: &[u8]) {
    let header = rtcp::Header::parse(packet);
    feedback::sender_report_id(packet);
    let items = feedback::parse(packet).unwrap_or_default();
    assert!(items.is_empty() || header.is_some());
    for item in items {
        if let Message::Nack(nack) = item.message {
            assert_eq!(nack.count(), nack.sequences().count());
        }
    }
}

fn annex_b(input: &[u8]) {
    let mut input = Input(input);
    let most = h264::Packetizer::MIN_PACKET_BYTES + usize::from(input.octet());
    let mut packetizer = h264::Packetizer::new(SSRC, 65535, most).unwrap();
    for unit in h264::access_units(input.0).unwrap_or_default() {
        let packets = packetizer.packetize(&unit, 0);
        for (number, packet) in (1..).zip(&packets) {
            assert!(packet.len() <= most);
            assert_eq!(
                Header::parse(packet).unwrap().marker,
                number == packets.len()
            );
        }
    }
}

fn cipher() -> &'static Cipher {
    static CIPHER: std::sync::OnceLock<Cipher> = std::sync::OnceLock::new();
    CIPHER.get_or_init(|| Cipher::new(&[7; MASTER_LEN], b"mki!"))
}

fn srtcp_packet(packet: &[u8]) {
    if let Ok(plain) = cipher().unprotect(packet, &mut ReplayWindow::default()) {
        assert!(rtcp_seeds().contains(&plain), "a forgery passes");
    }
}

fn trunk_key() -> trunk::Key {
    trunk::Key::new(&[7; 32])
}

fn trunk_seeds() -> Vec<Vec<u8>> {
    let (key, rtcp) = (trunk_key(), &rtcp_seeds()[0]);
    let cargoes = [
        (trunk::Cargo::Rtp, rtp_seeds().remove(0)),
        (
            trunk::Cargo::Feedback,
            trunk::Feedback { node: "b", rtcp }.to_bytes(),
        ),
    ];
    let sealed = |(cargo, packet): (_, Vec<u8>)| {
        let (kind, tag) = (MediaKind::Video, key.tag("g", "m", "a"));
        [
            &key.seal(trunk::Header { cargo, kind, tag }, &packet),
            &packet[..],
        ]
        .concat()
    };
    cargoes.map(sealed).into()
}

fn trunk_packet(datagram: &[u8]) {
    if trunk_key().open(datagram).is_ok() {
        assert!(
            trunk_seeds().iter().any(|seed| seed == datagram),
            "a forgery passes"
        );
    }
    let packet = datagram.get(trunk::HEADER_LEN..).unwrap_or_default();
    if let Some(feedback) = trunk::Feedback::parse(packet) {
        assert_eq!(feedback.to_bytes(), packet);
    }
}

fn srtcp_sequence(input: &[u8]) {
    let (mut input, mut window, mut taken) = (Input(input), ReplayWindow::default(), Vec::new());
    // The cipher is slow, and more packets would show nothing new.
    for _ in 0..8 {
        let (plain, index) = (input.chunk(), u32::from(input.octet()));
        let Some(packet) = cipher().protect(plain, index) else {
            continue;
        };
        match cipher().unprotect(&packet, &mut window) {
            Ok(opened) => {
                assert!(opened == plain && !taken.contains(&index));
                taken.push(index);
            }
            Err(rejection) => {
                assert_eq!(rejection, Rejection::Replayed);
                assert!(taken.iter().any(|&earlier| earlier >= index));
            }
        }
    }
}

/// The client's rewriting of what its camera sends and hears.
fn splice(input: &[u8]) {
    for kind in MediaKind::ALL {
        let (mut input, mut now) = (Input(input), Instant::now());
        let mut splice = Splice::new(kind, SSRC);
        while !input.is_empty() {
            let mut packet = input.chunk().to_vec();
            now += Duration::from_millis(10) * input.octet().into();
            if rtcp::is_rtcp(&packet) {
                splice.feedback(&mut packet.clone());
                splice.report(&mut packet);
            } else if let Some(header) = Header::parse(&packet) {
                splice.rtp(&mut packet, header, now);
                assert_eq!(Header::parse(&packet).unwrap().ssrc, SSRC);
            }
        }
    }
}
