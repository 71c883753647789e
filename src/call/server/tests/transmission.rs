use super::*;
use crate::wire::MediaKind;

const NORMAL: Indicator = Indicator::NORMAL;

#[test]
fn a_transmission_from_request_to_idle() {
    let mut server = Server::with(
        json!({}),
        json!({"a": {"priority": 3, "audio_ssrc": 7}, "b": {}}),
    );
    server.hear("a", &request(NORMAL).with(Field::Priority(200)));
    let granted = server.one("a", Kind::TransmissionGranted);
    assert_eq!(
        (granted.duration(), granted.priority()),
        (Some(3600), Some(3))
    );
    assert_eq!(granted.audio_ssrc(), Some(Ssrc(7)));
    let required = server.call.streams()[0].required_ssrc(&server.members[0], MediaKind::Video);
    assert_eq!(required, Some(granted.video_ssrc().unwrap()));
    let notification = server.one("b", Kind::MediaTransmissionNotification);
    assert_eq!(notification.transmitting_user(), Some("a"));
    assert_eq!(notification.video_ssrc(), required);

    server.hear("a", &end(&granted));
    assert_eq!(
        server.one("a", Kind::TransmissionEndResponse).video_ssrc(),
        required
    );
    assert_eq!(
        server.one("b", Kind::TransmissionEndNotify).video_ssrc(),
        required
    );
    assert!(server.one("b", Kind::TransmissionIdle).sequence() > notification.sequence());
    server.pass(60_000);
    assert_eq!(server.all("a", Kind::TransmissionIdle).len(), 10);
    assert_eq!(server.deadline(), None);
}

#[test]
fn a_rejection_names_its_cause() {
    for (members, cause) in [
        (json!({"a": {"queueing": false}, "b": {"granted": true}}), 1),
        (json!({"a": {}}), 3),
        (json!({"a": {"role": "receive_only"}, "b": {}}), 5),
    ] {
        let mut server = Server::with(json!({}), members);
        server.hear("a", &request(NORMAL));
        assert_eq!(
            server.one("a", Kind::TransmissionRejected).cause(),
            Some(cause)
        );
    }
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    server.turn(|turn| turn.apply_rules(0));
    server.redefine(member("a", json!({"queueing": false})));
    server.hear("a", &request(NORMAL));
    assert_eq!(server.one("a", Kind::TransmissionRejected).cause(), Some(6));
}

#[test]
fn the_queue_tells_positions_and_lets_a_request_be_cancelled() {
    let members = json!({"a": {}, "b": {}, "c": {}, "d": {}, "e": {"priority": 5}});
    let mut server = Server::with(json!({"max_transmitters": 2}), members);
    let granted = server.grant("a");
    server.grant("b");
    for (name, info) in [("c", (1, 0)), ("d", (2, 0)), ("e", (1, 5))] {
        server.hear(name, &request(NORMAL));
        assert_eq!(
            server.one(name, Kind::QueuePositionInfo).queue_info(),
            Some(info)
        );
    }
    server.hear("c", &Message::new(Kind::TransmissionEndRequest));
    server.one("c", Kind::TransmissionEndResponse);
    for (name, position) in [("c", 254), ("d", 2)] {
        server.hear(name, &Message::new(Kind::QueuePositionRequest));
        assert_eq!(
            server.one(name, Kind::QueuePositionInfo).queue_info(),
            Some((position, 0))
        );
    }
    server.hear("a", &end(&granted));
    assert_eq!(
        (server.transmitters(), server.queue()),
        (vec!["b", "e"], vec!["d"])
    );
    server.revoke("d");
    assert_eq!(
        server.one("d", Kind::TransmissionRejected).cause(),
        Some(255)
    );
}

#[test]
fn news_is_sent_three_times_unless_acknowledged() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}, "c": {}}));
    let mut asking = request(NORMAL);
    asking.ack_wanted = true;
    server.hear("a", &asking);
    assert_eq!(
        server.one("a", Kind::Ack).acknowledged(),
        Some(Kind::TransmissionRequest)
    );
    let notification = server.one("b", Kind::MediaTransmissionNotification);
    server.hear("b", &Message::ack(&notification, 0));
    server.pass(9000);
    assert_eq!(server.all("a", Kind::TransmissionGranted).len(), 3);
    assert_eq!(
        server.all("b", Kind::MediaTransmissionNotification).len(),
        0
    );
    assert_eq!(
        server.all("c", Kind::MediaTransmissionNotification).len(),
        3
    );
}

#[test]
fn a_preempted_stream_ends_at_its_end_message_or_with_the_grace() {
    for answer in [
        Some(Kind::TransmissionEndRequest),
        Some(Kind::TransmissionEndResponse),
        None,
    ] {
        let members = json!({"a": {}, "b": chief(5), "c": {"priority": 9}});
        let mut server = Server::with(json!({}), members);
        let granted = server.grant("a");
        server.ask("c");
        server.hear("b", &request(NORMAL));
        assert_eq!(server.one("a", Kind::TransmissionRevoked).cause(), Some(4));
        assert_eq!(
            server.one("b", Kind::QueuePositionInfo).queue_info(),
            Some((1, 5))
        );
        server.pass(499);
        assert_eq!(server.transmitters(), ["a"]);
        match answer {
            Some(kind) => server.hear("a", &naming(kind, &granted)),
            None => server.pass(1),
        }
        server.one("b", Kind::TransmissionGranted);
        assert_eq!(
            (server.transmitters(), server.queue()),
            (vec!["b"], vec!["c"])
        );
    }
}

