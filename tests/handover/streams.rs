//! Live streams across upgrades.

use std::thread;

use serde_json::json;

use crate::common::{Endpoint, Engine, Relay, Setup, Stream, free_port_pair};
use crate::video::{Encoder, header};
use crate::{Service, share_machine};

crate::on_both_engines!(
    no_packet_is_lost_repeated_or_reordered,
    a_frame_that_is_under_way_reaches_a_continuous_member_whole,
    a_receiver_that_is_catching_up_gets_the_rest,
    the_number_of_workers_and_the_engine_can_change,
);

/// Keeps a stream flowing to many receivers as fast as they take it while `action` runs, and insists
/// that each gets exactly what was sent.
pub fn under_a_stream(service: &Service, action: impl FnOnce() + Send) {
    let (camera, viewer) = service.open_call();
    // So many that each worker's share of them has the sockets set to cut segments.
    let more = (0..23).map(|number| service.join(&format!("viewer-{number}"), json!({})));
    let viewers: Vec<_> = more.chain([viewer]).collect();
    let wall = service.join("wall", json!({ "switching": "continuous" }));
    let (mut encoder, mut offsets) = (Encoder::new(7, 65_000, 0), None);
    let mut expect = |packets: &[Vec<u8>]| {
        viewers.iter().for_each(|viewer| viewer.expect(packets));
        for packet in packets {
            expect_continued(&wall, packet, &mut offsets);
        }
    };
    let mut under_way = encoder.keyframe(4);
    camera.send_all(&under_way, service.relay.video);
    thread::scope(|scope| {
        let action = scope.spawn(action);
        let mut rounds_after = 0;
        while rounds_after < 3 {
            rounds_after += u8::from(action.is_finished());
            // A single large packet shows a socket that is still set to cut.
            let next = [encoder.frames(10), vec![encoder.single(900)]].concat();
            camera.send_all(&next, service.relay.video);
            expect(&std::mem::replace(&mut under_way, next));
        }
    });
    expect(&under_way);
    viewers.iter().for_each(Endpoint::expect_nothing);
}

impl Encoder {
    fn single(&mut self, bytes: usize) -> Vec<u8> {
        let packet = self.packet(&vec![0x41; bytes], true);
        self.next.timestamp += 3000;
        packet
    }
}

/// Insists that a continuous member gets `sent` next, renumbered in the same way as all before.
#[track_caller]
fn expect_continued(wall: &Endpoint, sent: &[u8], offsets: &mut Option<(u32, u16, u32)>) {
    let got = wall.receive();
    assert_eq!(got[12..], sent[12..]);
    let (got, sent) = (header(&got), header(sent));
    let sequence = got.sequence.wrapping_sub(sent.sequence);
    let now = (
        got.ssrc.0,
        sequence,
        got.timestamp.wrapping_sub(sent.timestamp),
    );
    assert_eq!(now, *offsets.get_or_insert(now));
}

fn no_packet_is_lost_repeated_or_reordered(engine: Engine) {
    let _machine = share_machine();
    let mut service = Service::start(Setup::new(engine).workers("split_receivers = 4"));
    under_a_stream(&service, || (0..5).for_each(|_| service.upgrade()));
    assert!(service.relay.wait_for_exit().success());

    let second = Setup::new(engine).listen(&format!("video = '{}'", service.relay.video));
    let failure = second.try_start().err().expect("the port is not shared");
    assert!(failure.stderr.contains("in use"), "{}", failure.stderr);
}

fn a_frame_that_is_under_way_reaches_a_continuous_member_whole(engine: Engine) {
    let _machine = share_machine();
    let service = Service::start(Setup::new(engine));
    let (camera, viewer) = service.open_call();
    let wall = service.join("wall", json!({ "switching": "continuous" }));
    let mut encoder = Encoder::new(7, 100, 5000);
    let packets = [encoder.keyframe(3), encoder.frames(2)].concat();
    let (before, after) = packets.split_at(packets.len() - 4);
    camera.send_all(before, service.relay.video);
    viewer.expect(before);
    service.upgrade();
    service.upgrade();
    camera.send_all(after, service.relay.video);
    let mut offsets = None;
    (packets.iter()).for_each(|packet| expect_continued(&wall, packet, &mut offsets));
}

fn a_receiver_that_is_catching_up_gets_the_rest(engine: Engine) {
    let _machine = share_machine();
    let service = Service::start(Setup::new(engine).workers("join_kbps = 100"));
    let (camera, viewer) = service.open_call();
    let mut encoder = Encoder::new(7, 100, 5000);
    let past = [encoder.keyframe(3), encoder.frames(45)].concat();
    camera.send_all(&past, service.relay.video);
    viewer.expect(&past);
    let late = service.join("late", json!({}));
    late.expect(&past[..1]);
    service.upgrade();
    let live = encoder.frames(1);
    camera.send_all(&live, service.relay.video);
    late.expect(&[&past[1..], &live].concat());
}

fn the_number_of_workers_and_the_engine_can_change(engine: Engine) {
    let _machine = share_machine();
    let service = Service::start(Setup::new(engine));
    service
        .relay
        .api
        .put_group("g", json!({ "max_transmitters": 16 }));
    let viewer = service.join("viewer", json!({}));
    // Enough that every worker has one.
    let cameras = (0..16).map(|number| {
        let id = format!("camera-{number}");
        let camera = service.join(&id, json!({ "role": "send_only" }));
        service.relay.api.grant("g", &id);
        (camera, Stream::new(number + 1))
    });
    let mut cameras: Vec<_> = cameras.collect();
    for (count, engine) in [(3, Engine::Sockets), (1, engine), (2, engine)] {
        service.edit_config(|_| Setup::new(engine).worker_count(count).config());
        service.upgrade();
        let status = service.status();
        assert_eq!(status["workers"], count);
        assert_eq!(status["engine"], engine.name());
        for (camera, stream) in &mut cameras {
            let frame = stream.frame(3);
            camera.send_all(&frame, service.relay.video);
            viewer.expect(&frame);
        }
    }
}

#[test]
fn a_changed_address_is_opened_and_the_others_lose_nothing() {
    let _machine = share_machine();
    let audio = |port| format!("video = '127.0.0.1:0'\naudio = '127.0.0.1:{port}'");
    let setup = |port| Setup::new(Engine::Auto).listen(&audio(port));
    let (old, new) = (free_port_pair(), free_port_pair());
    let service = Service::start(setup(old));
    service.edit_config(|_| setup(new).config());
    under_a_stream(&service, || service.upgrade());
    let listen = &service.status()["listen"];
    assert_eq!(listen["audio"], json!([format!("127.0.0.1:{new}")]));
    Relay::from_config(&setup(old).config()).expect("the old port is free");
}
