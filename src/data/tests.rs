use std::time::Duration;

use super::ledger::{MAX_REMEMBERED, REMEMBER_S};
use super::quota::{MAX_DELIVERIES, MAX_TEXT_BYTES};
use super::*;
use crate::config::{DataSettings, MemberId};

const START: Moment = Moment(1_000_000);

fn user(name: &str) -> MemberId {
    name.parse().unwrap()
}

fn crew() -> Target {
    Target::Group("crew".parse().unwrap())
}

fn envelope(from: &str, transaction: &str) -> Envelope {
    Envelope {
        from: user(from),
        target: crew(),
        alias: None,
        conversation: "talk".parse().unwrap(),
        transaction: transaction.parse().unwrap(),
    }
}

fn sender() -> Sender {
    Sender {
        may_send: true,
        max_message_bytes: 10,
        max_file_bytes: 100,
        max_time: Duration::from_secs(5),
        active_aliases: vec!["chief".parse().unwrap()],
    }
}

fn verdict<T>(outcome: Result<T, Rejection>) -> Result<T, (Indication, u16)> {
    outcome.map_err(|rejection| (rejection.indication, rejection.warning_code))
}

fn file(size: u64, mandatory: bool) -> Content {
    Content::File {
        name: "plan".into(),
        size,
        sha256: String::new(),
        mandatory,
    }
}

fn share(from: &str, file_bytes: u64) -> Share {
    Share {
        from: user(from),
        text_bytes: 0,
        file_bytes,
        deliveries: 1,
    }
}

fn ledger() -> Ledger {
    Ledger::new(DataSettings {
        max_store_bytes: 100,
        max_items: 3,
        max_items_per_user: 2,
        expiry_s: 60,
        ..DataSettings::default()
    })
}

/// From ann to bob and cat.
fn send(ledger: &mut Ledger, transaction: &str, content: Content) -> ItemId {
    let (id, to) = (ledger.next_id(START, None), [user("bob"), user("cat")]);
    ledger.insert(ledger.draft(id, envelope("ann", transaction), content, &to, START));
    id
}

fn listed(ledger: &Ledger, name: &str, after: Option<ItemId>) -> Vec<(ItemId, bool)> {
    let user = user(name);
    let list = ledger.deferred(&user, after);
    list.map(|(item, deferred)| (item.id, deferred)).collect()
}

#[test]
fn sending_needs_permission_and_an_active_alias() {
    let mut request = envelope("ann", "1");
    let stranger = Sender::default().check_permission(&request);
    assert_eq!(verdict(stranger), Err((Indication::NoPermission, 200)));
    for (alias, expected) in [
        (None, Ok(())),
        (Some("chief"), Ok(())),
        (Some("medic"), Err((Indication::NoPermission, 201))),
    ] {
        request.alias = alias.map(|alias| alias.parse().unwrap());
        assert_eq!(verdict(sender().check_permission(&request)), expected);
    }
}

#[test]
fn each_size_limit_is_inclusive_and_has_its_code() {
    for (target, kind, limit, code) in [
        (crew(), Kind::Message, 10, 217),
        (Target::User(user("bob")), Kind::Message, 10, 218),
        (crew(), Kind::File, 100, 208),
        (Target::User(user("bob")), Kind::File, 100, 202),
    ] {
        assert_eq!(sender().check_size(&target, kind, limit), Ok(()));
        let over = sender().check_size(&target, kind, limit + 1);
        assert_eq!(verdict(over), Err((Indication::SizeExceeded, code)));
    }
}

#[test]
fn a_group_stands_for_its_other_affiliated_members_or_all_if_lossless() {
    let recipients = |from, lossless, bob| {
        let members = vec![
            (user("ann"), true),
            (user("bob"), bob),
            (user("cat"), false),
        ];
        verdict(Audience::Group { lossless, members }.recipients(&user(from)))
    };
    assert_eq!(recipients("ann", false, true), Ok(vec![user("bob")]));
    assert_eq!(
        recipients("ann", true, false),
        Ok(vec![user("bob"), user("cat")])
    );
    assert_eq!(
        recipients("ann", false, false),
        Err((Indication::NoAffiliatedMembers, 198))
    );
    assert_eq!(
        recipients("cat", true, true),
        Err((Indication::NoPermission, 120))
    );
    assert_eq!(
        recipients("dan", true, true),
        Err((Indication::NoPermission, 116))
    );
}

#[test]
fn an_item_ends_with_its_last_answer_and_its_transaction_is_remembered() {
    let mut ledger = ledger();
    let [first, second] = ["1", "2"].map(|it| send(&mut ledger, it, file(40, false)));
    assert!(
        ledger
            .answer(&user("bob"), first, Answer::Defer, START)
            .is_none()
    );
    assert_eq!(
        listed(&ledger, "bob", None),
        [(first, true), (second, false)]
    );
    assert_eq!(listed(&ledger, "bob", Some(first)), [(second, false)]);
    assert!(
        ledger
            .answer(&user("cat"), first, Answer::Refuse, START)
            .is_none()
    );
    assert_eq!(ledger.stored(), (2, 80));
    assert!(
        ledger
            .answer(&user("bob"), first, Answer::Confirm, START)
            .is_some()
    );
    assert_eq!(ledger.stored(), (1, 40));
    assert_eq!(
        ledger.find(&user("bob"), first),
        Err(Unanswerable::NotListed)
    );
    assert_eq!(
        ledger.find(&user("ann"), second),
        Err(Unanswerable::NotListed)
    );

    assert_eq!(ledger.original(&envelope("ann", "1")).unwrap().id, first);
    assert_eq!(ledger.original(&envelope("bob", "1")), None);
    assert_eq!(ledger.forget_next(START.after(REMEMBER_S - 1)), None);
    assert_eq!(ledger.forget_next(START.after(REMEMBER_S)), Some(first));
    assert_eq!(ledger.original(&envelope("ann", "1")), None);
}

