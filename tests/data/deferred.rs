//! Step 6 and 7.6.2.5: what a recipient has not taken.

use crate::common::wait_until;
use crate::station::{Kind, Station, TO_BOB, TO_CREW, id};

crate::procedures!(is_announced_periodically, expires_with_notice; files:);

fn is_announced_periodically(kind: Kind) {
    let station = Station::with("announce_s = 1");
    let sent = station.send(kind, TO_BOB);
    let mut events = station.events("bob");
    for _ in 0..2 {
        assert_eq!(
            events.next_of("data_deferred")["items"][0]["id"],
            sent["id"]
        );
    }
}

fn expires_with_notice(kind: Kind) {
    let station = Station::with("expiry_s = 1");
    let mut events = station.events("bob");
    let sent = station.send(kind, TO_CREW);
    assert_eq!(events.next_of("data_expired")["id"], sent["id"]);
    // `cat` was absent, and learns of it from the list.
    assert_eq!(station.list("cat")["expired"][0]["id"], sent["id"]);
    assert!(station.waiting("cat").is_empty());
    station.download("cat", &sent).expect(404);
    wait_until("an empty store", || station.stored_files().is_empty());
}

#[test]
fn the_list_holds_what_is_not_confirmed_oldest_first() {
    let station = Station::start();
    assert!(station.waiting("bob").is_empty());
    let kinds = [Kind::Optional, Kind::Message, Kind::Mandatory];
    let sent = kinds.map(|kind| station.send(kind, TO_CREW));
    let ids = sent.each_ref().map(id);
    assert_eq!(station.waiting("bob"), ids);
    let first = &station.list("bob")["items"][0];
    assert_eq!([&first["kind"], &first["group"]], ["file", "crew"]);

    station.confirm("bob", &sent[0]);
    assert_eq!(station.waiting("bob"), ids[1..]);
    assert_eq!(station.waiting("cat"), ids);
}
