//! The ladder's keys, and its steps from reports on the wire.

use mcrelay::Config;

use super::common::Stream;
use super::*;

fn rung(kbps: u32) -> Value {
    json!({"width": 640, "height": 360, "frame_rate": 7.5, "kbps": kbps})
}

#[test]
fn reports_move_the_transmitter_down_and_up() {
    let (relay, [cam, a]) = pair(json!({
        "ladder": [rung(900), rung(300)], "step_down_after_ms": 50, "step_up_after_ms": 50,
    }));
    let mut stream = Stream::new(7);
    for (lost, trigger, kbps) in [(64, "step_down", 300), (0, "step_up", 900)] {
        let mut report = vec![0x81, 201, 0, 7, 0, 0, 0, 9, 0, 0, 0, 7, lost];
        report.resize(32, 0);
        let update = wait_for(trigger, || {
            cam.send_all(&stream.frame(1), relay.video);
            a.send_all(&[report.clone()], relay.video);
            Some(status(&relay)["pending"].take()).filter(Value::is_object)
        });
        assert_eq!(update["trigger"], trigger);
        for party in ["cam", "a"] {
            respond(&relay, &update, party, "success").expect(204);
        }
        assert_eq!(status(&relay)["parameters"], rung(kbps));
    }
}

#[test]
fn a_ladder_that_cannot_work_is_refused_by_the_file_and_the_api() {
    let relay = Relay::start(Engine::Auto);
    for (key, value, saying) in [
        ("media", json!("protected"), "cannot read"),
        ("ladder", json!([rung(3)]), "2 to 16"),
        ("ladder", json!([rung(3), rung(9)]), "highest bit rate"),
        ("ladder", json!([rung(3), rung(0)]), "rung 2: kbps"),
        ("ladder", json!([{"widht": 1}, rung(1)]), "`width`?"),
        ("step_up_loss_percent", json!(5), "never rest"),
        ("step_up_max_wait_ms", json!(5), "step_up_after_ms"),
    ] {
        let mut group = json!({"id": "g", "ladder": [rung(9), rung(3)]});
        let file =
            |group: &Value| Config::parse(&toml::to_string(&json!({"group": [group]})).unwrap());
        assert_eq!(file(&group).unwrap().groups[0].settings.ladder.len(), 2);
        group[key] = value;
        let error = file(&group).unwrap_err().to_string();
        assert!(error.contains(saying), "{error}");
        let reply = relay.api.put("/v1/groups/g", group);
        assert!(
            reply.status >= 400 && reply.text.contains(saying),
            "{reply:?}"
        );
    }
}
