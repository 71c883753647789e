//! Two clients in front of ffmpeg contend, on the config that the client's manual uses.

use std::collections::HashSet;

use serde_json::json;

use crate::common::{Relay, Seat};
use crate::players::Player;
use crate::readme::swap;
use crate::tools::{FFMPEG, Studio, free_port_pair};

const CONFIG: &str = include_str!("../../examples/clients.toml");
const FRAMES: usize = 30;

#[test]
#[ignore = "needs ffmpeg"]
fn the_viewers_pictures_change_when_one_client_preempts_the_other() {
    let studio = Studio::new();
    let film = |pattern: &str, frames: usize| {
        studio.run(&format!(
            "{FFMPEG} -f lavfi -i {pattern}=size=320x240:rate=30 -frames:v {frames} \
             -c:v libx264 -tune zerolatency -pix_fmt yuv420p -g 10 -b:v 300k {pattern}.mkv"
        ));
        studio.decode(&format!("-i {pattern}.mkv"))
    };
    let (routine_film, urgent_film) = (film("testsrc", FRAMES), film("testsrc2", 2 * FRAMES));
    let send = |pattern: &str, repeats: u32, seat: &Seat| {
        format!(
            "{FFMPEG} -re -stream_loop {repeats} -i {pattern}.mkv -c copy -bsf:v h264_mp4toannexb \
             -f rtp rtp://{}?localaddr=127.0.0.1",
            seat.camera
        )
    };

    let [routine, urgent, viewer] = [(); 3].map(|()| Seat::new());
    let mut config = swap(&swap(CONFIG, ":5004", ":0"), ":8470", ":0");
    config = swap(
        &config,
        "\"engine-7\"",
        "\"engine-7\"\nsilence_timeout_s = 0",
    );
    for (seat, port) in [(&routine, 6000), (&urgent, 6100), (&viewer, 6200)] {
        config = swap(&config, &format!("127.0.0.1:{port}"), seat.video);
        config = swap(&config, &format!("127.0.0.1:{}", port + 4), seat.control);
    }
    let relay = Relay::from_config(&config).unwrap();
    let screen = free_port_pair();
    let player = Player::ffmpeg(&studio, screen, 2 * FRAMES);
    let mut watching = viewer.start(&relay, &format!("--receive-only --player {screen}"));

    let mut first = routine.start(&relay, "");
    first.expect(json!({"event": "granted"}));
    let mut second = urgent.start(&relay, "");
    second.expect(json!({"event": "queued"}));
    studio.run(&send("testsrc", 0, &routine));

    second.command("emergency");
    first.expect(json!({"event": "idle", "cause": "preempted"}));
    second.expect(json!({"event": "granted", "type": "emergency"}));
    watching.expect(json!({"member": "drone", "state": "receiving"}));
    // The loser's camera knows nothing of it and sends on.
    let mut loser = studio.spawn(&send("testsrc", 120, &routine));
    studio.run(&send("testsrc2", 0, &urgent));
    assert!(loser.is_running(), "both must send at once");

    let expected = [&routine_film[..], &urgent_film[..FRAMES]].concat();
    assert_eq!(expected.iter().collect::<HashSet<_>>().len(), 2 * FRAMES);
    player.expect(&studio, &expected);
}
