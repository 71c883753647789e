//! The local link: hosts on a bridge that can be cut in two.

use std::cell::Cell;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};

use crate::common::namespace::{Namespace, run};
use crate::common::{Endpoint, wait_until};

pub const MULTICAST: Ipv4Addr = Ipv4Addr::new(239, 255, 10, 1);
/// Where off-network video goes by default.
pub const VIDEO: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(MULTICAST), 8810);

pub struct Link {
    switch: Namespace,
    hosts: Cell<u8>,
}

impl Link {
    /// Runs `test` on a thread that moves between the link's namespaces and is in no other.
    pub fn run(test: impl FnOnce(&Link) + Send) {
        let switch = Namespace::new();
        Namespace::new().inside(|| {
            switch.enter();
            for bridge in ["mainland", "island"] {
                // Like a radio, it hands everything to everyone.
                run(&format!(
                    "ip link add name {bridge} up type bridge mcast_snooping 0"
                ));
            }
            let hosts = Cell::new(0);
            test(&Link { switch, hosts });
        });
    }

    /// A new host, with no route but to the link.
    pub fn host(&self) -> Host {
        let number = self.hosts.get() + 1;
        self.hosts.set(number);
        let host = Host {
            namespace: Namespace::new(),
            ip: Ipv4Addr::new(10, 99, 0, number),
            port: format!("port{number}"),
        };
        self.switch.enter();
        host.namespace.connect(&host.port, "radio");
        self.plug(&host, "mainland");
        host.namespace.enter();
        run(&format!("ip address add {}/24 dev radio", host.ip));
        host
    }

    /// From now on these hosts hear only each other.
    pub fn cut_off(&self, hosts: &[&Host]) {
        hosts.iter().for_each(|host| self.plug(host, "island"));
    }

    pub fn bring_back(&self, hosts: &[&Host]) {
        hosts.iter().for_each(|host| self.plug(host, "mainland"));
    }

    fn plug(&self, Host { port, .. }: &Host, bridge: &str) {
        self.switch.enter();
        run(&format!("ip link set dev {port} master {bridge}"));
        wait_until("the bridge to forward", || {
            run(&format!("bridge link show dev {port}")).contains("state forwarding")
        });
    }

    /// Gets all video on the link, with its DSCP, and says nothing.
    pub fn tap(&self) -> Endpoint {
        let host = self.host();
        let socket = UdpSocket::bind(VIDEO).unwrap();
        socket.join_multicast_v4(&MULTICAST, &host.ip).unwrap();
        setsockopt(&socket, sockopt::IpRecvTos, &true).unwrap();
        Endpoint::from_socket(socket)
    }
}

pub struct Host {
    pub namespace: Namespace,
    pub ip: Ipv4Addr,
    /// The bridge's end of its cable.
    port: String,
}

impl Host {
    /// A socket on the link.
    pub fn endpoint(&self) -> Endpoint {
        self.namespace.enter();
        Endpoint::on(&self.ip.to_string())
    }
}
