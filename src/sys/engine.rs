//! What a worker asks of the kernel, whichever system calls carry it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;

use super::BufferPool;
use crate::wire::rtp::FIXED_HEADER_LEN;
use crate::wire::trunk;

/// The kernel's `UDP_MAX_SEGMENTS` before Linux 6.9, which doubled it.
pub const MAX_SEGMENTS: usize = 64;
/// A segmented send travels through the stack as one IP packet, whose length has 16 bits.
pub const MAX_SEGMENTED_BYTES: usize = 65_000;
/// The most datagrams from one [`Engine::receive`].
pub const MAX_ARRIVALS: usize = 2048;
/// The most destinations in one [`Engine::send`]. A system call costs little beside this many
/// sends, and going round few headers and kernel requests keeps them in the cache.
pub const MAX_DESTINATIONS: usize = 16;

/// Whether one segmented send can take nothing after these packets.
pub fn ends_run(packets: &[Bytes]) -> bool {
    let segment_len = packets.first().map_or(0, Bytes::len);
    packets.len() == MAX_SEGMENTS
        || (packets.len() + 1) * segment_len > MAX_SEGMENTED_BYTES
        || packets.last().is_some_and(|last| last.len() < segment_len)
}

/// One received packet. Give `bytes` back with [`BufferPool::release`].
#[derive(Debug)]
pub struct Datagram {
    /// Index into the sockets that the engine was made with.
    pub socket: usize,
    pub from: SocketAddr,
    /// The address it was sent to, from a socket that listens on all of them.
    pub local: Option<IpAddr>,
    /// It did not fit the buffer, and `bytes` holds only its start.
    pub truncated: bool,
    pub bytes: Bytes,
}

/// What to send to every destination.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    /// Several packets go out as one segmented send: all of one size, but the last may be shorter.
    pub packets: &'a [Bytes],
    /// Empty, or for each packet what goes in place of its first octets.
    pub headers: &'a [[u8; FIXED_HEADER_LEN]],
    /// Empty, or for each packet what goes before it. Such packets get no new `headers`.
    pub seals: &'a [[u8; trunk::HEADER_LEN]],
    /// Overrides the socket's own.
    pub traffic_class: Option<u8>,
}

impl Payload<'_> {
    fn seal_len(self) -> usize {
        self.seals.first().map_or(0, |seal| seal.len())
    }

    /// The octets that one destination is sent.
    pub fn bytes(self) -> usize {
        size_of_val(self.seals) + self.packets.iter().map(Bytes::len).sum::<usize>()
    }

    /// Whether nothing but the packets' own buffers is sent.
    pub(super) fn is_bare(self) -> bool {
        self.headers.is_empty() && self.seals.is_empty()
    }

    /// The value for `UDP_SEGMENT`: 0 for a single packet.
    pub(super) fn segment_len(self) -> u16 {
        match self.packets {
            [first, _, ..] => (self.seal_len() + first.len()) as u16,
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Destination {
    /// Index into the sockets that the engine was made with.
    pub socket: usize,
    pub to: SocketAddr,
    /// The address to send from, on a socket that listens on all of them.
    pub source: Option<IpAddr>,
    /// The caller's own number for it.
    pub tag: usize,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Pending,
    Sent,
    SentZeroCopy,
    /// The socket's send buffer had no room.
    Full,
    /// `UDP_SEGMENT` may be the cause: no checksum offload, or segments over the path's MTU.
    Unsegmentable,
    Failed,
}

impl Outcome {
    pub(super) fn of_error(errno: i32) -> Self {
        match errno {
            libc::EAGAIN | libc::ENOBUFS => Self::Full,
            libc::EIO | libc::EINVAL | libc::EMSGSIZE => Self::Unsegmentable,
            _ => Self::Failed,
        }
    }
}

/// An error from any method means that the engine is broken, not that a packet was lost.
pub trait Engine {
    /// Appends what has arrived to `arrivals`, at most [`MAX_ARRIVALS`]. If nothing
    /// has, it first waits for a packet, the doorbell or the timeout.
    fn receive(
        &mut self,
        pool: &mut BufferPool,
        timeout: Option<Duration>,
        arrivals: &mut Vec<Datagram>,
    ) -> io::Result<()>;

    /// Sends `payload` to each destination and sets its outcome. It never blocks and leaves nothing
    /// for the kernel to retry, so no send can fall behind a later one.
    fn send(&mut self, payload: Payload<'_>, destinations: &mut [Destination]) -> io::Result<()>;

    /// Stops taking packets from the sockets, and appends those already taken to `arrivals`. Until
    /// the next [`receive`](Self::receive) it may still send, but changes no socket's settings.
    fn pause(&mut self, arrivals: &mut Vec<Datagram>) -> io::Result<()>;

    /// How often receiving had stopped for want of buffers and was started again.
    fn rearms(&self) -> u64;
}
