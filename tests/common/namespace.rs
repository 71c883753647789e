//! Network namespaces.
//!
//! They have no names, so the kernel removes them, and their links with them, as soon as the
//! test's threads, sockets and relays are gone, even if the test is killed.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::panic::resume_unwind;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};

pub struct Namespace(File);

impl Namespace {
    /// With only loopback.
    pub fn new() -> Self {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("this test runs as root");
            run("ip link set lo up");
            Self(File::open("/proc/thread-self/ns/net").unwrap())
        })
    }

    /// What `action` binds and starts is in this namespace.
    pub fn inside<T: Send>(&self, action: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            self.enter();
            action()
        })
    }

    /// Moves this thread here for good. Only for a thread that [`Self::inside`] made.
    pub fn enter(&self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
    }

    /// Lays a veth pair from the device `here`, in this thread's namespace, to `there` in this one.
    pub fn connect(&self, here: &str, there: &str) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd());
        run(&format!(
            "ip link add name {here} type veth peer name {there} netns {path}"
        ));
        self.inside(|| run(&format!("ip link set dev {there} up")));
        run(&format!("ip link set dev {here} up"));
    }
}

/// Runs a command in this thread's namespace, and returns its output.
#[track_caller]
pub fn run(line: &str) -> String {
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).output();
    let output = output.expect("iproute2 is installed");
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A namespace belongs to a thread, and the harness may reuse the one it gave us.
fn on_own_thread<T: Send>(action: impl FnOnce() -> T + Send) -> T {
    let outcome = std::thread::scope(|scope| scope.spawn(action).join());
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}
