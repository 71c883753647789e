//! The networks that a relay is measured on.

pub mod cores;
mod link;
mod namespace;
pub(crate) mod sites;
pub(crate) mod tool;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

pub(crate) use namespace::Namespace;

/// How many members a rig has addresses for.
pub const MAX_MEMBERS: usize = 250_000;

const LOOPBACK_MEMBERS: Ipv4Addr = Ipv4Addr::new(127, 80, 0, 0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RigKind {
    /// Real sockets on loopback, where the relay also pays for delivery
    Loopback,
    /// A veth pair between private namespaces; the kernel segments (needs root)
    Link,
    /// The same, but segmented sends cross whole, as with a NIC that segments (needs root)
    Offload,
}

impl RigKind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Loopback => "loopback",
            Self::Link => "link",
            Self::Offload => "offload",
        }
    }
}

/// What becomes of the packets sent to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberKind {
    /// They reach a socket that the caller binds on the member side.
    Witness,
    /// They are counted and dropped. Loopback has no counter: there they reach a socket too.
    Counted,
}

/// What the far end has counted and dropped since the rig was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counted {
    /// On the offload rig a whole segmented send is one packet.
    pub packets: u64,
    /// UDP payload, which is the same however it was segmented.
    pub payload_bytes: u64,
}

/// A relay side and a member side. Nothing of it outlives the process.
pub struct Rig {
    kind: RigKind,
    relay_side: Namespace,
    member_side: Namespace,
    /// Members differ by IP address and share this port.
    member_port: u16,
    /// Keeps other runs, and programs that bind every address, off that port.
    _reservation: UdpSocket,
}

impl Rig {
    pub fn build(kind: RigKind) -> Result<Self> {
        // Read before the caller pins itself.
        cores::usable();
        let (mut relay_side, mut member_side) = <(Namespace, Namespace)>::default();
        if kind != RigKind::Loopback {
            (relay_side, member_side) = (Namespace::create()?, Namespace::create()?);
            require_network_tools(kind.label())?;
            link::connect(&relay_side, &member_side, kind == RigKind::Offload)
                .with_context(|| format!("cannot build the {} rig", kind.label()))?;
        }
        let reservation = member_side.within(reserve_even_port)?;
        Ok(Self {
            kind,
            relay_side,
            member_side,
            member_port: reservation.local_addr()?.port(),
            _reservation: reservation,
        })
    }

    pub fn kind(&self) -> RigKind {
        self.kind
    }

    pub fn relay_ip(&self) -> IpAddr {
        match self.kind {
            RigKind::Loopback => Ipv4Addr::LOCALHOST.into(),
            RigKind::Link | RigKind::Offload => link::RELAY.into(),
        }
    }

    /// A distinct address for each `index` below [`MAX_MEMBERS`] and each `kind`.
    pub fn member_address(&self, index: usize, kind: MemberKind) -> SocketAddr {
        assert!(index < MAX_MEMBERS, "a rig has {MAX_MEMBERS} members");
        let witnesses = match self.kind {
            RigKind::Loopback => LOOPBACK_MEMBERS,
            RigKind::Link | RigKind::Offload => link::WITNESSES,
        };
        let offset = match kind {
            MemberKind::Witness => 0,
            MemberKind::Counted => link::COUNTED.to_bits() - link::WITNESSES.to_bits(),
        };
        let ip = Ipv4Addr::from_bits(witnesses.to_bits() + offset + 1 + index as u32);
        (ip, self.member_port).into()
    }

    /// Runs `action` among the members. The sockets and threads it makes stay there.
    pub fn on_member_side<T>(&self, action: impl FnOnce() -> T) -> T {
        self.member_side.within(action)
    }

    /// Runs `action` beside the relay. The sockets, threads and processes it makes stay there.
    pub fn on_relay_side<T>(&self, action: impl FnOnce() -> T) -> T {
        self.relay_side.within(action)
    }

    pub(crate) fn relay_side(&self) -> &Namespace {
        &self.relay_side
    }

    /// `None` on loopback.
    pub fn counted(&self) -> Result<Option<Counted>> {
        let has_counter = self.kind != RigKind::Loopback;
        (has_counter.then(|| link::counted(&self.member_side))).transpose()
    }
}

fn require_network_tools(rig: &str) -> Result<()> {
    for (program, package) in [
        ("ip", "iproute2"),
        ("ethtool", "ethtool"),
        ("nft", "nftables"),
    ] {
        ensure!(
            tool::find(program).is_some(),
            "the {rig} rig needs {program}: apt-get install {package}"
        );
    }
    Ok(())
}

/// Below the ephemeral ports, and even, since RTCP takes the port above.
fn reserve_even_port() -> Result<UdpSocket> {
    (20_000..22_000)
        .step_by(2)
        .find_map(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok())
        .context("no even UDP port from 20000 to 21998 is free on loopback")
}

/// Waits on after a signal: the kernel does not restart a receive that has a timeout.
pub(crate) fn receive(socket: &std::net::UdpSocket, buffer: &mut [u8]) -> std::io::Result<usize> {
    loop {
        match socket.recv(buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
