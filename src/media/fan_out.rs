//! Sends packets to a group's receivers, all from the same buffers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;

use super::DropReason;
use super::clock::Time;
use super::counters::Counters;
use super::ports::{Channel, Ports};
use crate::policy::{Receiver, Route, Table, Unsent};
use crate::sys::{
    Destination, Engine, MAX_DESTINATIONS, MAX_SEGMENTED_BYTES, MAX_SEGMENTS, Outcome, Payload,
};
use crate::wire::Dscp;
use crate::wire::rtp::FIXED_HEADER_LEN;
use crate::wire::trunk::{self, Cargo};

/// Routes and tunnels change, so a path that refused segmentation is asked again after this long.
const SEGMENTATION_RETRY_SECONDS: u32 = 60;

#[derive(Clone, Copy)]
pub(super) enum Content {
    Rtp,
    /// With the port that it arrived on, which is how it leaves unless a receiver's use is known.
    Rtcp(Channel),
}

/// One of several equal parts of a group's receivers.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub index: u16,
    pub of: u16,
}

/// Which of a route's receivers. `joining` lists, sorted, those still being served from the cache.
#[derive(Clone, Copy)]
pub(super) enum Audience<'a> {
    /// Those that get packets as they came.
    Direct {
        share: Share,
        joining: &'a [SocketAddr],
    },
    Continuous {
        joining: &'a [SocketAddr],
    },
    /// The other nodes.
    Trunks {
        joining: &'a [SocketAddr],
    },
    /// By its place among the receivers.
    One(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Delivery<'a> {
    pub route: &'a Arc<Route>,
    pub from: SocketAddr,
    pub content: Content,
    /// As in [`Payload`].
    pub packets: &'a [Bytes],
    pub headers: &'a [[u8; FIXED_HEADER_LEN]],
    pub audience: Audience<'a>,
}

impl<'a> Delivery<'a> {
    /// The header that its packets go under, if they go to other nodes.
    fn trunk_header(self) -> Option<trunk::Header> {
        let tag = self.route.tag.filter(|_| match self.audience {
            Audience::Trunks { .. } => true,
            Audience::One(place) => place >= self.route.first_trunk(),
            Audience::Direct { .. } | Audience::Continuous { .. } => false,
        })?;
        let cargo = match self.content {
            Content::Rtp => Cargo::Rtp,
            Content::Rtcp(Channel::Rtcp) => Cargo::Report,
            Content::Rtcp(Channel::Rtp) => Cargo::MuxedReport,
        };
        let kind = self.route.kind;
        Some(trunk::Header { cargo, kind, tag })
    }

    /// Each with its place among the route's receivers.
    pub fn receivers(self) -> impl Iterator<Item = (usize, &'a Receiver)> {
        let Self {
            route,
            from,
            audience,
            ..
        } = self;
        let all = route.receivers();
        let places = match audience {
            Audience::One(place) => place..place + 1,
            Audience::Trunks { .. } => route.first_trunk()..all.len(),
            _ => 0..route.first_trunk(),
        };
        places
            .clone()
            .zip(&all[places])
            .filter(move |(_, receiver)| {
                let (is_meant, joining) = match audience {
                    Audience::Direct { share, joining } => {
                        let index = (u32::from(receiver.lot) * u32::from(share.of)) >> 16;
                        (
                            !receiver.is_continuous && index == u32::from(share.index),
                            joining,
                        )
                    }
                    Audience::Continuous { joining } => (receiver.is_continuous, joining),
                    Audience::Trunks { joining } => (true, joining),
                    Audience::One(_) => (true, &[][..]),
                };
                is_meant
                    && route.reaches(receiver, from)
                    && joining.binary_search(&receiver.peer.address()).is_err()
            })
    }
}

pub(super) struct FanOut<'a, E> {
    pub link: Link<'a, E>,
    table: Arc<Table>,
    /// For the packets in hand, while they go to other nodes.
    seals: Vec<[u8; trunk::HEADER_LEN]>,
    segmented: Vec<Destination>,
    singly: Vec<Destination>,
}

/// An engine with its sockets.
pub(super) struct Link<'a, E> {
    pub engine: E,
    pub ports: Ports,
    pub counters: &'a Counters,
}

