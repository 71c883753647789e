//! Odd but valid packets pass unchanged; invalid ones are counted.

use serde_json::json;

use crate::call::{CAMERA, Call, GROUP, join};
use crate::common::packets::RTP_HEADER_BYTES;
use crate::common::{Engine, Stream};

crate::on_both_engines!(
    csrc_lists_and_header_extensions_pass_unchanged,
    padding_tiny_packets_and_srtp_tags_pass_unchanged,
    malformed_packets_are_counted_and_do_no_harm,
    an_oversized_datagram_is_dropped_not_cut,
    the_largest_packet_is_a_setting,
    sequence_numbers_wrap_again_and_again,
    wrong_markers_and_wild_timestamps_change_nothing,
    a_camera_may_restart_with_a_new_ssrc,
    two_transmitters_may_use_the_same_ssrc,
    a_switch_follows_the_grant_not_the_ssrc,
);

const PADDING: u8 = 0x20;
const EXTENSION: u8 = 0x10;

/// The next packet, with `bits` set in its first byte and `rest` after the fixed header.
fn shaped(stream: &mut Stream, bits: u8, rest: &[u8]) -> Vec<u8> {
    let mut packet = stream.packet(RTP_HEADER_BYTES, false);
    packet[0] |= bits;
    packet.extend(rest);
    packet
}

fn deliver_shapes(engine: Engine, shapes: &[(u8, &[u8])]) {
    let mut call = Call::start(engine, 2);
    for (bits, rest) in shapes {
        let packet = shaped(&mut call.stream, *bits, rest);
        call.deliver(&[packet]);
    }
    assert_eq!(call.finish(shapes.len() as u64 * 2).all_dropped(), 0);
}

fn csrc_lists_and_header_extensions_pass_unchanged(engine: Engine) {
    let shapes: [(u8, &[u8]); _] = [
        (1, b"csrcpayload"),
        (15, &[7; 15 * 4 + 1]),
        (EXTENSION, b"\xbe\xde\0\0payload"),
        (EXTENSION, b"\xbe\xde\0\0"),
        (EXTENSION, b"\xbe\xde\0\x01\x10\xaa\0\0payload"),
        (EXTENSION, b"\x10\0\0\x01\x01\x02\xaa\xbbpayload"),
        (EXTENSION | 2, b"one.two.\x10\0\0\x01\x01\0\0\0payload"),
    ];
    deliver_shapes(engine, &shapes);
}

fn padding_tiny_packets_and_srtp_tags_pass_unchanged(engine: Engine) {
    let shapes: [(u8, &[u8]); _] = [
        (0, b""),
        (0, b"\x09"),
        (PADDING, b"\0\0\0\x04"),
        (PADDING, b"payload\x01"),
        // Under SRTP the last byte belongs to the tag, and as a count it may be impossible.
        (PADDING, b"ciphertext and tag\xff"),
        (PADDING, b"ciphertext and tag\0"),
    ];
    deliver_shapes(engine, &shapes);
}

fn malformed_packets_are_counted_and_do_no_harm(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let mut version_one = call.stream.packet(100, true);
    version_one[0] = 0x40;
    let malformed = [
        Vec::new(),
        vec![0x80],
        call.stream.packet(100, true)[..11].to_vec(),
        version_one,
        shaped(&mut call.stream, 15, b"too few CSRCs"),
        shaped(&mut call.stream, EXTENSION, b"\xbe\xde"),
        shaped(&mut call.stream, EXTENSION, b"\xbe\xde\xff\xffshort"),
    ];
    call.send(&malformed);
    call.deliver_frame(3);
    call.relay.expect_dropped("malformed", 7);
    call.finish(3);
}

fn expect_size_limit(mut call: Call, limit: usize) {
    let sizes = [1500, limit, limit + 1, 60_000, limit, 20];
    let mut frame = call.stream.frame_of(&sizes);
    call.send(&frame);
    frame.retain(|packet| packet.len() <= limit);
    call.expect(&frame);
    call.relay.expect_dropped("too_large", 2);
    call.finish(4);
}

fn an_oversized_datagram_is_dropped_not_cut(engine: Engine) {
    expect_size_limit(Call::start(engine, 1), 2048);
}

fn the_largest_packet_is_a_setting(engine: Engine) {
    for limit in [1500, 9001, 16384] {
        let setting = format!("max_packet_bytes = {limit}");
        expect_size_limit(Call::tuned(engine, &setting, 1), limit);
    }
}

fn sequence_numbers_wrap_again_and_again(engine: Engine) {
    // Starting near 65535, this crosses three wraps.
    const FRAMES: u64 = 2 * 512 + 1;
    let mut call = Call::start(engine, 1);
    for _ in 0..FRAMES {
        let frame = call.stream.frame_of(&[16; 128]);
        call.deliver(&frame);
    }
    assert_eq!(call.finish(FRAMES * 128).all_dropped(), 0);
}

fn wrong_markers_and_wild_timestamps_change_nothing(engine: Engine) {
    const HOUR: u32 = 3600 * 90_000;
    let mut call = Call::start(engine, 2);
    let markers: [fn(usize) -> bool; _] = [|_| false, |_| true, |nth| nth == 0, |nth| nth == 3];
    for has_marker in markers {
        for timestamp in [HOUR, 9 * HOUR, HOUR + 3000, 0, u32::MAX] {
            let packet = |nth| {
                call.stream.timestamp = timestamp;
                call.stream.packet(1200, has_marker(nth))
            };
            let frame: Vec<_> = (0..6).map(packet).collect();
            call.deliver(&frame);
        }
    }
    call.finish(4 * 5 * 6 * 2);
}

fn a_camera_may_restart_with_a_new_ssrc(engine: Engine) {
    let mut call = Call::start(engine, 1);
    for ssrc in [1, 0, u32::MAX, 2] {
        // Each life starts from the same sequence number and ends in mid-frame.
        call.stream = Stream::new(ssrc);
        let frame = call.stream.frame(5);
        call.deliver(&frame[..4]);
    }
    call.finish(4 * 4);
}

fn two_transmitters_may_use_the_same_ssrc(engine: Engine) {
    const CAMERAS: usize = 6;
    let call = Call::start(engine, 1);
    let (relay, settings) = (&call.relay, json!({ "max_transmitters": CAMERAS + 1 }));
    relay.api.put_group(GROUP, settings);
    // Cameras of one make, switched on together: even their headers are the same.
    for nth in 0..CAMERAS {
        let keys = json!({ "role": "send_only", "ssrc": 5, "granted": true });
        let twin = join(relay, GROUP, &format!("twin-{nth}"), keys);
        let frame = Stream::new(5).frame(3);
        twin.send_all(&frame, relay.video);
        call.expect(&frame);
        call.camera.expect(&frame);
    }
    call.finish(CAMERAS as u64 * 3 * 2);
}

fn a_switch_follows_the_grant_not_the_ssrc(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let twin = join(&call.relay, GROUP, "twin", json!({ "role": "send_only" }));
    twin.send_all(&call.stream.frame(2), call.relay.video);
    call.relay.expect_dropped("not_granted", 2);
    call.deliver_frame(2);

    call.relay.api.revoke(GROUP, CAMERA);
    call.relay.api.grant(GROUP, "twin");
    let (old, new) = (call.stream.frame(2), call.stream.frame(2));
    call.send(&old);
    twin.send_all(&new, call.relay.video);
    call.expect(&new);
    call.camera.expect(&new);
    call.relay.expect_dropped("not_granted", 4);
    call.finish(2 + 2 * 2);
}
