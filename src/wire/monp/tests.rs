use super::*;
use crate::wire::hex;

const G: &str = "000b 7369703a 6740782e 6f7267";
const A: &str = "000b 7369703a 6140782e 6f7267";
const B: &str = "000b 7369703a 6240782e 6f7267";

fn vectors() -> Vec<(Vec<u8>, Message)> {
    let (a, b) = (|| "sip:a@x.org".to_owned(), || "sip:b@x.org".to_owned());
    let (call, time) = (0x1234, 1_700_000_000);
    let announcement = |flags| {
        Body::Announcement(Announcement {
            call,
            call_type: CallType::Normal,
            refresh_ms: 10_000,
            started_at: time,
            changed_at: time,
            sdp: "v=0\r\n".into(),
            originator: a(),
            changed_by: a(),
            confirm: flags,
            probe_response: flags,
        })
    };
    let announced = format!("1682 1234 01 2710 006553f100 006553f100 {G} 0005763d300d0a {A} {A}");
    let end = || End {
        call,
        changed_at: time,
        changed_by: b(),
        originator: a(),
    };
    let parties = || Parties {
        originator: a(),
        sender: b(),
    };
    let alert = |location| Body::Alert {
        originator: a(),
        organisation: "F".into(),
        location,
    };
    [
        (format!("1681 {G}"), Body::Probe),
        (format!("{announced} 80 81"), announcement(true)),
        (
            format!("168f {G} {A} 000146 78 0002 0102"),
            alert(Some(vec![1, 2])),
        ),
        (announced, announcement(false)),
        (format!("168f {G} {A} 000146"), alert(None)),
        (
            format!("1683 1234 01 {G} {B}"),
            Body::Accept {
                call,
                call_type: CallType::Normal,
                sender: b(),
            },
        ),
        (
            format!("1684 1234 006553f100 {B} {G} {A}"),
            Body::EmergencyEnd(end()),
        ),
        (
            format!("1685 1234 006553f100 {B} {G} {A}"),
            Body::ImminentPerilEnd(end()),
        ),
        (
            format!("1686 1234 02 {A} {G} 000176"),
            Body::Broadcast {
                call,
                call_type: CallType::Broadcast,
                originator: a(),
                sdp: "v".into(),
            },
        ),
        (
            format!("1687 1234 {G} {A}"),
            Body::BroadcastEnd {
                call,
                originator: a(),
            },
        ),
        (format!("1690 {G} {A} {B}"), Body::AlertAck(parties())),
        (format!("1691 {G} {A} {B}"), Body::AlertCancel(parties())),
        (format!("1692 {G} {A} {B}"), Body::AlertCancelAck(parties())),
    ]
    .map(|(text, body)| {
        (
            hex(&text),
            Message {
                group: "sip:g@x.org".into(),
                body,
            },
        )
    })
    .into()
}

#[test]
fn every_message_matches_its_vector() {
    for (bytes, message) in vectors() {
        assert_eq!(message.encode(), bytes, "{}", message.name());
        assert_eq!(decode(&bytes), Ok(message));
    }
}

#[test]
fn identifiers_are_also_read_as_decimal() {
    let decimal: [(usize, &[u8]); 2] = [(1, &[0x50, 0x51]), (2, &[0x4e, 0, 2, 1, 2])];
    for (index, tail) in decimal {
        let (mut bytes, message) = vectors().swap_remove(index);
        bytes.splice(bytes.len() - tail.len().., tail.iter().copied());
        assert_eq!(decode(&bytes), Ok(message));
    }
}

#[test]
fn refusals_name_their_cause() {
    for other in ["0100 0167", "1581 0001 67", "1688 1234"] {
        assert_eq!(decode(&hex(other)), Err(DecodeError::Unknown));
    }
    let long = format!("1681 1001 {}", "67".repeat(MAX_ELEMENT + 1));
    for bad in [
        "",
        "1681 0002 67",
        "1681 0001 ff",
        "1683 1234 09 000167 000161",
        &long,
    ] {
        assert_eq!(decode(&hex(bad)), Err(DecodeError::Malformed));
    }
}

#[test]
fn damaged_messages_are_refused_or_survive_a_round_trip() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (whole, _) in vectors() {
        for _ in 0..2000 {
            let mut bytes = whole.clone();
            bytes[rng.usize(..whole.len())] = rng.u8(..);
            bytes.truncate(rng.usize(..whole.len() * 2));
            if let Ok(message) = decode(&bytes) {
                assert_eq!(decode(&message.encode()), Ok(message));
            }
        }
    }
}
