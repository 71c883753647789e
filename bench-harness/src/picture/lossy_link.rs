//! A downlink that loses RTP packets, and carries RTCP both ways without loss.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use fastrand::Rng;
use mcrelay::wire::rtp::Header;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use crate::contender::enlarge_buffers;

const SEED: u64 = 4585;
const STOP_CHECK_MS: u8 = 20;

/// The relay's member, standing in for a receiver behind it.
pub(super) struct LossyLink {
    rtp: UdpSocket,
    rtcp: UdpSocket,
    relay: SocketAddr,
    receiver: SocketAddr,
}

/// RTP packets, not counting retransmissions.
#[derive(Default)]
pub(super) struct Carried {
    pub offered: usize,
    pub lost: usize,
}

pub(super) fn rtcp_of(rtp: SocketAddr) -> SocketAddr {
    SocketAddr::new(rtp.ip(), rtp.port() + 1)
}

impl LossyLink {
    /// Each address is for RTP, and has RTCP on the port above.
    pub fn bind(member: SocketAddr, relay: SocketAddr, receiver: SocketAddr) -> Result<Self> {
        let open = |address| -> Result<_> {
            let socket = UdpSocket::bind(address)?;
            socket.set_nonblocking(true)?;
            enlarge_buffers(&socket)?;
            Ok(socket)
        };
        Ok(Self {
            rtp: open(member)?,
            rtcp: open(rtcp_of(member))?,
            relay,
            receiver,
        })
    }

    /// Loses the share `loss` of the packets, retransmissions included, until told to stop.
    pub fn carry(&self, loss: f64, stop: &AtomicBool) -> Result<Carried> {
        // Two sequences, so that the same originals are lost with and without repair.
        let (mut originals, mut repeats) = (Rng::with_seed(SEED), Rng::with_seed(!SEED));
        let (mut seen, mut carried) = (HashSet::new(), Carried::default());
        let mut buffer = [0; 2048];
        while !stop.load(Ordering::Relaxed) {
            let mut sockets =
                [&self.rtp, &self.rtcp].map(|s| PollFd::new(s.as_fd(), PollFlags::POLLIN));
            match poll(&mut sockets, STOP_CHECK_MS) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
            if let Some((packet, _)) = next(&self.rtp, &mut buffer)?
                && let Some(header) = Header::parse(packet)
            {
                let lost = if seen.insert((header.sequence, header.timestamp)) {
                    let lost = originals.f64() < loss;
                    carried.offered += 1;
                    carried.lost += usize::from(lost);
                    lost
                } else {
                    repeats.f64() < loss
                };
                if !lost {
                    self.rtp.send_to(packet, self.receiver)?;
                }
            }
            if let Some((packet, from)) = next(&self.rtcp, &mut buffer)? {
                let downwards = from == rtcp_of(self.relay);
                let to = if downwards { self.receiver } else { self.relay };
                self.rtcp.send_to(packet, rtcp_of(to))?;
            }
        }
        Ok(carried)
    }
}

fn next<'a>(socket: &UdpSocket, buffer: &'a mut [u8]) -> Result<Option<(&'a [u8], SocketAddr)>> {
    match socket.recv_from(buffer) {
        Ok((length, from)) => Ok(Some((&buffer[..length], from))),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error.into()),
    }
}
