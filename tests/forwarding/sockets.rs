//! Faults of sockets and addresses that loopback can show.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Instant;

use serde_json::{Value, json};

use crate::call::{CAMERA, Call, GROUP, join, next_port, on_ip};
use crate::common::{Endpoint, Engine, Metrics, Relay, Setup, Stream, wait_until};

crate::on_both_engines!(
    a_second_relay_on_the_same_port_fails,
    icmp_errors_from_a_departed_receiver_stop_nothing,
    a_host_with_two_addresses_answers_from_the_one_a_member_uses,
    of_several_listeners_the_routing_table_picks_one_for_a_silent_member,
    a_nat_port_change_is_reported_and_moves_nobody,
    a_bad_stream_does_not_flood_the_log,
);

fn a_second_relay_on_the_same_port_fails(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let (video, audio) = (call.relay.video, call.relay.audio);
    for taken in [video, audio, next_port(video), on_ip("0.0.0.0", video)] {
        let listen = format!("video = '{taken}'\naudio = '127.0.0.1:0'");
        let Err(failure) = Setup::new(engine).listen(&listen).try_start() else {
            panic!("a second relay shares {taken}");
        };
        assert!(!failure.status.success());
        assert!(failure.stderr.contains(&taken.to_string()), "{failure:?}");
        assert!(failure.stderr.contains("in use"), "{failure:?}");
    }
    call.deliver_frame(3);
}

fn icmp_errors_from_a_departed_receiver_stop_nothing(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let departed = join(&call.relay, GROUP, "departed", json!({}));
    call.add_viewer(Endpoint::new());
    // Connected elsewhere, the port answers like a closed one, yet no other test can take it.
    departed.socket.connect(departed.rtcp().address()).unwrap();
    let probe = Endpoint::new().socket;
    probe.connect(departed.address()).unwrap();
    probe.send(b"anyone?").unwrap();
    let answer = probe.recv(&mut [0]).unwrap_err();
    assert_eq!(answer.kind(), ErrorKind::ConnectionRefused);

    for packets in (1..=8).cycle().take(200) {
        call.deliver_frame(packets);
    }

    departed.socket.connect(call.relay.video).unwrap();
    let frame = call.stream.frame(1);
    call.deliver(&frame);
    // The frame before may still have been on its way when the port opened.
    while departed.receive() != frame[0] {}
}

fn a_host_with_two_addresses_answers_from_the_one_a_member_uses(engine: Engine) {
    let mut relay = Setup::new(engine).listen("video = '0.0.0.0:0'").start();
    let [usual, second, third, fourth] =
        ["127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| on_ip(ip, relay.video));
    relay.video = second;
    let mut call = Call::on(relay, 2);
    let pinned = join(&call.relay, GROUP, "pinned", json!({ "via": fourth.ip() }));
    let (silent, talker) = (&call.viewers[0], &call.viewers[1]);
    let expect_from = |member: &Endpoint, frame: &[Vec<u8>], from: SocketAddr| {
        for packet in frame {
            assert_eq!(member.receive_from().1, from, "{} bytes", packet.len());
        }
    };

    // The talker opens its NAT towards one address, and later towards another.
    for (used, keep_alives) in [(third, 1), (second, 2)] {
        talker.send(&Stream::new(keep_alives).packet(12, false), used);
        call.relay.expect_dropped("not_granted", keep_alives.into());
        let frame = call.stream.frame(4);
        call.send_at_once(&frame);
        expect_from(talker, &frame, used);
        expect_from(silent, &frame, usual);
        expect_from(&pinned, &frame, fourth);
    }

    // What the camera's stream showed holds when it is the camera's turn to receive.
    call.relay.api.revoke(GROUP, CAMERA);
    call.relay.api.grant(GROUP, "viewer-0");
    let frame = Stream::new(3).frame(1);
    silent.send_all(&frame, usual);
    expect_from(&call.camera, &frame, second);
}

fn camera_as_shown(relay: &Relay) -> Value {
    let path = format!("/v1/groups/{GROUP}/members/{CAMERA}");
    relay.api.get(&path).expect(200).json()
}

fn of_several_listeners_the_routing_table_picks_one_for_a_silent_member(engine: Engine) {
    let listen = "video = ['127.0.0.2:0', '127.0.0.1:0']";
    let mut call = Call::on(Setup::new(engine).listen(listen).start(), 1);
    let frame = call.stream.frame(1);
    call.send(&frame);
    let viewer = &call.viewers[0];
    assert_eq!(viewer.receive_from().1.ip(), viewer.address().ip());
}

fn a_nat_port_change_is_reported_and_moves_nobody(engine: Engine) {
    let mut call = Call::start(engine, 1);
    call.deliver_frame(2);
    assert!(camera_as_shown(&call.relay)["source_mismatch"].is_null());

    let moved = Endpoint::new();
    let mut refused = 0;
    wait_until("the mismatch to be reported", || {
        moved.send_all(&call.stream.frame(1), call.relay.video);
        refused += 1;
        camera_as_shown(&call.relay)["source_mismatch"] == json!(moved.address())
    });
    call.relay.expect_dropped("unknown_source", refused);
    let video = json!(call.camera.address());
    assert_eq!(camera_as_shown(&call.relay)["video"], video);
    call.deliver_frame(2);

    call.camera = moved;
    call.redefine_camera(json!({}));
    call.deliver_frame(2);
    assert!(camera_as_shown(&call.relay)["source_mismatch"].is_null());
    call.finish(3 * 2);
}

fn a_bad_stream_does_not_flood_the_log(engine: Engine) {
    let mut call = Call::start(engine, 1);
    call.deliver_frame(1);
    let (began, lines_before) = (Instant::now(), call.relay.stderr().lines().count());
    let (port, mut sent) = (call.relay.video, 1);
    for round in 0..100 {
        let stranger = Endpoint::new();
        for nth in 0..20 {
            // Garbage, a camera that keeps changing its SSRC, and one that keeps changing port.
            let restarted = Stream::new(round * 20 + nth).frame_of(&[40]);
            call.send(&[vec![0xff; 40]]);
            call.deliver(&restarted);
            stranger.send_all(&restarted, port);
            call.viewers[0].send_all(&restarted, port);
            sent += 4;
        }
        // The control plane answers throughout.
        let all_seen = |now: &Metrics| now.received() == sent;
        call.relay.metrics_when("the bad packets", all_seen);
    }
    let lines = call.relay.stderr().lines().count() - lines_before;
    let allowed = 20 + 5 * began.elapsed().as_secs();
    assert!(lines as u64 <= allowed, "{lines} lines for {sent} packets");
}
