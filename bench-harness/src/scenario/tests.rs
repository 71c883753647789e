use std::path::Path;

use clap::Parser;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    scenario: ScenarioArgs,
}

fn from_path(path: &Path, flags: &str) -> Result<Scenario, String> {
    let args = ["test", "--scenario", path.to_str().unwrap()].into_iter();
    let flags = Flags::parse_from(args.chain(flags.split_whitespace()));
    flags.scenario.resolve().map_err(|e| format!("{e:#}"))
}

fn resolve(file: impl AsRef<[u8]>, flags: &str) -> Result<Scenario, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("scenario.toml");
    std::fs::write(&path, file).unwrap();
    from_path(&path, flags)
}

#[test]
fn an_empty_file_is_the_default() {
    assert_eq!(resolve("", ""), Ok(Scenario::default()));
}

#[test]
fn flags_override_the_file() {
    let file = "groups = 3\nreceivers = 5\nbit_rate = \"2.4M\"\npaced = true";
    assert_eq!(resolve(file, "").unwrap().packet_rate, 250.0);
    let s = resolve(file, "--receivers 9 --frame-rate 25 --paced false").unwrap();
    assert_eq!((s.groups, s.active_groups, s.receivers), (3, 3, 9));
    assert_eq!((s.packet_rate, s.paced), (200.0, false));
}

#[test]
fn files_from_windows_are_read() {
    let text = "\u{feff}groups = 2\r\nbit_rate = 96000\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), &utf16] {
        let scenario = resolve(file, "").unwrap();
        assert_eq!((scenario.groups, scenario.packet_rate), (2, 10.0));
    }
}

#[test]
fn faults_are_named() {
    for (file, message) in [
        ("recievers = 1", "unknown field `recievers`"),
        ("receivers = 0", "receivers is 0, but must be from 1 to"),
        ("groups = 3000", "groups times receivers is 300000"),
        ("active_groups = 2", "active_groups is 2"),
        ("seconds = nan", "seconds is NaN"),
        ("packet_rate = inf", "packet rate of each stream is inf"),
        ("ungranted_rate = -1", "ungranted_rate is -1"),
        ("bit_rate = \"fast\"", "not a bit rate"),
        ("bit_rate = 1e6\npacket_rate = 9", "only one of"),
        ("keyframe_interval = 9", "needs keyframe_packets"),
        ("h264 = \"scenario.toml\"", "not an H.264 Annex B stream"),
        ("h264 = \"/dev/zero\"", "larger than"),
    ] {
        let error = resolve(file, "").unwrap_err();
        assert!(error.contains(message), "{file}: {error}");
    }
}

#[test]
fn the_examples_are_valid() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios");
    let files: Vec<_> = directory.read_dir().unwrap().collect();
    assert!(!files.is_empty());
    for file in files {
        let path = file.unwrap().path();
        assert_ne!(from_path(&path, "").unwrap(), Scenario::default());
    }
}
