//! The lists of system calls in the container's profile and in the unit, applied to the relay.

use std::collections::BTreeSet;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use seccompiler::BpfProgram;
use serde_json::{Value, json};

use super::common::wait_until;
use super::*;

const PROFILE: &str = include_str!("../../tuning/seccomp.json");
const UNIT: &str = include_str!("../../tuning/mcrelay.service");

fn compile(rules: &[Value], on_match: Value, otherwise: Value) -> Option<BpfProgram> {
    let filter = json!({"match_action": on_match, "mismatch_action": otherwise, "filter": rules});
    let text = json!({ "only": filter }).to_string();
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let compiled = seccompiler::compile_from_json(text.as_bytes(), architecture);
    compiled.ok()?.remove("only")
}

/// Runtimes and systemd pass over the calls that an architecture lacks.
fn exists(name: &str) -> bool {
    compile(&[json!({"syscall": name})], json!("allow"), json!("trap")).is_some()
}

/// A call that is not listed kills the relay here, where it could hide a refusal.
fn allow_only(rules: &[Value]) -> BpfProgram {
    compile(rules, json!("allow"), json!("kill_process")).unwrap()
}

fn condition(argument: &Value) -> Value {
    let (op, value) = match argument["op"].as_str().unwrap() {
        "SCMP_CMP_EQ" => (json!("eq"), &argument["value"]),
        "SCMP_CMP_MASKED_EQ" => (
            json!({"masked_eq": argument["value"]}),
            &argument["valueTwo"],
        ),
        other => panic!("{other} is not translated"),
    };
    json!({"index": argument["index"], "type": "qword", "op": op, "val": value})
}

/// The profile as filters, of which the kernel follows the strictest.
fn profile() -> Vec<BpfProgram> {
    let profile: Value = serde_json::from_str(PROFILE).unwrap();
    assert_eq!(profile["defaultAction"], "SCMP_ACT_ERRNO");
    let (mut filters, mut listed) = (Vec::new(), Vec::new());
    for entry in profile["syscalls"].as_array().unwrap() {
        let arguments = entry["args"].as_array();
        let conditions = arguments.map(|all| all.iter().map(condition).collect::<Vec<_>>());
        let names = entry["names"].as_array().unwrap().iter();
        let names = names.filter(|name| exists(name.as_str().unwrap()));
        let rules: Vec<_> = names
            .map(|name| json!({"syscall": name, "args": conditions}))
            .collect();
        if entry["action"] != "SCMP_ACT_ALLOW" {
            filters.push(
                compile(&rules, json!({"errno": entry["errnoRet"]}), json!("allow")).unwrap(),
            );
        }
        listed.extend(rules);
    }
    filters.push(allow_only(&listed));
    filters
}

/// The calls in a word of `SystemCallFilter`.
fn expand(word: &str) -> Vec<String> {
    if !word.starts_with('@') {
        return vec![word.into()];
    }
    let set = succeed(Command::new("systemd-analyze").args(["syscall-filter", word]));
    let members = set.lines().skip(1).map(str::trim);
    let members = members.filter(|line| !line.is_empty() && !line.starts_with('#'));
    members.flat_map(expand).collect()
}

fn unit() -> BpfProgram {
    let mut allowed = BTreeSet::new();
    for line in UNIT
        .lines()
        .filter_map(|line| line.strip_prefix("SystemCallFilter="))
    {
        let calls: BTreeSet<_> = line
            .trim_start_matches('~')
            .split(' ')
            .flat_map(expand)
            .collect();
        allowed = match line.starts_with('~') {
            true => &allowed - &calls,
            false => &allowed | &calls,
        };
    }
    let names = allowed.iter().filter(|name| exists(name));
    allow_only(
        &names
            .map(|name| json!({"syscall": name}))
            .collect::<Vec<_>>(),
    )
}

/// The filters stay with one thread and the children that it starts.
fn under<T: Send>(filters: &[BpfProgram], action: impl FnOnce() -> T + Send) -> T {
    let confined = || {
        for filter in filters {
            seccompiler::apply_filter(filter).unwrap();
        }
        action()
    };
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
}

/// The demo and the doctor, then a relay that stores a file, reloads, hands over and stops.
fn relay_works_under(filters: &[BpfProgram]) {
    let demo = ["demo", "--seconds", "1"];
    let report = under(filters, || succeed(Command::new(BINARY).args(demo)));
    let engine = start("").engine.clone();
    assert!(report.contains(&engine), "{report}");

    let doctor = under(filters, || {
        Command::new(BINARY).arg("doctor").output().unwrap()
    });
    assert!(doctor.status.code().is_some(), "{doctor:?}");

    let store = tempfile::tempdir().unwrap();
    let setup = Setup::new(Engine::Auto).store(store.path());
    let mut relay = under(filters, || setup.start());
    assert_eq!(relay.engine, engine);
    under(filters, || Relay::start(Engine::Sockets)).metrics();
    let (a, b) = (common::Seat::new().video, common::Seat::new().video);
    let members = json!([{"id": "a", "video": a}, {"id": "b", "video": b}]);
    relay.api.put_group("g", json!({ "members": members }));
    let upload = "/v1/data/files?from=a&group=g&name=n";
    let sent = relay.api.send("POST", upload, Some("content")).expect(201);
    let item = format!(
        "/v1/users/b/deferred/{}",
        sent.json()["id"].as_str().unwrap()
    );
    assert_eq!(relay.api.get(&item).text, "content");
    relay.api.delete(&item).expect(204);
    relay.api.send("POST", "/v1/reload", None).expect(200);
    relay.metrics();
    let mut health = common::ctl::Ctl(relay.api.address).command("health");
    under(filters, || succeed(&mut health));
    relay.signal(Signal::SIGUSR2);
    assert!(relay.wait_for_exit().success());
    let pid = relay.api.get("/v1/status").json()["pid"].as_i64().unwrap();
    kill(Pid::from_raw(pid as i32), Signal::SIGTERM).unwrap();
    wait_until("a clean stop", || {
        relay.stderr().contains("stopped on SIGTERM")
    });
}

#[test]
#[ignore = "which calls are made depends on the C library: this is for Debian's"]
fn the_containers_profile_allows_what_the_relay_calls_and_not_everything() {
    let filters = profile();
    relay_works_under(&filters);
    let unlisted = under(&filters, || Command::new("ionice").output().unwrap());
    let signal = std::os::unix::process::ExitStatusExt::signal(&unlisted.status);
    assert_eq!(signal, Some(libc::SIGSYS));
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_units_filter_allows_what_the_relay_calls() {
    relay_works_under(&[unit()]);
}
