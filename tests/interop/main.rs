//! Real senders and decoders on both sides of the relay.

#[path = "../common/mod.rs"]
mod common;
mod contention;
mod feedback;
mod late_join;
mod players;
mod readme;
mod stage;
mod switching;
mod throttled;

use std::collections::HashSet;
use std::net::SocketAddr;

use mcrelay::wire::rtcp::is_rtcp;
use mcrelay::wire::rtp::{Header, Ssrc};
use serde_json::json;

use common::{Endpoint, Engine, Relay, tools};
use players::Player;
use tools::{FFMPEG, GSTREAMER, Studio, free_port_pair};

const GROUP: &str = "engine-7";
const SIZE: &str = "320x240";
const FRAMES: usize = 30;

on_both_engines!(
    #[ignore = "needs ffmpeg and GStreamer"]
    ffmpeg_reaches_three_decoders_only_under_a_grant,
    #[ignore = "needs ffmpeg and GStreamer"]
    gstreamer_reaches_three_decoders_only_under_a_grant,
);

/// A file to send in real time, and from where.
struct Camera {
    file: &'static str,
    port: u16,
    ssrc: Ssrc,
}

fn ffmpeg_reaches_three_decoders_only_under_a_grant(engine: Engine) {
    relay_with(engine, |Camera { file, port, ssrc }, relay| {
        format!(
            "{FFMPEG} -re -i {file} -c copy -bsf:v h264_mp4toannexb -ssrc {ssrc} \
             -f rtp rtp://{relay}?localaddr=127.0.0.1&localrtpport={port}"
        )
    });
}

fn gstreamer_reaches_three_decoders_only_under_a_grant(engine: Engine) {
    relay_with(engine, |Camera { file, port, ssrc }, relay| {
        format!(
            "{GSTREAMER} filesrc location={file} ! matroskademux \
             ! rtph264pay config-interval=-1 aggregate-mode=zero-latency ssrc={ssrc} \
             ! udpsink host={} port={} bind-address=127.0.0.1 bind-port={port}",
            relay.ip(),
            relay.port(),
        )
    });
}

fn relay_with(engine: Engine, sender: impl Fn(&Camera, SocketAddr) -> String) {
    let studio = Studio::new();
    // With B-frames, two keyframes, and pictures of several packets; yet small enough to fit a
    // receiver's socket buffer whole, however late a busy host lets it read.
    let film = |pattern: &str, repeats: u32, file: &str| {
        studio.run(&format!(
            "{FFMPEG} -f lavfi -i {pattern}=size={SIZE}:rate=30 -frames:v {FRAMES} \
             -c:v libx264 -pix_fmt yuv420p -g 15 -b:v 450k once-{file}"
        ));
        studio.run(&format!(
            "{FFMPEG} -stream_loop {repeats} -i once-{file} -c copy {file}"
        ));
    };
    film("testsrc2", 1, "granted.mkv");
    film("testsrc", 120, "ungranted.mkv");
    let source = studio.decode("-i once-granted.mkv");
    assert_eq!(source.iter().collect::<HashSet<_>>().len(), FRAMES);

    let camera = |file, ssrc| Camera {
        file,
        port: free_port_pair(),
        ssrc: Ssrc(ssrc),
    };
    let (granted, ungranted) = (camera("granted.mkv", 1111), camera("ungranted.mkv", 2222));
    let viewers = [(); 3].map(|()| free_port_pair());
    // Decoders may pass over a stray packet in silence. This member sees each one.
    let witness = Endpoint::new();

    let relay = Relay::start(engine);
    relay.api.put_group(GROUP, json!({}));
    let join = |member: &str, port: u16, role: &str| {
        let definition = json!({"video": format!("127.0.0.1:{port}"), "role": role});
        relay.api.put_member(GROUP, member, definition);
    };
    join("granted", granted.port, "send_only");
    join("ungranted", ungranted.port, "send_only");
    join("witness", witness.address().port(), "receive_only");
    for port in viewers {
        join(&format!("viewer-{port}"), port, "receive_only");
    }
    relay.api.grant(GROUP, "granted");

    let players = [
        Player::ffmpeg(&studio, viewers[0], FRAMES),
        Player::ffmpeg(&studio, viewers[1], FRAMES),
        Player::gstreamer(&studio, viewers[2], FRAMES, SIZE),
    ];
    let mut unwelcome = studio.spawn(&sender(&ungranted, relay.video));
    let before = relay.metrics_when("a refusal", |now| now.dropped("not_granted") > 0);
    assert_eq!(before.sent(), 0);
    studio.run(&sender(&granted, relay.video));
    assert!(unwelcome.is_running(), "both must send at once");

    for player in players {
        player.expect(&studio, &source);
    }
    assert!(relay.metrics().dropped("not_granted") > before.dropped("not_granted"));
    let seen = witness.drain();
    let media = seen.iter().filter(|packet| !is_rtcp(packet));
    let streams: HashSet<_> = media
        .map(|packet| Header::parse(packet).unwrap().ssrc)
        .collect();
    assert_eq!(streams, HashSet::from([granted.ssrc]));
}
