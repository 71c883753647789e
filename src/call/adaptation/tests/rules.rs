//! What the specification leaves to us.

use super::*;

#[test]
fn a_receivers_silence_is_consent_and_the_transmitters_is_not() {
    let mut stage = Stage::new(json!({}), &["a"]);
    stage.ask("cam", "500kbps").unwrap();
    stage.wait(1999);
    assert_eq!(stage.kbps(), None);
    stage.wait(1);
    assert_eq!(stage.kbps(), Some(500));
    stage.ask("a", "300kbps").unwrap();
    stage.wait(2000);
    assert_eq!(stage.cause(), Some(Obstacle::TransmitterSilent));
    assert_eq!(stage.respond("cam", Success), Err(Obstacle::NotPending));
    stage.ask("a", "300kbps").unwrap();
    stage.respond("cam", Failure).unwrap();
    assert_eq!(stage.cause(), Some(Obstacle::TransmitterRefused));
    assert_eq!(stage.kbps(), Some(500));
}

#[test]
fn receivers_refusals_count_by_the_policy() {
    for (policy, receivers, refusing, applied) in [
        ("majority", 1, 1, None),
        ("majority", 2, 1, Some(500)),
        ("majority", 3, 2, None),
        ("worst", 3, 1, None),
    ] {
        let receivers = &["a", "b", "c"][..receivers];
        let mut stage = Stage::new(json!({"adapt_to": policy}), receivers);
        stage.ask("cam", "500kbps").unwrap();
        for receiver in &receivers[..refusing] {
            stage.respond(receiver, Failure).unwrap();
        }
        stage.wait(2000);
        assert_eq!(stage.kbps(), applied, "{policy} {receivers:?}");
    }
}

#[test]
fn only_parties_ask_and_respond_and_each_counts_once() {
    let mut stage = Stage::new(json!({}), &["a", "b", "c"]);
    stage.turn("c", |turn, member| turn.end_reception(member, &id("cam")));
    assert_eq!(stage.ask("c", "1kbps"), Err(Obstacle::NotAParty));
    stage.ask("cam", "500kbps").unwrap();
    assert_eq!(stage.respond("c", Failure), Err(Obstacle::NotAParty));
    stage.respond("a", Failure).unwrap();
    stage.respond("a", Failure).unwrap();
    assert_eq!(stage.respond("a", Success), Err(Obstacle::AlreadyAnswered));
    stage.expect(&["requested by transmitter: 500", "a answered failure"]);
}

#[test]
fn many_requests_become_one_update() {
    for (policy, own, expected) in [
        ("majority", false, "requested by receiver: 500"),
        ("worst", false, "requested by receiver: 100"),
        ("worst", true, "requested by transmitter: 2000"),
    ] {
        let mut stage = Stage::new(json!({"adapt_to": policy}), &["a", "b", "c"]);
        for (from, values) in [("a", "900kbps"), ("b", "100kbps"), ("c", "500kbps")] {
            stage.ask(from, values).unwrap();
        }
        if own {
            stage.ask("cam", "2000kbps").unwrap();
        }
        stage.wait(200);
        stage.expect(&[expected]);
        let pending = stage.machine.pending.unwrap();
        assert_eq!(pending.tickets.len(), 3 + usize::from(own));
        assert_eq!((pending.accepted, pending.silent()), (1, 3));
    }
}

#[test]
fn an_update_keeps_what_it_does_not_name_and_outlasts_the_transmission() {
    let mut stage = Stage::new(json!({}), &["a"]);
    stage.ask("cam", "500kbps").unwrap();
    stage.ask("cam", "15fps").unwrap();
    stage.wait(4000);
    stage.end("cam");
    stage.transmit("a");
    assert_eq!(stage.kbps(), None);
    stage.end("a");
    stage.transmit("cam");
    let expected = VideoParameters::from_words(["500kbps", "15fps"]).unwrap();
    assert_eq!(stage.machine.in_force(), expected);
    stage.machine.forget(&id("cam"));
    assert_eq!(stage.kbps(), None);
}

#[test]
fn a_change_of_transmitters_fails_all_that_is_open() {
    let end: fn(&mut Stage) = |stage| stage.end("cam");
    let join: fn(&mut Stage) = |stage| stage.transmit("b");
    for (change, cause, refusal) in [
        (end, "transmission_ended", Obstacle::NoTransmitter),
        (join, "several_transmitters", Obstacle::SeveralTransmitters),
    ] {
        let mut stage = Stage::new(json!({"max_transmitters": 2}), &["a", "b"]);
        stage.ask("cam", "500kbps").unwrap();
        stage.ask("a", "300kbps").unwrap();
        change(&mut stage);
        stage.expect(&[
            "requested by transmitter: 500",
            &format!("reply to [1]: {cause}"),
            &format!("ended: {cause}"),
            &format!("reply to [2]: {cause}"),
        ]);
        assert_eq!(stage.ask("a", "300kbps"), Err(refusal));
        assert_eq!(stage.machine.deadline(), None);
    }
}

#[test]
fn waiting_requests_are_bounded() {
    let names: Vec<_> = (0..=MAX_WAITING).map(|it| it.to_string()).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let mut stage = Stage::new(json!({}), &names);
    for name in &names[1..] {
        stage.ask(name, "500kbps").unwrap();
    }
    assert_eq!(stage.ask("0", "1kbps"), Err(Obstacle::TooManyRequests));
    stage.ask("1", "400kbps").unwrap();
    stage.expect(&["reply to [1]: superseded"]);
    stage.ask("cam", "600kbps").unwrap();
    stage.expect(&["requested by transmitter: 600"]);
}
