//! The relay's ports, and each worker's sockets on them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Settings, StartError};
use crate::sys::inventory::{Inventory, Purpose};
use crate::sys::socket::{self, Options, is_dual};
use crate::sys::{can_steer, steer};
use crate::wire::{Dscp, MediaKind};

/// The most sockets that one worker opens on one port.
const MAX_SIBLINGS: usize = 32;
/// The kernel frees a killed relay's rings, and with them its ports, a moment after the process.
const BIND_PATIENCE: Duration = Duration::from_millis(500);

/// Which port of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Channel {
    /// It may carry RTCP too (RFC 5761).
    Rtp,
    Rtcp,
}

/// What a port's sockets are called when they pass to another process.
fn role(kind: MediaKind, channel: Channel) -> String {
    match channel {
        Channel::Rtp => format!("{}-rtp", kind.as_str()),
        Channel::Rtcp => format!("{}-rtcp", kind.as_str()),
    }
}

/// One worker's sockets on one address and port: the first receives, and any others send.
///
/// Sending has sockets of its own because the kernel calls on whoever waits for a socket each time
/// that it frees a sent packet, which costs about a tenth of the send.
///
/// Packets for a member that does not answer ARP stay charged to the socket that sent them, up to
/// 208 KiB for each such member, and a stock kernel lets a socket hold only twice that. So a worker
/// opens as many senders as it takes to reach `send_buffer_bytes`, and moves on when one is full.
#[derive(Clone, Debug)]
pub(super) struct Port {
    pub kind: MediaKind,
    pub channel: Channel,
    pub address: SocketAddr,
    /// The receiving socket. It may also fragment, which the senders do not.
    pub receiving: usize,
    senders: Range<usize>,
    sending: usize,
}

impl Port {
    /// The off-network group's address, if that is what it is bound to.
    pub fn multicast(&self) -> Option<IpAddr> {
        Some(self.address.ip()).filter(IpAddr::is_multicast)
    }
}

/// One worker's ports. Sockets are known by their index in [`Ports::sockets`].
#[derive(Clone, Default)]
pub(super) struct Ports {
    pub sockets: Vec<Arc<UdpSocket>>,
    /// Those that packets can arrive at.
    pub listening: Vec<usize>,
    ports: Vec<Port>,
    port_of_socket: Vec<usize>,
}

impl Ports {
    pub fn port(&self, socket: usize) -> &Port {
        &self.ports[self.port_of_socket[socket]]
    }

    /// The socket that reaches `to` from the relay's address `local`, and the source address to
    /// name in the send if that socket has none of its own.
    pub fn sender(
        &self,
        kind: MediaKind,
        channel: Channel,
        to: IpAddr,
        local: Option<IpAddr>,
    ) -> Option<(usize, Option<IpAddr>)> {
        let local = local.filter(|local| local.is_ipv4() == to.is_ipv4());
        let fits = |port: &&Port| {
            (port.kind, port.channel, port.address.is_ipv4()) == (kind, channel, to.is_ipv4())
                && port.multicast() == to.is_multicast().then_some(to)
        };
        let port = self
            .ports
            .iter()
            .filter(fits)
            .min_by_key(|port| socket::unfitness(port.address.ip(), to, local))?;
        Some((
            port.sending,
            local.filter(|_| port.address.ip().is_unspecified()),
        ))
    }

    /// The socket to use now that `full` has no room. Later sends start there too.
    pub fn after_full(&mut self, full: usize) -> usize {
        let port = &mut self.ports[self.port_of_socket[full]];
        if port.sending == full {
            port.sending = if full + 1 < port.senders.end {
                full + 1
            } else {
                port.senders.start
            };
        }
        port.sending
    }

    /// How many senders this socket's port has.
    pub fn siblings(&self, socket: usize) -> usize {
        self.port(socket).senders.len()
    }

    /// Deals what arrives at each port among that many workers.
    pub fn steer(&self, workers: usize) {
        for port in self.ports.iter().filter(|port| port.multicast().is_none()) {
            // Where this fails, it failed at the start, and the workers read every socket.
            let _ = steer(&self.sockets[port.receiving], workers as u32);
        }
    }