#[test]
fn each_preemptor_takes_the_place_that_it_cleared() {
    let members = json!({"a": {}, "b": {}, "c": chief(5), "d": chief(9)});
    let mut server = Server::with(json!({"max_transmitters": 2}), members);
    for name in ["a", "b", "c"] {
        server.ask(name);
    }
    server.pass(400);
    server.ask("d");
    server.pass(100);
    assert_eq!(server.transmitters(), ["a", "c"]);
    server.pass(400);
    assert_eq!(server.transmitters(), ["c", "d"]);
}

#[test]
fn a_preemptor_whose_place_goes_with_a_lowered_limit_clears_another() {
    let members = json!({"a": {}, "b": {}, "c": chief(5)});
    let mut server = Server::with(json!({"max_transmitters": 2}), members);
    for name in ["a", "b", "c"] {
        server.ask(name);
    }
    server.settings.max_transmitters = 1;
    server.turn(|turn| turn.apply_rules(usize::MAX));
    server.pass(500);
    assert_eq!(server.transmitters(), ["c"]);
}

#[test]
fn a_plain_camera_is_cut_at_once_and_its_standing_grant_returns() {
    let members = json!({"a": {"control": null, "granted": true}, "b": chief(5)});
    let mut server = Server::with(json!({"max_duration_s": 5}), members);
    let granted = server.grant("b");
    assert_eq!(
        (server.transmitters(), server.queue()),
        (vec!["b"], vec!["a"])
    );
    server.hear("b", &end(&granted));
    server.pass(60_000);
    assert_eq!(server.transmitters(), ["a"]);
}

#[test]
fn the_operator_the_time_limit_and_silence_each_revoke_with_their_cause() {
    let mut server = Server::with(json!({"max_duration_s": 30}), json!({"a": {}, "b": {}}));
    let expect_end = |server: &mut Server, after: u64, cause| {
        server.pass(after - 1);
        assert_eq!(server.transmitters(), ["a"]);
        server.pass(1);
        assert_eq!(
            server.one("a", Kind::TransmissionRevoked).cause(),
            Some(cause)
        );
        assert!(server.transmitters().is_empty());
    };
    server.grant("a");
    expect_end(&mut server, 10_000, 255);
    server.grant("a");
    server.turn(|turn| turn.media_changed(&id("a"), None));
    expect_end(&mut server, 30_000, 2);
    server.grant("a");
    server.revoke("a");
    assert_eq!(server.one("a", Kind::TransmissionRevoked).cause(), Some(5));
    assert!(server.transmitters().is_empty());
}

#[test]
fn media_without_permission_is_answered_once_a_second() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    for _ in 0..25 {
        server.turn_of("a", |turn, a| turn.media_without_permission(a));
        server.pass(100);
    }
    let revoked = server.all("a", Kind::TransmissionRevoked);
    assert_eq!(
        revoked.iter().map(Message::cause).collect::<Vec<_>>(),
        [Some(3); 3]
    );
}

#[test]
fn a_remote_request_and_its_cancel_need_the_right() {
    let members = json!({"a": {}, "b": {}, "c": {"may_request_remote": true}});
    let mut server = Server::with(json!({}), members);
    for (by, target, result) in [("b", "a", false), ("c", "nobody", false), ("c", "a", true)] {
        server.hear(by, &about(Kind::RemoteTransmissionRequest, target));
        assert_eq!(
            server.one(by, Kind::RemoteTransmissionResponse).result(),
            Some(result)
        );
        assert_eq!(
            server.all("a", Kind::TransmissionGranted).len(),
            usize::from(result)
        );
    }
    for (by, result) in [("b", false), ("c", true)] {
        server.hear(by, &about(Kind::RemoteTransmissionCancelRequest, "a"));
        let answer = server.one(by, Kind::RemoteTransmissionCancelResponse);
        assert_eq!(
            (answer.result(), server.transmitters().is_empty()),
            (Some(result), result)
        );
    }
}

#[test]
fn ssrcs_are_assigned_to_those_who_can_hear_them() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}, "c": {}}));
    server.grant("a");
    server.ask("b");
    server.hear("b", &request(NORMAL));
    server.hear("c", &request(NORMAL));
    server.redefine(member("c", json!({"control": null})));
    server.revoke("a");
    assert!(server.call.stream_of(&id("b")).unwrap().is_assigned);
    server.revoke("b");
    assert!(!server.call.stream_of(&id("c")).unwrap().is_assigned);
}

#[test]
fn a_redefined_ssrc_is_announced() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    server.grant("a");
    server.outputs.clear();
    server.redefine(member("a", json!({"ssrc": 9})));
    for (to, kind) in [
        ("a", Kind::TransmissionGranted),
        ("b", Kind::MediaTransmissionNotification),
    ] {
        assert_eq!(server.one(to, kind).video_ssrc(), Some(Ssrc(9)));
    }
}
