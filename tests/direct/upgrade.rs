//! A device whose process is replaced.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::wait_for;
use crate::link::Link;
use crate::node::{Handset, PLAIN};

/// The process that has taken over from a node's first. Dropping it kills it.
struct Successor(Pid);

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }
}

#[test]
#[ignore = "needs root and iproute2 for network namespaces"]
fn an_upgraded_device_receives_and_transmits_on_the_same_sockets() {
    Link::run(|link| {
        let [a, b] = ["a", "b"].map(|id| Handset::start(link, id, PLAIN));
        b.relay.signal(Signal::SIGUSR2);
        let _successor = wait_for("the new process", || {
            let status = b.visit().api.try_send("GET", "/v1/status", None).ok()?;
            let pid = status.json()["pid"].as_u64().unwrap();
            (pid != u64::from(b.relay.pid())).then(|| Successor(Pid::from_raw(pid as i32)))
        });
        a.take_floor("camera");
        a.reaches(&[&b.viewer]);
        a.release("camera");
        b.take_floor("camera");
        b.reaches(&[&a.viewer]);
    });
}
