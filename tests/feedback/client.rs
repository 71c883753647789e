//! Feedback through `mcrelay client` at both ends, each of which renumbers the stream.

use serde_json::json;

use crate::common::{Endpoint, Engine, Relay, Seat, wait_until};
use crate::scene::{
    Camera, GROUP, SSRC, assert_compound, expect_pli, nack, pli, report, sequence, word,
};

crate::on_both_engines!(feedback_passes_between_a_player_and_a_camera);

fn feedback_passes_between_a_player_and_a_camera(engine: Engine) {
    let relay = Relay::start(engine);
    let settings = json!({"silence_timeout_s": 0, "keyframe_interval_ms": 60_000});
    relay.api.put_group(GROUP, settings);
    let [sender, viewer] = ["sender", "viewer"].map(|id| Seat::join(&relay, GROUP, id, json!({})));
    let player = Endpoint::new();
    let _watching = viewer.start(
        &relay,
        &format!("--receive-only --player {}", player.address()),
    );
    let mut sending = sender.start(&relay, "");
    sending.expect(json!({"event": "granted"}));
    let mut camera = Camera::new(sender.camera);
    let played: Vec<_> = camera
        .keyframe()
        .iter()
        .map(|_| player.receive_from())
        .collect();
    let (packet, client) = &played[2];
    let ssrc = word(packet, 8);

    player.send(&nack(ssrc, sequence(packet), 0), *client);
    assert_eq!(player.receive(), *packet);

    player.send(&pli(ssrc), *client);
    expect_pli(camera.endpoint.rtcp(), SSRC);

    let lost = sequence(&camera.stream.packet(200, true));
    camera.frames(3);
    assert_compound(
        &camera.endpoint.rtcp().receive(),
        205,
        &[SSRC, u32::from(lost) << 16],
    );

    camera
        .endpoint
        .send(&camera.stream.sender_report(), sender.camera);
    let last = word(&player.rtcp().receive(), 10);
    player.send(&report(ssrc, 64, last), *client);
    wait_until("the viewer's link", || {
        let member = relay
            .api
            .get(&format!("/v1/groups/{GROUP}/members/viewer"))
            .json();
        member["link"]["loss"] == 0.25 && member["link"]["round_trip_ms"].is_number()
    });
}
