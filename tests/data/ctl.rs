//! `mcrelay ctl data`, as the MCData client.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::ctl::{Ctl, Ended};
use crate::common::tap::Tap;
use crate::station::{CONTENT, Kind, Station, TO_BOB, id, noise};

/// A directory in which commands run, with `inbox` inside it.
struct Desk {
    ctl: Ctl,
    tap: Tap,
    directory: TempDir,
}

impl Desk {
    fn at(station: &Station) -> Self {
        let (tap, directory) = (
            Tap::before(station.relay.api.address),
            TempDir::new().unwrap(),
        );
        fs::create_dir(directory.path().join("inbox")).unwrap();
        let ctl = Ctl(tap.address);
        Self {
            ctl,
            tap,
            directory,
        }
    }

    fn run(&self, line: &str) -> Ended {
        Ended::run(self.ctl.command(line).current_dir(&self.directory))
    }

    fn download(&self, item: &Value) -> Ended {
        self.run(&format!("data download bob {} --into inbox", id(item)))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn names(&self, directory: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(directory)).unwrap().flatten();
        let mut names: Vec<_> =
            (entries.map(|entry| entry.file_name().into_string().unwrap())).collect();
        names.sort();
        names
    }
}

#[test]
fn receive_takes_messages_and_mandatory_files_and_offers_the_rest() {
    let (station, content) = (Station::start(), noise(500_000));
    let desk = Desk::at(&station);
    fs::write(desk.path("map.png"), &content).unwrap();
    for user in ["ann", "bob"] {
        desk.run(&format!("user set {user}")).ok();
        fs::write(
            desk.path(user),
            desk.run(&format!("token issue {user}")).ok(),
        )
        .unwrap();
    }
    let send = |line: &str| desk.run(&format!("data {line} --group crew --json --token-file ann"));
    send("send ann backlog").ok();
    send("send cat forged").fails(1, "");
    let line = "data receive bob --into inbox --count 4 --seconds 60 --json --token-file bob";
    let mut command = desk.ctl.command(line);
    let mut receiver = command.current_dir(&desk.directory).spawn().unwrap();
    let mut lines = BufReader::new(receiver.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
    assert_eq!(next()["text"], "backlog");

    let offered = send("send-file ann map.png --name later.png").json();
    assert_eq!(next()["outcome"], "offered");
    desk.tap.break_connections();
    send("send-file ann map.png --mandatory").ok();
    assert_eq!(next()["path"], "inbox/map.png");
    send("send ann live").ok();
    assert_eq!(next()["text"], "live");
    Ended::of(receiver).ok();
    assert_eq!(desk.names("inbox"), ["map.png"]);
    assert!(fs::read(desk.path("inbox/map.png")).unwrap() == content);
    assert_eq!(station.waiting("bob"), [id(&offered)]);

    desk.download(&offered).ok();
    assert!(station.waiting("bob").is_empty());
    desk.download(&offered).fails(1, "does not wait for bob");
    (desk.run("data receive bob --count 1 --seconds 2")).fails(1, "0 of 1 items");
}

#[test]
fn a_download_continues_its_partial_file_unless_that_is_damaged() {
    let (station, content) = (Station::start(), noise(300_000));
    let (desk, damaged) = (Desk::at(&station), noise(400_000));
    for (partial, ranges, fetches) in [
        (&content[..100_000], 1, 1),
        (&content[..], 0, 0),
        (&damaged[..100_000], 1, 2),
        (&damaged[..], 0, 1),
    ] {
        let sent = station.send_file(TO_BOB, &content);
        let name = format!("inbox/.mcrelay-{}.part", sent["sha256"].as_str().unwrap());
        fs::write(desk.path(&name), partial).unwrap();
        desk.download(&sent).ok();
        let requests = std::mem::take(&mut *desk.tap.requests.lock().unwrap());
        assert_eq!(requests.matches("range: bytes=100000-").count(), ranges);
        assert_eq!(
            requests.matches("GET /v1/users/bob/deferred/").count(),
            fetches
        );
        assert_eq!(desk.names("inbox"), ["plan.pdf"]);
        assert!(fs::read(desk.path("inbox/plan.pdf")).unwrap() == content);
        fs::remove_file(desk.path("inbox/plan.pdf")).unwrap();
    }
}

#[test]
fn a_file_that_is_not_saved_whole_is_not_confirmed() {
    let station = Station::start();
    let (desk, sent) = (Desk::at(&station), station.send(Kind::Optional, TO_BOB));
    let elsewhere = format!("data download bob {} --into absent", id(&sent));
    desk.run(&elsewhere).fails(2, "is not a directory");
    fs::write(&station.stored_files()[0], CONTENT.to_uppercase()).unwrap();
    desk.download(&sent).fails(1, "does not match its SHA-256");
    assert!(desk.names("inbox").is_empty());
    assert_eq!(station.waiting("bob"), [id(&sent)]);
}

#[test]
fn names_and_text_neither_escape_nor_overwrite_nor_command_the_terminal() {
    let station = Station::start();
    let desk = Desk::at(&station);
    fs::write(desk.path("inbox/own.txt"), "mine").unwrap();
    symlink(desk.path("target"), desk.path("inbox/link")).unwrap();
    for name in [
        "../up",
        ".hidden",
        "own.txt",
        "own.txt",
        "link",
        "a\u{202e}b",
    ] {
        station.send(Kind::Mandatory, &[("to", "bob"), ("name", name)]);
    }
    station.send(Kind::Message, &[("to", "bob"), ("text", "\u{1b}[2J\nline")]);
    let listed = desk.run("data list bob").ok();
    let printed = desk
        .run("data receive bob --into inbox --count 7 --seconds 60")
        .ok();
    assert_eq!(printed.lines().count(), 7, "{printed}");
    assert!(!(listed + &printed).contains(['\u{1b}', '\u{202e}']));
    assert_eq!(desk.names(""), ["inbox"]);
    let saved = "_.._up _.hidden a_b link link-1 own-1.txt own-2.txt own.txt";
    assert_eq!(desk.names("inbox").join(" "), saved);
    assert_eq!(fs::read(desk.path("inbox/own.txt")).unwrap(), b"mine");
}

#[test]
fn a_refused_upload_names_its_cause_and_sends_no_content() {
    let station = Station::start();
    let desk = Desk::at(&station);
    station.give_ann(json!({"max_file_bytes": 1000}));
    fs::write(desk.path("large"), "content ".repeat(100_000)).unwrap();
    let refused = desk.run("data send-file ann large --to bob --json");
    assert!(refused.fails(1, "1000").stdout.contains("size_exceeded"));
    assert!(
        !desk
            .tap
            .requests
            .lock()
            .unwrap()
            .contains("content content")
    );
    for unreadable in ["absent", "inbox"] {
        (desk.run(&format!("data send-file ann {unreadable} --to bob"))).fails(2, unreadable);
    }
}

#[test]
fn a_list_of_several_pages_is_read_to_its_end() {
    let station = Station::start();
    let text = "a".repeat(60_000);
    station.give_ann(json!({"max_short_data_bytes": text.len()}));
    let sent: Vec<_> = (0..20)
        .map(|_| id(&station.send(Kind::Message, &[("to", "bob"), ("text", &text)])))
        .collect();
    assert!(station.list("bob")["next"].is_string());
    let list = Ctl(station.relay.api.address).json("data list bob");
    let listed: Vec<_> = list["items"].as_array().unwrap().iter().map(id).collect();
    assert_eq!(listed, sent);
}
