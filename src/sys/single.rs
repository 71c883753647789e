//! One datagram at a time, with the local address that the standard library cannot read or set.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};

use tokio::io::{Interest, unix::AsyncFd};

use super::message::{self, Aligned, Envelope, NAME_LEN, RECEIVE_CONTROL_LEN};

/// What [`receive`] read.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// Octets in the buffer. A longer datagram loses its end.
    pub len: usize,
    pub from: SocketAddr,
    /// The address it was sent to, from a socket that listens on all of them.
    pub local: Option<IpAddr>,
}

/// Registers a descriptor with the current Tokio runtime, whose readiness is edge-triggered.
pub fn watch(fd: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` keeps one descriptor open until the `AsyncFd` drops it.
    Ok(unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?)
}

/// Reads the next datagram, without waiting.
pub fn receive(socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<Arrival> {
    let (mut name, mut control) = (Aligned([0; NAME_LEN]), Aligned([0; RECEIVE_CONTROL_LEN]));
    let mut part = libc::iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    };
    let mut header = message::receive_header(&mut name, &mut control, &mut part);
    // SAFETY: the header points at three locals and `buffer`, with their true lengths.
    let len = unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, libc::MSG_DONTWAIT) };
    let control_len: usize = header.msg_controllen as _;
    Ok(Arrival {
        len: usize::try_from(len).map_err(|_| io::Error::last_os_error())?,
        from: message::read_address(&name.0),
        local: message::read_local(&control.0[..control_len]),
    })
}

/// Sends without waiting. `source` is for a socket that listens on all addresses.
pub fn send(
    socket: &UdpSocket,
    datagram: &[u8],
    to: SocketAddr,
    source: Option<IpAddr>,
) -> io::Result<()> {
    let mut envelope = Envelope::EMPTY;
    envelope.write_source(source);
    let mut part = libc::iovec {
        iov_base: datagram.as_ptr().cast_mut().cast(),
        iov_len: datagram.len(),
    };
    let mut header = message::empty_header();
    envelope.attach(to, &mut header);
    header.msg_iov = &raw mut part;
    header.msg_iovlen = 1;
    // SAFETY: the header points at two locals and `datagram`, all of which the kernel only reads.
    let sent = unsafe { libc::sendmsg(socket.as_raw_fd(), &header, libc::MSG_DONTWAIT) };
    super::check(sent as libc::c_int).map(drop)
}
