//! `mcrelay client` against the real relay, with scripted cameras and players.

mod common;

use std::fs;
use std::net::SocketAddr;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use common::packets::{goodbye, rtcp};
use common::{Client, Endpoint, Engine, Relay, Seat, Stream, wait_until};

const GROUP: &str = "engine-7";
const KEY: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGw==";

/// A relay, and a plain member that sees what is relayed.
fn call(mut settings: Value) -> (Relay, Endpoint) {
    let (relay, witness) = (Relay::start(Engine::Sockets), Endpoint::new());
    settings["silence_timeout_s"] = json!(0);
    relay.api.put_group(GROUP, settings);
    let definition = json!({"video": witness.address()});
    relay.api.put_member(GROUP, "witness", definition);
    (relay, witness)
}

fn event(name: &str) -> Value {
    json!({"event": name})
}

fn stream(member: &str, state: &str) -> Value {
    json!({"event": "stream", "member": member, "state": state})
}

fn word(packet: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(packet[at..at + 4].try_into().unwrap())
}

fn sequence(packet: &[u8]) -> u16 {
    word(packet, 0) as u16
}

struct Camera {
    endpoint: Endpoint,
    stream: Stream,
    to: SocketAddr,
}

impl Camera {
    fn new(ssrc: u32, to: SocketAddr) -> Self {
        let (endpoint, stream) = (Endpoint::new(), Stream::new(ssrc));
        Self {
            endpoint,
            stream,
            to,
        }
    }

    /// Sends a packet, insists that it is the next to reach `viewer`, and returns it as it came.
    #[track_caller]
    fn reach(&mut self, viewer: &Endpoint) -> Vec<u8> {
        let sent = self.stream.packet(300, true);
        self.endpoint.send(&sent, self.to);
        let got = viewer.receive();
        assert_eq!((&got[..2], &got[12..]), (&sent[..2], &sent[12..]));
        got
    }
}

#[test]
fn a_camera_is_relayed_under_the_assigned_ssrc_and_only_while_granted() {
    let (relay, witness) = call(json!({}));
    let seat = Seat::join(&relay, GROUP, "cam", json!({}));
    let mut client = seat.start(&relay, "");
    let mut camera = Camera::new(7, seat.camera);
    let first = client.expect(event("granted"))["video_ssrc"].clone();
    assert_eq!(word(&camera.reach(&witness), 8), first);

    let report = camera.stream.sender_report();
    let with_bye = [report.clone(), goodbye(7)].concat();
    camera.endpoint.send(&with_bye, seat.camera);
    let got = witness.rtcp().receive();
    assert_eq!((word(&got, 4), &got[8..]), (word_of(&first), &report[8..]));

    client.command("nonsense\nend");
    client.expect(json!({"event": "idle", "reason": "ended"}));
    (camera.endpoint).send(&camera.stream.packet(300, true), seat.camera);
    client.command("quit");
    let tally = client.expect(event("stopped"));
    assert!(client.finish().success());
    assert_eq!(tally["sent"], 2);
    assert!(client.output("stderr").contains("unknown command"));
    assert_eq!(relay.metrics().dropped("not_granted"), 0);
    witness.expect_nothing();
}

fn word_of(number: &Value) -> u32 {
    number.as_u64().unwrap().try_into().unwrap()
}

