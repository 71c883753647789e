//! Who gets a granted stream, and how it looks when it arrives.

use std::net::UdpSocket;

use serde_json::json;

use crate::call::{CAMERA, Call, GROUP, join, on_ip};
use crate::common::dscp::{dscp_reporting_endpoint, receive_dscp};
use crate::common::{Endpoint, Engine, Setup, Stream, skip};

crate::on_both_engines!(
    every_other_member_gets_the_stream_byte_for_byte,
    a_large_group_is_served_whole,
    a_group_from_the_config_file_is_relayed,
    roles_decide_who_sends_and_who_receives,
    one_source_reaches_each_group_that_grants_it,
    one_grant_carries_video_and_audio,
    ipv4_and_ipv6_members_share_a_group,
    each_group_has_its_own_dscp,
);

fn every_other_member_gets_the_stream_byte_for_byte(engine: Engine) {
    let mut call = Call::start(engine, 3);
    for _ in 0..20 {
        call.deliver_frame(7);
    }
    // This also shows that nothing went back to the camera.
    let metrics = call.finish(20 * 7 * 3);
    assert_eq!(metrics.received(), 20 * 7);
    assert_eq!(metrics.all_dropped(), 0);
}

fn a_large_group_is_served_whole(engine: Engine) {
    let mut call = Call::start(engine, 100);
    // Rising sizes cannot share a send, so this is 4000 sends in one go.
    let sizes: Vec<_> = (100..140).collect();
    let frame = call.stream.frame_of(&sizes);
    call.send_at_once(&frame);
    call.expect(&frame);
    call.finish(40 * 100);
}

fn a_group_from_the_config_file_is_relayed(engine: Engine) {
    let (camera, viewer) = (Endpoint::new(), Endpoint::new());
    let group = format!(
        "[[group]]\nid = 'gate'\n\
         [[group.member]]\nid = 'camera'\nvideo = '{}'\ngranted = true\n\
         [[group.member]]\nid = 'viewer'\nvideo = '{}'",
        camera.address(),
        viewer.address(),
    );
    let relay = Setup::new(engine).tables(&group).start();
    let frame = Stream::new(1).frame(5);
    camera.send_all(&frame, relay.video);
    viewer.expect(&frame);
}

fn roles_decide_who_sends_and_who_receives(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let relay = &call.relay;
    relay.api.put_group(GROUP, json!({ "max_transmitters": 3 }));
    let drone = join(relay, GROUP, "drone", json!({ "role": "send_only" }));
    let wall = join(relay, GROUP, "wall", json!({ "role": "receive_only" }));

    let asks = format!("/v1/groups/{GROUP}/transmissions/wall");
    relay.api.put(&asks, json!({})).expect(409);
    wall.send_all(&Stream::new(2).frame(1), relay.video);
    relay.expect_dropped("not_granted", 1);

    relay.api.grant(GROUP, "drone");
    let from_drone = Stream::new(3).frame(2);
    drone.send_all(&from_drone, relay.video);
    for receiver in [&call.camera, &call.viewers[0], &wall] {
        receiver.expect(&from_drone);
    }

    let from_camera = call.stream.frame(2);
    call.deliver(&from_camera);
    wall.expect(&from_camera);
    call.finish(2 * 3 + 2 * 2);
    drone.expect_nothing();
}

fn one_source_reaches_each_group_that_grants_it(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let [command, bystander] = ["command", "bystanders"].map(|group| {
        call.relay.api.put_group(group, json!({}));
        let camera = json!({ "video": call.camera.address() });
        call.relay.api.put_member(group, CAMERA, camera);
        join(&call.relay, group, "viewer", json!({}))
    });
    call.relay.api.grant("command", CAMERA);
    let to_both = call.stream.frame(4);
    call.deliver(&to_both);
    command.expect(&to_both);

    call.relay.api.revoke(GROUP, CAMERA);
    let to_command = call.stream.frame(3);
    call.send(&to_command);
    command.expect(&to_command);
    assert_eq!(call.finish(4 * 2 + 3).relayed(), 4 + 3);
    bystander.expect_nothing();
}

