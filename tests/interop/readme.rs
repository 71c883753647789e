//! The README's recipe: its ffmpeg command, with the config and SDP file from `examples/`.

use crate::common::Relay;
use crate::players::{EXAMPLE_VIEWER_PORT, Player};
use crate::tools::{Studio, free_port_pair};

const README: &str = include_str!("../../README.md");
const CONFIG: &str = include_str!("../../examples/relay.toml");
const FRAMES: usize = 30;

/// Fails if the text has moved on, so that no test runs on the example's own fixed ports.
#[track_caller]
pub fn swap(text: &str, old: &str, new: impl ToString) -> String {
    assert!(text.contains(old), "no {old} in {text}");
    text.replace(old, &new.to_string())
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_recipe_shows_the_cameras_pictures_to_the_viewer() {
    let (camera, viewer) = (free_port_pair(), free_port_pair());
    let mut config = CONFIG.to_owned();
    for (old, new) in [
        ("5004", 0),
        ("8470", 0),
        ("6000", camera),
        (EXAMPLE_VIEWER_PORT, viewer),
    ] {
        config = swap(&config, &format!(":{old}\""), format!(":{new}\""));
    }
    let relay = Relay::from_config(&config).unwrap();

    let lines = README.replace("\\\n", "").replace('\'', "");
    let command = lines.lines().find(|line| line.starts_with("ffmpeg "));
    let (encode, url) = command.unwrap().split_once(" -f rtp ").unwrap();
    let url = swap(url, "=6000", format!("={camera}"));
    let url = swap(&url, "127.0.0.1:5004", relay.video);

    // The encoder is deterministic, so the same options give the same pictures in a file.
    let studio = Studio::new();
    studio.run(&format!("{encode} -frames:v {FRAMES} source.h264"));
    let source = studio.decode("-i source.h264");

    let player = Player::ffmpeg(&studio, viewer, FRAMES);
    studio.run(&format!("{encode} -frames:v {} -f rtp {url}", FRAMES + 15));
    player.expect(&studio, &source);
}
