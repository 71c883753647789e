use super::VideoSsrcField::{Id23, Id24};
use super::*;
use crate::wire::hex;

const CLIENT: u32 = 0x4343_4343;
const SERVER: u32 = 0x5353_5353;
const AUDIO: Field = Field::AudioSsrc(Ssrc(0x0a0a_0a01));
const VIDEO: Field = Field::VideoSsrc(Ssrc(0x0b0b_0b01));
/// The transmitter and its two SSRCs.
const STREAM: &str = "040b7369 703a6140 782e6f72 67000000 0e060a0a 0a010000 18060b0b 0b010000";

fn message(kind: Kind, ssrc: u32, fields: &[Field]) -> Message {
    Message {
        ssrc: Ssrc(ssrc),
        fields: fields.to_vec(),
        ..Message::new(kind)
    }
}

fn only(datagram: &[u8]) -> Message {
    let [message] = &decode(datagram).collect::<Vec<_>>()[..] else {
        panic!("not one message: {datagram:02x?}");
    };
    message.clone().unwrap()
}

#[track_caller]
fn check(octets: &str, id: VideoSsrcField, message: &Message) {
    let octets = hex(&octets.replace("STREAM", STREAM));
    assert_eq!(&only(&octets), message);
    assert_eq!(message.encode(id), octets);
}

#[test]
fn vectors_decode_and_encode_again() {
    use Field::*;
    use Kind::*;
    let user = || TransmittingUser("sip:a@x.org".into());
    for (octets, kind, ssrc, fields) in [
        (
            "80cc0003 11223344 4d435630 00020500",
            TransmissionRequest,
            0x1122_3344,
            vec![Priority(5)],
        ),
        (
            "80cc0004 43434343 4d435630 00020700 0d028000",
            TransmissionRequest,
            CLIENT,
            vec![Priority(7), Indicator(super::Indicator::NORMAL)],
        ),
        (
            "81cc0003 53535353 4d435631 02020001",
            TransmissionRejected,
            SERVER,
            vec![Cause(1, String::new())],
        ),
        (
            "84cc0004 53535353 4d435631 02050004 62796500",
            TransmissionRevoked,
            SERVER,
            vec![Cause(4, "bye".into())],
        ),
        (
            "85cc0003 53535353 4d435631 03020207",
            QueuePositionInfo,
            SERVER,
            vec![QueueInfo {
                position: 2,
                priority: 7,
            }],
        ),
        (
            "86cc000c 53535353 4d435631 STREAM 05020001 16020001",
            MediaTransmissionNotification,
            SERVER,
            vec![
                user(),
                AUDIO,
                VIDEO,
                MayRequest(true),
                ManualReception(true),
            ],
        ),
        (
            "84cc000b 43434343 4d435630 STREAM 13020300",
            ReceiveMediaRequest,
            CLIENT,
            vec![user(), AUDIO, VIDEO, ReceptionPriority(3)],
        ),
        (
            "87cc000b 53535353 4d435631 0f020001 STREAM",
            ReceiveMediaResponse,
            SERVER,
            vec![Result(true), user(), AUDIO, VIDEO],
        ),
        (
            "8fcc0003 53535353 4d435631 08020009",
            TransmissionIdle,
            SERVER,
            vec![Sequence(9)],
        ),
        (
            "80cc000a 43434343 4d435632 STREAM",
            TransmissionEndRequest,
            CLIENT,
            vec![user(), AUDIO, VIDEO],
        ),
    ] {
        check(octets, Id24, &message(kind, ssrc, &fields));
    }
    let published = [Duration(15), VideoSsrc(Ssrc(0x91ee_c480))];
    check(
        "80cc0005 53535353 4d435631 0102000f 170691ee c4800000",
        Id23,
        &message(TransmissionGranted, SERVER, &published),
    );
}

#[test]
fn a_grant_under_either_video_id_and_its_ack() {
    let fields = [Field::Duration(30), AUDIO, VIDEO, Field::Priority(7)];
    let mut granted = message(Kind::TransmissionGranted, SERVER, &fields);
    granted.ack_wanted = true;
    let start = "90cc0008 53535353 4d435631 0102001e 0e060a0a 0a010000";
    check(
        &format!("{start} 18060b0b 0b010000 00020700"),
        Id24,
        &granted,
    );
    check(
        &format!("{start} 17060b0b 0b010000 00020700"),
        Id23,
        &granted,
    );

    let mut ack = Message::ack(&granted, 0);
    ack.ssrc = Ssrc(CLIENT);
    check(
        "84cc0006 43434343 4d435632 0a020000 10064d43 56310000 0c020000",
        Id23,
        &ack,
    );
    assert_eq!(ack.acknowledged(), Some(Kind::TransmissionGranted));
}

