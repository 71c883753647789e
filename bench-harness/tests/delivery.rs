//! Short passes of the real harness. They check delivery, never time.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use mcrelay::cli::http::Client;
use mcrelay::{Config, Relay};
use mcrelay_bench::rig::{MemberKind, Rig, RigKind};
use serde_json::Value;

/// Light enough for a debug build on a busy machine: default socket buffers hold all of it.
const SMALL: &str = "--receivers 5 --packet-rate 80 --seconds 0.5";

/// The report is `Null` if none was saved.
fn harness(arguments: &str) -> (Output, Value) {
    let directory = tempfile::tempdir().unwrap();
    let json = directory.path().join("report.json");
    let output = Command::new(env!("CARGO_BIN_EXE_mcrelay-bench"))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(arguments.split_whitespace())
        .arg("--json")
        .arg(&json)
        .output()
        .unwrap();
    let report = std::fs::read(json).map(|json| serde_json::from_slice(&json).unwrap());
    (output, report.unwrap_or_default())
}

/// The measurements of a pass that must succeed and deliver everything.
fn flawless(arguments: &str) -> Vec<Value> {
    let (output, report) = harness(arguments);
    assert!(output.status.success(), "{output:?}");
    let measurements = report["sections"][0]["measurements"].as_array().unwrap();
    for measurement in measurements {
        let delivery = &measurement["delivery"];
        assert_eq!(delivery["delivered"], delivery["offered"], "{measurement}");
        for fault in ["lost", "duplicated", "reordered", "corrupt", "leaked"] {
            assert_eq!(delivery[fault], 0, "{measurement}");
        }
    }
    measurements.clone()
}

fn failure(arguments: &str) -> (String, Value) {
    let (output, report) = harness(arguments);
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    (String::from_utf8(output.stderr).unwrap(), report)
}

#[test]
fn every_replica_arrives_despite_churn_and_ungranted_traffic() {
    for group in ["idle", "active"] {
        let run = &flawless(&format!(
            "run {SMALL} --groups 3 --active-groups 2 --ungranted-rate 40 \
             --grant-changes 50 --grant-changes-in {group}"
        ))[0];
        // Two streams of five 8-packet frames, to five receivers each.
        assert_eq!(run["delivery"]["offered"], 400);
        assert!(run["cpu_ns_per_replica"]["median"].as_f64().unwrap() > 0.0);
        assert!(run["frame_latency_us"]["p50"].as_f64().unwrap() > 0.0);
    }
}

#[test]
fn a_paced_h264_file_arrives_intact() {
    let run = flawless(&format!(
        "run --scenario scenarios/replay.toml --paced {SMALL}"
    ));
    assert!(run[0]["delivery"]["offered"].as_u64().unwrap() >= 200);
}

#[test]
fn compare_repeats_each_contender() {
    let rows = flawless(&format!(
        "compare --rigs loopback --contenders mcrelay-sockets,floor --repeats 2 {SMALL}"
    ));
    let offered: Vec<_> = rows.iter().map(|row| &row["delivery"]["offered"]).collect();
    assert_eq!(offered, [400, 400]);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and nftables"]
fn the_counter_of_the_link_rigs_sees_every_replica() {
    let rows = flawless(&format!(
        "compare --rigs link,offload --contenders mcrelay-sockets --repeats 1 --groups 6 {SMALL}"
    ));
    let offered: Vec<_> = rows.iter().map(|row| &row["delivery"]["offered"]).collect();
    assert_eq!(offered, [1200, 1200]);
}

fn running_relay(rest: &str) -> Relay {
    let config = format!(
        "store.persist = false\n[listen]\nvideo = '127.0.0.1:0'\napi = '127.0.0.1:0'\n{rest}"
    );
    Relay::start(Config::parse(&config).unwrap()).unwrap()
}

#[test]
fn a_running_relay_is_left_as_it_was() {
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, "\u{feff}secret\r\n").unwrap();
    let token = token.path().display();
    let relay = running_relay(&format!(
        "[api]\ntoken_file = '{token}'\n[[group]]\nid = 'theirs'"
    ));
    let api = relay.api_address();
    let client = Client::new(api, Some("secret".into()));
    let groups = || client.get::<Value>(&["v1", "groups"]).unwrap();
    let before = groups();

    let (error, _) = failure(&format!("run --api {api} {SMALL}"));
    assert!(error.contains("401"), "{error}");
    let run = flawless(&format!("run --api {api} --token-file {token} {SMALL}"));
    assert_eq!(run[0]["delivery"]["offered"], 200);
    assert_eq!(groups(), before);
}

