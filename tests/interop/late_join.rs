//! ffmpeg joins a running stream whose last keyframe has passed.

use std::collections::HashSet;
use std::fs;

use serde_json::json;

use crate::SIZE;
use crate::common::{Engine, Setup};
use crate::players::Player;
use crate::stage::{Stage, contains};
use crate::tools::{FFMPEG, Studio, free_port_pair};

/// The film has two keyframes, so a picture can only come from the cache, and only from the second.
const LAST_KEYFRAME: usize = 10;
const JOIN_AT: usize = 25;
/// They reach well into the live stream.
const WATCHED: usize = 50;
const FRAMES: usize = 90;

const START_CODE: [u8; 3] = [0, 0, 1];

struct Codec {
    encoding: &'static str,
    format: &'static str,
    encoder: &'static str,
    is_parameter_set: fn(u8) -> bool,
}

const H264: Codec = Codec {
    encoding: "H264",
    format: "h264",
    encoder: "libx264 -x264-params scenecut=0",
    is_parameter_set: |header| matches!(header & 0x1f, 7 | 8),
};

const H265: Codec = Codec {
    encoding: "H265",
    format: "hevc",
    encoder: "libx265 -x265-params scenecut=0:open-gop=0:log-level=error",
    is_parameter_set: |header| matches!(header >> 1, 32..=34),
};

#[derive(Clone, Copy, PartialEq)]
enum ParameterSets {
    AtEachKeyframe,
    Once,
}

#[test]
#[ignore = "needs ffmpeg"]
fn h264_plays_from_the_last_keyframe() {
    join_late(&H264, ParameterSets::AtEachKeyframe, Engine::Sockets);
}

#[test]
#[ignore = "needs ffmpeg"]
fn h265_plays_from_the_last_keyframe() {
    join_late(&H265, ParameterSets::AtEachKeyframe, Engine::Sockets);
}

crate::on_both_engines!(
    #[ignore = "needs ffmpeg"]
    h264_plays_with_parameter_sets_sent_once,
    #[ignore = "needs ffmpeg"]
    h265_plays_with_parameter_sets_sent_once,
);

fn h264_plays_with_parameter_sets_sent_once(engine: Engine) {
    join_late(&H264, ParameterSets::Once, engine);
}

fn h265_plays_with_parameter_sets_sent_once(engine: Engine) {
    join_late(&H265, ParameterSets::Once, engine);
}

fn join_late(codec: &Codec, sets: ParameterSets, engine: Engine) {
    let studio = Studio::new();
    let file = format!("film.{}", codec.format);
    studio.run(&format!(
        "{FFMPEG} -f lavfi -i testsrc2=size={SIZE}:rate=30 -frames:v {FRAMES} -pix_fmt yuv420p \
         -c:v {} -preset ultrafast -tune zerolatency -b:v 300k -g 1000 -forced-idr 1 \
         -force_key_frames expr:eq(n,{LAST_KEYFRAME}) {file}",
        codec.encoder
    ));
    let film = fs::read(studio.path(&file)).unwrap();
    let is_set = |unit: &[u8]| (codec.is_parameter_set)(unit[0]);
    let mut units = nal_units(&film);
    if sets == ParameterSets::Once {
        let mut seen = HashSet::new();
        units.retain(|&unit| !is_set(unit) || seen.insert(unit));
        let parts = units.iter().flat_map(|unit| [&[0][..], &START_CODE, unit]);
        fs::write(studio.path(&file), parts.collect::<Vec<_>>().concat()).unwrap();
    }
    let source = studio.decode(&format!("-i {file}"));
    assert_eq!(source.iter().collect::<HashSet<_>>().len(), FRAMES);

    let stage = Stage::new(Setup::new(engine), json!({}));
    let screen = free_port_pair();
    let player = Player::ffmpeg_for(codec.encoding, &studio, screen, WATCHED);
    let _camera = studio.spawn(&format!(
        "{FFMPEG} -re -framerate 30 -i {file} -c copy -bsf:v setts=ts=N/30/TB \
         -f rtp rtp://{}?localaddr=127.0.0.1&localrtpport={}",
        stage.relay.video, stage.camera
    ));
    let missed = stage.watch(JOIN_AT);
    stage.join(screen);
    player.expect(&studio, &source[LAST_KEYFRAME..][..WATCHED]);

    let first_set = units.iter().find(|unit| is_set(unit)).unwrap();
    let sent = missed.iter().filter(|packet| contains(packet, first_set));
    let times = if sets == ParameterSets::Once { 1 } else { 2 };
    assert_eq!(sent.count(), times, "parameter sets that the camera sent");
}

/// The units of an Annex B stream.
fn nal_units(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut units = Vec::new();
    while let Some(at) = stream.windows(3).rposition(|bytes| bytes == START_CODE) {
        units.push(&stream[at + START_CODE.len()..]);
        stream = stream[..at].strip_suffix(&[0]).unwrap_or(&stream[..at]);
    }
    units.reverse();
    units
}