    /// Undoes what another process may have set: its workers cut sends into segments, and with
    /// another number of workers a socket changes between receiving and sending.
    pub fn reset(&self) {
        for (index, socket) in self.sockets.iter().enumerate() {
            // A kernel that refuses one of these has refused it to the other process too.
            let _ = socket::set_segment_len(socket, 0);
            let _ = match self.port(index).receiving == index {
                true => socket::allow_fragments(socket),
                false => socket::forbid_fragments(socket),
            };
        }
    }

    fn add(
        &mut self,
        kind: MediaKind,
        channel: Channel,
        address: SocketAddr,
        set: Vec<Arc<UdpSocket>>,
        is_steered: bool,
    ) {
        let receiving = self.sockets.len();
        self.sockets.extend(set);
        let end = self.sockets.len();
        self.port_of_socket.resize(end, self.ports.len());
        self.listening
            .extend(receiving..if is_steered { receiving + 1 } else { end });
        let senders = (receiving + 1).min(end - 1)..end;
        self.ports.push(Port {
            kind,
            channel,
            address,
            receiving,
            sending: senders.start,
            senders,
        });
    }
}

/// Every worker's sockets, bound.
pub(super) struct Bound {
    pub workers: Vec<Ports>,
    /// The RTP addresses of each kind, in the order configured.
    pub addresses: [Vec<SocketAddr>; 2],
    pub warnings: Vec<String>,
    /// Another process may still be reading, so steering has to wait for [`Ports::steer`].
    is_shared: bool,
}

pub(super) fn bind(settings: &Settings, inventory: &mut Inventory) -> Result<Bound, StartError> {
    let options = Options {
        receive_buffer_bytes: settings.receive_buffer_bytes,
        send_buffer_bytes: settings.send_buffer_bytes,
        traffic_class: Dscp::DEFAULT.traffic_class(),
    };
    let mut bound = Bound {
        workers: vec![Ports::default(); settings.cores.len()],
        addresses: Default::default(),
        warnings: Vec::new(),
        is_shared: inventory.has_spare(),
    };
    for (kind, configured) in MediaKind::ALL
        .into_iter()
        .zip([&settings.video, &settings.audio])
    {
        for &address in configured {
            let dual = is_dual(address, configured);
            let firsts = claim(kind, address, dual, options, inventory)?;
            bound.addresses[kind as usize].push(firsts[0].1);
            for (channel, address, first) in firsts {
                bound
                    .share(kind, channel, first, options, inventory)
                    .map_err(|source| StartError::bind(kind, channel, address, source))?;
            }
        }
    }
    for (group, media) in settings.multicast.iter().enumerate() {
        for (kind, multicast) in MediaKind::ALL.into_iter().zip(*media) {
            // Any worker may send there, but each packet must reach only one.
            let listener = group % bound.workers.len();
            let role = format!("{}-multicast-{}", kind.as_str(), multicast.interface);
            for (worker, ports) in bound.workers.iter_mut().enumerate() {
                let bind = || socket::bind_multicast(multicast, worker == listener, 1, options);
                let socket = match worker == listener {
                    true => inventory.open(Purpose::sole(&role), multicast.address, bind),
                    false => bind().map(Arc::new),
                };
                let socket = socket.map_err(|source| {
                    StartError::bind(kind, Channel::Rtp, multicast.address, source)
                })?;
                ports.add(kind, Channel::Rtp, multicast.address, vec![socket], true);
            }
        }
    }
    Ok(bound)
}

/// How many sockets a worker opens on an RTP port, if each is granted `granted` bytes to send.
pub(crate) fn sockets_per_port(send_buffer_bytes: usize, granted: usize) -> usize {
    send_buffer_bytes.div_ceil(granted).clamp(1, MAX_SIBLINGS)
}

