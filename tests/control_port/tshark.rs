//! Stock tshark reads a whole call. It checks the RTCP framing and leaves the fields as octets.

use std::net::{IpAddr, SocketAddr};
use std::time::UNIX_EPOCH;

use mcrelay::wire::mcv::Field;

use crate::common::Exchange;
use crate::*;

#[test]
#[ignore = "needs tshark"]
fn tshark_accepts_a_whole_call() {
    let relay = setup().start();
    let exchanges = whole_call(&relay);
    let capture = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&capture, pcap(&exchanges)).unwrap();

    let mut tshark = Command::new("tshark");
    tshark
        .args(["-n", "-r"])
        .arg(capture.path())
        .args(["-T", "fields", "-d"]);
    tshark.arg(format!("udp.port=={},rtcp", relay.control.port()));
    for field in [
        "rtcp.app.name",
        "rtcp.app.subtype",
        "rtcp.length_check",
        "_ws.malformed",
    ] {
        tshark.args(["-e", field]);
    }
    let text = output_of(&mut tshark);
    assert_eq!(text.lines().count(), exchanges.len());
    let mut read = Vec::new();
    for line in text.lines() {
        let [name, subtype, "1" | "True", ""] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("tshark objects: {line:?}");
        };
        read.push((name, subtype.parse::<u8>().unwrap() & 0x0f));
    }
    for (name, subtypes) in [
        ("MCV0", &[0, 4][..]),
        ("MCV1", &[0, 4, 5, 6, 7, 14, 15]),
        ("MCV2", &[0, 1, 4]),
    ] {
        for &subtype in subtypes {
            assert!(
                read.contains(&(name, subtype)),
                "no {name} {subtype} in\n{text}"
            );
        }
    }
}

/// Ann transmits, Bob receives and queues, the chief pre-empts Ann, and all end in turn.
fn whole_call(relay: &Relay) -> Vec<Exchange> {
    let settings =
        json!({"reception": "manual", "silence_timeout_s": 0, "revoke_grace_ms": 10_000});
    relay.api.put_group("g", settings);
    let members = [("ann", 1), ("bob", 1), ("chief", 9)].map(|(name, priority)| {
        let mut member = Participant::new(relay);
        let rights = json!({"priority": priority, "may_preempt": priority > 1});
        member.join(relay, "g", &format!("sip:{name}@example.org"), rights);
        member
    });
    let [ann, bob, chief] = &members;
    let end = |member: &Participant| {
        member.send(Message::new(Kind::TransmissionEndRequest));
        member.expect(Kind::TransmissionEndResponse);
    };

    transmit(ann);
    let stream = bob.expect(Kind::MediaTransmissionNotification);
    let transmitter = Field::TransmittingUser(stream.transmitting_user().unwrap().into());
    bob.send(Message::new(Kind::ReceiveMediaRequest).with(transmitter));
    assert_eq!(bob.expect(Kind::ReceiveMediaResponse).result(), Some(true));
    bob.send(request());
    bob.expect(Kind::QueuePositionInfo);
    chief.send(request().with(Field::Priority(9)));
    assert_eq!(ann.expect(Kind::TransmissionRevoked).cause(), Some(4));
    end(ann);
    for next in [chief, bob] {
        next.expect(Kind::TransmissionGranted);
        end(next);
    }
    ann.expect(Kind::TransmissionEndNotify);
    ann.expect(Kind::TransmissionIdle);

    let mut exchanges: Vec<_> = members
        .iter()
        .flat_map(|member| member.log.take())
        .collect();
    exchanges.sort_by_key(|exchange| exchange.at);
    exchanges
}

/// A capture of raw IPv4 packets, without checksums.
fn pcap(exchanges: &[Exchange]) -> Vec<u8> {
    const RAW_IP: u32 = 101;
    let ip = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.octets(),
        IpAddr::V6(_) => panic!("the call runs over IPv4"),
    };
    let mut file = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, RAW_IP]
        .map(u32::to_be_bytes)
        .concat();
    for Exchange {
        at,
        from,
        to,
        datagram,
    } in exchanges
    {
        let (time, udp_len) = (
            at.duration_since(UNIX_EPOCH).unwrap(),
            8 + datagram.len() as u16,
        );
        let len = u32::from(20 + udp_len);
        let record = [time.as_secs() as u32, time.subsec_micros(), len, len];
        file.extend(record.map(u32::to_be_bytes).concat());
        file.extend(
            [0x4500_0000 | len, 0, 0x4011_0000]
                .map(u32::to_be_bytes)
                .concat(),
        );
        file.extend([ip(*from), ip(*to)].concat());
        file.extend(
            [from.port(), to.port(), udp_len, 0]
                .map(u16::to_be_bytes)
                .concat(),
        );
        file.extend(datagram);
    }
    file
}
