use rtp_rs::RtpReader;

use super::*;

const DELIMITER: &[u8] = &[0x09, 0xf0];
const SEI: &[u8] = &[0x06, 0x05, 0x80];
const SPS: &[u8] = &[0x67, 0x42, 0x1e];
const PPS: &[u8] = &[0x68, 0xce];
const IDR: &[u8] = &[0x65, 0x88, 0x00, 0x00, 0x03, 0x01];
const IDR_SECOND_SLICE: &[u8] = &[0x65, 0x40, 0x11];
const SLICE: &[u8] = &[0x41, 0x9a, 0x22];
const END_OF_SEQUENCE: &[u8] = &[0x0a];

fn byte_stream(nal_units: &[&[u8]]) -> Vec<u8> {
    (nal_units.iter())
        .flat_map(|nal| [&[0, 0, 0, 1], *nal].concat())
        .collect()
}

fn split(stream: &[u8]) -> Vec<Vec<&[u8]>> {
    let units = access_units(stream).unwrap();
    units.into_iter().map(|unit| unit.nal_units).collect()
}

fn packetize(nal_units: &[&[u8]], max_packet_bytes: usize) -> Vec<Vec<u8>> {
    let unit = AccessUnit {
        nal_units: nal_units.to_vec(),
    };
    let mut packetizer = Packetizer::new(Ssrc(0x0102_0304), 65535, max_packet_bytes).unwrap();
    packetizer.packetize(&unit, 3000)
}

#[test]
fn slices_and_parameter_sets_stay_with_their_picture() {
    let expected = [
        vec![SPS, PPS, IDR, IDR_SECOND_SLICE],
        vec![SLICE],
        vec![SEI, SLICE],
        vec![DELIMITER, SLICE, END_OF_SEQUENCE],
        vec![SPS, PPS, IDR],
    ];
    assert_eq!(split(&byte_stream(&expected.concat())), expected);
}

#[test]
fn short_start_codes_padding_and_empty_units_are_accepted() {
    let stream = [
        &[0, 0, 0, 0, 1],
        IDR,
        &[0, 0, 1, 0, 0, 1],
        SLICE,
        &[0, 0, 0, 0, 0, 1],
    ];
    assert_eq!(split(&stream.concat()), [[IDR], [SLICE]]);
}

#[test]
fn parameter_sets_without_a_picture_are_left_out() {
    assert_eq!(split(&byte_stream(&[IDR, SPS, PPS])), [[IDR]]);
}

#[test]
fn other_files_are_refused_with_the_cause() {
    let mp4 = b"\0\0\0\x20ftypisom\0\0\x01\x65\x88";
    assert_eq!(access_units(mp4), Err(StreamError::NoStartCode));
    assert_eq!(access_units(&[]), Err(StreamError::NoStartCode));
    let no_picture = byte_stream(&[SPS, PPS]);
    assert_eq!(access_units(&no_picture), Err(StreamError::NoPicture));
    for header in [0xb3, 0x40, 0x7c] {
        let stream = byte_stream(&[SPS, &[header, 1]]);
        let error = StreamError::BadHeader { offset: 11, header };
        assert_eq!(access_units(&stream), Err(error));
    }
}

#[test]
fn a_unit_that_just_fits_goes_whole_and_a_longer_one_in_fragments() {
    let packets = packetize(&[&[0x67, 1, 2, 3], &[0x65, 1, 2, 3, 4, 5]], 16);
    let expected: [&[u8]; 4] = [
        b"\x80\x60\xff\xff\0\0\x0b\xb8\x01\x02\x03\x04\x67\x01\x02\x03",
        b"\x80\x60\x00\x00\0\0\x0b\xb8\x01\x02\x03\x04\x7c\x85\x01\x02",
        b"\x80\x60\x00\x01\0\0\x0b\xb8\x01\x02\x03\x04\x7c\x05\x03\x04",
        b"\x80\xe0\x00\x02\0\0\x0b\xb8\x01\x02\x03\x04\x7c\x45\x05",
    ];
    assert_eq!(packets, expected);
}

#[test]
fn a_packet_size_without_room_for_a_fragment_is_refused() {
    assert!(Packetizer::new(Ssrc(1), 0, Packetizer::MIN_PACKET_BYTES - 1).is_none());
}

#[test]
fn fragments_of_any_size_reassemble() {
    let mut random = fastrand::Rng::with_seed(6184);
    for _ in 0..2000 {
        let max_packet_bytes = random.usize(Packetizer::MIN_PACKET_BYTES..40);
        let mut nal = vec![0x41];
        nal.extend((0..random.usize(0..100)).map(|_| random.u8(..)));

        let mut reassembled = Vec::new();
        let mut ended = false;
        for packet in packetize(&[&nal], max_packet_bytes) {
            assert!(packet.len() <= max_packet_bytes && !ended);
            let packet = RtpReader::new(&packet).unwrap();
            ended = packet.mark();
            match packet.payload() {
                [0x5c, header, fragment @ ..] => {
                    assert_eq!(header & FU_END != 0, ended);
                    if header & FU_START != 0 {
                        reassembled.push(0x40 | header & TYPE_MASK);
                    }
                    reassembled.extend(fragment);
                }
                whole => reassembled.extend(whole),
            }
        }
        assert!(ended);
        assert_eq!(reassembled, nal);
    }
}

#[test]
fn whatever_is_accepted_holds_no_empty_unit_and_no_start_code() {
    let mut random = fastrand::Rng::with_seed(264);
    let mut accepted = 0;
    for _ in 0..5000 {
        let mut stream = START_CODE.to_vec();
        let bytes = [0, 0, 0, 1, 1, 0x65, 0x67, 0x88];
        stream.extend((0..random.usize(0..30)).filter_map(|_| random.choice(bytes)));
        for nal in access_units(&stream)
            .into_iter()
            .flatten()
            .flat_map(|u| u.nal_units)
        {
            assert!(!nal.is_empty() && !nal.windows(3).any(|w| w == START_CODE));
            accepted += 1;
        }
    }
    assert!(accepted > 1000);
}
