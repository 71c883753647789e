//! TS 23.281 7.1.3.8 and 7.1.3.9.

use super::*;

const URGENT: [(Urgency, CallType, &str); 2] = [
    (Urgency::Emergency, CallType::Emergency, "EMERGENCY END"),
    (
        Urgency::ImminentPeril,
        CallType::ImminentPeril,
        "IMMINENT PERIL END",
    ),
];

#[test]
fn urgent_setup_lasts_until_the_call_ends() {
    for (urgency, call_type, _) in URGENT {
        let mut link = Link::new(2);
        link.command(A, start(call_type, false, None)).unwrap();
        link.run(1000);
        assert_eq!(link.order()[3..], ["a PROBE", "a ANNOUNCEMENT", "b ACCEPT"]);
        assert_eq!(link.devices[B].urgency(), urgency);
        link.run(30_000);
        assert_eq!(link.devices[B].urgency(), Urgency::Normal);
    }
}

#[test]
fn upgrade_and_cancel() {
    for (urgency, call_type, end) in URGENT {
        for canceller in [B, C] {
            let mut link = Link::with(3, |_, config| {
                config.may_cancel = vec!["c".parse().unwrap()]
            });
            link.set_clock(A, 1_700_000_000);
            let mut link = link.in_call(CallType::Normal);
            link.command(B, Command::Upgrade(urgency)).unwrap();
            assert_eq!(link.order(), ["b ANNOUNCEMENT"]);
            assert_eq!(link.one_call().call_type, call_type);
            assert_eq!(
                link.command(A, Command::Cancel(urgency)),
                Err(Refusal::NotAuthorised)
            );
            link.command(canceller, Command::Cancel(urgency)).unwrap();
            assert_eq!(link.one_call().call_type, CallType::Normal);
            link.run(6000);
            assert_eq!(link.order(), vec![format!("{} {end}", NAMES[canceller]); 5]);
        }
    }
}

#[test]
fn unauthorised_cancel_does_not_hold() {
    let mut link = Link::with(3, |index, config| {
        config.may_cancel = vec![NAMES[index].parse().unwrap()]
    })
    .in_call(CallType::Emergency);
    link.command(C, Command::Cancel(Urgency::Emergency))
        .unwrap();
    assert_eq!(link.devices[B].urgency(), Urgency::Emergency);
    link.run(15_000);
    assert_eq!(link.one_call().call_type, CallType::Emergency);
}

#[test]
fn missed_cancel_is_made_up_for() {
    let mut link = Link::new(2).in_call(CallType::Emergency);
    link.sides[B] = 1;
    link.command(A, Command::Cancel(Urgency::Emergency))
        .unwrap();
    link.run(5000);
    link.sides[B] = 0;
    link.run(14_000);
    assert_eq!(link.one_call().call_type, CallType::Normal);
}

#[test]
fn emergency_outlasts_a_later_imminent_peril_and_an_older_call() {
    for same_call in [true, false] {
        let mut link = Link::new(2);
        link.sides[B] = u8::from(!same_call);
        let mut link = link.in_call(CallType::Normal);
        link.sides[B] = 1;
        link.command(B, start(CallType::Emergency, false, None))
            .unwrap();
        link.run(3000);
        link.command(A, Command::Upgrade(Urgency::ImminentPeril))
            .unwrap();
        link.sides[B] = 0;
        link.run(14_000);
        assert_eq!(link.one_call().call_type, CallType::Emergency);
    }
}

#[test]
fn urgent_ask_upgrades_a_call_and_ends_a_broadcast() {
    for call_type in [CallType::Normal, CallType::Broadcast] {
        let mut link = Link::new(2).in_call(call_type);
        link.want(
            B,
            Some(Ask {
                urgency: Urgency::Emergency,
                ..Ask::default()
            }),
        );
        assert_eq!(link.order(), ["b ANNOUNCEMENT"]);
        link.run(3000);
        assert_eq!(
            (link.one_call().call_type, link.granted()),
            (CallType::Emergency, vec![B])
        );
    }
}

#[test]
fn emergency_state_lasts_until_its_user_clears_it() {
    let mut link = Link::new(2).in_call(CallType::Emergency);
    link.command(A, Command::Cancel(Urgency::Emergency))
        .unwrap();
    for (emergency, call_type) in [(true, CallType::Emergency), (false, CallType::Normal)] {
        link.run(40_000);
        assert_eq!(
            [A, B].map(|index| link.status(index).emergency),
            [emergency, false]
        );
        link.want(A, Some(Ask::default()));
        link.run(1000);
        assert_eq!(link.one_call().call_type, call_type);
        link.want(A, None);
        assert_eq!(link.command(A, Command::ClearEmergency).is_ok(), emergency);
    }
}

#[test]
fn alert_and_its_cancel() {
    let mut link = Link::with(2, |_, config| config.organisation = Some("Fire".into()));
    let location = Some(Location {
        latitude: 48.25,
        longitude: -11.5,
    });
    link.command(A, Command::Alert { location }).unwrap();
    link.run(5000);
    assert_eq!(link.order(), ["a ALERT", "b ALERT ACK", "a ALERT"]);
    let alert = Alert {
        user: "a".parse().unwrap(),
        organisation: "Fire".into(),
        location,
    };
    assert_eq!(link.status(B).alerts, [alert]);
    assert_eq!(link.status(A).alert_acknowledged_by, [link.status(B).user]);
    assert!(link.status(A).emergency);

    link.command(A, Command::CancelAlert).unwrap();
    assert_eq!(link.order(), ["a ALERT CANCEL", "b ALERT CANCEL ACK"]);
    link.run(60_000);
    assert_eq!(link.order(), ["a ALERT CANCEL"; 4]);
    assert_eq!(link.told(A, "direct_alert_cancel_acknowledged"), 1);
    assert!(link.status(B).alerts.is_empty() && !link.status(A).emergency);
}

#[test]
fn alert_that_is_no_longer_heard_is_forgotten() {
    let mut link = Link::new(2);
    link.command(A, Command::Alert { location: None }).unwrap();
    link.sides[B] = 1;
    link.run(29_999);
    assert_eq!(link.status(B).alerts.len(), 1);
    link.run(1);
    assert_eq!(link.told(B, "direct_alert_ended"), 1);
}
