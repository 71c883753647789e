use super::*;

#[test]
fn a_transmission_resumes_with_the_time_it_had_left() {
    let group = json!({"max_duration_s": 8});
    let mut server = Server::with(group, json!({"a": {}, "b": {}, "c": {}}));
    let granted = server.grant("a");
    server.ask("c");
    server.ask("b");
    server.pass(2000);
    server.restart(Duration::from_secs(1));
    server.turn_of("a", |turn, a| turn.greet(a));
    let resumed = server.one("a", Kind::TransmissionGranted);
    assert_eq!(
        (resumed.video_ssrc(), resumed.duration()),
        (granted.video_ssrc(), Some(5))
    );
    server.restart(Duration::from_secs(5));
    assert_eq!(
        (server.transmitters(), server.queue()),
        (vec!["c"], vec!["b"])
    );
}

#[test]
fn nobody_hears_again_of_a_standing_grant_that_was_ended() {
    let mut server = Server::with(json!({}), json!({"a": {"granted": true}, "b": {}}));
    server.revoke("a");
    server.restart(Duration::ZERO);
    server.pass(5000);
    assert!(server.transmitters().is_empty());
    assert_eq!(server.all("a", Kind::TransmissionGranted), []);
    assert_eq!(server.all("b", Kind::MediaTransmissionNotification), []);
}

#[test]
fn a_restart_ends_the_grace_and_keeps_the_emergency() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    server.grant("a");
    server.hear("b", &request(Indicator::EMERGENCY));
    server.restart(Duration::ZERO);
    assert_eq!(
        (server.transmitters(), server.call.call_type()),
        (vec!["b"], CallType::Emergency)
    );
    assert!(server.call.streams()[0].is_assigned);
}
