//! The local source of one kind of media.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::ClientError;
use super::ports::{Pair, above};
use super::splice::Splice;
use super::tally::{Dropped, Passed};
use crate::wire::rtp::Header;
use crate::wire::{MediaKind, Ssrc, rtcp};

/// The silence after which another sender may take the camera's place. Two at once would garble
/// the picture.
const HANDOVER: Duration = Duration::from_secs(1);

struct Sender {
    rtp: SocketAddr,
    rtcp: SocketAddr,
    heard: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Permission {
    None,
    As(Ssrc),
    /// The grant names no SSRC, so the camera's will do.
    AsItself,
}

pub(super) struct Camera {
    pub ports: Pair,
    kind: MediaKind,
    sender: Option<Sender>,
    permission: Permission,
    splice: Splice,
}

impl Camera {
    pub fn listen(address: SocketAddr, kind: MediaKind) -> Result<Self, ClientError> {
        Ok(Self {
            ports: Pair::bind(address)?,
            kind,
            sender: None,
            permission: Permission::None,
            splice: Splice::new(kind, Ssrc(0)),
        })
    }

    pub fn grant(&mut self, ssrc: Option<Ssrc>) {
        let permission = ssrc.map_or(Permission::AsItself, Permission::As);
        if self.permission != permission {
            self.permission = permission;
            self.splice.resume_as(ssrc.unwrap_or(Ssrc(0)));
        }
    }

    pub fn revoke(&mut self) {
        self.permission = Permission::None;
    }

    /// Readies an RTP packet for the relay.
    pub fn rtp(
        &mut self,
        packet: &mut [u8],
        from: SocketAddr,
        now: Instant,
    ) -> Result<(), Dropped> {
        let header = Header::parse(packet).ok_or(Dropped::Malformed)?;
        let rtcp = match &self.sender {
            Some(sender) if sender.rtp == from => sender.rtcp,
            Some(sender) if now < sender.heard + HANDOVER => return Err(Dropped::Stranger),
            _ => above(from),
        };
        let (rtp, heard) = (from, now);
        let was_running = self.sender.replace(Sender { rtp, rtcp, heard }).is_some();
        let starts = self.splice.source().is_none();
        match self.permission {
            Permission::None => return Err(Dropped::NotGranted),
            Permission::AsItself if starts => self.splice.resume_as(header.ssrc),
            _ => {}
        }
        self.splice.rtp(packet, header, now);
        // Receivers can show nothing until a keyframe. A request that is lost only makes them wait.
        if starts
            && was_running
            && self.kind == MediaKind::Video
            && let Some(request) = self.splice.keyframe_request()
        {
            let _ = self.tell(&request);
        }
        Ok(())
    }

    /// Readies the camera's own RTCP for the relay.
    pub fn report<'a>(
        &mut self,
        compound: &'a mut [u8],
        from: SocketAddr,
    ) -> Result<&'a [u8], Dropped> {
        let header = rtcp::Header::parse(compound).ok_or(Dropped::Malformed)?;
        if self.permission == Permission::None {
            return Err(Dropped::NotGranted);
        }
        let sender = self.sender.as_mut().ok_or(Dropped::RtcpUnhandled)?;
        if from.ip() != sender.rtp.ip() {
            return Err(Dropped::Stranger);
        }
        if self.splice.source() != Some(header.ssrc) {
            return Err(Dropped::RtcpUnhandled);
        }
        sender.rtcp = from;
        self.splice.report(compound).ok_or(Dropped::RtcpUnhandled)
    }

    /// Hands the camera feedback that came from the relay.
    pub fn feedback(&self, compound: &mut [u8]) -> Result<Passed, Dropped> {
        if !self.splice.feedback(compound) {
            return Err(Dropped::RtcpUnhandled);
        }
        self.tell(compound).map(|()| Passed::Feedback)
    }

    fn tell(&self, compound: &[u8]) -> Result<(), Dropped> {
        match self.sender.as_ref().ok_or(Dropped::RtcpUnhandled)? {
            Sender { rtp, rtcp, .. } if rtp == rtcp => self.ports.rtp.send(compound, *rtp),
            Sender { rtcp, .. } => self.ports.rtcp.send(compound, *rtcp),
        }
    }
}
