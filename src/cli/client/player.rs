//! A local player's address for one kind of media. It is given one stream at a time.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::ClientError;
use super::ports::{Pair, above};
use super::splice::Splice;
use super::tally::{Dropped, Passed};
use crate::wire::rtp::Header;
use crate::wire::{MediaKind, Ssrc};

/// The silence after which a stream gives way to another, should its end go unannounced.
const HANDOVER: Duration = Duration::from_secs(2);

pub(super) struct Player {
    pub ports: Pair,
    address: SocketAddr,
    splice: Splice,
    heard: Option<Instant>,
    /// Its stream has ended. The last packets still play, unless another stream comes first.
    pub released: bool,
}

impl Player {
    pub fn open(address: SocketAddr, kind: MediaKind) -> Result<Self, ClientError> {
        let own = match address.ip() {
            ip if ip.is_loopback() => ip,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok(Self {
            ports: Pair::bind_any(own)?,
            address,
            splice: Splice::new(kind, Ssrc(fastrand::u32(1..))),
            heard: None,
            released: false,
        })
    }

    pub fn stream(&self) -> Option<Ssrc> {
        self.splice.source()
    }

    pub fn is_free(&self, now: Instant) -> bool {
        self.released || self.heard.is_none_or(|heard| now >= heard + HANDOVER)
    }

    pub fn play(
        &mut self,
        packet: &mut [u8],
        header: Header,
        now: Instant,
    ) -> Result<Passed, Dropped> {
        self.released &= self.stream() == Some(header.ssrc);
        self.heard = Some(now);
        self.splice.rtp(packet, header, now);
        self.ports.rtp.send(packet, self.address)?;
        Ok(Passed::Played)
    }

    /// Passes on the RTCP of its stream's sender.
    pub fn report(&self, compound: &mut [u8]) -> Result<Passed, Dropped> {
        let report = self.splice.report(compound).ok_or(Dropped::RtcpUnhandled)?;
        self.ports.rtcp.send(report, above(self.address))?;
        Ok(Passed::Played)
    }

    /// Readies the player's feedback for the relay.
    pub fn feedback(&self, compound: &mut [u8], from: SocketAddr) -> Result<(), Dropped> {
        let own = self.address.ip();
        if from.ip() != own && !(own.is_loopback() && from.ip().is_loopback()) {
            return Err(Dropped::Stranger);
        }
        (self.splice.feedback(compound).then_some(())).ok_or(Dropped::RtcpUnhandled)
    }
}
