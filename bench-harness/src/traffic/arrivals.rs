//! Receives packets with the kernel's time of arrival, which does not depend on when they are read.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;

pub(super) const BATCH: usize = 64;
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

/// Opens a receiver's socket in the calling thread's network namespace.
pub(crate) fn bind(address: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(address)
        .with_context(|| format!("cannot open the receiver at {address}"))?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    // Only a privileged process may pass net.core.rmem_max.
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
    Ok(socket)
}

pub(crate) struct Batch {
    headers: MultiHeaders<SockaddrStorage>,
    buffers: Vec<Vec<u8>>,
}

impl Batch {
    /// Longer packets are cut to `packet_bytes`.
    pub fn new(packet_bytes: usize) -> Self {
        Self {
            headers: MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec))),
            buffers: vec![vec![0; packet_bytes]; BATCH],
        }
    }

    /// Hands over the packets that are waiting, with their sources and times of arrival, and
    /// counts them.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        mut each: impl FnMut(&[u8], Option<Ipv4Addr>, SystemTime),
    ) -> Result<usize> {
        let mut slices: Vec<_> = (self.buffers.iter_mut())
            .map(|buffer| [IoSliceMut::new(buffer)])
            .collect();
        let (socket, flags) = (socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let messages = match recvmmsg(socket, &mut self.headers, &mut slices, flags, None) {
            Err(Errno::EAGAIN) => return Ok(0),
            messages => messages.context("cannot receive at a witness")?,
        };
        let mut count = 0;
        for message in messages {
            let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs()?.next() else {
                anyhow::bail!("the kernel gave a packet no receive timestamp");
            };
            let arrival = SystemTime::UNIX_EPOCH + Duration::from(time);
            let source = message
                .address
                .as_ref()
                .and_then(SockaddrStorage::as_sockaddr_in);
            each(
                message.iovs().next().unwrap_or_default(),
                source.map(|source| source.ip()),
                arrival,
            );
            count += 1;
        }
        Ok(count)
    }
}
