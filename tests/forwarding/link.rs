//! Two network namespaces joined by a veth pair.
//!
//! The namespaces have no names, so the kernel removes them, and the link with them, as soon as
//! the test's threads, sockets and relays are gone, even if the test is killed.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::panic::resume_unwind;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::socket::{setsockopt, sockopt};

use crate::common::{Endpoint, Engine, Setup, wait_until};

/// The relay's address, on the device `near`, in a /24.
const NEAR: &str = "10.99.0.1";

/// The far end of the link.
pub struct Link {
    far: File,
}

impl Link {
    /// Runs `test` at the near end. What it binds and starts is there too.
    pub fn run(test: impl FnOnce(&Link) + Send) {
        let far = in_new_namespace(|| File::open("/proc/thread-self/ns/net").unwrap());
        in_new_namespace(|| {
            let path = format!("/proc/{}/fd/{}", std::process::id(), far.as_raw_fd());
            run(&format!(
                "ip link add near type veth peer name far netns {path}"
            ));
            run(&format!("ip address add {NEAR}/24 dev near"));
            run("ip link set lo up");
            let link = Link { far };
            link.at_far_end(|| run("ip link set far up"));
            run("ip link set near up");
            wait_until("the link", || run("ip link show near").contains("state UP"));
            test(&link);
        });
    }

    /// One worker, so that one core feeds the link and the link itself keeps the order.
    pub fn setup(&self, engine: Engine) -> Setup {
        let listen = format!("video = ['127.0.0.1:0', '{NEAR}:0']");
        Setup::new(engine).worker_count(1).listen(&listen)
    }

    /// A member at the far end with room for all that a test sends.
    pub fn viewer(&self, ip: &str) -> Endpoint {
        let viewer = self.at_far_end(|| {
            run(&format!("ip address add {ip}/24 dev far"));
            Endpoint::on(ip)
        });
        setsockopt(&viewer.socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        viewer
    }

    fn at_far_end<T: Send>(&self, action: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.far, CloneFlags::CLONE_NEWNET).unwrap();
            action()
        })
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

fn in_new_namespace<T: Send>(action: impl FnOnce() -> T + Send) -> T {
    on_own_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET).expect("this test runs as root");
        action()
    })
}

/// A namespace belongs to a thread, and the harness may reuse the one it gave us.
fn on_own_thread<T: Send>(action: impl FnOnce() -> T + Send) -> T {
    let outcome = std::thread::scope(|scope| scope.spawn(action).join());
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}
