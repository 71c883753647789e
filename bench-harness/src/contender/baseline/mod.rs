//! The two relays that the harness brings along as yardsticks. Each has one thread and one socket,
//! finds a packet's group by its source, and has no policy: every transmitter is relayed.

pub(super) mod floor;
pub(super) mod tokio_uring;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use foldhash::HashMap;

use super::process::Launcher;
use super::{Started, Topology, enlarge_buffers};

/// mcrelay's default limit.
const MAX_PACKET_BYTES: usize = 2048;

/// Each transmitter's receivers.
type Routes<'a> = HashMap<SocketAddr, &'a [SocketAddr]>;

/// The harness's side: runs `subcommand` and hands it the topology. `version` is that of the
/// library under test, and empty if there is none.
pub(super) fn start(
    launcher: &Launcher,
    topology: &Topology,
    subcommand: &str,
    version: &str,
) -> Result<Started> {
    let plan = serde_json::to_string(&(launcher.rig.relay_ip(), topology))?;
    let process = launcher.spawn(launcher.harness, [subcommand], &plan)?;
    let address = process.wait_for_line("ready ")?.parse()?;
    Ok(Started {
        process,
        ingress: vec![address; topology.groups.len()],
        version: version.into(),
        api: None,
    })
}

/// The child's side.
pub(super) fn serve(relay: fn(UdpSocket, Routes) -> Result<()>) -> Result<()> {
    let (ip, topology): (IpAddr, Topology) =
        serde_json::from_reader(io::stdin().lock()).context("no topology on standard input")?;
    let mut routes = Routes::default();
    for group in &topology.groups {
        let receivers = group.receivers.as_slice();
        routes.extend(group.transmitters.iter().map(|&from| (from, receivers)));
    }
    let socket = UdpSocket::bind((ip, 0))?;
    enlarge_buffers(&socket)?;
    relay(socket, routes)
}

fn announce(address: SocketAddr) {
    println!("ready {address}");
}
