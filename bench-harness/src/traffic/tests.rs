use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant, SystemTime};

use mcrelay::wire::rtp::Header;

use super::load::Schedule;
use super::packet::{self, UNGRANTED};
use super::tally::Tally;
use super::*;

const MS: Duration = Duration::from_millis(1);

/// Two streams of 4-packet frames, 10 ms apart.
fn load() -> Load {
    Load {
        id: 7,
        streams: 2,
        shape: Shape::Frames(vec![4]),
        packet_bytes: 200,
        packet_rate: 400.0,
        paced: false,
        duration: 50 * MS,
    }
}

fn packet_of(load: &Load, stream: u32, sequence: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet::write(&Schedule::new(load).unwrap(), stream, sequence, &mut bytes);
    bytes
}

fn tally(witnesses: usize) -> Tally {
    let witness = Witness {
        address: ([127, 0, 0, 1], 0).into(),
        stream: 0,
    };
    Tally::new(&load(), &vec![witness; witnesses]).unwrap()
}

/// Delivered, duplicated, reordered, corrupt and leaked.
fn counts(r: &Received) -> [u64; 5] {
    [r.delivered, r.duplicated, r.reordered, r.corrupt, r.leaked]
}

fn judge(packets: impl IntoIterator<Item = Vec<u8>>) -> [u64; 5] {
    let mut tally = tally(1);
    for packet in packets {
        tally.note(0, &packet, Duration::ZERO);
    }
    counts(&tally.finish())
}

#[test]
fn a_frame_with_a_hole_is_told_from_a_missing_frame() {
    for (missing, partial) in [
        (4..8, 0),
        (4..12, 0),
        (5..7, 1),
        (4..6, 1),
        (6..8, 1),
        (6..10, 2),
    ] {
        let mut tally = tally(1);
        for sequence in (0..16).filter(|sequence| !missing.contains(sequence)) {
            tally.note(0, &packet_of(&load(), 0, sequence), Duration::ZERO);
        }
        assert_eq!(tally.finish().partial_frames, partial, "{missing:?}");
    }
}

#[test]
fn the_sink_finds_every_fault_of_a_bad_relay() {
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    relay.set_read_timeout(Some(30_000 * MS)).unwrap();
    let path = Path {
        from: ([127, 0, 0, 1], 0).into(),
        to: relay.local_addr().unwrap(),
    };
    let load = Load {
        streams: 1,
        ..load()
    };
    // An address of its own, since the sink binds it only after this socket has let go.
    let address = UdpSocket::bind(format!("127.3.{}.1:0", fastrand::u8(..)));
    let address = address.unwrap().local_addr().unwrap();
    let sink = Sink::bind(&SinkPlan {
        load: load.clone(),
        witnesses: vec![Witness { address, stream: 0 }],
    });
    let generator = Generator::bind(&GeneratorPlan {
        load: load.clone(),
        streams: vec![path],
        ungranted: None,
    });
    let (start, stop) = (SystemTime::now(), AtomicBool::new(false));
    let sent = generator.unwrap().run(start, &stop).unwrap();
    assert_eq!((sent.streams[0].packets, sent.streams[0].bytes), (20, 4000));

    let mut packets = vec![vec![0; 200]; 20];
    for packet in &mut packets {
        assert_eq!(relay.recv(packet).unwrap(), 200);
    }
    packets[15][100] ^= 1;
    packets.swap(10, 11);
    packets.drain(6..9);
    packets.insert(3, packets[1].clone());
    packets.insert(0, packet_of(&load, UNGRANTED, 0));
    for packet in &packets {
        relay.send_to(packet, address).unwrap();
    }
    let deadline = Instant::now() + 30_000 * MS;
    let done = |delivered| delivered >= 16 || Instant::now() > deadline;
    let received = sink.unwrap().run(start, done).unwrap();
    assert_eq!(counts(&received), [16, 1, 1, 1, 1]);
}

#[test]
fn any_change_to_the_payload_is_corruption() {
    let good = packet_of(&load(), 0, 5);
    for index in 12..good.len() {
        let mut bad = good.clone();
        bad[index] ^= 0x10;
        assert_eq!(judge([bad]), [0, 0, 0, 1, 0], "byte {index}");
    }
    let cut = (0..good.len()).map(|length| good[..length].to_vec());
    assert_eq!(judge(cut), [0, 0, 0, 200, 0]);
}

#[test]
fn a_relay_may_rewrite_the_header_but_not_the_marker() {
    let mut packet = packet_of(&load(), 0, 0);
    packet[2..12].fill(9);
    assert_eq!(judge([packet.clone()]), [1, 0, 0, 0, 0]);
    packet[1] ^= 0x80;
    assert_eq!(judge([packet]), [0, 0, 0, 1, 0]);
}

#[test]
fn another_groups_packet_is_a_leak_and_an_earlier_loads_is_not() {
    let earlier = Load { id: 6, ..load() };
    let packets = [packet_of(&load(), 1, 0), packet_of(&earlier, 0, 0)];
    assert_eq!(judge(packets), [0, 0, 0, 0, 1]);
}

#[test]
fn order_is_judged_across_long_gaps() {
    let packets = [5, 8200, 8197, 8197, 5].map(|sequence| packet_of(&load(), 0, sequence));
    assert_eq!(judge(packets), [3, 1, 2, 0, 0]);
}

#[test]
fn a_frame_is_as_late_as_its_last_packet_at_the_slowest_witness() {
    let mut tally = tally(2);
    // The second frame, which is due at 10 ms.
    for (witness, sequence, arrival) in [(0, 6, 500), (0, 7, 12), (1, 7, 15)] {
        tally.note(witness, &packet_of(&load(), 0, sequence), arrival * MS);
    }
    let json = serde_json::to_string(&tally.finish()).unwrap();
    let received: Received = serde_json::from_str(&json).unwrap();
    assert_eq!(received.late, 1);
    let frames = received.frame_latency.percentiles().unwrap();
    assert!((frames.p50 - 5000.0).abs() < 10.0 && frames.max == frames.p50);
}

#[test]
fn streams_are_staggered_and_keyframes_apart() {
    let shape = Shape::Frames(vec![10, 1, 1]);
    let schedule = Schedule::new(&Load { shape, ..load() }).unwrap();
    let due = |stream, sequence| (schedule.due(stream, sequence).as_secs_f64() * 1e3).round();
    assert_eq!(
        [0, 9, 10, 11, 12].map(|n| due(0, n)),
        [0., 0., 10., 20., 30.]
    );
    assert_eq!(
        [0, 1, 2, 11, 12].map(|n| due(1, n)),
        [5., 15., 25., 25., 35.]
    );
}

#[test]
fn paced_frames_still_end_with_a_marker() {
    let paced = Load {
        paced: true,
        ..load()
    };
    let schedule = Schedule::new(&paced).unwrap();
    for sequence in 0..12 {
        let header = Header::parse(&packet_of(&paced, 0, sequence)).unwrap();
        assert_eq!(header.marker, sequence % 4 == 3);
        assert_eq!(schedule.due(0, sequence), 5 * MS / 2 * sequence as u32);
    }
}
