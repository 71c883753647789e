//! `mcrelay demo`, as a new user runs it.

mod common;

use std::process::{Command, Output};

use common::Engine;

fn demo(seconds: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcrelay"));
    command.args(["demo", "--seconds", seconds]);
    command.output().unwrap()
}

fn successful_demo() -> String {
    let output = demo("1");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// What follows `name` on each line that it begins.
fn fields<'a>(report: &'a str, name: &str) -> Vec<&'a str> {
    let lines = report.lines().filter_map(|line| line.strip_prefix("  "));
    let values = lines.filter_map(|line| line.strip_prefix(name)?.strip_prefix("  "));
    values.map(str::trim).collect()
}

fn numbers(text: &str) -> Vec<u64> {
    text.split(' ')
        .filter_map(|word| word.parse().ok())
        .collect()
}

#[test]
fn a_viewer_gets_whoever_holds_the_grant() {
    let report = successful_demo();
    let [first, second, third, fourth, fifth, sixth] = fields(&report, "dispatch")[..] else {
        panic!("{report}");
    };
    assert!(first.ends_with("from body-cam"), "{report}");
    assert!(second.ends_with("from drone"), "{report}");
    assert_eq!(third, "got  nothing");
    assert!(report.contains("rejected (limit_reached)"), "{report}");
    assert!(fourth.ends_with("from medic"), "{report}");
    assert!(fifth.ends_with("from commander"), "{report}");
    assert!(sixth.ends_with("from medic"), "{report}");
    assert!(report.contains("-> queued at position 1"), "{report}");
    assert!(report.contains("-> revoked (preempted)"), "{report}");

    // Two cameras send in six scenes and a handset in three. Five streams reach four members each.
    let packets = numbers(first)[1];
    let received = numbers(fields(&report, "received")[0]);
    assert_eq!(received, [15 * packets, 5 * packets, 10 * packets]);
    assert_eq!(numbers(fields(&report, "sent")[0])[0], 20 * packets);
    assert!(fields(&report, "time in relay")[0].starts_with("mean "));
}

#[test]
fn it_runs_on_io_uring_with_segmented_sends() {
    Engine::with_io_uring(|_| {
        let report = successful_demo();
        assert!(
            fields(&report, "engine")[0].starts_with("io_uring"),
            "{report}"
        );
        assert!(numbers(fields(&report, "segmented")[0])[0] > 0, "{report}");
    });
}

#[test]
fn a_length_out_of_range_is_refused_with_the_range() {
    for seconds in ["0", "3601"] {
        let output = demo(seconds);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains("1..=3600"));
    }
}
