//! The procedures over the API.

use super::common::Reader;
use super::*;

#[track_caller]
fn failed(asking: JoinHandle<Reply>, status: u16, cause: &str) {
    let reply = asking.join().unwrap().expect(status).json();
    assert_eq!([&reply["result"], &reply["cause"]], ["failure", cause]);
}

#[test]
fn all_four_procedures_take_their_steps_in_order() {
    for private in [false, true] {
        for (from, trigger, other) in [("cam", "transmitter", "a"), ("a", "receiver", "cam")] {
            let (relay, _members) = pair(json!({"private": private}));
            let third = (!private).then(|| join(&relay, "b"));
            let mut events = Reader::open(&relay, "?group=g", "");
            let asking = ask(
                &relay,
                from,
                &format!("{SDP}a=crypto:1 X inline:secret\r\n"),
            );
            let update = events.next_of("parameter_update_requested");
            assert_eq!([&update["from"], &update["trigger"]], [from, trigger]);
            assert_eq!(update["sdp"], SDP);
            for party in third.iter().map(|_| "b").chain([other]) {
                assert!(status(&relay)["parameters"].is_null() && !asking.is_finished());
                respond(&relay, &update, party, "success").expect(204);
                assert_eq!(events.next_of("parameter_update_answered")["member"], party);
            }
            let reply = asking.join().unwrap().expect(200).json();
            assert_eq!(reply["result"], "success");
            assert_eq!(reply["parameters"], parameters());
            assert_eq!(events.field("event"), "parameter_update_ended");
            assert_eq!(events.field("event"), "parameters_applied");
            assert_eq!(status(&relay)["parameters"], parameters());
            respond(&relay, &update, other, "success").expect(404);
        }
    }
}

#[test]
fn the_time_out_passes_over_a_player_but_not_the_transmitter() {
    let (relay, _members) = pair(json!({"update_timeout_ms": 50}));
    failed(ask(&relay, "a", SDP), 409, "transmitter_silent");
    assert!(status(&relay)["parameters"].is_null());
    let reply = ask(&relay, "cam", SDP).join().unwrap().expect(200).json();
    assert_eq!([&reply["accepted"], &reply["silent"]], [1, 1]);
}

#[test]
fn a_refusal_or_an_end_meanwhile_is_the_result() {
    let (relay, _members) = pair(json!({}));
    let asking = ask(&relay, "cam", SDP);
    respond(&relay, &pending(&relay), "a", "failure").expect(204);
    failed(asking, 409, "receivers_refused");
    for path in ["/v1/groups/g/transmissions/cam", "/v1/groups/g"] {
        relay.api.grant("g", "cam");
        assert!(status(&relay)["parameters"].is_null());
        let asking = ask(&relay, "a", SDP);
        pending(&relay);
        relay.api.delete(path).expect(204);
        failed(asking, 409, "transmission_ended");
    }
}

#[test]
fn a_request_is_refused_with_its_cause() {
    let (relay, [_cam, a]) = pair(json!({"max_transmitters": 2}));
    for (from, sdp, status, saying) in [
        ("nobody", SDP, 404, "no member"),
        ("a", "v=0", 400, "no codec"),
        ("a", "v=0\na=framerate:fast", 400, "line 2"),
        ("a", &SDP.repeat(200), 400, "16384 bytes"),
    ] {
        let reply = ask(&relay, from, sdp).join().unwrap().expect(status);
        assert!(reply.text.contains(saying), "{}", reply.text);
    }
    let redefine = |key: &str, value: Value| {
        (relay.api).put_member("g", "a", json!({"video": a.address(), key: value}));
    };
    redefine("may_update_parameters", json!(false));
    failed(ask(&relay, "a", SDP), 403, "not_authorised");
    redefine("role", json!("send_only"));
    failed(ask(&relay, "a", SDP), 403, "not_a_party");
    relay.api.grant("g", "a");
    failed(ask(&relay, "cam", SDP), 409, "several_transmitters");
    relay.api.revoke("g", "a");
    relay.api.revoke("g", "cam");
    failed(ask(&relay, "cam", SDP), 409, "no_transmitter");
}

#[test]
fn ctl_takes_each_step() {
    let (relay, _members) = pair(json!({}));
    let ctl = |line: &str| {
        let line = format!("ctl parameters {line} --api {}", relay.api.address);
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_mcrelay"));
        let output = command.args(line.split(' ')).env_clear().output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), text)
    };
    for (verb, code, saying) in [
        ("refuse", 1, "transmitter_refused"),
        ("accept", 0, "success"),
    ] {
        thread::scope(|scope| {
            let asking = scope.spawn(|| ctl("request g a h264 640x360 15fps 500kbps"));
            pending(&relay);
            assert!(ctl("show g").1.contains("pending.update"));
            assert_eq!(ctl(&format!("{verb} g cam")).0, 0);
            let ended = asking.join().unwrap();
            assert!(ended.0 == code && ended.1.contains(saying), "{ended:?}");
        });
    }
    assert_eq!(status(&relay)["parameters"], parameters());
    assert_eq!((ctl("accept g cam").0, ctl("request g a 500").0), (1, 2));
}