#[test]
fn a_running_relay_is_reached_over_tls_if_its_certificate_is_trusted() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let [cert, key] = ["cert", "key"].map(|name| directory.path().join(name));
    std::fs::write(&cert, identity.cert.pem()).unwrap();
    std::fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
    let relay = running_relay(&format!("[api]\ntls_cert = {cert:?}\ntls_key = {key:?}"));
    let run = format!("run --api https://{} {SMALL}", relay.api_address());
    let (error, _) = failure(&run);
    assert!(error.contains("certificate"), "{error}");
    let run = flawless(&format!("{run} --ca-file {}", cert.display()));
    assert_eq!(run[0]["delivery"]["offered"], 200);
}

/// A sink that ends by itself, and its address.
fn sink(listen: &str) -> (Child, String) {
    let mut child = Command::new(env!("CARGO_BIN_EXE_mcrelay-bench"))
        .args(["sink", "--wait", "60", "--listen", listen])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut line = String::new();
    (BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line)).unwrap();
    (child, line.split_whitespace().last().unwrap().to_owned())
}

/// Has every kind of member: granted, ungranted, churning, receiving and idle.
fn run_through(sink: (Child, String), attach: &str) {
    let (child, address) = sink;
    let run = &flawless(&format!(
        "run {attach} --sink {address} {SMALL} --groups 3 --active-groups 2 \
         --ungranted-rate 40 --grant-changes 50"
    ))[0];
    assert_eq!(run["delivery"]["offered"], 400);
    assert_eq!(run["rig"], "network");
    assert!(run["clock_uncertainty_us"].as_f64().unwrap() > 0.0);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn a_sink_in_another_process_gets_every_replica() {
    let relay = running_relay("");
    run_through(
        sink("127.78.0.1:0"),
        &format!("--api {}", relay.api_address()),
    );
}

#[test]
#[ignore = "needs root, iproute2, ethtool and nftables"]
fn generator_and_sink_work_across_a_link() {
    let rig = Rig::build(RigKind::Link).unwrap();
    let (near, far) = (
        rig.relay_ip(),
        rig.member_address(0, MemberKind::Witness).ip(),
    );
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, "secret").unwrap();
    let token = token.path().display();
    let config = format!(
        "listen = {{ video = '{near}:0', api = '{near}:0' }}\n\
         store.persist = false\napi.token_file = '{token}'"
    );
    let relay = rig.on_relay_side(|| Relay::start(Config::parse(&config).unwrap()).unwrap());
    let attach = format!("--api {} --token-file {token}", relay.api_address());

    let far_sink = rig.on_member_side(|| sink(&format!("{far}:0")));
    rig.on_relay_side(|| run_through(far_sink, &attach));
    let near_sink = rig.on_relay_side(|| sink(&format!("{near}:0")));
    rig.on_member_side(|| {
        let (error, _) = failure(&format!("run {attach}"));
        assert!(error.contains("give --sink"), "{error}");
        let (error, _) = failure(&format!("run {attach} --sink {} --pid 1", near_sink.1));
        assert!(error.contains("--pid needs"), "{error}");
        run_through(near_sink, &attach);
    });
}

#[test]
fn run_fails_when_the_relay_loses_packets() {
    // A frame of 1,000 packets cannot fit this socket while the relay fans the first ones out.
    let relay = running_relay("[workers]\nreceive_buffer_bytes = 4096\npacket_buffers = 16");
    let (error, report) = failure(&format!(
        "run --api {} --receivers 50 --frame-packets 1000 --frame-rate 10 --seconds 0.2",
        relay.api_address()
    ));
    assert!(error.contains("delivery was wrong"), "{error}");
    let delivery = &report["sections"][0]["measurements"][0]["delivery"];
    assert_eq!(delivery["offered"], 100_000);
    assert!(delivery["lost"].as_u64().unwrap() > 0);
}

#[test]
fn what_cannot_be_measured_is_refused() {
    for (arguments, cause) in [
        ("run --receivers 5000", "use the link or offload rig"),
        ("compare --ungranted-rate 10", "has no grants"),
        ("run --scenario absent.toml", "cannot read the file"),
    ] {
        let (error, report) = failure(arguments);
        assert!(error.contains(cause) && report.is_null(), "{error}");
    }
}