#[test]
fn a_datagram_is_read_past_packets_of_other_protocols() {
    let idle = "8fcc0003 53535353 4d435631 08020009";
    let mcptt = "81cc0005 53535353 4d435054 0102001e 00020700 0d028000";
    let datagram = hex(&format!(
        "{idle} {mcptt} 80c90001 00000007 {idle} 80cc0003 00"
    ));
    let read: Vec<_> = decode(&datagram).map(|m| m.map(|m| m.sequence())).collect();
    let (idle, unknown) = (Ok(Some(9)), Err(DecodeError::Unknown));
    assert_eq!(
        read,
        [idle, unknown, unknown, idle, Err(DecodeError::Malformed)]
    );
    assert_eq!(decode(&[]).next(), Some(Err(DecodeError::Malformed)));
}

#[test]
fn bad_fields_do_not_cost_the_rest() {
    // A short priority, a user that is not UTF-8, a long unknown field, a duration, an overrun.
    let read = only(&hex(
        "80cc0007 00000001 4d435630 00010700 0602fffe c80001aa 0102001e 06097878",
    ));
    let unknown = Field::Unknown {
        id: 200,
        value: vec![0xaa],
    };
    assert_eq!(read.fields, [unknown, Field::Duration(30)]);
}

#[test]
fn long_text_is_cut_and_a_long_identity_left_out() {
    let long = Message::new(Kind::TransmissionRejected)
        .with(Field::User("u".repeat(256)))
        .with(Field::Cause(255, "é".repeat(200)));
    assert_eq!(
        only(&long.encode(Id23)).fields,
        [Field::Cause(255, "é".repeat(126))]
    );
}

/// Any field whose value is well formed, found by reading random values.
fn random_fields(random: &mut fastrand::Rng) -> Vec<Field> {
    let id = match random.u8(..8) {
        0 => random.u8(..),
        1 | 2 => random.u8(160..192),
        _ => random.u8(..25),
    };
    let len = [2, 2, 6, random.u8(..)][random.usize(..4)];
    let mut field = if id < 192 {
        vec![id, len]
    } else {
        vec![id, 0, len]
    };
    let highest = [1, 127, 255][random.usize(..3)];
    field.extend((0..len).map(|_| random.u8(..=highest)));
    field::read_all(&field)
}

#[test]
fn random_messages_survive_the_round_trip() {
    let mut random = fastrand::Rng::with_seed(24_581);
    let mut seen = std::collections::HashSet::new();
    for _ in 0..5_000 {
        let kind = *random.choice(Kind::ALL).unwrap();
        let sent = Message {
            kind,
            ack_wanted: kind != Kind::Ack && random.bool(),
            ssrc: Ssrc(random.u32(..)),
            fields: (0..random.u8(..8))
                .flat_map(|_| random_fields(&mut random))
                .collect(),
        };
        seen.extend(sent.fields.iter().map(std::mem::discriminant));
        let id = if random.bool() { Id23 } else { Id24 };
        assert_eq!(only(&sent.encode(id)), sent);
    }
    assert_eq!(seen.len(), 33, "every kind of field was tried");
}

#[test]
fn whatever_is_read_from_garbage_can_be_sent_again() {
    let mut random = fastrand::Rng::with_seed(204);
    let valid = hex(&format!(
        "86cc000c 53535353 4d435631 {STREAM} 05020001 16020001"
    ))
    .repeat(2);
    let mut read = 0;
    for _ in 0..30_000 {
        let mut datagram = valid.clone();
        for _ in 0..random.u8(1..12) {
            datagram[random.usize(..valid.len())] = random.u8(..);
        }
        datagram.truncate(random.usize(..2 * valid.len()));
        for message in decode(&datagram).flatten() {
            assert_eq!(only(&message.encode(Id23)), message);
            read += 1;
        }
    }
    assert!(read > 10_000, "{read}");
}
