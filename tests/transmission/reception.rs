//! Reception control. A packet that was wrongly relayed would come before the one that is expected.

use super::*;

on_both_engines!(
    manual_reception_and_its_limit_over_the_wire,
    the_limit_on_streams_through_the_api,
);

fn manual_reception_and_its_limit_over_the_wire(engine: Engine) {
    let mut scene = Scene::new(
        engine,
        json!({"reception": "manual", "max_transmitters": 2}),
    );
    let [a, b] = ["a", "b"].map(|id| scene.participant(id, json!({})));
    let c = scene.participant("c", json!({"max_streams": 1}));
    let (mut of_a, mut of_b) = (transmit(&a), transmit(&b));
    let refusal = |user| {
        c.send(about(Kind::ReceiveMediaRequest, user));
        c.expect(Kind::ReceiveMediaResponse).cause()
    };
    scene.relays(&a.video, &mut of_a);
    assert_eq!((refusal("a"), refusal("b")), (None, Some(7)));
    scene.relays(&b.video, &mut of_b);
    c.video.expect(&[scene.relays(&a.video, &mut of_a)]);

    c.send(about(Kind::MediaReceptionEndRequest, "a"));
    assert_eq!(refusal("b"), None);
    scene.relays(&a.video, &mut of_a);
    c.video.expect(&[scene.relays(&b.video, &mut of_b)]);
    a.video.expect_nothing();
    assert_eq!(scene.event("reception_started", "c")["transmitter"], "a");
    assert_eq!(scene.event("reception_ended", "c")["transmitter"], "a");
}

fn the_limit_on_streams_through_the_api(engine: Engine) {
    let scene = Scene::new(engine, json!({"max_transmitters": 2}));
    let [a, b] = ["a", "b"].map(|id| scene.camera(id, json!({"granted": true})));
    let c = scene.camera("c", json!({"max_streams": 1}));
    let (api, [mut of_a, mut of_b]) = (&scene.relay.api, [1, 2].map(Stream::new));
    let path = |rest| format!("{GROUP}/receptions/c{rest}");
    scene.relays(&b, &mut of_b);
    c.expect(&[scene.relays(&a, &mut of_a)]);
    assert_eq!(
        api.get(&path("")).json(),
        json!({"receiving": ["a"], "available": ["b"]})
    );
    assert_eq!(
        api.put(&path("/b"), json!({})).expect(409).json()["cause"],
        "stream_limit"
    );

    api.delete(&path("/a")).expect(204);
    scene.relays(&a, &mut of_a);
    c.expect(&[scene.relays(&b, &mut of_b)]);
    api.delete(&path("/b")).expect(204);
    api.put(&path("/a"), json!({})).expect(204);
    scene.relays(&b, &mut of_b);
    c.expect(&[scene.relays(&a, &mut of_a)]);
}