impl<'a, E: Engine> FanOut<'a, E> {
    pub fn new(engine: E, ports: Ports, table: Arc<Table>, counters: &'a Counters) -> Self {
        Self {
            link: Link {
                engine,
                ports,
                counters,
            },
            table,
            seals: Vec::with_capacity(MAX_SEGMENTS),
            segmented: Vec::with_capacity(MAX_DESTINATIONS),
            singly: Vec::with_capacity(MAX_DESTINATIONS),
        }
    }

    pub fn deliver(&mut self, delivery: Delivery<'_>, now: Time) -> io::Result<()> {
        match delivery.trunk_header() {
            None => self.replicate(delivery, now),
            Some(header) => self.deliver_sealed(delivery, header, now),
        }
    }

    /// Seals each packet once, however many nodes get it.
    fn deliver_sealed(
        &mut self,
        delivery: Delivery<'_>,
        header: trunk::Header,
        now: Time,
    ) -> io::Result<()> {
        // The seals may take a run over what one send can carry.
        let segment_len = trunk::HEADER_LEN + delivery.packets.first().map_or(0, Bytes::len);
        for packets in delivery.packets.chunks(MAX_SEGMENTED_BYTES / segment_len) {
            let Some(key) = self.table.trunk_key() else {
                break;
            };
            (self.seals).extend(packets.iter().map(|packet| key.seal(header, packet)));
            // Only continuous members get other headers than the packets' own.
            let headers = &[];
            let sent = self.replicate(
                Delivery {
                    packets,
                    headers,
                    ..delivery
                },
                now,
            );
            self.seals.clear();
            sent?;
        }
        Ok(())
    }

    fn replicate(&mut self, delivery: Delivery<'_>, now: Time) -> io::Result<()> {
        let (packets, second) = (delivery.packets, now.second());
        for (tag, receiver) in delivery.receivers() {
            let Some(destination) = self.destination(delivery, receiver, tag) else {
                self.link
                    .counters
                    .dropped(DropReason::SendFailed)
                    .add(packets.len());
                receiver.peer.note_unsent(Unsent::Refused, second);
                continue;
            };
            if packets.len() > 1 && receiver.peer.takes_segments(second) {
                self.segmented.push(destination);
            } else {
                self.singly.push(destination);
            }
            if self.segmented.len() + self.singly.len() == MAX_DESTINATIONS {
                self.send(delivery, now)?;
            }
        }
        self.send(delivery, now)
    }

    fn destination(
        &self,
        delivery: Delivery<'_>,
        receiver: &Receiver,
        tag: usize,
    ) -> Option<Destination> {
        let channel = match delivery.content {
            Content::Rtp => Channel::Rtp,
            Content::Rtcp(arrived) => match receiver.rtcp_mux.or(receiver.peer.rtcp_mux()) {
                Some(true) => Channel::Rtp,
                Some(false) => Channel::Rtcp,
                None => arrived,
            },
        };
        let mut to = receiver.peer.address();
        if channel == Channel::Rtcp {
            to.set_port(to.port().checked_add(1)?);
        }
        let local = receiver
            .peer
            .local()
            .or(receiver.via)
            .or(receiver.peer.routed);
        let (socket, source) =
            self.link
                .ports
                .sender(delivery.route.kind, channel, to.ip(), local)?;
        Some(Destination {
            socket,
            to,
            source,
            tag,
            outcome: Outcome::Pending,
        })
    }

