//! `mcrelay client` as a party.

use std::fs;

use super::common::{Client, Seat, Setup};
use super::*;

fn start(relay: &Relay, member: &str, flags: &str) -> Client {
    let api = relay.api.address;
    let flags = format!("--api {api} --group g --member {member} {flags}");
    let mut client = Seat::join(relay, "g", member, json!({})).start(relay, &flags);
    client.expect(json!({"event": "api", "state": "connected"}));
    client
}

/// A relay on which a client with these flags transmits as `cam`.
fn camera(mut relay: Relay, token: Option<&str>, flags: &str) -> (Relay, Client) {
    relay.api.token = token.map(String::from);
    let settings = json!({"silence_timeout_s": 0, "update_timeout_ms": 10_000});
    relay.api.put_group("g", settings);
    // Nobody is granted alone in a group. This member is no party to any update.
    let bystander = json!({"video": Seat::new().video, "role": "send_only"});
    relay.api.put_member("g", "bystander", bystander);
    let mut cam = start(&relay, "cam", &format!("--wait {flags}"));
    cam.command("request");
    cam.expect(json!({"event": "granted"}));
    (relay, cam)
}

#[test]
fn a_viewer_asks_and_the_camera_is_retuned_with_data() {
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, "sesame").unwrap();
    let setup = Setup::new(Engine::Auto).tables(&format!("[api]\ntoken_file = {:?}", token.path()));
    let access = format!("--token-file {}", token.path().display());
    let retune = "--retune echo --retune-arg {width}x{height};$HOME --retune-arg -b{kbps}k";
    let (relay, mut cam) = camera(setup.start(), Some("sesame"), &format!("{access} {retune}"));
    let mut viewer = start(&relay, "a", &format!("{access} --wait"));

    viewer.command("update 15fps");
    cam.expect(json!({"event": "update_refused"}));
    viewer.expect(json!({"event": "update_result", "cause": "transmitter_refused"}));
    viewer.command("update 640x360 500kbps");
    viewer.expect(json!({"event": "update_result", "result": "success"}));
    cam.expect(json!({"event": "update_accepted", "trigger": "receiver"}));
    cam.expect(json!({"event": "retuned", "kbps": 500}));
    cam.command("update 200kbps");
    viewer.expect(json!({"event": "update_accepted", "trigger": "transmitter"}));
    viewer.expect(json!({"event": "parameters", "width": 640, "kbps": 200}));
    cam.expect(json!({"event": "retuned", "kbps": 200}));
    let runs = "640x360;$HOME -b500k\n640x360;$HOME -b200k\n";
    assert_eq!(cam.output("stderr"), runs);
}

#[test]
fn the_values_are_in_the_environment_and_a_relay_that_forgot_them_is_told() {
    let flags = "--retune printenv --retune-arg MCRELAY_CODEC --retune-arg MCRELAY_FRAME_RATE";
    let (relay, mut cam) = camera(Relay::start(Engine::Auto), None, flags);
    cam.command("update vp8 7.5fps");
    cam.expect(json!({"event": "retuned"}));
    assert_eq!(cam.output("stderr"), "VP8\n7.5\n");

    let path = "/v1/groups/g/members/cam";
    let mut definition = relay.api.get(path).json();
    relay.api.delete(path).expect(204);
    definition["granted"] = json!(true);
    definition["control"] = Value::Null;
    relay.api.put(path, definition).expect(201);
    cam.expect(json!({"event": "retuned"}));
    assert_eq!(status(&relay)["parameters"]["codec"], "VP8");
}

#[test]
fn a_command_that_fails_or_hangs_is_reported() {
    for (flags, saying) in [
        ("false", "exit status: 1"),
        ("./absent", "cannot run"),
        ("sleep --retune-arg 20 --retune-timeout-ms 50", "killed"),
    ] {
        let flags = format!("--retune {flags}");
        let (_relay, mut cam) = camera(Relay::start(Engine::Auto), None, &flags);
        cam.command("update 500kbps");
        let line = cam.expect(json!({"event": "retune_failed"}));
        assert!(line["cause"].as_str().unwrap().contains(saying), "{line}");
    }
}

#[test]
fn a_camera_that_cannot_be_retuned_refuses_and_a_wrong_name_is_reported() {
    let (relay, mut cam) = camera(Relay::start(Engine::Auto), None, "");
    let _a = join(&relay, "a");
    ask(&relay, "a", SDP).join().unwrap().expect(409);
    cam.expect(json!({"event": "update_refused", "cause": "there is no --retune command"}));
    let flags = format!("--api {} --group g --member x --wait", relay.api.address);
    let mut stranger = Seat::new().start(&relay, &flags);
    let line = stranger.expect(json!({"event": "api", "state": "failed"}));
    assert!(line["cause"].as_str().unwrap().contains("no member"));
}
