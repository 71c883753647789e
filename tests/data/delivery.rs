//! Step 5: who gets the data, and what a recipient may do with it.

use serde_json::json;

use crate::common::wait_until;
use crate::station::{CONTENT, Kind, Station, TO_BOB, TO_CREW, id, noise};

crate::procedures!(
    to_a_user, to_affiliated_members, to_all_of_a_lossless_group, a_repeat_is_delivered_once;
    files:
);

fn to_a_user(kind: Kind) {
    let station = Station::start();
    let mut events = station.events("bob");
    let sent = station.send(kind, &[("to", "bob"), ("conversation", "c-1")]);
    assert_eq!(sent["conversation"], "c-1");
    for told in [
        &events.next_of(kind.event()),
        &station.list("bob")["items"][0],
    ] {
        assert_eq!(told["from"], "ann");
        for key in ["id", "conversation", "transaction"] {
            assert!(told[key].is_string() && told[key] == sent[key], "{told}");
        }
        if kind == Kind::Message {
            assert_eq!(told["text"], CONTENT);
        } else {
            assert_eq!(told["name"], "plan.pdf");
            assert_eq!(told["size"], CONTENT.len());
            assert_eq!(told["mandatory"], kind == Kind::Mandatory);
        }
    }
    assert!(station.waiting("cat").is_empty());
    station.download("cat", &sent).expect(404);
}

fn to_affiliated_members(kind: Kind) {
    let station = Station::start();
    station.deaffiliate("cat");
    let mut events = station.events("cat");
    let sent = station.send(kind, TO_CREW);
    assert_eq!(station.waiting("bob"), [id(&sent)]);
    assert!(station.waiting("cat").is_empty() && station.waiting("ann").is_empty());

    let path = "/v1/groups/crew/affiliations/cat";
    station.relay.api.send("PUT", path, None).expect_success();
    let next = station.send(kind, TO_CREW);
    assert_eq!(events.next_of(kind.event())["id"], next["id"]);
}

fn to_all_of_a_lossless_group(kind: Kind) {
    let station = Station::start();
    (station.relay.api).put_group("crew", json!({"lossless": true}));
    station.deaffiliate("cat");
    let sent = station.send(kind, TO_CREW);
    for user in ["bob", "cat"] {
        assert_eq!(station.waiting(user), [id(&sent)]);
    }
}

fn a_repeat_is_delivered_once(kind: Kind) {
    let mut station = Station::start();
    let fields = [("to", "bob"), ("transaction", "t-1")];
    let sent = station.send(kind, &fields);
    let repeat = |station: &Station| id(&station.try_send(kind, &fields).expect(200).json());
    assert_eq!(repeat(&station), id(&sent));
    station
        .try_send(kind, &[("to", "cat"), fields[1]])
        .expect(409);
    assert_eq!(station.waiting("bob"), [id(&sent)]);

    station.confirm("bob", &sent);
    station.crash();
    assert_eq!(repeat(&station), id(&sent));
    assert!(station.waiting("bob").is_empty());
    // Each sender has its own transactions.
    station.send(kind, &[fields[0], fields[1], ("from", "cat")]);
}

#[test]
fn a_mandatory_file_cannot_be_deferred_or_refused() {
    let station = Station::start();
    let sent = station.send(Kind::Mandatory, TO_BOB);
    station.ask("DELETE", "bob", &sent, "", &[]).expect(409);
    station.ask("POST", "bob", &sent, "/defer", &[]).expect(409);
    assert_eq!(station.waiting("bob"), [id(&sent)]);
}

#[test]
fn each_recipient_accepts_defers_or_refuses_one_stored_file() {
    let (station, content) = (Station::start(), noise(300_000));
    let sent = station.send_file(TO_CREW, &content);
    assert_eq!(station.stored_files().len(), 1);
    station.ask("DELETE", "cat", &sent, "", &[]).expect(204);
    station.download("cat", &sent).expect(404);

    station.ask("POST", "bob", &sent, "/defer", &[]).expect(204);
    assert_eq!(station.list("bob")["items"][0]["deferred"], true);
    assert!(station.download("bob", &sent).expect(200).body == content);
    assert_eq!(station.waiting("bob"), [id(&sent)]);
    station.confirm("bob", &sent);
    assert!(station.waiting("bob").is_empty());
    wait_until("an empty store", || station.stored_files().is_empty());
}

#[test]
fn a_download_resumes_by_range() {
    let (station, content) = (Station::start(), noise(200_000));
    let sent = station.send_file(TO_BOB, &content);
    let get = |headers: &[&str]| station.ask("GET", "bob", &sent, "", headers);
    for (range, first, last) in [
        ("70000-", 70_000, 199_999),
        ("5-9", 5, 9),
        ("-10", 199_990, 199_999),
        ("199999-300000", 199_999, 199_999),
    ] {
        let part = get(&[&format!("range: bytes={range}")]).expect(206);
        let expected = format!("bytes {first}-{last}/200000");
        assert_eq!(part.header("content-range"), expected);
        assert!(part.body == content[first..=last], "{range}");
    }
    get(&["range: bytes=200000-"]).expect(416);
    let current = format!("if-range: {}", get(&[]).header("etag"));
    get(&["range: bytes=1-", &current]).expect(206);
    assert!(
        get(&["range: bytes=1-", "if-range: \"other\""])
            .expect(200)
            .body
            == content
    );
}

#[test]
fn a_file_name_is_only_data() {
    let station = Station::start();
    let names = [
        "../up",
        "a/b\\c",
        "..",
        "\"; x=\"y",
        "<b>&%41+.html",
        "消防 é.pdf",
    ];
    for (place, name) in names.into_iter().enumerate() {
        let sent = station.send(Kind::Optional, &[("to", "bob"), ("name", name)]);
        assert_eq!(station.list("bob")["items"][place]["name"], name);
        let file = station.download("bob", &sent).expect(200);
        assert_eq!(file.body, CONTENT.as_bytes());
        assert_eq!(file.header("x-content-type-options"), "nosniff");
        assert_eq!(file.header("content-type"), "application/octet-stream");
        let disposition = file.header("content-disposition");
        assert!(disposition.starts_with("attachment") && disposition.is_ascii());
        assert!(!disposition.contains(['/', '<']) && !disposition.contains("x=\""));
    }
    assert_eq!(station.stored_files().len(), names.len());
}
