//! Decides what becomes of each datagram. It does no I/O and takes the time as an argument.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::DropReason;
use super::clock::Time;
use super::loop_guard::LoopGuard;
use super::notice::{Notice, Notifier};
use super::ports::{Channel, Port};
use super::watch::Watch;
use crate::policy::{MAX_GRANTS, Refusal, Route, Table};
use crate::sys::Datagram;
use crate::wire::{rtcp, rtp};

/// What an admitted datagram is. Its groups are in [`Ingress::routes`].
pub(super) enum Admitted {
    Media(rtp::Header),
    /// RTCP in which a transmitter describes its stream, with the address that the stream has and
    /// the port that the transmitter sent it to.
    SenderReport(SocketAddr, Channel),
    /// A receiver's RTCP, which has gone to the control plane.
    Feedback,
}

pub(super) struct Ingress {
    pub table: Arc<Table>,
    pub routes: Vec<Arc<Route>>,
    pub notifier: Notifier,
    loop_guard: LoopGuard,
    pub watch: Watch,
    max_packet_bytes: usize,
}

impl Ingress {
    pub fn new(table: Arc<Table>, notifier: Notifier, max_packet_bytes: usize) -> Self {
        // A thread's first lookup allocates its place among the table's readers.
        table.with_peer(([0; 4], 0).into(), |_| {});
        Self {
            table,
            routes: Vec::with_capacity(MAX_GRANTS),
            notifier,
            loop_guard: LoopGuard::new(),
            watch: Watch::new(),
            max_packet_bytes,
        }
    }

    /// Tells the control plane what has happened, and returns when to call again.
    pub fn report(&mut self, now: Time) -> Option<Time> {
        let next = self.watch.scan(&mut self.notifier, now);
        self.notifier.announce();
        next
    }

    pub fn admit(
        &mut self,
        datagram: &Datagram,
        port: &Port,
        now: Time,
    ) -> Result<Admitted, DropReason> {
        if datagram.truncated || datagram.bytes.len() > self.max_packet_bytes {
            return Err(DropReason::TooLarge);
        }
        let local = datagram.local.unwrap_or(port.address.ip());
        let admitted = if port.channel == Channel::Rtcp || rtcp::is_rtcp(&datagram.bytes) {
            self.admit_rtcp(datagram, port, local, now)?
        } else {
            self.admit_rtp(datagram, port, local, now)?
        };
        if let Admitted::Feedback = admitted {
            return Ok(admitted);
        }
        self.unless_looping(admitted, datagram, now)
    }

    #[inline]
    pub fn unless_looping(
        &mut self,
        admitted: Admitted,
        datagram: &Datagram,
        now: Time,
    ) -> Result<Admitted, DropReason> {
        if !self.loop_guard.allows(datagram.from, &datagram.bytes, now) {
            self.routes.clear();
            return Err(DropReason::Loop);
        }
        Ok(admitted)
    }

    fn admit_rtp(
        &mut self,
        datagram: &Datagram,
        port: &Port,
        local: IpAddr,
        now: Time,
    ) -> Result<Admitted, DropReason> {
        let header = rtp::Header::parse(&datagram.bytes).ok_or(DropReason::Malformed)?;
        let (from, kind, ssrc) = (datagram.from, port.kind, header.ssrc);
        if let Err(refusal) =
            self.table
                .admit_at(port.multicast(), from, kind, ssrc, &mut self.routes)
        {
            if port.multicast().is_some() && refusal == Refusal::NoGrant {
                // Whoever is on the link may send there, and is no member to be told of it.
                return Err(DropReason::NotGranted);
            }
            let is_peer = self
                .table
                .with_peer(from, |peer| peer.set_local(Some(local)));
            let reason = self.reason(refusal, from, is_peer);
            let notice = match reason {
                DropReason::UnknownSource => Notice::Stranger { from, kind, ssrc },
                DropReason::NotGranted => Notice::NotGranted { from, kind },
                DropReason::WrongSsrc => Notice::WrongSsrc { from, kind, ssrc },
                _ => return Err(reason),
            };
            self.notifier.send_refusal(from, notice, now);
            return Err(reason);
        }
        for route in &self.routes {
            // A camera on another host says nothing about the path to the member's player.
            if let Some(peer) = route.transmitter_peer()
                && peer.address().ip() == from.ip()
            {
                peer.set_local(Some(local));
            }
            self.watch
                .packet(route, from, local, ssrc, &mut self.notifier, now);
        }
        Ok(Admitted::Media(header))
    }

    fn admit_rtcp(
        &mut self,
        datagram: &Datagram,
        port: &Port,
        local: IpAddr,
        now: Time,
    ) -> Result<Admitted, DropReason> {
        let header = rtcp::Header::parse(&datagram.bytes).ok_or(DropReason::Malformed)?;
        // Members are known by their RTP address. RTCP comes from the next port up, or from there.
        let exact = datagram.from;
        let below = (port.channel == Channel::Rtcp && exact.port() > 1).then(|| {
            let mut below = exact;
            below.set_port(exact.port() - 1);
            below
        });
        let mut members = below
            .into_iter()
            .chain([exact])
            .filter(|&from| self.table.with_peer(from, |_| {}));
        let (first, second) = (members.next(), members.next());
        // With two candidates, only a grant can tell whose it is.
        if let (Some(from), None) = (first, second) {
            self.table.with_peer(from, |peer| {
                peer.set_local(Some(local));
                peer.set_rtcp_mux(from == exact);
            });
        }
        let is_member = first.is_some() || self.table.has_any_port_member(exact);
        // A transmitter's reports go there too: they carry its own feedback, and time round trips.
        let member = first.or(below).unwrap_or(exact);
        let is_passed = is_member && self.notifier.send_rtcp(datagram, port, member, now);
        match (header.describes_sender(), is_member, is_passed) {
            (true, ..) => {}
            (_, false, _) => return Err(DropReason::UnknownSource),
            (_, _, false) => return Err(DropReason::FeedbackOverflow),
            _ => return Ok(Admitted::Feedback),
        }
        let mut refusal = Refusal::NoGrant;
        for from in std::iter::once(member).chain(second) {
            match self.table.admit_at(
                port.multicast(),
                from,
                port.kind,
                header.ssrc,
                &mut self.routes,
            ) {
                Ok(()) => return Ok(Admitted::SenderReport(from, port.channel)),
                Err(Refusal::WrongSsrc) => refusal = Refusal::WrongSsrc,
                Err(Refusal::NoGrant) => {}
            }
        }
        Err(self.reason(refusal, exact, first.is_some()))
    }

    fn reason(&self, refusal: Refusal, from: SocketAddr, is_peer: bool) -> DropReason {
        match refusal {
            Refusal::WrongSsrc => DropReason::WrongSsrc,
            Refusal::NoGrant if is_peer || self.table.has_any_port_member(from) => {
                DropReason::NotGranted
            }
            Refusal::NoGrant => DropReason::UnknownSource,
        }
    }
}
