//! The multicast sockets for call control (MONP) and transmission control.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use socket2::SockRef;
use tokio::task::{JoinSet, yield_now};

use super::protection::Protection;
use crate::config::{self, GroupId};
use crate::control::{Node, Registry};
use crate::sys::inventory::{Inventory, Purpose};
use crate::sys::socket::{self, Multicast, Options};
use crate::wire::mcv::{self, VideoSsrcField};
use crate::wire::srtcp::Rejection;
use crate::wire::{Dscp, monp};

/// More than an announcement with the longest identifiers and its SDP.
const MAX_DATAGRAM: usize = 4096;
/// TS 24.281, 9.3.1.1. Everything else stays on the link.
const MONP_TTL: u32 = 255;

pub(in crate::control) enum Outbound {
    Monp(monp::Message),
    Control(mcv::Message),
}

#[derive(Clone, Copy)]
enum Protocol {
    Monp,
    Control,
}

#[derive(Clone, Debug)]
pub(crate) struct DirectCounts {
    pub received: u64,
    pub sent: u64,
    pub dropped: BTreeMap<&'static str, u64>,
}

struct Link {
    interface: IpAddr,
    /// By [`Protocol`], each with its address.
    sockets: [(Arc<UdpSocket>, SocketAddr); 2],
    protection: Protection,
}

struct State {
    links: BTreeMap<GroupId, Link>,
    counts: DirectCounts,
}

pub(crate) struct Links {
    /// Like the registry, only for the control thread. Taken after the registry, never before.
    state: Mutex<State>,
    field: VideoSsrcField,
}

impl Links {
    /// The error has the address that could not be joined.
    pub fn join(
        config: &config::Config,
        inventory: &mut Inventory,
    ) -> Result<Self, (SocketAddr, io::Error)> {
        let mut links = BTreeMap::new();
        for group in &config.groups {
            let Some(direct) = &group.direct else {
                continue;
            };
            let mut open = |protocol, address, ttl| {
                let (interface, traffic_class) = (direct.interface, 0);
                let options = Options {
                    receive_buffer_bytes: 1 << 20,
                    send_buffer_bytes: 1 << 18,
                    traffic_class,
                };
                let role = format!("{protocol}-multicast-{interface}");
                let socket = inventory.open(Purpose::sole(&role), address, || {
                    socket::bind_multicast(Multicast { address, interface }, true, ttl, options)
                });
                socket
                    .map(|socket| (socket, address))
                    .map_err(|error| (address, error))
            };
            let link = Link {
                interface: direct.interface,
                sockets: [
                    open("monp", direct.monp(), MONP_TTL)?,
                    open("control", direct.control(), 1)?,
                ],
                protection: Protection::new(direct.key.as_ref()),
            };
            links.insert(group.settings.id.clone(), link);
        }
        let reasons = ["malformed", "not_authentic", "replayed", "send_failed"];
        let counts = DirectCounts {
            received: 0,
            sent: 0,
            dropped: reasons.map(|reason| (reason, 0)).into(),
        };
        let field = VideoSsrcField::try_from(config.control.video_ssrc_field).unwrap_or_default();
        Ok(Self {
            state: Mutex::new(State { links, counts }),
            field,
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counts(&self) -> DirectCounts {
        self.state().counts.clone()
    }

    /// Sends what the devices have to say. It never waits.
    pub(in crate::control) fn flush(&self, registry: &mut Registry) {
        for (id, dscp, message) in registry.take_direct() {
            let State { links, counts } = &mut *self.state();
            match links
                .get_mut(&id)
                .and_then(|link| link.send(message, dscp, self.field))
            {
                Some(()) => counts.sent += 1,
                None => counts.drop("send_failed"),
            }
        }
    }

    fn receive(
        &self,
        registry: &mut Registry,
        id: &GroupId,
        protocol: Protocol,
        datagram: &[u8],
        from: IpAddr,
    ) {
        let (State { links, counts }, now) = (&mut *self.state(), Instant::now());
        let Some(link) = links.get_mut(id).filter(|link| link.interface != from) else {
            return;
        };
        if datagram.len() > MAX_DATAGRAM {
            return counts.drop("malformed");
        }
        match protocol {
            Protocol::Monp => match monp::decode(datagram) {
                Ok(message) => {
                    counts.received += 1;
                    let _ = registry.with_device(id, now, |device| device.on_monp(&message, now));
                }
                Err(_) => counts.drop("malformed"),
            },
            Protocol::Control => match link.protection.open(datagram) {
                Ok(packet) => mcv::decode(&packet).for_each(|message| match message {
                    Ok(message) => {
                        counts.received += 1;
                        registry.hear_direct(id, &message, from, now);
                    }
                    Err(_) => counts.drop("malformed"),
                }),
                Err(Rejection::NotAuthentic) => counts.drop("not_authentic"),
                Err(Rejection::Replayed) => counts.drop("replayed"),
            },
        }
    }
}

impl DirectCounts {
    fn drop(&mut self, reason: &'static str) {
        *self.dropped.entry(reason).or_default() += 1;
    }
}

impl Link {
    fn send(&mut self, message: Outbound, dscp: Dscp, field: VideoSsrcField) -> Option<()> {
        let (protocol, datagram) = match message {
            Outbound::Monp(message) => (Protocol::Monp, message.encode()),
            Outbound::Control(message) => {
                (Protocol::Control, self.protection.seal(message, field)?)
            }
        };
        let (socket, address) = &self.sockets[protocol as usize];
        SockRef::from(socket)
            .set_tos_v4(dscp.traffic_class().into())
            .ok()?;
        socket.send_to(&datagram, address).ok().map(drop)
    }
}

impl Node {
    /// Listens on every link for as long as `tasks` lives.
    pub fn open_links(self: &Arc<Self>, tasks: &mut JoinSet<()>) -> io::Result<()> {
        for (id, link) in &self.links().state().links {
            for (protocol, (socket, _)) in [Protocol::Monp, Protocol::Control]
                .into_iter()
                .zip(&link.sockets)
            {
                let socket = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
                tasks.spawn(self.clone().listen_on_link(id.clone(), protocol, socket));
            }
        }
        Ok(())
    }

    async fn listen_on_link(
        self: Arc<Self>,
        id: GroupId,
        protocol: Protocol,
        socket: tokio::net::UdpSocket,
    ) {
        // The spare octet shows that a datagram is too long.
        let mut buffer = vec![0; MAX_DATAGRAM + 1];
        loop {
            // An error belongs to no datagram.
            if let Ok((len, from)) = socket.recv_from(&mut buffer).await {
                crate::control::Actor::OffNetwork(from).does(|| {
                    let registry = &mut self.registry();
                    (self.links()).receive(registry, &id, protocol, &buffer[..len], from.ip());
                });
            }
            // Anyone on the link can flood it, and the API must still get its turn.
            yield_now().await;
        }
    }
}