#[test]
fn a_player_sees_one_stream_across_a_preemption_and_the_return() {
    let (relay, _witness) = call(json!({}));
    let [routine, urgent, viewer] =
        ["routine", "urgent", "viewer"].map(|id| Seat::join(&relay, GROUP, id, json!({})));
    let (screen, speaker) = (Endpoint::new(), Endpoint::new());
    let (video, audio) = (screen.address(), speaker.address());
    let flags = format!("--receive-only --player {video} --player-audio {audio}");
    let mut watching = viewer.start(&relay, &flags);
    let mut first = routine.start(&relay, "--ask-again");
    let mut cameras = [routine.camera, urgent.camera].map(|to| Camera::new(to.port().into(), to));
    first.expect(event("granted"));
    watching.expect(stream("routine", "receiving"));
    let mut seen = vec![cameras[0].reach(&screen)];
    Camera::new(3, routine.microphone).reach(&speaker);

    let mut second = urgent.start(&relay, "--emergency");
    second.close_input();
    second.expect(json!({"event": "granted", "type": "emergency"}));
    first.expect(json!({"event": "idle", "cause": "preempted"}));
    watching.expect(stream("urgent", "receiving"));
    seen.push(cameras[1].reach(&screen));
    Camera::new(4, urgent.microphone).reach(&speaker);

    first.expect(json!({"event": "queued", "position": 1}));
    second.signal(Signal::SIGTERM);
    assert!(second.finish().success());
    first.expect(event("granted"));
    watching.expect(stream("routine", "receiving"));
    seen.push(cameras[0].reach(&screen));
    for pair in seen.windows(2) {
        assert_eq!(word(&pair[1], 8), word(&pair[0], 8));
        assert_eq!(sequence(&pair[1]), sequence(&pair[0]).wrapping_add(1));
    }
    let keyframe_request = cameras[0].endpoint.rtcp().receive();
    assert_eq!(keyframe_request[8..10], [0x81, 206]);
    assert_eq!(word(&keyframe_request, 16), cameras[0].stream.ssrc);
}

#[test]
fn an_emergency_takes_the_only_player_and_keeps_it() {
    let (relay, witness) = call(json!({"max_transmitters": 3}));
    let (viewer, screen) = (
        Seat::join(&relay, GROUP, "viewer", json!({})),
        Endpoint::new(),
    );
    let flags = format!("--receive-only --player {}", screen.address());
    let mut watching = viewer.start(&relay, &flags);
    let mut start = |id, flags| {
        let seat = Seat::join(&relay, GROUP, id, json!({}));
        let mut client = seat.start(&relay, flags);
        client.expect(event("granted"));
        watching.expect(stream(id, "receiving"));
        (client, Camera::new(seat.camera.port().into(), seat.camera))
    };
    let mut routine = start("routine", "");
    let (mut urgent, mut later) = (start("urgent", "--emergency"), start("later", ""));
    for (camera, is_shown) in [(0, true), (1, true), (0, false), (2, false), (1, true)] {
        let camera = &mut [&mut routine, &mut urgent, &mut later][camera].1;
        let relayed = camera.reach(&witness);
        if is_shown {
            assert_eq!(screen.receive()[12..], relayed[12..]);
        }
    }
    screen.expect_nothing();
}

#[test]
fn a_late_viewer_asks_for_as_many_streams_as_it_has_players() {
    let (relay, _witness) = call(json!({"reception": "manual", "max_transmitters": 3}));
    let ids = ["a", "b", "c"];
    let viewer = Seat::join(&relay, GROUP, "viewer", json!({}));
    let mut senders = ids.map(|id| {
        let seat = Seat::join(&relay, GROUP, id, json!({}));
        let mut client = seat.start(&relay, "");
        client.expect(event("granted"));
        (client, Camera::new(seat.camera.port().into(), seat.camera))
    });
    let screens = [Endpoint::new(), Endpoint::new()];
    let [left, right] = screens.each_ref().map(Endpoint::address);
    let flags = format!("--receive-only --player {left} --player {right}");
    let mut watching = viewer.start(&relay, &flags);
    wait_until("two receptions", || {
        watching.output("stdout").matches("receiving").count() == 2
    });
    // Which two depends on whether a repeated notification came first.
    let mut coming = [(); 2].map(|()| {
        let line = watching.expect(json!({"state": "receiving"}));
        ids.iter().position(|id| line["member"] == *id).unwrap()
    });
    senders[coming[0]].1.reach(&screens[0]);
    senders[coming[1]].1.reach(&screens[1]);

    watching.command(&format!("drop {}", ids[coming[0]]));
    coming[0] = 3 - coming[0] - coming[1];
    watching.expect(stream(ids[coming[0]], "receiving"));
    senders[coming[0]].1.reach(&screens[0]);
}

