//! The client's sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};

use socket2::SockRef;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::ClientError;
use super::tally::Dropped;
use crate::sys::socket::{Options, bind_first};
use crate::wire::Dscp;

/// Room for several keyframes. The kernel may allow less.
const BUFFER_BYTES: usize = 4 << 20;
const ATTEMPTS_AT_A_PAIR: usize = 100;

pub(super) struct Port(UdpSocket);

/// The length and the sender of a datagram.
pub(super) type Arrival = (usize, SocketAddr);

impl Port {
    pub fn bind(address: SocketAddr) -> Result<Self, ClientError> {
        let options = Options {
            receive_buffer_bytes: BUFFER_BYTES,
            send_buffer_bytes: BUFFER_BYTES,
            traffic_class: Dscp::DEFAULT.traffic_class(),
        };
        let socket = bind_first(address, options).and_then(UdpSocket::from_std);
        (socket.map(Self)).map_err(|cause| ClientError::Bind { address, cause })
    }

    /// Never waits: a late packet is of no use, and control messages are repeated.
    pub fn send(&self, datagram: &[u8], to: SocketAddr) -> Result<(), Dropped> {
        let sent = SockRef::from(&self.0).send_to(datagram, &to.into());
        sent.map(drop).map_err(|_| Dropped::SendFailed)
    }

    pub fn poll(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Arrival>> {
        let mut buffer = ReadBuf::new(buffer);
        let from = self.0.poll_recv_from(context, &mut buffer);
        from.map_ok(|from| (buffer.filled().len(), from))
    }
}

/// An RTP port and the RTCP port above it.
pub(super) struct Pair {
    pub rtp: Port,
    pub rtcp: Port,
}

impl Pair {
    pub fn bind(address: SocketAddr) -> Result<Self, ClientError> {
        let rtp = Port::bind(address)?;
        let rtcp = Port::bind(above(rtp.0.local_addr()?))?;
        Ok(Self { rtp, rtcp })
    }

    pub fn bind_any(ip: IpAddr) -> Result<Self, ClientError> {
        let attempt = || Self::bind((ip, 0).into());
        let pair = (1..ATTEMPTS_AT_A_PAIR).find_map(|_| attempt().ok());
        pair.map_or_else(attempt, Ok)
    }

    pub fn both(&self) -> [&Port; 2] {
        [&self.rtp, &self.rtcp]
    }
}

/// Where the RTCP of an RTP address goes.
pub(super) fn above(mut address: SocketAddr) -> SocketAddr {
    address.set_port(address.port().saturating_add(1));
    address
}
