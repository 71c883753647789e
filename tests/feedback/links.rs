//! Link quality in the API, in `ctl` and in the metrics.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::common::Engine;
use crate::common::packets::rtcp;
use crate::scene::{Camera, GROUP, SSRC, Scene, join, report, word, words};

crate::on_both_engines!(
    reports_give_loss_jitter_and_round_trip,
    a_link_goes_with_its_member_or_its_grant,
    a_groups_name_stays_text_in_the_metrics,
);

fn path(member: &str) -> String {
    format!("/v1/groups/{GROUP}/members/{member}")
}

fn link(scene: &Scene, member: &str) -> Value {
    scene.relay.api.get(&path(member)).json()["link"].take()
}

fn reports_give_loss_jitter_and_round_trip(engine: Engine) {
    let mut scene = Scene::start(engine, json!({}), 3);
    let (sent, start) = (scene.camera.stream.sender_report(), Instant::now());
    scene.tell(&scene.camera.endpoint, &sent);
    assert_eq!(scene.viewers[0].rtcp().receive(), sent);
    sleep(Duration::from_millis(50));
    scene.tell(&scene.viewers[0], &report(SSRC, 64, word(&sent, 10)));
    let inside_sender_report = words(&[77, 0, 0, 0, 0, 0, SSRC, 128 << 24, 0, 0, 0, 0]);
    scene.tell(&scene.viewers[1], &rtcp(200, 1, &inside_sender_report));
    scene.counted("accepted", "report", 2);

    let first = link(&scene, "viewer-0");
    let figures = ["loss", "lost", "jitter_ms"].map(|key| first[key].as_f64().unwrap());
    assert_eq!(figures, [0.25, 7.0, 10.0]);
    let round_trip = Duration::from_secs_f64(first["round_trip_ms"].as_f64().unwrap() / 1e3);
    assert!(
        (Duration::from_millis(40)..start.elapsed()).contains(&round_trip),
        "{first}"
    );
    assert_eq!(link(&scene, "viewer-1")["round_trip_ms"], Value::Null);
    assert_eq!(link(&scene, "viewer-2"), Value::Null);

    let api = &scene.relay.api;
    let metrics = api.get("/metrics").text;
    for line in [
        r#"mcrelay_group_links{group="crew"} 2"#,
        r#"mcrelay_group_link_loss_ratio{group="crew",stat="mean"} 0.375"#,
        r#"mcrelay_group_link_loss_ratio{group="crew",stat="max"} 0.5"#,
        r#"mcrelay_group_link_jitter_seconds{group="crew",stat="max"} 0.01"#,
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} in {metrics}");
    }
    api.put(&path("viewer-0"), api.get(&path("viewer-0")).json())
        .expect(200);

    let ctl = Command::new(env!("CARGO_BIN_EXE_mcrelay"))
        .args([
            "ctl",
            "--api",
            &api.address.to_string(),
            "member",
            "list",
            GROUP,
        ])
        .output();
    let table = String::from_utf8(ctl.unwrap().stdout).unwrap();
    assert!(
        table.contains("LINK.LOSS") && table.contains(" 0.25 "),
        "{table}"
    );
}

fn a_link_goes_with_its_member_or_its_grant(engine: Engine) {
    let scene = Scene::start(engine, json!({}), 2);
    let api = &scene.relay.api;
    for viewer in &scene.viewers {
        scene.tell(viewer, &report(SSRC, 64, 0));
    }
    scene.counted("accepted", "report", 2);
    api.delete(&path("viewer-0")).expect(204);
    scene.tell(&scene.viewers[1], &report(SSRC, 128, 0));
    scene.counted("accepted", "report", 3);
    let _successor = join(&scene.relay, GROUP, "viewer-0", json!({}));
    assert_eq!(link(&scene, "viewer-0"), Value::Null);
    assert_eq!(link(&scene, "viewer-1")["loss"], 0.5);

    api.revoke(GROUP, "camera");
    assert_eq!(link(&scene, "viewer-1"), Value::Null);
    assert!(scene.relay.metrics().each("mcrelay_group_links").is_empty());
}

fn a_groups_name_stays_text_in_the_metrics(engine: Engine) {
    let (scene, group) = (Scene::start(engine, json!({}), 0), "a%22%7D%5C");
    scene.relay.api.put_group(group, json!({}));
    let viewer = join(&scene.relay, group, "viewer", json!({}));
    let mut camera = Camera::new(scene.relay.video);
    camera.join(&scene.relay, group, "camera", json!({}));
    viewer.expect(&camera.keyframe());
    scene.tell(&viewer, &report(SSRC, 0, 0));
    let metrics = scene.counted("accepted", "report", 1);
    assert_eq!(metrics.get(r#"mcrelay_group_links{group="a\"}\\"}"#), 1);
}
