//! Upgrades and restarts that keep the sockets, through the real binary.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../forwarding/video.rs"]
mod video;

mod failures;
mod races;
mod state;
mod streams;
mod systemd;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use common::{Endpoint, Relay, Setup, wait_for, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_mcrelay");

/// The stand-in for systemd holds descriptors that any child would inherit, so it runs alone.
static MACHINE: RwLock<()> = RwLock::new(());

fn share_machine() -> RwLockReadGuard<'static, ()> {
    MACHINE.read().unwrap_or_else(PoisonError::into_inner)
}

/// A relay that runs from a link which can be pointed elsewhere, and the processes that follow it.
struct Service {
    /// The first process. Its config, log and addresses serve for them all.
    relay: Relay,
    directory: TempDir,
}

impl Service {
    fn start(setup: Setup) -> Self {
        let directory = TempDir::new().unwrap();
        symlink(BINARY, directory.path().join("mcrelay")).unwrap();
        let place = directory.path().display();
        let script = format!("exec '{place}/mcrelay' \"$@\" --pid-file '{place}/pid'");
        let relay = setup.under(&["sh", "-c", &script]).start();
        Self { relay, directory }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn install(&self, program: impl AsRef<Path>) {
        fs::remove_file(self.path("mcrelay")).unwrap();
        symlink(program, self.path("mcrelay")).unwrap();
    }

    fn edit_config(&self, edit: impl FnOnce(String) -> String) {
        let path = self.relay.config_path();
        fs::write(&path, edit(fs::read_to_string(&path).unwrap())).unwrap();
    }

    fn pid(&self) -> Option<i32> {
        fs::read_to_string(self.path("pid"))
            .ok()?
            .trim()
            .parse()
            .ok()
    }

    fn signal(&self, signal: Signal) -> i32 {
        let pid = self.pid().expect("there is a pid file");
        kill(Pid::from_raw(pid), signal).unwrap();
        pid
    }

    fn status(&self) -> Value {
        // The connection may be one that the last process has closed.
        let ask = || self.relay.api.try_send("GET", "/v1/status", None).ok();
        wait_for("the status", ask).expect(200).json()
    }

    #[track_caller]
    fn upgrade(&self) {
        let old = self.signal(Signal::SIGUSR2);
        wait_until("the old process to exit", || has_exited(old));
        assert_ne!(self.pid(), Some(old));
        assert_eq!(self.status()["pid"], json!(self.pid()));
    }

    #[track_caller]
    fn fail_to_upgrade(&self, cause: &str) {
        let logged = self.relay.stderr().len();
        let old = self.signal(Signal::SIGUSR2);
        wait_until(cause, || {
            let log = self.relay.stderr();
            (log[logged..].split_once("this process carries on"))
                .is_some_and(|it| it.1.contains(cause))
        });
        assert_eq!(self.pid(), Some(old));
        assert_eq!(self.status()["pid"], old);
    }

    fn stop(&self) {
        let pid = self.signal(Signal::SIGTERM);
        wait_until("the process to exit", || has_exited(pid));
        assert_eq!(self.pid(), None);
    }

    /// Adds a member to the group "g".
    fn join(&self, id: &str, mut definition: Value) -> Endpoint {
        let endpoint = Endpoint::new();
        definition["video"] = json!(endpoint.address());
        self.relay.api.put_member("g", id, definition);
        endpoint
    }

    /// Makes the group "g", and returns its transmitter and a receiver.
    fn open_call(&self) -> (Endpoint, Endpoint) {
        self.relay.api.put_group("g", json!({}));
        let camera = self.join("camera", json!({}));
        let viewer = self.join("viewer", json!({}));
        self.relay.api.grant("g", "camera");
        (camera, viewer)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if let Some(pid) = self.pid().filter(|&pid| !has_exited(pid)) {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}

fn has_exited(pid: i32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status"));
    status.map_or(true, |it| {
        it.contains("State:\tZ") && it.contains("Threads:\t1\n")
    })
}
