//! One ffmpeg process watches a continuous member's stream while the transmitter changes.

use std::collections::HashMap;
use std::fs;
use std::thread::sleep;
use std::time::Duration;

use mcrelay::wire::rtp::Header;
use serde_json::json;

use crate::common::{Endpoint, Engine, Relay, wait_until};
use crate::players::Player;
use crate::tools::{FFMPEG, GSTREAMER, Studio, free_port_pair};
use crate::{GROUP, SIZE};

const CHANGES: usize = 20;
const KEYFRAME_INTERVAL: usize = 5;
/// Long enough for a keyframe, and for the decoder to let go of it.
const TURN_FRAMES: std::ops::Range<usize> = 10..15;
const FRAMES: usize = (CHANGES + 1) * TURN_FRAMES.end;
const FRAME_TIME: Duration = Duration::from_millis(33);

crate::on_both_engines!(
    #[ignore = "needs ffmpeg and GStreamer"]
    ffmpeg_decodes_through_changes_at_any_moment,
);

/// Where in a frame the grant moves.
#[derive(Clone, Copy)]
enum Moment {
    BetweenFrames,
    MidFrame,
    /// After so many packets of a keyframe, whose first two are its parameter sets.
    InKeyframe(usize),
}

const MOMENTS: [Moment; 7] = [
    Moment::BetweenFrames,
    Moment::MidFrame,
    Moment::InKeyframe(1),
    Moment::MidFrame,
    Moment::InKeyframe(2),
    Moment::InKeyframe(0),
    Moment::InKeyframe(3),
];

impl Moment {
    /// How many of the frame's packets come before it.
    fn cut(self, frame: &[Vec<u8>], random: &mut fastrand::Rng) -> usize {
        match self {
            Self::BetweenFrames => 0,
            Self::MidFrame => random.usize(1..frame.len()),
            Self::InKeyframe(packets) => packets,
        }
    }
}

/// GStreamer's packets, recorded so that the test can move a grant between any two of them.
struct Camera {
    id: String,
    endpoint: Endpoint,
    frames: Vec<Vec<Vec<u8>>>,
    pictures: Vec<String>,
}

impl Camera {
    fn record(studio: &Studio, hue: u32, numbering: &str) -> Self {
        let id = format!("camera-{hue}");
        // It is in the parameter sets, so one camera's pictures do not decode under another's.
        let quantiser = 34 + hue / 120;
        studio.run(&format!(
            "{FFMPEG} -f lavfi -i testsrc2=size={SIZE}:rate=30,hue=h={hue} -frames:v {FRAMES} \
             -c:v libx264 -preset ultrafast -bf 0 -pix_fmt yuv420p -g {KEYFRAME_INTERVAL} \
             -qp {quantiser} {id}.mkv"
        ));
        studio.run(&format!(
            "{GSTREAMER} filesrc location={id}.mkv ! matroskademux \
             ! rtph264pay config-interval=-1 mtu=500 {numbering} \
             ! rtpstreampay ! filesink location={id}.rtp"
        ));
        // RFC 4571: each packet follows its length.
        let recording = fs::read(studio.path(&format!("{id}.rtp"))).unwrap();
        let (mut rest, mut packets) = (&recording[..], Vec::new());
        while let Some((&length, after)) = rest.split_first_chunk() {
            let packet;
            (packet, rest) = after.split_at(u16::from_be_bytes(length).into());
            packets.push(packet.to_vec());
        }
        let frames = packets.split_inclusive(|packet| Header::parse(packet).unwrap().marker);
        Self {
            endpoint: Endpoint::new(),
            frames: frames.map(<[_]>::to_vec).collect(),
            pictures: studio.decode(&format!("-i {id}.mkv")),
            id,
        }
    }
}

fn ffmpeg_decodes_through_changes_at_any_moment(engine: Engine) {
    let studio = Studio::new();
    let cameras = [
        (0, "ssrc=1111 seqnum-offset=65400 timestamp-offset=0"),
        (120, "ssrc=2222 seqnum-offset=7 timestamp-offset=4294900000"),
        (
            240,
            "ssrc=3333 seqnum-offset=32000 timestamp-offset=2000000000",
        ),
    ]
    .map(|(hue, numbering)| Camera::record(&studio, hue, numbering));
    let mut origins = HashMap::new();
    for (index, camera) in cameras.iter().enumerate() {
        let numbered = camera.pictures.iter().zip(0..);
        origins.extend(numbered.map(|(picture, frame)| (picture, (index, frame))));
    }
    assert_eq!(origins.len(), cameras.len() * FRAMES);

    let relay = Relay::start(engine);
    relay.api.put_group(GROUP, json!({}));
    for camera in &cameras {
        let definition = json!({"video": camera.endpoint.address(), "role": "send_only"});
        relay.api.put_member(GROUP, &camera.id, definition);
    }
    let screen = free_port_pair();
    let video = format!("127.0.0.1:{screen}");
    let wall = json!({"video": video, "role": "receive_only", "switching": "continuous"});
    relay.api.put_member(GROUP, "wall", wall);
    let player = Player::ffmpeg(&studio, screen, 2 * FRAMES);
    // Each picture's camera and frame. `None` is a damaged picture.
    let seen = || -> Vec<Option<(usize, usize)>> {
        let pictures = player.pictures(&studio);
        pictures.iter().map(|p| origins.get(p).copied()).collect()
    };

    let mut sent = 0;
    let mut send = |camera: &Camera, packets: &[Vec<u8>]| {
        camera.endpoint.send_all(packets, relay.video);
        sent += packets.len() as u64;
        relay.metrics_when("the packets", |now| now.received() >= sent);
    };
    let mut random = fastrand::Rng::with_seed(3550);
    let (mut frame, mut expected) = (0, Vec::new());
    for turn in 0..=CHANGES {
        let index = turn % cameras.len();
        let camera = &cameras[index];
        relay.api.grant(GROUP, &camera.id);
        // The grant finds the camera part of the way through this frame.
        let already = MOMENTS[turn % MOMENTS.len()].cut(&camera.frames[frame], &mut random);
        let keyframe = (frame + usize::from(already > 0)).next_multiple_of(KEYFRAME_INTERVAL);
        let next = MOMENTS[(turn + 1) % MOMENTS.len()];
        let end = match next {
            Moment::InKeyframe(_) => {
                (frame + TURN_FRAMES.start).next_multiple_of(KEYFRAME_INTERVAL)
            }
            Moment::BetweenFrames | Moment::MidFrame => frame + random.usize(TURN_FRAMES),
        };
        send(camera, &camera.frames[frame][already..]);
        for packets in &camera.frames[frame + 1..end] {
            sleep(FRAME_TIME);
            send(camera, packets);
        }
        sleep(FRAME_TIME);
        let last = &camera.frames[end];
        send(camera, &last[..next.cut(last, &mut random)]);
        // Waiting for the decoder keeps its socket from overflowing on a busy host.
        wait_until(&format!("the keyframe of turn {turn}"), || {
            seen().contains(&Some((index, keyframe)))
        });
        relay.api.revoke(GROUP, &camera.id);
        expected.extend((keyframe..end).map(|frame| Some((index, frame))));
        frame = end;
    }

    // ffmpeg holds the last pictures back until more come.
    expected.truncate(expected.len() - 3);
    wait_until("the last pictures", || {
        seen().contains(expected.last().unwrap())
    });
    assert_eq!(player.complaints(), [""; 0]);
    assert_eq!(seen()[..expected.len()], expected);
}
