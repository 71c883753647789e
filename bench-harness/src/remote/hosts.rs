//! Moves a scenario's members from loopback to the generator's host and the sink's.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use anyhow::{Context, Result, ensure};

use super::{RemoteSink, free_addresses};
use crate::trial::Layout;

/// Above the ports that a sink takes by default, and below those that rigs reserve.
const FIRST_TRANSMITTER_PORT: u16 = 18_200;

/// Puts the witnesses on the sink's host, and whoever sends on the address that leads to `api`.
/// Silent members stay on loopback: nothing is sent to them, and they may outnumber the ports.
pub(crate) fn spread_over_hosts(layout: &mut Layout, sink: &RemoteSink, api: &str) -> Result<()> {
    let active = &layout.topology.groups[..layout.counted.len()];
    let granted = active.iter().map(|group| group.transmitters[0]);
    let senders: Vec<_> = granted.chain(layout.intruder).collect();
    let own = address_towards(api).with_context(|| format!("cannot find a route to {api}"))?;
    let sinks: HashSet<_> = sink.receivers().iter().collect();
    let free = free_addresses(own, FIRST_TRANSMITTER_PORT).filter(|free| !sinks.contains(free));
    let mut moves: HashMap<_, _> = senders.iter().copied().zip(free).collect();
    ensure!(
        moves.len() == senders.len(),
        "too few UDP ports are free on {own} for the transmitters"
    );
    let witnesses = layout.witnesses.iter().map(|witness| witness.address);
    moves.extend(witnesses.zip(sink.receivers().iter().copied()));

    let members = (layout.topology.groups.iter_mut())
        .flat_map(|group| group.transmitters.iter_mut().chain(&mut group.receivers))
        .chain(layout.witnesses.iter_mut().map(|w| &mut w.address))
        .chain(&mut layout.intruder);
    for address in members {
        *address = *moves.get(address).unwrap_or(address);
    }
    Ok(())
}

/// Connecting a UDP socket asks the routing table and sends nothing.
fn address_towards(api: &str) -> Result<IpAddr> {
    let api = api.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let api = api.context("it has no address")?;
    let socket = match api {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    socket.connect(api)?;
    Ok(socket.local_addr()?.ip())
}
