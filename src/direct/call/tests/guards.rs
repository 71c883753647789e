//! What is ignored, refused and bounded.

use super::*;
use crate::direct::floor::MAX_PEERS;

fn alert(originator: String) -> Body {
    Body::Alert {
        originator,
        organisation: "x\n".repeat(999),
        location: Some(vec![0xff]),
    }
}

#[test]
fn other_groups_are_ignored() {
    let mut link = Link::new(2).in_call(CallType::Normal);
    link.inject("other", Body::Probe);
    link.inject("other", alert("x".into()));
    link.run(1000);
    assert!(link.sent.is_empty() && link.events.is_empty());
}

#[test]
fn unlisted_users_are_ignored() {
    let mut link = Link::with(2, |index, config| {
        config
            .users
            .extend((index == B).then(|| "c".parse().unwrap()))
    });
    link.command(A, Command::Alert { location: None }).unwrap();
    link.want(A, Some(Ask::default()));
    link.run(10_000);
    assert!(link.sent.iter().all(|(from, _)| *from == A));
    assert!(link.events.iter().all(|(to, _)| *to == A));
}

#[test]
fn call_on_other_ports_is_reported_and_not_joined() {
    let mut link = Link::with(2, |index, config| config.port += 10 * index as u16);
    link.command(A, start(CallType::Normal, false, None))
        .unwrap();
    link.run(20_000);
    assert_eq!(
        (link.status(B).call, link.told(B, "direct_call_unusable")),
        (None, 1)
    );
}

#[test]
fn floods_are_bounded() {
    let mut link = Link::new(1).in_call(CallType::Normal);
    let call = link.one_call().id;
    for number in 0..1000 {
        let sender = number.to_string();
        link.inject("g", Body::Probe);
        link.inject("g", alert(sender.clone()));
        link.inject(
            "g",
            Body::Accept {
                call,
                call_type: CallType::Normal,
                sender,
            },
        );
        link.run(1);
    }
    let Status {
        participants,
        alerts,
        ..
    } = link.status(A);
    assert_eq!((participants.len(), alerts.len()), (MAX_PEERS, MAX_PEERS));
    let newest = alerts
        .iter()
        .find(|alert| alert.user.as_str() == "999")
        .unwrap();
    assert_eq!(newest.organisation, "x ".repeat(128)[..255]);
    assert!(
        link.kinds()
            .iter()
            .filter(|kind| **kind == "ANNOUNCEMENT")
            .count()
            <= 21
    );
}

#[test]
fn refusals_name_their_cause() {
    let mut link = Link::new(1);
    let location = Some(Location {
        latitude: f64::NAN,
        longitude: 0.0,
    });
    for (command, refusal) in [
        (Command::Leave, Refusal::NoCall),
        (Command::Upgrade(Urgency::Emergency), Refusal::NoCall),
        (Command::Accept, Refusal::NotOffered),
        (Command::CancelAlert, Refusal::NoAlert),
        (Command::Alert { location }, Refusal::BadLocation),
        (Command::ClearEmergency, Refusal::NoEmergency),
    ] {
        assert_eq!(link.command(A, command), Err(refusal));
    }
    let mut link = link.in_call(CallType::Emergency);
    for (command, refusal) in [
        (start(CallType::Broadcast, false, None), Refusal::InCall),
        (
            Command::Upgrade(Urgency::ImminentPeril),
            Refusal::AlreadyUrgent,
        ),
        (Command::Cancel(Urgency::ImminentPeril), Refusal::OtherType),
        (Command::Cancel(Urgency::Normal), Refusal::NotUrgent),
    ] {
        assert_eq!(link.command(A, command), Err(refusal));
    }
}
