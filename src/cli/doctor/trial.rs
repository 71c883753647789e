//! Runs the relay's own engines on loopback: a version number does not show what a sandbox refuses.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::media::Settings;
use crate::sys::socket::{self, Options};
use crate::sys::{BufferPool, Destination, Doorbell, Engine, Mmsg, Outcome, Payload, Ring};

const PACKET_BYTES: usize = 200;
/// Loopback delivers at once, so only a firewall makes a trial wait this long.
const PATIENCE: Duration = Duration::from_secs(5);

/// A socket as the relay would open it, which sends to itself.
pub(super) struct Loopback {
    sockets: [Arc<UdpSocket>; 1],
    address: SocketAddr,
    doorbell: Doorbell,
}

impl Loopback {
    pub fn open(settings: &Settings) -> io::Result<Self> {
        let options = Options {
            receive_buffer_bytes: settings.receive_buffer_bytes,
            send_buffer_bytes: settings.send_buffer_bytes,
            traffic_class: 0,
        };
        let socket = socket::bind_first((Ipv4Addr::LOCALHOST, 0).into(), options)?;
        Ok(Self {
            address: socket.local_addr()?,
            sockets: [Arc::new(socket)],
            doorbell: Doorbell::new()?,
        })
    }

    /// The receive and send buffer sizes that the kernel granted.
    pub fn buffer_bytes(&self) -> io::Result<(usize, usize)> {
        socket::buffer_bytes(&self.sockets[0])
    }

    /// Passes a packet through a ring, then holds a ring for each worker: they share one limit on
    /// locked memory.
    pub fn try_io_uring(&self, settings: &Settings) -> io::Result<()> {
        let start = || {
            let mut pool = BufferPool::new(settings.packet_buffers, PACKET_BYTES);
            let ring = Ring::new(
                &self.sockets,
                &[0],
                &self.doorbell,
                &mut pool,
                settings.zero_copy,
            )?;
            Ok((ring, pool))
        };
        let (mut first, mut pool) = start()?;
        self.echo(&mut first, &mut pool, &[vec![1; PACKET_BYTES].into()])?;
        let others = settings.cores.iter().skip(1).map(|_| start());
        others.collect::<io::Result<Vec<_>>>().map(drop)
    }

    /// Sends a frame in one call, and expects it back as separate packets.
    pub fn try_segmentation(&self) -> io::Result<()> {
        socket::probe_segmentation(&self.sockets[0])?;
        let frame = [(2, PACKET_BYTES), (3, PACKET_BYTES), (4, PACKET_BYTES / 2)];
        self.echo(
            &mut Mmsg::new(&self.sockets, &[0], &self.doorbell)?,
            &mut BufferPool::new(16, PACKET_BYTES),
            &frame.map(|(fill, len)| vec![fill; len].into()),
        )
    }

    fn echo(
        &self,
        engine: &mut impl Engine,
        pool: &mut BufferPool,
        packets: &[Bytes],
    ) -> io::Result<()> {
        let mut destination = [Destination {
            socket: 0,
            to: self.address,
            source: None,
            tag: 0,
            outcome: Outcome::Pending,
        }];
        let payload = Payload {
            packets,
            headers: &[],
            seals: &[],
            traffic_class: None,
        };
        engine.send(payload, &mut destination)?;
        if !matches!(
            destination[0].outcome,
            Outcome::Sent | Outcome::SentZeroCopy
        ) {
            return Err(io::Error::other("the kernel refused a send on loopback"));
        }
        let deadline = Instant::now() + PATIENCE;
        let mut arrivals = Vec::new();
        while arrivals.len() < packets.len()
            && let Some(left) = deadline.checked_duration_since(Instant::now())
        {
            engine.receive(pool, Some(left), &mut arrivals)?;
            arrivals.retain(|datagram| datagram.from == self.address);
        }
        match arrivals.iter().map(|datagram| &datagram.bytes).eq(packets) {
            true => Ok(()),
            false => Err(io::Error::other(
                "packets on loopback did not arrive as sent",
            )),
        }
    }
}
