use super::*;

#[test]
fn an_emergency_outranks_peril_which_outranks_any_priority() {
    let members = json!({"a": chief(255), "b": {}, "c": {}});
    let mut server = Server::with(json!({}), members);
    server.grant("a");
    for (name, indicator, dscp) in [
        ("b", Indicator::IMMINENT_PERIL, 40),
        ("c", Indicator::EMERGENCY, 46),
    ] {
        server.hear(name, &request(indicator));
        server.pass(500);
        assert_eq!(
            server.one(name, Kind::TransmissionGranted).indicator(),
            Some(indicator)
        );
        assert_eq!(server.call.urgency().dscp(&server.settings).get(), dscp);
    }
    assert_eq!(server.ask("a"), Outcome::Queued);
    server.turn(|turn| turn.cancel(None, None)).unwrap();
    server.pass(500);
    assert_eq!(server.transmitters(), ["a"]);
}

#[test]
fn without_the_right_an_emergency_request_is_an_ordinary_one() {
    let mut server = Server::with(
        json!({}),
        json!({"a": {}, "b": {"may_declare_emergency": false}}),
    );
    server.grant("a");
    server.hear("b", &request(Indicator::EMERGENCY));
    server.pass(1000);
    assert_eq!(
        (server.call.call_type(), server.queue()),
        (CallType::Normal, vec!["b"])
    );
}

#[test]
fn only_its_initiator_or_an_authorised_member_cancels_an_emergency() {
    let members = json!({"a": {}, "b": {}, "c": {"may_cancel_emergency": true}});
    let mut server = Server::with(json!({}), members);
    for (by, may) in [("a", true), ("b", false), ("c", true)] {
        server
            .turn_of("a", |turn, a| turn.upgrade(a, CallType::Emergency))
            .unwrap();
        let result = server.turn_of(by, |turn, by| turn.cancel(Some(by), None));
        assert_eq!(
            (result.is_ok(), server.call.declared().is_empty()),
            (may, may)
        );
    }
}

#[test]
fn everyone_hears_of_an_upgrade() {
    let mut server = Server::with(json!({}), json!({"a": {}, "b": {}}));
    server.grant("a");
    server.outputs.clear();
    server
        .turn_of("b", |turn, b| turn.upgrade(b, CallType::Emergency))
        .unwrap();
    for (to, kind) in [
        ("a", Kind::TransmissionGranted),
        ("b", Kind::MediaTransmissionNotification),
    ] {
        assert_eq!(server.one(to, kind).indicator(), Some(Indicator::EMERGENCY));
    }
}

#[test]
fn in_a_broadcast_only_the_initiator_transmits_until_it_leaves() {
    let members = json!({"a": {}, "b": {}, "c": {"granted": true}});
    let mut server = Server::with(json!({"max_transmitters": 3}), members);
    server.grant("b");
    server
        .turn_of("a", |turn, a| turn.upgrade(a, CallType::Broadcast))
        .unwrap();
    assert_eq!(server.one("b", Kind::TransmissionRevoked).cause(), Some(3));
    server.hear("b", &request(Indicator::NORMAL));
    assert_eq!(server.one("b", Kind::TransmissionRejected).cause(), Some(5));
    let second = server.turn_of("b", |turn, b| turn.upgrade(b, CallType::Broadcast));
    assert_eq!(second, Err(Denial::Broadcasting));
    assert_eq!(server.grant("a").indicator(), Some(Indicator::BROADCAST));
    assert_eq!(server.transmitters(), ["a"]);
    server.turn_of("a", |turn, a| turn.leave(a));
    assert_eq!(server.transmitters(), ["c"]);
}
