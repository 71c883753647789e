//! Takes in the packets that other nodes of the cluster send.
//!
//! Once its header is checked and taken off, a packet looks as if it had come from the address
//! that its tag stands for. Nothing after admission tells it from a transmitter's own.

use bytes::Buf;

use super::DropReason;
use super::clock::Time;
use super::ingress::{Admitted, Ingress};
use super::ports::{Channel, Port};
use crate::sys::Datagram;
use crate::wire::trunk::{self, Cargo, Rejection};
use crate::wire::{MediaKind, Ssrc, rtcp, rtp};

impl Ingress {
    /// The header of a trunk packet. Any other datagram, and all without a cluster, have none.
    pub(super) fn trunk_header(
        &self,
        datagram: &Datagram,
        port: &Port,
    ) -> Result<Option<trunk::Header>, DropReason> {
        if !trunk::is_marked(&datagram.bytes) || datagram.truncated {
            return Ok(None);
        }
        let is_trunks = port.channel == Channel::Rtp && port.multicast().is_none();
        let Some(key) = self.table.trunk_key().filter(|_| is_trunks) else {
            return Ok(None);
        };
        match key.open(&datagram.bytes) {
            Ok(header) if header.kind == port.kind => Ok(Some(header)),
            Ok(_) | Err(Rejection::Forged) => Err(DropReason::TrunkForged),
            Err(Rejection::Malformed) => Err(DropReason::Malformed),
        }
    }

    /// Admits a trunk packet, and makes `datagram` the transmitter's packet in it.
    pub(super) fn admit_from_trunk(
        &mut self,
        header: trunk::Header,
        datagram: &mut Datagram,
        port: &Port,
        now: Time,
    ) -> Result<Admitted, DropReason> {
        datagram.bytes.advance(trunk::HEADER_LEN);
        let channel = match header.cargo {
            Cargo::Rtp => None,
            Cargo::Report => Some(Channel::Rtcp),
            Cargo::MuxedReport => Some(Channel::Rtp),
            Cargo::Feedback => {
                return match self.notifier.send_trunked(datagram, port, header, now) {
                    true => Ok(Admitted::Feedback),
                    false => Err(DropReason::FeedbackOverflow),
                };
            }
        };
        let from = header.tag.source();
        let admitted = if let Some(channel) = channel {
            let report = rtcp::Header::parse(&datagram.bytes).ok_or(DropReason::Malformed)?;
            self.find_route(header, report.ssrc)?;
            // Round trips to this node's receivers are timed from here.
            if header.kind == MediaKind::Video && self.routes.iter().any(|route| route.is_clear) {
                self.notifier.send_trunked(datagram, port, header, now);
            }
            Admitted::SenderReport(from, channel)
        } else {
            let rtp = rtp::Header::parse(&datagram.bytes).ok_or(DropReason::Malformed)?;
            self.find_route(header, rtp.ssrc)?;
            let local = datagram.local.unwrap_or(port.address.ip());
            for route in &self.routes {
                (self.watch).packet(route, from, local, rtp.ssrc, &mut self.notifier, now);
            }
            Admitted::Media(rtp)
        };
        datagram.from = from;
        self.unless_looping(admitted, datagram, now)
    }

    fn find_route(&mut self, header: trunk::Header, ssrc: Ssrc) -> Result<(), DropReason> {
        (self.table)
            .admit(header.tag.source(), header.kind, ssrc, &mut self.routes)
            .map_err(|_| DropReason::TrunkNotGranted)
    }
}
