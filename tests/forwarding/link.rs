//! Two network namespaces joined by a veth pair.

use nix::sys::socket::{setsockopt, sockopt};

use crate::common::namespace::{Namespace, run};
use crate::common::{Endpoint, Engine, Setup, wait_until};

/// The relay's address, on the device `near`, in a /24.
const NEAR: &str = "10.99.0.1";

/// The far end of the link.
pub struct Link {
    far: Namespace,
}

impl Link {
    /// Runs `test` at the near end. What it binds and starts is there too.
    pub fn run(test: impl FnOnce(&Link) + Send) {
        let far = Namespace::new();
        Namespace::new().inside(|| {
            far.connect("near", "far");
            run(&format!("ip address add {NEAR}/24 dev near"));
            wait_until("the link", || run("ip link show near").contains("state UP"));
            test(&Link { far });
        });
    }

    /// One worker, so that one core feeds the link and the link itself keeps the order.
    pub fn setup(&self, engine: Engine) -> Setup {
        let listen = format!("video = ['127.0.0.1:0', '{NEAR}:0']");
        Setup::new(engine).worker_count(1).listen(&listen)
    }

    /// A member at the far end with room for all that a test sends.
    pub fn viewer(&self, ip: &str) -> Endpoint {
        let viewer = self.far.inside(|| {
            run(&format!("ip address add {ip}/24 dev far"));
            Endpoint::on(ip)
        });
        setsockopt(&viewer.socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        viewer
    }
}
