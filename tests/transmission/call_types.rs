//! Emergency, imminent peril and broadcast.

use mcrelay::wire::mcv::Indicator;

use super::common::dscp::receive_dscp;
use super::*;

on_both_engines!(an_emergency_preempts_and_raises_the_dscp_until_cancelled);

fn an_emergency_preempts_and_raises_the_dscp_until_cancelled(engine: Engine) {
    let mut scene = Scene::new(engine, json!({}));
    let camera = scene.camera("camera", json!({"granted": true, "priority": 255}));
    let a = scene.participant("a", json!({}));
    scene.camera("chief", json!({"may_cancel_emergency": true}));
    let dscp = |from: &Endpoint, stream: &mut Stream| {
        from.send_all(&stream.frame(1), scene.relay.video);
        receive_dscp(&scene.viewer)
    };
    assert_eq!(dscp(&camera, &mut Stream::new(1)), 34);
    a.send(request().with(Field::Indicator(Indicator::EMERGENCY)));
    let mut stream = granted(&a);
    assert_eq!(dscp(&a.video, &mut stream), 46);

    let (api, call) = (&scene.relay.api, format!("{GROUP}/call"));
    api.delete(&format!("{call}?by=viewer")).expect(403);
    assert_eq!(api.get(&call).json()["declared"], json!({"a": "emergency"}));
    api.delete(&format!("{call}?by=chief")).expect(204);
    assert_eq!(dscp(&a.video, &mut stream), 34);
    api.put(&call, json!({"type": "imminent_peril", "by": "a"}))
        .expect(200);
    assert_eq!(dscp(&a.video, &mut stream), 40);
    for (by, call_type) in [
        ("a", "emergency"),
        ("chief", "normal"),
        ("a", "imminent_peril"),
    ] {
        assert_eq!(scene.event("call_changed", by)["call_type"], call_type);
    }
}

#[test]
fn in_a_broadcast_only_the_initiator_is_relayed() {
    let mut scene = Scene::new(Engine::Auto, json!({"max_transmitters": 2}));
    let [a, b] = ["a", "b"].map(|id| scene.participant(id, json!({})));
    let (api, call) = (&scene.relay.api, format!("{GROUP}/call"));
    let mut stream = transmit(&b);
    api.put(&call, json!({"type": "broadcast", "by": "a"}))
        .expect(200);
    assert_eq!(revoked(&b), 3);
    scene.drops(&b.video, &mut stream, "not_granted");
    b.send(request());
    assert_eq!(b.expect(Kind::TransmissionRejected).cause(), Some(5));
    scene.relays(&a.video, &mut transmit(&a));
    api.delete(&format!("{call}?by=a&type=broadcast"))
        .expect(204);
    scene.relays(&b.video, &mut transmit(&b));
    assert_eq!(
        scene.event("transmission_ended", "b")["cause"],
        "no_permission"
    );
    assert_eq!(
        scene.event("transmission_rejected", "b")["cause"],
        "receive_only"
    );
}
