//! `mcrelay doctor` and the profiles in `tuning/`, through the real binary.

mod common;

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use common::{Engine, Setup, with_io_uring_refused};
use serde_json::Value;
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_mcrelay");

/// Runs the doctor on `config`, through a command that ends by `exec`ing it.
fn doctor(wrapper: &[&str], config: &str, flags: &[&str]) -> Output {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("relay.toml");
    fs::write(&path, config).unwrap();
    let words = [wrapper, &[BINARY, "doctor"], flags, &["--config"]].concat();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).arg(path).output().unwrap()
}

fn finding(output: &Output, check: &str) -> Value {
    let report: Value = serde_json::from_slice(&output.stdout).expect("a report");
    assert_eq!(report["can_run"], output.status.success());
    let mut findings = report["findings"].as_array().unwrap().iter();
    let found = findings.find(|finding| finding["check"] == check);
    found.unwrap_or_else(|| panic!("{report:#}")).clone()
}

#[test]
fn the_trials_pass_where_the_kernel_allows_them() {
    Engine::with_io_uring(|engine| {
        for zero_copy in [false, true] {
            let setup = Setup::new(engine).workers(&format!("zero_copy = {zero_copy}"));
            let output = doctor(&[], &setup.config(), &["--json"]);
            assert_eq!(finding(&output, "io_uring")["status"], "ok");
            assert_eq!(finding(&output, "segmentation")["status"], "ok");
            assert!(output.status.success());
        }
    });
}

#[test]
fn refused_io_uring_is_a_warning_with_a_fix() {
    let output = with_io_uring_refused(|| Command::new(BINARY).arg("doctor").output().unwrap());
    let text = String::from_utf8(output.stdout).unwrap();
    let lines: Vec<_> = text.lines().collect();
    assert!(output.status.success(), "{text}");
    assert!(lines[0].starts_with("warning  io_uring"), "{text}");
    assert!(lines[0].contains("not permitted"), "{text}");
    assert!(lines[1].contains("fix: "), "{text}");
    assert!(lines[2].starts_with("ok       segmentation"), "{text}");
}

#[test]
fn refused_io_uring_is_an_error_if_the_config_insists() {
    let config = Setup::new(Engine::IoUring).config();
    let output = with_io_uring_refused(|| doctor(&[], &config, &["--json"]));
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(finding(&output, "io_uring")["status"], "error");
}

#[test]
fn the_relay_starts_under_the_file_limit_that_the_doctor_names() {
    let limited = |files: &str| format!("ulimit -n {files}; exec \"$@\"");
    let setup = || Setup::new(Engine::Sockets).worker_count(8);
    let too_few = ["sh", "-c", &limited("40"), "sh"];
    assert!(setup().under(&too_few).try_start().is_err());
    let files = finding(
        &doctor(&too_few, &setup().config(), &["--json"]),
        "open_files",
    );
    assert_eq!(files["status"], "error");
    let to_start = files["found"].as_str().unwrap().rsplit(' ').next().unwrap();
    let enough = ["sh", "-c", &limited(to_start), "sh"];
    setup()
        .under(&enough)
        .start()
        .api
        .get("/healthz")
        .expect(200);
}

#[test]
fn a_faulty_config_is_reported_as_by_check() {
    let output = doctor(&[], "[workers]\nengin = \"auto\"\n", &[]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("relay.toml:2: engin"));
}

#[test]
#[ignore = "needs unshare, ip and ethtool"]
fn an_offload_that_is_off_gets_a_fix_that_works() {
    let examine = |fix: &str| {
        let script = format!(
            "set -e; ip link set lo up; ip link add near type veth peer name far
             ip address add 10.99.0.1/24 dev near; ip link set near up
             {{ ethtool -K near tx-udp-segmentation off; {fix}; }} >&2; exec \"$@\""
        );
        let wrapper = [
            "unshare",
            "--map-root-user",
            "--net",
            "sh",
            "-c",
            &script,
            "sh",
        ];
        finding(&doctor(&wrapper, "", &["--json"]), "segmentation_offload")
    };
    let before = examine("true");
    assert_eq!(before["interface"], "near");
    assert_eq!(before["status"], "warning");
    assert_eq!(examine(before["fix"].as_str().unwrap())["status"], "ok");
}

#[test]
fn every_profile_passes_check_on_one_core_and_on_all() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("token"), "secret").unwrap();
    let tuning = Path::new(env!("CARGO_MANIFEST_DIR")).join("tuning");
    let check_all = || {
        for name in ["low-latency", "high-density", "small-edge-box", "container"] {
            let file = format!("{name}.toml");
            let copy = directory.path().join(&file);
            fs::copy(tuning.join(file), &copy).unwrap();
            let mut command = Command::new(BINARY);
            let output = command.args(["check", "--config"]).arg(copy).output();
            assert!(output.as_ref().unwrap().status.success(), "{output:?}");
        }
    };
    check_all();
    // The last, so that a profile that names core 0 fails too. Children inherit this thread's core.
    let last = core_affinity::get_core_ids().unwrap().pop().unwrap();
    assert!(core_affinity::set_for_current(last));
    check_all();
}
