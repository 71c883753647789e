//! Addresses, SSRCs and limits.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use mcrelay::wire::Ssrc;
use mcrelay::wire::mcv::{Field, VideoSsrcField};

use crate::common::{Endpoint, PATIENCE};
use crate::*;

#[test]
fn only_the_control_address_is_heard() {
    let relay = setup().start();
    let _listener = add_group(&relay, "g");
    let mut member = Participant::new(&relay);
    member.join(&relay, "g", "a", json!({}));
    for wrong in [&member.video, &Endpoint::new()] {
        wrong.send(&member.plain(request()), relay.control);
    }
    expect_dropped(&relay, "unknown_source", 2);
    assert_eq!(transmitters(&relay, "g"), 0);
    member.video.expect_nothing();

    transmit(&member);
    let metrics = relay.metrics();
    assert!(metrics.get("mcrelay_control_messages_received_total") >= 1);
    assert!(metrics.get("mcrelay_control_messages_sent_total") >= 2);
}

#[test]
fn bad_datagrams_are_counted_and_the_good_messages_among_them_served() {
    let relay = setup().start();
    let _listener = add_group(&relay, "g");
    let mut member = Participant::new(&relay);
    member.join(&relay, "g", "a", json!({}));
    let mixed = [
        member.plain(Message::new(Kind::TransmissionIdle)),
        member.plain(request()),
        vec![1],
    ];
    member
        .control
        .send_all(&[vec![], vec![0x80; 5000], mixed.concat()], relay.control);
    member.expect(Kind::TransmissionGranted);
    for (reason, count) in [("malformed", 2), ("too_large", 1), ("unknown_message", 1)] {
        expect_dropped(&relay, reason, count);
    }
}

#[test]
fn the_header_ssrc_tells_apart_the_groups_of_one_address() {
    let relay = setup().start();
    let _listeners = ["one", "two"].map(|group| add_group(&relay, group));
    let mut member = Participant::new(&relay);
    member.join(&relay, "one", "a", json!({"control_ssrc": 1}));
    member.ssrc = Ssrc(77);
    assert_eq!(
        transmit(&member).ssrc,
        Ssrc(1),
        "any SSRC does for one group"
    );
    member.send(Message::new(Kind::TransmissionEndRequest));
    member.expect(Kind::TransmissionEndResponse);

    member.join(&relay, "two", "a", json!({"control_ssrc": 2}));
    assert_eq!(transmit(&member).ssrc, Ssrc(2));
    member.ssrc = Ssrc(77);
    member.send(request());
    expect_dropped(&relay, "wrong_ssrc", 1);
    assert_eq!(
        ["one", "two"].map(|group| transmitters(&relay, group)),
        [0, 1]
    );
}

#[test]
fn the_video_ssrc_is_sent_as_set_and_read_under_both_ids() {
    for (sent, read) in [(23, VideoSsrcField::Id24), (24, VideoSsrcField::Id23)] {
        let relay = setup()
            .tables(&format!("[control]\nvideo_ssrc_field = {sent}"))
            .start();
        let _listener = add_group(&relay, "g");
        let mut member = Participant::new(&relay);
        member.video_ssrc_field = read;
        member.join(&relay, "g", "a", json!({}));
        let ssrc = transmit(&member).video_ssrc().unwrap();
        let field = [&[sent, 6][..], &ssrc.0.to_be_bytes()].concat();
        assert!(
            member
                .last_read()
                .datagram
                .windows(6)
                .any(|octets| octets == field)
        );

        member.send(Message::new(Kind::TransmissionEndRequest).with(Field::VideoSsrc(Ssrc(7))));
        let response = member.expect(Kind::TransmissionEndResponse);
        assert_eq!(
            response.video_ssrc(),
            Some(Ssrc(7)),
            "it echoes what it read"
        );
    }
}

#[test]
fn messages_leave_from_via_until_the_member_has_used_an_address() {
    let several = r#"["127.0.0.1:0", "127.0.0.2:0", "127.0.0.3:0"]"#;
    for control in [r#""0.0.0.0:0""#, several] {
        let relay = setup()
            .listen(&format!("video = {several}\ncontrol = {control}"))
            .start();
        let status = relay.api.get("/v1/status").json();
        let bound: Vec<SocketAddr> =
            serde_json::from_value(status["listen"]["control"].clone()).unwrap();
        assert_eq!(bound[0], relay.control);
        let address = |host: u8| {
            let port = bound.get(usize::from(host) - 1).unwrap_or(&bound[0]).port();
            SocketAddr::from(([127, 0, 0, host], port))
        };
        let _listener = add_group(&relay, "g");
        let mut member = Participant::new(&relay);
        member.join(&relay, "g", "a", json!({"via": "127.0.0.2"}));
        member.server = address(3);
        member.expect(Kind::TransmissionIdle);
        assert_eq!(member.last_read().from, address(2));
        transmit(&member);
        assert_eq!(member.last_read().from, address(3));
    }
}

#[test]
fn a_second_relay_cannot_have_the_port() {
    let first = setup().start();
    let second = setup().listen(&format!(
        "video = \"127.0.0.1:0\"\ncontrol = \"{}\"",
        first.control
    ));
    let stderr = second.try_start().err().expect("it fails").stderr;
    assert!(
        stderr.contains(&format!("control messages on {}", first.control)),
        "{stderr}"
    );
}

#[test]
fn the_api_answers_while_strangers_keep_the_port_busy() {
    let relay = setup().start();
    let (done, deadline) = (AtomicBool::new(false), Instant::now() + PATIENCE);
    let series = "mcrelay_control_messages_dropped_total{reason=\"unknown_source\"}";
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let stranger = Endpoint::new();
            while !done.load(Relaxed) && Instant::now() < deadline {
                stranger.send(&[0x80; 12], relay.control);
            }
        });
        relay.metrics_when("the flood", |now| now.get(series) > 5_000);
        for group in 0..10 {
            relay.api.put_group(&format!("g{group}"), json!({}));
        }
        assert!(
            Instant::now() < deadline,
            "the API waited for the flood to end"
        );
        done.store(true, Relaxed);
    });
}