/// The descriptors that all workers hold: each has its sockets, a doorbell and an engine.
pub(crate) fn files_needed(settings: &Settings, granted: usize) -> usize {
    let pairs =
        |all: &[SocketAddr]| all.len() + all.iter().filter(|&&one| is_dual(one, all)).count();
    let per_pair = sockets_per_port(settings.send_buffer_bytes, granted) + 2;
    settings.cores.len()
        * ((pairs(&settings.video) + pairs(&settings.audio)) * per_pair
            + 2 * settings.multicast.len()
            + 2)
}

type Claimed = (Channel, SocketAddr, UdpSocket);

/// Binds the first socket on each port of a pair, RTP first.
fn claim(
    kind: MediaKind,
    address: SocketAddr,
    dual: bool,
    options: Options,
    inventory: &mut Inventory,
) -> Result<Vec<Claimed>, StartError> {
    let mut attempt = || {
        let mut bind = |channel, address| {
            (inventory.take(Purpose::sole(&role(kind, channel)), address))
                .map_or_else(|| socket::bind_first(address, options), Ok)
                .and_then(|socket| Ok((channel, socket.local_addr()?, socket)))
                .map_err(|source| StartError::bind(kind, channel, address, source))
        };
        let rtp = bind(Channel::Rtp, address)?;
        let (port, mut rtcp) = (rtp.1.port(), rtp.1);
        rtcp.set_port(port.saturating_add(1));
        let mut claimed = vec![rtp, bind(Channel::Rtcp, rtcp)?];
        if dual {
            claimed.push(bind(Channel::Rtp, (Ipv4Addr::UNSPECIFIED, port).into())?);
            claimed.push(bind(
                Channel::Rtcp,
                (Ipv4Addr::UNSPECIFIED, rtcp.port()).into(),
            )?);
        }
        Ok(claimed)
    };
    let deadline = Instant::now() + BIND_PATIENCE;
    loop {
        match attempt() {
            Err(StartError::Bind { source, .. })
                if source.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            result => return result,
        }
    }
}

impl Bound {
    /// Gives every worker its sockets on the port that `first` holds.
    fn share(
        &mut self,
        kind: MediaKind,
        channel: Channel,
        first: UdpSocket,
        options: Options,
        inventory: &mut Inventory,
    ) -> io::Result<()> {
        let (role, address) = (&role(kind, channel), first.local_addr()?);
        let first = inventory.keep(Purpose::sole(role), first)?;
        // An inherited socket has the sizes of an earlier config.
        socket::size_buffers(&first, options)?;
        let (receive_bytes, send_bytes) = socket::buffer_bytes(&first)?;
        let senders = match channel {
            Channel::Rtp => sockets_per_port(options.send_buffer_bytes, send_bytes),
            Channel::Rtcp => 0,
        };
        if receive_bytes < options.receive_buffer_bytes && self.warnings.is_empty() {
            self.warnings.push(format!(
                "the kernel caps receive buffers at {receive_bytes} bytes, so large bursts may be \
                 dropped; run `sysctl -w net.core.rmem_max={}`",
                options.receive_buffer_bytes / 2
            ));
        }
        // Steering counts sockets in the order they were bound, so all that receive come first.
        let mut place = 0;
        let mut sibling = |is_sender| {
            place += 1;
            let socket = inventory.open(Purpose { role, place }, address, || {
                let socket = socket::bind_sibling(address, options)?;
                if is_sender {
                    socket::forbid_fragments(&socket)?;
                }
                Ok(socket)
            })?;
            socket::size_buffers(&socket, options).map(|()| socket)
        };
        let mut sets = vec![vec![first]];
        for _ in 1..self.workers.len() {
            sets.push(vec![sibling(false)?]);
        }
        // Without steering the kernel hashes over the senders too, and workers must read them all.
        let is_steered = match self.is_shared {
            true => can_steer(),
            false => steer(&sets[0][0], sets.len() as u32).is_ok(),
        };
        for (ports, mut set) in self.workers.iter_mut().zip(sets) {
            for _ in 0..senders {
                set.push(sibling(true)?);
            }
            ports.add(kind, channel, address, set, is_steered);
        }
        Ok(())
    }
}
