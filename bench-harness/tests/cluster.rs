//! Short passes of the `cluster` commands, which judge their own runs. They check delivery and
//! histories, never time.

use std::process::Command;
use std::sync::{Mutex, PoisonError};

use serde_json::Value;
use tempfile::TempDir;

/// Runs `mcrelay-bench cluster` with `arguments` in `directory`. Gives its output either way.
fn try_cluster(directory: &TempDir, arguments: &str) -> Result<String, String> {
    // Each starts six servers, which would starve another's of the time to keep their leases.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new(env!("CARGO_BIN_EXE_mcrelay-bench"))
        .arg("cluster")
        .args(arguments.split(' '))
        .current_dir(directory)
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() {
        Ok(text)
    } else {
        Err(text)
    }
}

fn cluster(directory: &TempDir, arguments: &str) -> String {
    try_cluster(directory, arguments).unwrap_or_else(|text| panic!("{arguments}:\n{text}"))
}

/// The rows of each section of the command's report.
fn report(arguments: &str) -> Vec<Vec<Value>> {
    let directory = TempDir::new().unwrap();
    cluster(&directory, &format!("{arguments} --json report.json"));
    let saved = std::fs::read(directory.path().join("report.json")).unwrap();
    let report: Value = serde_json::from_slice(&saved).unwrap();
    let rows = |section: &Value| section["measurements"].as_array().unwrap().clone();
    report["sections"]
        .as_array()
        .unwrap()
        .iter()
        .map(rows)
        .collect()
}

fn figure(row: &Value, name: &str) -> f64 {
    let mut figures = row["extras"].as_array().unwrap().iter();
    figures.find(|figure| figure["name"] == name).unwrap()["value"]
        .as_f64()
        .unwrap()
}

#[test]
#[ignore = "needs root, etcd and ffmpeg"]
fn video_reaches_fifty_receivers_at_each_site_with_one_copy_on_a_link() {
    let report = report("cascade --seconds 2");
    let copies = |label: &str| {
        figure(
            report[1].iter().find(|row| row["label"] == label).unwrap(),
            "Copies",
        )
    };
    assert_eq!(
        ["a to b", "a to c", "b to c", "c to b"].map(copies),
        [1.0, 1.0, 0.0, 0.0]
    );
    let delivered = |row: &Value| row["delivery"]["delivered"].as_f64().unwrap();
    let expected = 50.0 * figure(&report[1][0], "Crossed");
    assert_eq!(
        Vec::from_iter(report[0].iter().map(delivered)),
        [expected; 3]
    );
}

fn survives_faults(cut_off: &str, seed: u64) {
    let directory = TempDir::new().unwrap();
    let faults = |seconds: u32| {
        format!(
            "faults --cut-off {cut_off} --seed {seed} --seconds {seconds} --history history.json"
        )
    };
    if let Err(text) = try_cluster(&directory, &faults(18)) {
        // Timing can keep a short run from provoking all that it must. A violation gets no second try.
        let (Ok(verdict) | Err(verdict)) = try_cluster(&directory, "check history.json");
        assert!(
            verdict.contains("Violations: 0\n") && text.contains("proves too little"),
            "{text}"
        );
        cluster(&directory, &faults(90));
    }
    assert!(cluster(&directory, "check history.json").contains("Violations: 0\n"));
}

#[test]
#[ignore = "needs root and etcd"]
fn under_hold_faults_never_break_the_limit() {
    survives_faults("hold", 1);
}

#[test]
#[ignore = "needs root and etcd"]
fn under_local_the_limit_returns_after_healing() {
    survives_faults("local", 6);
}

#[test]
#[ignore = "needs root and etcd"]
fn a_survivor_takes_over_and_other_streams_lose_nothing() {
    let rows = report("failover --repeats 1").remove(0);
    assert_eq!(rows.len(), 2);
    for row in rows {
        assert!(
            figure(&row, "Takeover") > 0.0 && row["delivery"]["delivered"] != 0,
            "{row}"
        );
        assert_eq!(row["delivery"]["lost"], 0);
    }
}

#[test]
#[ignore = "needs root and etcd"]
fn a_hop_and_its_costs_are_measured() {
    let report = report("hop --seconds 1 --repeats 1 --groups 5");
    assert!(figure(&report[0][1], "Added at p50").is_finite());
    assert!(figure(&report[1][1], "Trunk header") > 0.0);
    assert!(figure(&report[2][1], "Links") > 0.0);
}
