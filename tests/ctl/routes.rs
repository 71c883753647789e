//! Every route that the relay describes has a command.

use tempfile::TempDir;

use super::common::{Engine, Setup, wait_until};
use super::tap::Tap;
use super::{Ctl, Ended};

/// Each command, and some of what it prints, with runs of spaces as one.
const TOUR: &[(&str, &str)] = &[
    ("status", "engine sockets"),
    ("reload", "ok true"),
    ("health", "ok"),
    ("openapi", "\"paths\""),
    ("group set g reception=manual", "reception manual"),
    ("metrics groups", "mcrelay_groups 1"),
    ("member set g a/1 video=127.0.0.1:6000 priority=9", "id a/1"),
    ("member set g b video=127.0.0.1:6010", "role both"),
    ("member show g a/1", "priority 9"),
    ("member list g", "b 127.0.0.1:6010 both 0"),
    ("group show g", "a/1 127.0.0.1:6000 both 9"),
    ("transmission request g a/1 --priority 3", "priority 3"),
    ("transmission request g b", "state queued"),
    ("transmission show g b", "position 1"),
    ("transmission list g", "b queued 1 0"),
    ("overview", "g 2 a/1 b"),
    ("overview g --search B", "b both queued"),
    ("explain g b", "no_packets"),
    ("group list", "g 2 1 1 1 api"),
    ("transmission end g a/1", "a/1 neither transmits"),
    ("transmission list g", "b granted"),
    ("reception end g a/1 b", "a/1 does not receive b"),
    ("reception list g a/1", "available b receiving -"),
    ("reception start g a/1 b", "a/1 receives b"),
    ("reception list g a/1", "available - receiving b"),
    (
        "transmission request g a/1 --type emergency",
        "urgency emergency",
    ),
    (
        "call set g imminent_peril --by b",
        "declared.b imminent_peril",
    ),
    ("call cancel g emergency --by a/1", "type imminent_peril"),
    ("call cancel g", "type normal"),
    ("call show g", "dscp 34"),
    (
        "private-call set p --caller a/1 --callee b --mode push",
        "caller.role send_only",
    ),
    ("private-call set p --mode two_way", "max_transmitters 2"),
    ("private-call show p", "callee.id b"),
    ("private-call list", "DEFINED_IN p 2"),
    ("private-call end p", "ended p"),
    ("events --group quiet --seconds 2", ""),
    (r#"user set b aliases=["chief"]"#, "aliases chief"),
    ("alias activate b chief", "chief is active for b"),
    ("user set b max_file_bytes=9", "max_file_bytes 9"),
    ("user show b", "active_aliases chief"),
    ("user list", "b true chief chief"),
    ("data send b --group g --alias chief hello", "transaction"),
    ("data list a/1", "message b chief g"),
    ("alias deactivate b chief", "chief is inactive for b"),
    ("token issue b", ""),
    ("token withdraw b", "withdrew the token of b"),
    ("affiliation end g b", "b is not affiliated to g"),
    ("affiliation start g b", "b is affiliated to g"),
    ("user remove b", "removed the profile of b"),
    ("member remove g b", "removed b"),
    ("group remove g", "removed g"),
    ("metrics groups", "mcrelay_groups 0"),
];

/// A request waits for its response, so the two cannot be steps of the tour.
fn update_parameters(ctl: &Ctl) {
    ctl.run("group set u update_timeout_ms=10000").ok();
    (ctl.run("member set u a video=127.0.0.1:6000 granted=true")).ok();
    ctl.run("member set u b video=127.0.0.1:6010").ok();
    let asking = ctl.command("parameters request u b 15fps").spawn().unwrap();
    wait_until("an update", || {
        ctl.json("parameters show u")["pending"].is_object()
    });
    ctl.run("parameters accept u a").ok();
    assert!(Ended::of(asking).ok().contains("success"));
}

/// These name an item by the id that the relay gave it.
fn pass_files(ctl: &Ctl) {
    let send = || {
        let sent = ctl.feed("data send-file a --to b - --name n --json", "content");
        sent.json()["id"].as_str().unwrap().to_owned()
    };
    let (wanted, unwanted, directory) = (send(), send(), TempDir::new().unwrap());
    ctl.run(&format!("data defer b {wanted}")).ok();
    let mut download = ctl.command(&format!("data download b {wanted}"));
    Ended::run(download.current_dir(&directory)).ok();
    ctl.run(&format!("data refuse b {unwanted}")).ok();
}

/// Multicast needs a namespace, so `tests/direct` shows what these do in an off-network group.
fn try_off_network_commands(ctl: &Ctl) {
    ctl.run("group set n").ok();
    for line in [
        "show n",
        "start n",
        "accept n",
        "leave n",
        "upgrade n emergency",
        "cancel n emergency",
        "alert n",
        "cancel-alert n",
        "clear-emergency n",
    ] {
        (ctl.run(&format!("direct {line}"))).fails(1, "is not an off-network group");
    }
}

fn fits(route: &str, path: &str) -> bool {
    let (route, path) = (route.split('/'), path.split('/'));
    route.clone().count() == path.clone().count()
        && (route.zip(path)).all(|(wanted, found)| wanted == found || wanted.starts_with('{'))
}

#[test]
fn a_tour_of_the_commands_uses_every_route() {
    let store = TempDir::new().unwrap();
    let relay = Setup::new(Engine::Sockets).store(store.path()).start();
    let tap = Tap::before(relay.api.address);
    for (line, expected) in TOUR {
        let printed = Ctl(tap.address).run(line).ok();
        let words: Vec<_> = printed.split_whitespace().collect();
        assert!(words.join(" ").contains(expected), "{line}:\n{printed}");
    }
    update_parameters(&Ctl(tap.address));
    pass_files(&Ctl(tap.address));
    try_off_network_commands(&Ctl(tap.address));
    for line in ["cluster", "cluster forget n"] {
        (Ctl(tap.address).run(line)).fails(1, "is not part of a cluster");
    }
    let requests = tap.requests.lock().unwrap();
    let used = |method: &str, route: &str| {
        let after_method = requests.split(method).skip(1);
        let mut paths = after_method.filter_map(|rest| rest.split([' ', '?']).nth(1));
        paths.any(|path| fits(route, path))
    };
    let description = relay.api.get("/openapi.json").json();
    let mut unused = Vec::new();
    for (route, operations) in description["paths"].as_object().unwrap() {
        let keys = operations.as_object().unwrap().iter();
        let operations = keys.filter(|(_, operation)| operation["responses"].is_object());
        let methods = operations.map(|(method, _)| method.to_uppercase());
        unused.extend(
            methods
                .filter(|method| !used(method, route))
                .map(|method| (method, route)),
        );
    }
    assert!(unused.is_empty(), "no command uses {unused:?}");
    assert!(!used("PUT", "/v1/status"));
}