#[test]
fn a_mandatory_file_can_only_be_confirmed() {
    let mut ledger = ledger();
    let id = send(&mut ledger, "1", file(1, true));
    let check = |answer| ledger.check(&user("bob"), id, answer);
    assert_eq!(check(Answer::Confirm), Ok(()));
    assert_eq!(check(Answer::Defer), Err(Unanswerable::Mandatory));
    assert_eq!(check(Answer::Refuse), Err(Unanswerable::Mandatory));
}

#[test]
fn expiry_purges_the_text_and_tells_those_who_missed_it() {
    let (mut ledger, text) = (ledger(), "evacuate".to_owned());
    let (id, bob, cat) = (
        send(&mut ledger, "1", Content::Message { text }),
        user("bob"),
        user("cat"),
    );
    assert_eq!(ledger.next_recipient(Some(&bob)), Some(cat.clone()));
    ledger.answer(&cat, id, Answer::Confirm, START);
    assert_eq!(ledger.next_recipient(Some(&bob)), None);
    assert!(ledger.expire_next(START.after(59)).is_none());
    let expired = ledger.expire_next(START.after(60)).unwrap();
    assert_eq!((expired.item.content.size(), ledger.stored()), (0, (0, 0)));
    assert_eq!(ledger.find(&bob, id), Err(Unanswerable::Expired));
    assert_eq!([&bob, &cat].map(|it| ledger.missed(it).count()), [1, 0]);
    assert_eq!(ledger.next_recipient(None), None);

    // A confirmation that was on its way to the disk meanwhile.
    assert!(
        ledger
            .answer(&bob, id, Answer::Confirm, START.after(60))
            .is_none()
    );
    assert_eq!(ledger.missed(&bob).count(), 0);
}

#[test]
fn reservations_and_items_count_against_every_quota() {
    let mut ledger = ledger();
    let refusal =
        |ledger: &mut Ledger, held, wanted| ledger.reserve(held, &wanted).unwrap_err().0.cause;
    let (upload, grown) = (share("ann", 10), share("ann", 60));
    send(&mut ledger, "1", file(40, false));
    ledger.reserve(None, &upload).unwrap();
    assert!(refusal(&mut ledger, Some(&upload), share("ann", 61)).contains("max_store_bytes"));
    assert!(refusal(&mut ledger, None, share("bob", 51)).contains("max_store_bytes"));
    assert!(refusal(&mut ledger, None, share("bob", u64::MAX)).contains("max_store_bytes"));
    ledger.reserve(Some(&upload), &grown).unwrap();
    assert!(refusal(&mut ledger, None, share("ann", 0)).contains("`max_items_per_user`"));
    ledger.reserve(None, &share("bob", 0)).unwrap();
    assert!(refusal(&mut ledger, None, share("cat", 0)).contains("`max_items`"));
    ledger.release(&grown);
    ledger.expire_next(START.after(60)).unwrap();
    ledger.reserve(None, &share("ann", 100)).unwrap();
}

#[test]
fn what_is_held_in_memory_is_bounded() {
    let mut ledger = Ledger::new(DataSettings::default());
    let mut most = share("ann", 0);
    (most.text_bytes, most.deliveries) = (MAX_TEXT_BYTES, MAX_DELIVERIES);
    ledger.reserve(None, &most).unwrap();
    assert!(ledger.reserve(None, &share("ann", 0)).is_err());
    let mut text = share("ann", 0);
    (text.text_bytes, text.deliveries) = (1, 0);
    assert!(ledger.reserve(None, &text).is_err());

    let live = send(&mut ledger, "live", file(1, false));
    // Each counts once, and once for both who missed it.
    let ended: Vec<_> = (0..=MAX_REMEMBERED / 3)
        .map(|number| {
            let id = send(&mut ledger, &number.to_string(), file(1, false));
            ledger.end(id, START).unwrap().item.id
        })
        .collect();
    assert_eq!(ledger.forget_next(START), Some(ended[0]));
    assert_eq!(ledger.forget_next(START), None);
    assert_eq!(ledger.original(&envelope("ann", "live")).unwrap().id, live);
}

#[test]
fn identifiers_rise_when_the_clock_goes_back_and_have_one_spelling() {
    let mut before = ledger();
    let id = send(&mut before, "1", file(1, false));
    let mut restarted = ledger();
    restarted.insert(before.end(id, START).unwrap());
    assert!(restarted.next_id(Moment(0), None) > id);
    assert_eq!(id.to_string().parse(), Ok(id));
    for text in ["1", "+000000000000001", "000000000000000A", "../store.redb"] {
        assert!(text.parse::<ItemId>().is_err(), "{text}");
    }
}

#[test]
fn nodes_of_a_cluster_name_their_items_apart_within_one_millisecond() {
    let ids = [0, 1, 99].map(|place| {
        let mut ledger = Ledger::new(DataSettings::default());
        Vec::from_iter((0..200).map(|_| ledger.next_id(START, Some(place))))
    });
    assert!(ids.iter().all(|ids| ids.is_sorted()));
    let distinct = std::collections::BTreeSet::from_iter(ids.concat());
    assert_eq!(distinct.len(), 600);
}
