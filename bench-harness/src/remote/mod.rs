//! A sink on another host than the generator.

mod client;
mod clock;
mod hosts;
mod protocol;
mod server;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr, UdpSocket};

pub(crate) use client::RemoteSink;
pub(crate) use hosts::spread_over_hosts;
pub(crate) use server::SinkArgs;

/// The free UDP ports from `first_port` up. Even ones, since RTCP takes the port above.
fn free_addresses(ip: IpAddr, first_port: u16) -> impl Iterator<Item = SocketAddr> {
    let ports = (first_port..u16::MAX).filter(|port| port % 2 == 0);
    (ports.map(move |port| SocketAddr::new(ip, port))).filter(|free| UdpSocket::bind(free).is_ok())
}
