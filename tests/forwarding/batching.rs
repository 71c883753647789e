//! Segmented sends and the batch window save work and change nothing that a member sees.

use nix::sys::socket::{setsockopt, sockopt};

use crate::call::{Call, expect_no_helper_threads};
use crate::common::packets::RTP_HEADER_BYTES;
use crate::common::{Engine, Setup};

crate::on_both_engines!(
    a_frame_leaves_in_segmented_sends,
    segmentation_can_be_turned_off,
    the_window_releases_a_frame_without_a_marker,
    over_64_segments_or_64_kilobytes_are_split,
    mixed_sizes_arrive_intact_and_in_order,
);

const SEGMENTED_SENDS: &str = "mcrelay_segmented_sends_total";

/// Relays a frame of eight packets, and returns how many sends the receiving kernel saw.
fn sends_for_a_frame(call: &mut Call) -> usize {
    // With GRO, loopback hands over a segmented send in one piece.
    setsockopt(&call.viewers[0].socket, sockopt::UdpGroSegment, &true).unwrap();
    let frame = call.stream.frame(8);
    call.send_at_once(&frame);
    let (whole, mut pieces) = (frame.concat(), Vec::<Vec<u8>>::new());
    while pieces.concat().len() < whole.len() {
        pieces.push(call.viewers[0].receive());
    }
    assert!(pieces.concat() == whole);
    pieces.len()
}

fn a_frame_leaves_in_segmented_sends(engine: Engine) {
    let mut call = Call::start(engine, 1);
    assert_eq!(sends_for_a_frame(&mut call), 1);
    let metrics = call.finish(8);
    assert_eq!(metrics.get("mcrelay_sends_total"), 1);
    assert_eq!(metrics.get(SEGMENTED_SENDS), 1);
}

fn segmentation_can_be_turned_off(engine: Engine) {
    let mut call = Call::tuned(engine, "segmentation = false", 1);
    assert_eq!(sends_for_a_frame(&mut call), 8);
    assert_eq!(call.finish(8).get(SEGMENTED_SENDS), 0);
}

fn the_window_releases_a_frame_without_a_marker(engine: Engine) {
    for window in [0, 500, 10_000] {
        let mut call = Call::tuned(engine, &format!("batch_window_us = {window}"), 8);
        for packets in [1, 5, 5, 1] {
            // Whole frames in between make waiting look worth while.
            call.deliver_frame(8);
            let frame = call.stream.frame(packets + 1);
            call.deliver(&frame[..packets]);
        }
        call.finish((4 * 8 + 12) * 8);
    }
}

fn over_64_segments_or_64_kilobytes_are_split(engine: Engine) {
    let mut call = Call::tuned(engine, "max_packet_bytes = 9000", 2);
    // The first is a large keyframe. The last is one byte more than a UDP datagram holds.
    let frames = [(150, 1200), (200, 100), (65, 1000), (16, 9000), (12, 5459)];
    for (packets, bytes) in frames {
        let frame = call.stream.frame_of(&vec![bytes; packets]);
        call.send_at_once(&frame);
        call.expect(&frame);
    }
    let packets: usize = frames.iter().map(|(packets, _)| packets).sum();
    let metrics = call.finish(packets as u64 * 2);
    assert!(metrics.get(SEGMENTED_SENDS) >= 2 * 2 * 5);
    assert_eq!(metrics.get("mcrelay_segmentation_fallbacks_total"), 0);
}

/// Relays seeded bursts with runs of equal, rising and falling sizes, and markers anywhere.
fn deliver_mixed_sizes(call: &mut Call) -> u64 {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut bytes, mut packets) = (1200, 0);
    for _ in 0..150 {
        let length = random.u64(1..60);
        let packet = |_| {
            match random.u8(..10) {
                0 | 1 => bytes = random.usize(RTP_HEADER_BYTES..=1500),
                2 => bytes += 1,
                3 => bytes = RTP_HEADER_BYTES.max(bytes - 1),
                _ => {}
            }
            call.stream.packet(bytes, random.u8(..12) == 0)
        };
        let burst: Vec<_> = (0..length).map(packet).collect();
        call.deliver(&burst);
        packets += length;
    }
    packets
}

fn mixed_sizes_arrive_intact_and_in_order(engine: Engine) {
    let mut call = Call::start(engine, 3);
    let packets = deliver_mixed_sizes(&mut call);
    assert_eq!(call.finish(packets * 3).all_dropped(), 0);
}

#[test]
fn zero_copy_on_the_sockets_engine_is_refused() {
    let setup = Setup::new(Engine::Sockets).workers("zero_copy = true");
    let failure = setup.try_start().err().expect("the relay refuses to start");
    assert!(failure.stderr.contains("zero_copy"), "{failure:?}");
}

#[test]
fn zero_copy_never_sends_from_a_reused_buffer() {
    Engine::with_io_uring(deliver_with_zero_copy);
}

fn deliver_with_zero_copy(engine: Engine) {
    let mut call = Call::tuned(engine, "zero_copy = true\npacket_buffers = 32", 3);
    let frame = call.stream.frame(16);
    call.send_at_once(&frame);
    call.expect(&frame);
    let packets = 16 + deliver_mixed_sizes(&mut call);
    let metrics = call.finish(packets * 3);
    assert!(metrics.get("mcrelay_zero_copy_sends_total") > 0);
    expect_no_helper_threads(&call.relay);
}
