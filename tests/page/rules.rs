//! `tuning/alerts.yml`.

use std::process::Command;

use serde_json::json;

use crate::common::{Engine, Relay, wait_for};
use crate::scene::{Camera, join, report};

const RULES: &str = include_str!("../../tuning/alerts.yml");

#[test]
fn every_metric_and_reason_that_the_rules_name_is_exported() {
    let relay = Relay::start(Engine::Auto);
    relay.api.put_group("g", json!({}));
    let camera = join(&relay, "g", "camera", json!({ "granted": true }));
    let viewer = join(&relay, "g", "viewer", json!({}));
    let _camera = Camera::start(&camera, relay.video);
    let metrics = wait_for("a group's series", || {
        report(&relay, &viewer, 1);
        Some(relay.api.get("/metrics").text).filter(|text| text.contains("group=\"g\""))
    });
    let words = RULES.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    // `tests/cluster` looks for the others.
    let is_own = |word: &&str| word.starts_with("mcrelay_") && !word.contains("_cluster_");
    let names: Vec<_> = words.filter(is_own).collect();
    let reasons = RULES.split("reason=~\"").skip(1);
    let reasons: Vec<_> = reasons
        .flat_map(|rest| rest.split('"').next().unwrap().split('|'))
        .collect();
    assert!(!names.is_empty() && !reasons.is_empty());
    for name in names {
        let is_sample = |line: &str| line.split([' ', '{']).next() == Some(name);
        assert!(metrics.lines().any(is_sample), "{name}");
    }
    for reason in reasons {
        assert!(
            metrics.contains(&format!("reason=\"{reason}\"")),
            "{reason}"
        );
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_rules_and_each_fires_when_it_should() {
    for arguments in [
        ["check", "rules", "tuning/alerts.yml"],
        ["test", "rules", "tests/page/alerts.test.yml"],
    ] {
        let mut command = Command::new("promtool");
        let output = command
            .args(arguments)
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .output();
        let output = output.expect("promtool is installed (.ci/run lists the packages)");
        let printed = [output.stdout, output.stderr].concat();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&printed)
        );
    }
    for name in RULES
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
    {
        assert!(
            include_str!("alerts.test.yml").contains(&format!("alertname=\"{name}\"")),
            "{name}"
        );
    }
}
