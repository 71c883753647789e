//! Duplicated, late and reordered messages.

use super::*;

#[test]
fn a_repeated_request_gets_the_same_answer() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}, "c": {}}));
    let first = server.grant("a");
    server.pass(1000);
    let second = server.grant("a");
    assert_eq!(
        (second.video_ssrc(), second.duration()),
        (first.video_ssrc(), Some(3599))
    );
    for name in ["b", "c", "b"] {
        server.hear(name, &request(Indicator::NORMAL));
    }
    assert_eq!(server.queue(), ["b", "c"]);
}

#[test]
fn repeats_neither_preempt_twice_nor_prolong_the_grace() {
    let members = json!({"a": {}, "b": {}, "c": chief(5)});
    let mut server = Server::with(json!({"max_transmitters": 2}), members);
    server.grant("a");
    server.grant("b");
    for _ in 0..2 {
        server.hear("c", &request(Indicator::NORMAL));
        server.hear("b", &request(Indicator::NORMAL));
        server.pass(250);
    }
    assert_eq!(server.all("b", Kind::TransmissionGranted), []);
    assert_eq!(server.transmitters(), ["a", "c"]);
}

#[test]
fn a_late_end_is_answered_and_ends_nothing() {
    for keys in [json!({}), json!({"ssrc": 9})] {
        let mut server = Server::with(json!({}), json!({"a": keys, "b": {}}));
        let late = end(&server.grant("a"));
        server.hear("a", &late);
        server.grant("b");
        server.hear("a", &request(Indicator::NORMAL));
        server.hear("a", &late);
        server.revoke("b");
        server.hear("a", &late);
        assert_eq!(server.all("a", Kind::TransmissionEndResponse).len(), 3);
        server.restart(Duration::ZERO);
        server.hear("a", &late);
        assert_eq!(server.transmitters(), ["a"]);
    }
}

#[test]
fn a_late_end_does_not_withdraw_a_standing_grant_that_has_returned() {
    let mut server = Server::with(json!({}), json!({"a": {"granted": true}, "b": chief(5)}));
    server.ask("b");
    let late = end(&server.one("a", Kind::TransmissionRevoked));
    server.hear("a", &late);
    server.hear("a", &late);
    server.revoke("b");
    server.hear("a", &late);
    assert_eq!(server.transmitters(), ["a"]);
}

#[test]
fn a_late_end_does_not_stand_for_the_answer_to_a_new_revoked() {
    let group = json!({"revoke_grace_ms": 5000});
    let mut server = Server::with(group, json!({"a": {}, "b": chief(5)}));
    let late = end(&server.grant("a"));
    server.hear("a", &late);
    server.grant("a");
    server.ask("b");
    server.hear("a", &late);
    server.pass(4000);
    assert_eq!(server.all("a", Kind::TransmissionRevoked).len(), 3);
    assert_eq!(server.transmitters(), ["a"]);
}

#[test]
fn a_granted_is_not_repeated_after_its_end() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    server.ask("a");
    server.revoke("a");
    server.pass(5000);
    server.one("a", Kind::TransmissionGranted);
    server.one("b", Kind::MediaTransmissionNotification);
}

#[test]
fn a_repeated_request_does_not_undo_a_cancel_but_a_new_one_does() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    let declares = |server: &mut Server| {
        server.hear("a", &request(Indicator::EMERGENCY));
        let call_type = server.call.call_type();
        server.turn(|turn| turn.cancel(None, None)).unwrap();
        call_type == CallType::Emergency
    };
    assert!(declares(&mut server));
    server.pass(2999);
    assert!(!declares(&mut server));
    server.pass(1);
    assert!(declares(&mut server));
    server.hear("a", &Message::new(Kind::TransmissionEndRequest));
    assert!(declares(&mut server));
}

#[test]
fn a_late_reception_message_does_not_touch_the_next_transmission() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    let granted = server.grant("a");
    server.hear("a", &end(&granted));
    server.grant("a");
    let late = naming(Kind::MediaReceptionEndRequest, &granted);
    server.hear("b", &late.with(Field::TransmittingUser("a".into())));
    server.one("b", Kind::MediaReceptionEndResponse);
    assert_eq!(server.received_by("b"), ["a"]);
}