#[test]
fn a_remote_request_needs_the_clients_consent() {
    let (relay, witness) = call(json!({}));
    let seat = Seat::join(&relay, GROUP, "cam", json!({}));
    let mut unwilling = seat.start(&relay, "--wait");
    let path = format!("/v1/groups/{GROUP}/transmissions/cam");
    relay.api.put(&path, json!({})).expect(200);
    unwilling.expect(json!({"event": "idle", "reason": "unwanted"}));
    drop(unwilling);

    let mut willing = seat.start(&relay, "--wait --allow-remote");
    relay.api.grant(GROUP, "cam");
    willing.expect(event("granted"));
    Camera::new(7, seat.camera).reach(&witness);
    relay.api.revoke(GROUP, "cam");
    willing.expect(json!({"event": "idle", "cause": "terminated"}));
}

#[test]
fn a_client_with_a_key_is_heard_again_after_being_killed() {
    let (relay, _witness) = call(json!({}));
    let keys = json!({"control_key": KEY, "control_mki": 9});
    let seat = Seat::join(&relay, GROUP, "cam", keys);
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("key");
    fs::write(&file, format!("{KEY}\n")).unwrap();
    let flags = format!("--group {GROUP} --key-file {} --mki 9", file.display());
    for _ in 0..3 {
        let mut client = seat.start(&relay, &flags);
        client.expect(event("granted"));
        client.command("end");
        client.expect(json!({"event": "idle", "reason": "ended"}));
    }
    let mut keyless = seat.start(&relay, "--seconds 1");
    assert!(!keyless.finish().success());
    assert!(keyless.output("stderr").contains("never answered"));
}

/// The test stands in for the relay's media ports, so as to see feedback in both directions.
#[test]
fn feedback_names_the_stream_as_its_reader_knows_it() {
    let (relay, _witness) = call(json!({}));
    let seat = Seat::join(&relay, GROUP, "cam", json!({}));
    let (media, screen) = (Endpoint::new(), Endpoint::new());
    let mut client = Client::spawn(&format!(
        "--json --relay {} --relay-control {} --video {} --control {} --camera {} --player {}",
        media.address(),
        relay.control,
        seat.video,
        seat.control,
        seat.camera,
        screen.address(),
    ));
    let picture_loss = |ssrc: u32| rtcp(206, 1, &[[0, 0, 0, 1], ssrc.to_be_bytes()].concat());
    client.expect(event("granted"));
    let mut camera = Camera::new(7, seat.camera);
    let assigned = word(&camera.reach(&media), 8);
    media.send(&picture_loss(assigned), seat.video);
    camera.endpoint.rtcp().expect(&[picture_loss(7)]);

    media.send(&Stream::new(8).packet(300, true), seat.video);
    let (played, from) = screen.receive_from();
    screen.send(&picture_loss(word(&played, 8)), from);
    media.rtcp().expect(&[picture_loss(8)]);
}

#[test]
fn mistakes_in_the_flags_are_named() {
    let (seat, taken) = (Seat::new(), Endpoint::new());
    let (camera, relay) = (seat.camera, taken.address());
    let base = format!(
        "--relay {relay} --relay-control {relay} --control {}",
        seat.control
    );
    for (flags, complaint) in [
        (
            format!("--camera {camera} --player {camera}"),
            "given twice",
        ),
        (format!("--video {relay}"), "cannot listen on"),
        ("--video [::1]:6000".into(), "both be IPv4"),
        ("--video 0".into(), "from 1 to 65534"),
        ("--key-file /dev/null".into(), "--group"),
        ("--key-file /dev/null --group g".into(), "16-octet key"),
    ] {
        let mut client = Client::spawn(&format!("{base} {flags}"));
        assert!(!client.finish().success());
        assert!(client.output("stderr").contains(complaint), "{flags}");
    }
}
