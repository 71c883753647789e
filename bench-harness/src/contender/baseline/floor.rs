//! The least that a relay on kernel sockets can do: gather a frame up to its marker, then make one
//! segmented send to each receiver. It has no timer, so a frame without a marker waits for the next.

use std::io::{IoSlice, IoSliceMut};
use std::iter::repeat_n;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};

use anyhow::Result;
use foldhash::HashMap;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg,
};

use super::{MAX_PACKET_BYTES, Routes, announce};

const RECEIVE_BATCH: usize = 16;
/// The most messages that `sendmmsg` takes (`UIO_MAXIOV`).
const SEND_BATCH: usize = 1024;
/// What every kernel with `UDP_SEGMENT` takes in one send.
const MAX_SEGMENTS: usize = 64;
const MAX_SEND_BYTES: usize = 65_507;

pub(in crate::contender) fn relay(socket: UdpSocket, routes: Routes) -> Result<()> {
    let mut streams: HashMap<_, _> = (routes.into_iter())
        .map(|(source, receivers)| (SockaddrStorage::from(source), Stream::to(receivers)))
        .collect();
    let mut sender = Sender {
        socket: socket.as_raw_fd(),
        plain: MultiHeaders::preallocate(SEND_BATCH, None),
        segmented: MultiHeaders::preallocate(SEND_BATCH, Some(nix::cmsg_space!(u16))),
    };
    let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(RECEIVE_BATCH, None);
    let mut buffers = [[0; MAX_PACKET_BYTES]; RECEIVE_BATCH];
    let mut arrivals = Vec::with_capacity(RECEIVE_BATCH);
    announce(socket.local_addr()?);
    loop {
        let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let flags = MsgFlags::MSG_WAITFORONE;
        match recvmmsg(sender.socket, &mut headers, &mut slices, flags, None) {
            Ok(messages) => arrivals.extend(messages.map(|got| (got.address, got.bytes))),
            Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        for ((source, length), buffer) in arrivals.drain(..).zip(&buffers) {
            if let Some(stream) = source.and_then(|source| streams.get_mut(&source)) {
                stream.push(&buffer[..length], &mut sender);
            }
        }
    }
}

struct Stream {
    receivers: Vec<Option<SockaddrStorage>>,
    /// Packets of `segment` bytes each, end to end. Only the last may be shorter.
    run: Vec<u8>,
    segment: usize,
}

impl Stream {
    fn to(receivers: &[SocketAddr]) -> Self {
        Self {
            receivers: receivers.iter().map(|&to| Some(to.into())).collect(),
            run: Vec::new(),
            segment: 0,
        }
    }

    fn push(&mut self, packet: &[u8], sender: &mut Sender) {
        let room = MAX_SEND_BYTES.min(MAX_SEGMENTS * self.segment);
        if packet.len() > self.segment || self.run.len() + packet.len() > room {
            sender.flush(self);
        }
        if self.run.is_empty() {
            self.segment = packet.len();
        }
        self.run.extend_from_slice(packet);
        let marker = packet.get(1).is_some_and(|byte| byte & 0x80 != 0);
        if marker || packet.len() < self.segment {
            sender.flush(self);
        }
    }
}

struct Sender {
    socket: RawFd,
    plain: MultiHeaders<SockaddrStorage>,
    segmented: MultiHeaders<SockaddrStorage>,
}

impl Sender {
    fn flush(&mut self, stream: &mut Stream) {
        if stream.run.is_empty() {
            return;
        }
        let segment = stream.segment as u16;
        let (headers, control) = match stream.run.len() > stream.segment {
            true => (
                &mut self.segmented,
                &[ControlMessage::UdpGsoSegments(&segment)][..],
            ),
            false => (&mut self.plain, &[][..]),
        };
        let payload = [IoSlice::new(&stream.run)];
        for batch in stream.receivers.chunks(SEND_BATCH) {
            let payloads = repeat_n(&payload, batch.len());
            // The socket blocks, so only a failure cuts a batch short, and that shows as loss.
            let _ = sendmmsg(
                self.socket,
                headers,
                payloads,
                batch,
                control,
                MsgFlags::empty(),
            );
        }
        stream.run.clear();
    }
}
