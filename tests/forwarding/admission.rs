//! Which packets are let in.

use serde_json::json;

use crate::call::{Call, GROUP};
use crate::common::{Endpoint, Engine, Metrics, Stream};

crate::on_both_engines!(
    a_member_without_a_grant_reaches_nobody,
    a_stranger_with_the_granted_ssrc_reaches_nobody,
    a_grant_with_an_ssrc_admits_no_other,
    a_source_without_a_port_admits_any_port_of_that_host,
    a_source_with_a_port_replaces_the_video_address,
    a_camera_alone_in_its_group_is_counted,
);

fn a_member_without_a_grant_reaches_nobody(engine: Engine) {
    let mut call = Call::start(engine, 2);
    call.viewers[0].send_all(&Stream::new(9).frame(5), call.relay.video);
    call.relay.expect_dropped("not_granted", 5);
    call.deliver_frame(1);
    call.finish(2);
}

fn a_stranger_with_the_granted_ssrc_reaches_nobody(engine: Engine) {
    let mut call = Call::start(engine, 1);
    call.redefine_camera(json!({ "ssrc": call.stream.ssrc }));
    call.deliver_frame(1);
    Endpoint::new().send_all(&call.stream.frame(5), call.relay.video);
    call.relay.expect_dropped("unknown_source", 5);
    call.deliver_frame(1);
    call.finish(2);
}

fn a_grant_with_an_ssrc_admits_no_other(engine: Engine) {
    let mut call = Call::start(engine, 1);
    call.redefine_camera(json!({ "ssrc": call.stream.ssrc }));
    call.send(&Stream::new(call.stream.ssrc + 1).frame(3));
    call.deliver_frame(2);
    call.relay.expect_dropped("wrong_ssrc", 3);
    call.finish(2);
}

fn a_source_without_a_port_admits_any_port_of_that_host(engine: Engine) {
    let mut call = Call::start(engine, 1);
    call.redefine_camera(json!({ "source": "127.0.0.2" }));
    for _ in 0..8 {
        let (port, frame) = (Endpoint::on("127.0.0.2"), call.stream.frame(2));
        port.send_all(&frame, call.relay.video);
        call.expect(&frame);
    }
    Endpoint::on("127.0.0.3").send_all(&call.stream.frame(1), call.relay.video);
    call.relay.expect_dropped("unknown_source", 1);
    call.finish(8 * 2);
}

fn a_source_with_a_port_replaces_the_video_address(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let encoder = Endpoint::new();
    call.redefine_camera(json!({ "source": encoder.address() }));
    let (refused, admitted) = (call.stream.frame(1), call.stream.frame(3));
    call.send(&refused);
    let is_dropped = |now: &Metrics| now.all_dropped() == 1;
    call.relay.metrics_when("the drop", is_dropped);
    encoder.send_all(&admitted, call.relay.video);
    call.expect(&admitted);
    call.finish(3);
}

fn a_camera_alone_in_its_group_is_counted(engine: Engine) {
    let mut call = Call::start(engine, 1);
    let viewer = format!("/v1/groups/{GROUP}/members/viewer-0");
    call.relay.api.delete(&viewer).expect_success();
    let frame = call.stream.frame(4);
    call.send(&frame);
    call.relay.expect_dropped("no_receivers", 4);
    call.finish(0);
}