    /// Serves the destinations gathered so far. Every retry is over before it returns, which is
    /// what keeps each receiver's order.
    fn send(&mut self, delivery: Delivery<'_>, now: Time) -> io::Result<()> {
        let Self {
            link,
            segmented,
            singly,
            seals,
            ..
        } = self;
        let Delivery {
            route,
            packets,
            headers,
            ..
        } = delivery;
        let traffic_class = (route.dscp != Dscp::DEFAULT).then(|| route.dscp.traffic_class());
        let payload = Payload {
            packets,
            headers,
            seals,
            traffic_class,
        };

        link.send(route, payload, segmented)?;
        let first_refused = singly.len();
        singly.extend(segmented.extract_if(.., |d| d.outcome == Outcome::Unsegmentable));
        link.count(route, payload, segmented, now);
        segmented.clear();

        for (index, packet) in packets.chunks(1).enumerate() {
            let payload = Payload {
                packets: packet,
                headers: headers.get(index..=index).unwrap_or_default(),
                seals: seals.get(index..=index).unwrap_or_default(),
                ..payload
            };
            link.send(route, payload, singly)?;
            link.count(route, payload, singly, now);
            if index == 0 {
                // The same errors have other causes too; only success now shows which it was.
                for destination in singly[first_refused..].iter().filter(|d| is_sent(d)) {
                    let peer = &route.receivers()[destination.tag].peer;
                    peer.stop_segmenting_until(now.second() + SEGMENTATION_RETRY_SECONDS);
                    link.counters.segmentation_fallbacks.add(1);
                }
            }
        }
        singly.clear();
        Ok(())
    }
}

fn is_sent(destination: &Destination) -> bool {
    matches!(destination.outcome, Outcome::Sent | Outcome::SentZeroCopy)
}

impl<E: Engine> Link<'_, E> {
    /// Sends, and gives each failure the other sockets or source address that may still work.
    fn send(
        &mut self,
        route: &Route,
        payload: Payload<'_>,
        destinations: &mut [Destination],
    ) -> io::Result<()> {
        if destinations.is_empty() {
            return Ok(());
        }
        self.engine.send(payload, destinations)?;
        let mut all_full = false;
        for destination in destinations
            .iter_mut()
            .filter(|destination| !is_sent(destination))
        {
            if destination.outcome == Outcome::Full && !all_full {
                for _ in 1..self.ports.siblings(destination.socket) {
                    destination.socket = self.ports.after_full(destination.socket);
                    self.engine
                        .send(payload, std::slice::from_mut(destination))?;
                    if destination.outcome != Outcome::Full {
                        break;
                    }
                }
                // Then the link itself is behind, and trying for each receiver would only burn time.
                all_full = destination.outcome == Outcome::Full;
            }
            if destination.outcome == Outcome::Unsegmentable && payload.packets.len() == 1 {
                // It may be over the path's MTU.
                destination.socket = self.ports.port(destination.socket).receiving;
                self.engine
                    .send(payload, std::slice::from_mut(destination))?;
            }
            let is_refused = matches!(
                destination.outcome,
                Outcome::Failed | Outcome::Unsegmentable
            );
            if is_refused && destination.source.is_some() {
                // The address that the member used may have left this host.
                let mut retry = [Destination {
                    source: None,
                    ..*destination
                }];
                self.engine.send(payload, &mut retry)?;
                if is_sent(&retry[0]) {
                    route.receivers()[destination.tag].peer.set_local(None);
                    [*destination] = retry;
                }
            }
        }
        Ok(())
    }

    fn count(&self, route: &Route, payload: Payload<'_>, destinations: &[Destination], now: Time) {
        let (counters, packets, mut sends) = (self.counters, payload.packets, 0);
        for destination in destinations {
            let lose = |reason, why| {
                counters.dropped(reason).add(packets.len());
                let peer = &route.receivers()[destination.tag].peer;
                peer.note_unsent(why, now.second());
            };
            match destination.outcome {
                Outcome::Sent => sends += 1,
                Outcome::SentZeroCopy => {
                    sends += 1;
                    counters.zero_copy_sends.add(1);
                }
                Outcome::Full => lose(DropReason::SendBufferFull, Unsent::NoRoom),
                Outcome::Pending | Outcome::Unsegmentable | Outcome::Failed => {
                    lose(DropReason::SendFailed, Unsent::Refused);
                }
            }
        }
        counters.sends.add(sends);
        counters
            .segmented_sends
            .add(if packets.len() > 1 { sends } else { 0 });
        counters.sent.add(sends * packets.len());
        let bytes = sends * payload.bytes();
        counters.sent_bytes.add(bytes);
        if !payload.seals.is_empty() {
            counters.trunk_sent.add(sends * packets.len());
            counters.trunk_sent_bytes.add(bytes);
        }
    }
}
