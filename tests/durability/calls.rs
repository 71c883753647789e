//! Transmissions across restarts.

use std::time::{Duration, Instant};

use mcrelay::wire::mcv::{Kind, Message};

use crate::common::Participant;
use crate::*;

#[test]
fn a_transmission_resumes_with_the_time_it_had_left_and_the_queue_in_order() {
    let site = Site::new();
    let relay = site.start();
    let pair = Pair::join(&relay, json!({ "max_duration_s": 600 }));
    relay.api.put_member("g", "another", sender(6000));
    let asked = Instant::now();
    relay.api.grant("g", "camera");
    for member in ["viewer", "another"] {
        let path = format!("/v1/groups/g/transmissions/{member}");
        relay.api.put(&path, json!({})).expect(202);
    }
    crash(relay);
    std::thread::sleep(Duration::from_secs(2));

    let relay = site.start();
    pair.expect_video(&relay);
    let call = transmissions(&relay, "g");
    let left = call["transmitters"][0]["remaining_ms"].as_f64().unwrap() / 1000.0;
    let least = 599.0 - asked.elapsed().as_secs_f64();
    assert!((least..=598.1).contains(&left), "{left}");
    assert_eq!(each(&call["queue"], "member"), ["viewer", "another"]);
}

#[test]
fn a_transmission_whose_time_ran_out_meanwhile_does_not_resume() {
    let site = Site::new();
    let relay = site.start();
    Pair::join(&relay, json!({ "max_duration_s": 1 }));
    relay.api.grant("g", "camera");
    crash(relay);
    std::thread::sleep(Duration::from_millis(1100));
    assert!(transmitters(&site.start(), "g").is_empty());
}

#[test]
fn what_was_ended_in_a_group_of_the_file_stays_ended() {
    let site = Site::new();
    let member =
        |id| format!("[[group.member]]\nid = '{id}'\nvideo = '127.0.9.1:6000'\nrole = 'send_only'");
    let setup = (site.setup())
        .tables("[[group]]\nid = 'g'\nmax_transmitters = 3")
        .tables(&member("ended"))
        .tables(&member("live"))
        .tables(&member("standing"))
        .tables("granted = true");
    let mut relay = setup.start();
    relay.api.grant("g", "ended");
    relay.api.grant("g", "live");
    relay.api.revoke("g", "ended");
    relay.api.revoke("g", "standing");
    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL] {
        end(relay, signal);
        relay = setup.start();
        assert_eq!(transmitters(&relay, "g"), ["live"]);
    }
}

#[test]
fn a_group_made_anew_does_not_inherit_a_transmission() {
    let site = Site::new();
    let relay = site.start();
    Pair::join(&relay, json!({}));
    relay.api.grant("g", "camera");
    relay.api.delete("/v1/groups/g").expect(204);
    Pair::join(&relay, json!({}));
    crash(relay);
    assert!(transmitters(&site.start(), "g").is_empty());
}

#[test]
fn what_the_wire_was_told_an_instant_before_a_crash_holds() {
    let site = Site::new();
    let mut relay = site.start();
    let pair = Pair::join(&relay, json!({ "silence_timeout_s": 0 }));
    let mut radio = Participant::new(&relay);
    radio.join(&relay, "g", "radio", json!({}));
    let mut ask_and_crash = |relay: &mut Relay, question, answer| {
        radio.server = relay.control;
        radio.control.drain();
        radio.send(Message::new(question));
        let answer = radio.expect(answer);
        relay.signal(Signal::SIGKILL);
        relay.wait_for_exit();
        *relay = site.start();
        answer
    };
    for _ in 0..5 {
        ask_and_crash(
            &mut relay,
            Kind::TransmissionRequest,
            Kind::TransmissionGranted,
        );
        assert_eq!(transmitters(&relay, "g"), ["radio"]);
        ask_and_crash(
            &mut relay,
            Kind::TransmissionEndRequest,
            Kind::TransmissionEndResponse,
        );
        assert!(transmitters(&relay, "g").is_empty());
    }
    let granted = ask_and_crash(
        &mut relay,
        Kind::TransmissionRequest,
        Kind::TransmissionGranted,
    );
    let frame = Stream::new(granted.video_ssrc().unwrap().0).frame(3);
    radio.video.send_all(&frame, relay.video);
    pair.viewer.expect(&frame);
}
