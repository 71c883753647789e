//! The DSCP that packets arrive with.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use super::Endpoint;

pub fn dscp_reporting_endpoint(ip: &str) -> Endpoint {
    let endpoint = Endpoint::on(ip);
    match endpoint.address().is_ipv4() {
        true => setsockopt(&endpoint.socket, sockopt::IpRecvTos, &true).unwrap(),
        false => setsockopt(&endpoint.socket, sockopt::Ipv6RecvTClass, &true).unwrap(),
    }
    endpoint
}

pub fn receive_dscp(endpoint: &Endpoint) -> u8 {
    let mut buffer = [0; 2048];
    let mut parts = [IoSliceMut::new(&mut buffer)];
    let mut control = nix::cmsg_space!(i32);
    let socket = endpoint.socket.as_raw_fd();
    let message = recvmsg::<()>(socket, &mut parts, Some(&mut control), MsgFlags::empty());
    match message.expect("a packet arrives").cmsgs().unwrap().next() {
        Some(ControlMessageOwned::Ipv4Tos(class)) => class >> 2,
        Some(ControlMessageOwned::Ipv6TClass(class)) => u8::try_from(class >> 2).unwrap(),
        other => panic!("no traffic class: {other:?}"),
    }
}
