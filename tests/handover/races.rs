//! Signals and reloads that come during a start or an upgrade.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::common::{Engine, Setup, wait_until};
use crate::{BINARY, Service, has_exited, share_machine};

/// Begins an upgrade, and returns the old process. The new one waits while the config has "# hold".
fn hold_an_upgrade(service: &Service) -> i32 {
    service.install(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/handover/waits.sh"));
    service.edit_config(|config| config + "\n# hold\n");
    fs::write(
        service.relay.config_path().with_added_extension("binary"),
        BINARY,
    )
    .unwrap();
    let old = service.signal(Signal::SIGUSR2);
    wait_until("the new process", || {
        service.relay.stderr().contains("the stand-in waits")
    });
    old
}

/// Replaces the file in one step, since the new process is watching it.
fn let_it_go_on(service: &Service, with: &str) {
    let path = service.relay.config_path();
    let config = fs::read_to_string(&path).unwrap().replace("# hold", with);
    fs::write(path.with_added_extension("new"), config).unwrap();
    fs::rename(path.with_added_extension("new"), path).unwrap();
}

#[test]
fn no_reload_is_confirmed_that_the_new_process_could_undo() {
    let _machine = share_machine();
    let service = Service::start(Setup::new(Engine::Auto));
    let reload = || service.relay.api.send("POST", "/v1/reload", None);
    hold_an_upgrade(&service);
    let refusal = reload().expect(503).json().to_string();
    assert!(refusal.contains("an upgrade is under way"), "{refusal}");
    let_it_go_on(&service, "]");
    wait_until("the upgrade to fail", || {
        service.relay.stderr().contains("this process carries on")
    });
    service.edit_config(|config| config.replace("\n]\n", "\n"));
    reload().expect(200);
}

#[test]
fn signals_during_an_upgrade_reach_the_new_process() {
    let _machine = share_machine();
    let service = Service::start(Setup::new(Engine::Auto));
    let old = hold_an_upgrade(&service);
    service.install(BINARY);
    service.signal(Signal::SIGUSR2);
    let_it_go_on(&service, "");
    wait_until("two upgrades", || {
        service.relay.stderr().matches("handed over").count() == 2
    });
    wait_until("the first process to exit", || has_exited(old));
    service.stop();
}

#[test]
fn signals_wait_while_the_config_is_read_and_a_pipe_is_not_read_again() {
    let _machine = share_machine();
    // Opening the pipe for writing returns once the relay has opened it too.
    let script = r#"mkfifo "$3.pipe"
        { kill -HUP $$; kill -USR2 $$; cat "$3"; } >"$3.pipe" &
        exec "$0" serve --config "$3.pipe""#;
    let relay = Setup::new(Engine::Auto)
        .under(&["sh", "-c", script])
        .start();
    wait_until("the upgrade to be refused", || {
        let log = relay.stderr();
        (log.split_once("this process carries on")).is_some_and(|it| it.1.contains("a pipe"))
    });
    relay.api.get("/healthz").expect(200);
}
