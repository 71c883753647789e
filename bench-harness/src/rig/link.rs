//! The veth pair of the link and offload rigs, and the counter at its far end.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};

use super::tool::{run, wait_for};
use super::{Counted, Namespace};

pub(super) const RELAY: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);
/// Two /14 networks that together make a /13.
pub(super) const WITNESSES: Ipv4Addr = Ipv4Addr::new(10, 80, 0, 0);
pub(super) const COUNTED: Ipv4Addr = Ipv4Addr::new(10, 84, 0, 0);

const NEAR_MAC: &str = "02:00:00:00:00:01";
const FAR_MAC: &str = "02:00:00:00:00:02";

/// The IPv4 and UDP headers, which nftables counts once for each packet.
const HEADER_BYTES: u64 = 28;

/// With `offload` a segmented send crosses the link whole, as if a NIC were to cut it up.
pub(super) fn connect(relay: &Namespace, members: &Namespace, offload: bool) -> Result<()> {
    relay.within(|| {
        run(&format!(
            "ip link add near address {NEAR_MAC} type veth peer name far address {FAR_MAC} netns {}",
            members.path()
        ))?;
        let state = if offload { "on" } else { "off" };
        run(&format!("ethtool -K near tx-udp-segmentation {state}"))?;
        bring_up("near", RELAY, GATEWAY, FAR_MAC)?;
        run(&format!("ip route add {WITNESSES}/13 via {GATEWAY}"))
    })?;
    members.within(|| {
        bring_up("far", GATEWAY, RELAY, NEAR_MAC)?;
        run(&format!("ip route add local {WITNESSES}/13 dev lo"))?;
        // The far end runs on the relay's time, so it drops at the first hook, before IP input.
        run(&format!(
            "nft add table netdev bench ; add counter netdev bench replicas ; \
             add chain netdev bench far {{ type filter hook ingress device far priority 0 ; }} ; \
             add rule netdev bench far ip daddr {COUNTED}/14 counter name replicas drop"
        ))
    })?;
    wait_until_up(relay, "near")?;
    wait_until_up(members, "far")
}

pub(super) fn wait_until_up(side: &Namespace, device: &str) -> Result<()> {
    wait_for("the link to come up", || {
        let state = side.within(|| run(&format!("ip link show {device}")))?;
        Ok(state.contains("state UP").then_some(()))
    })
}

/// The one neighbour is permanent, so that no packet ever waits for ARP.
fn bring_up(device: &str, own: Ipv4Addr, neighbour: Ipv4Addr, mac: &str) -> Result<()> {
    let lines = [
        "ip link set lo up".to_owned(),
        format!("ip address add {own}/30 dev {device}"),
        format!("ip link set {device} up"),
        format!("ip neighbour add {neighbour} lladdr {mac} dev {device} nud permanent"),
    ];
    lines.iter().try_for_each(|line| run(line).map(drop))
}

pub(super) fn counted(members: &Namespace) -> Result<Counted> {
    let listing = members.within(|| run("nft list counter netdev bench replicas"))?;
    let figure = |name: &str| {
        let mut words = listing.split_whitespace().skip_while(|&word| word != name);
        (words.nth(1).and_then(|number| number.parse::<u64>().ok()))
            .with_context(|| format!("nft listed no {name}: {listing}"))
    };
    let packets = figure("packets")?;
    Ok(Counted {
        packets,
        payload_bytes: figure("bytes")?.saturating_sub(packets * HEADER_BYTES),
    })
}