fn one_grant_carries_video_and_audio(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let (microphone, speaker) = (Endpoint::new(), Endpoint::new());
    call.redefine_camera(json!({ "audio": microphone.address() }));
    let with_audio = json!({ "audio": speaker.address() });
    let screen = join(&call.relay, GROUP, "console", with_audio);
    let mut voice = Stream::new(77);

    let (frame, sound) = (call.stream.frame(3), voice.packet(172, false));
    microphone.send(&sound, call.relay.audio);
    call.deliver(&frame);
    screen.expect(&frame);
    assert_eq!(speaker.receive_from(), (sound, call.relay.audio));

    call.relay.api.revoke(GROUP, CAMERA);
    microphone.send(&voice.packet(172, false), call.relay.audio);
    call.camera
        .send_all(&call.stream.frame(1), call.relay.video);
    call.relay.expect_dropped("not_granted", 2);
    call.finish(3 * 2 + 1);
    speaker.expect_nothing();
}

const DUAL_STACK: &str = "video = '[::]:0'";
const ONE_ADDRESS_EACH: &str = "video = ['127.0.0.1:0', '[::1]:0']";

/// Runs `test` on both ways to listen on both families, in a call whose camera is on IPv4.
fn with_both_families(engine: Engine, test: impl Fn(Call)) {
    if let Err(error) = UdpSocket::bind("[::1]:0") {
        return skip(&format!("this host has no IPv6 loopback: {error}"));
    }
    for listen in [DUAL_STACK, ONE_ADDRESS_EACH] {
        let mut relay = Setup::new(engine).listen(listen).start();
        relay.video = on_ip("127.0.0.1", relay.video);
        test(Call::on(relay, 0));
    }
}

fn ipv4_and_ipv6_members_share_a_group(engine: Engine) {
    with_both_families(engine, |mut call| {
        call.add_viewer(Endpoint::new());
        call.add_viewer(Endpoint::on("::1"));
        call.deliver_frame(8);
        let probe = call.stream.frame(1);
        call.send(&probe);
        call.viewers[0].expect(&probe);
        let (_, relay_on_ipv6) = call.viewers[1].receive_from();

        call.relay.api.revoke(GROUP, CAMERA);
        call.relay.api.grant(GROUP, "viewer-1");
        let from_ipv6 = Stream::new(6).frame(8);
        call.viewers[1].send_all(&from_ipv6, relay_on_ipv6);
        call.camera.expect(&from_ipv6);
        call.viewers[0].expect(&from_ipv6);
        call.finish((8 + 1 + 8) * 2);
    });
}

fn each_group_has_its_own_dscp(engine: Engine) {
    const AF41: u8 = 34;
    const EF: u8 = 46;
    with_both_families(engine, |mut call| {
        call.relay.api.put_group("urgent", json!({ "dscp": EF }));
        let camera = json!({ "video": call.camera.address(), "granted": true });
        call.relay.api.put_member("urgent", CAMERA, camera);
        let mut viewers = Vec::new();
        for (group, dscp) in [(GROUP, AF41), ("urgent", EF)] {
            for (id, ip) in [("four", "127.0.0.1"), ("six", "::1")] {
                let viewer = dscp_reporting_endpoint(ip);
                let definition = json!({ "video": viewer.address() });
                call.relay.api.put_member(group, id, definition);
                viewers.push((viewer, dscp));
            }
        }
        // A plain send, then a segmented one.
        for packets in [1, 5] {
            let frame = call.stream.frame(packets);
            call.send_at_once(&frame);
            for (viewer, dscp) in &viewers {
                for _ in &frame {
                    assert_eq!(receive_dscp(viewer), *dscp, "at {}", viewer.address());
                }
            }
        }
    });
}
