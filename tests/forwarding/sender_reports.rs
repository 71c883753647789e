//! A transmitter's RTCP reaches its receivers, on the port where each expects it.

use serde_json::json;

use crate::call::{CAMERA, Call, GROUP, join, next_port};
use crate::common::packets::{goodbye, receiver_report, rtcp, source_description};
use crate::common::{Engine, Metrics};

crate::on_both_engines!(
    a_report_on_the_next_port_leaves_on_the_next_port,
    reduced_size_and_compound_rtcp_pass_on_the_rtp_port,
    rtcp_mux_decides_where_a_member_gets_reports,
    a_receivers_own_rtcp_shows_where_it_wants_reports,
    reports_need_a_grant,
    a_member_of_another_group_on_the_next_port_does_not_take_the_reports,
    nothing_goes_back_to_the_address_it_came_from,
    a_transmitters_feedback_is_not_passed_on,
);

fn a_report_on_the_next_port_leaves_on_the_next_port(engine: Engine) {
    let mut call = Call::start(engine, 2);
    let (report, port) = (call.stream.sender_report(), next_port(call.relay.video));
    call.camera.rtcp().send(&report, port);
    for viewer in &call.viewers {
        assert_eq!(viewer.rtcp().receive_from(), (report.clone(), port));
    }
    call.finish(2);
}

fn reduced_size_and_compound_rtcp_pass_on_the_rtp_port(engine: Engine) {
    let mut call = Call::start(engine, 2);
    let (stream, ssrc) = (&mut call.stream, 0x1234);
    let unknown = rtcp(222, 5, b"no such part");
    let packets = [
        stream.packet(1200, false),
        stream.sender_report(),
        stream.packet(1200, false),
        [stream.sender_report(), unknown, source_description(ssrc)].concat(),
        source_description(ssrc),
        stream.packet(300, true),
        goodbye(ssrc),
    ];
    call.deliver(&packets);
    call.finish(7 * 2);
}

fn rtcp_mux_decides_where_a_member_gets_reports(engine: Engine) {
    let mut call = Call::start(engine, 0);
    let muxed = join(&call.relay, GROUP, "muxed", json!({ "rtcp_mux": true }));
    let apart = join(&call.relay, GROUP, "apart", json!({ "rtcp_mux": false }));
    let (rtp_port, rtcp_port) = (call.relay.video, next_port(call.relay.video));
    for (from, to) in [(&call.camera, rtp_port), (call.camera.rtcp(), rtcp_port)] {
        let report = call.stream.sender_report();
        from.send(&report, to);
        assert_eq!(muxed.receive_from(), (report.clone(), rtp_port));
        assert_eq!(apart.rtcp().receive_from(), (report, rtcp_port));
    }
    call.finish(2 * 2);
}

fn a_receivers_own_rtcp_shows_where_it_wants_reports(engine: Engine) {
    let mut call = Call::start(engine, 2);
    let (muxed, apart) = (&call.viewers[0], call.viewers[1].rtcp());
    let (rtp_port, rtcp_port) = (call.relay.video, next_port(call.relay.video));
    muxed.send(&receiver_report(1), rtp_port);
    apart.send(&receiver_report(2), rtcp_port);
    let both_seen = |now: &Metrics| now.feedback() == 2;
    call.relay.metrics_when("the receiver reports", both_seen);
    for (from, to) in [(&call.camera, rtp_port), (call.camera.rtcp(), rtcp_port)] {
        let report = call.stream.sender_report();
        from.send(&report, to);
        assert_eq!(muxed.receive(), report);
        assert_eq!(apart.receive(), report);
    }
    call.finish(2 * 2);
}

fn reports_need_a_grant(engine: Engine) {
    let mut call = Call::start(engine, 1);
    call.relay.api.revoke(GROUP, CAMERA);
    let (report, port) = (call.stream.sender_report(), call.relay.video);
    call.camera.send(&report, port);
    call.camera.rtcp().send(&report, next_port(port));
    call.relay.expect_dropped("not_granted", 2);
    call.finish(0);
}

fn a_transmitters_feedback_is_not_passed_on(engine: Engine) {
    let call = Call::start(engine, 1);
    let picture_loss = rtcp(206, 1, b"\0\0\x12\x34\0\0\0\x01");
    call.send(&[receiver_report(call.stream.ssrc), picture_loss]);
    let both_taken = |now: &Metrics| now.feedback() == 2;
    call.relay.metrics_when("the feedback", both_taken);
    call.finish(0);
}

fn a_member_of_another_group_on_the_next_port_does_not_take_the_reports(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let definition = json!({ "video": call.camera.rtcp().address() });
    call.relay.api.put_group("other", json!({}));
    call.relay.api.put_member("other", "neighbour", definition);
    let report = call.stream.sender_report();
    call.camera
        .rtcp()
        .send(&report, next_port(call.relay.video));
    assert_eq!(call.viewers[0].rtcp().receive(), report);
}

fn nothing_goes_back_to_the_address_it_came_from(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let (viewer, port) = (&call.viewers[0], call.relay.video);
    call.redefine_camera(json!({ "source": viewer.address() }));
    viewer.send(&call.stream.packet(100, true), port);
    viewer
        .rtcp()
        .send(&call.stream.sender_report(), next_port(port));
    call.relay.expect_dropped("no_receivers", 2);
    call.finish(0);
}
