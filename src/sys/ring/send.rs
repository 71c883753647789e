//! The cheapest operation that can carry each send.
//!
//! `sendmsg` makes the kernel copy in a header and control data for every receiver. A plain send
//! has neither, so it serves wherever the socket's own settings are already right.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;

use io_uring::types::Fixed;
use io_uring::{IoUring, opcode, squeue};

use crate::sys::{Destination, Payload, socket};

/// Makes a full socket an error instead of a retry, which would fall behind newer sends. It also
/// means that a send is over, one way or the other, when its submission returns.
const FLAGS: u32 = libc::MSG_DONTWAIT as u32;
/// `IORING_SEND_VECTORIZED`, since Linux 6.17: the buffer of a plain send is a list of `iovec`.
const VECTORIZED: u16 = 1 << 5;
/// From this many destinations on, one `setsockopt` costs less than control data for each.
const WORTH_PRESETTING: usize = 8;

pub(super) struct Senders {
    /// Each socket with the segment length that it is set to.
    sockets: Vec<(Arc<UdpSocket>, u16)>,
    has_vectorized: bool,
    /// Another process may be setting the sockets.
    pub are_shared: bool,
}

impl Senders {
    /// `ring` must have nothing under way, and `not_a_socket` be one of its registered files.
    pub fn new(
        sockets: &[Arc<UdpSocket>],
        ring: &mut IoUring,
        not_a_socket: Fixed,
    ) -> io::Result<Self> {
        let probe = opcode::Send::new(not_a_socket, std::ptr::null(), 0).ioprio(VECTORIZED);
        // SAFETY: the operation refers to no memory.
        unsafe { super::push(ring, &probe.build())? };
        while ring.completion().is_empty() {
            super::passing(ring.submit_and_wait(1))?;
        }
        // A kernel that lacks the flag says EINVAL before it looks at the file.
        let has_vectorized = ring
            .completion()
            .any(|entry| entry.result() == -libc::ENOTSOCK);
        let sockets = sockets.iter().map(|socket| (socket.clone(), 0)).collect();
        Ok(Self {
            sockets,
            has_vectorized,
            are_shared: false,
        })
    }

    pub fn preset(&self, socket: usize) -> u16 {
        self.sockets[socket].1
    }

    /// Puts the sockets' settings back, and leaves them alone while `are_shared` stays set.
    pub fn share(&mut self) -> io::Result<()> {
        self.are_shared = true;
        for (socket, preset) in self.sockets.iter_mut().filter(|(_, preset)| *preset != 0) {
            socket::set_segment_len(socket, 0)?;
            *preset = 0;
        }
        Ok(())
    }

    /// Sets the socket that most of a large fan-out is likely to use to the payload's segments.
    pub fn prepare(&mut self, payload: Payload<'_>, destinations: &[Destination]) {
        if self.has_vectorized && !self.are_shared && destinations.len() >= WORTH_PRESETTING {
            let (socket, preset) = &mut self.sockets[destinations[0].socket];
            let wanted = payload.segment_len();
            if *preset != wanted && socket::set_segment_len(socket, wanted).is_ok() {
                *preset = wanted;
            }
        }
    }

    pub fn copying(
        &self,
        socket: Fixed,
        header: &libc::msghdr,
        payload: Payload<'_>,
    ) -> squeue::Entry {
        let plain = match (header.msg_controllen, payload.packets) {
            (0, [packet]) if payload.is_bare() => {
                opcode::Send::new(socket, packet.as_ptr(), packet.len() as u32)
            }
            (0, _) if self.has_vectorized => {
                opcode::Send::new(socket, header.msg_iov.cast(), header.msg_iovlen as u32)
                    .ioprio(VECTORIZED)
            }
            _ => return opcode::SendMsg::new(socket, header).flags(FLAGS).build(),
        };
        plain
            .dest_addr(header.msg_name.cast())
            .dest_addr_len(header.msg_namelen)
            .flags(FLAGS as i32)
            .build()
    }
}

pub(super) fn zero_copy(socket: Fixed, header: &libc::msghdr) -> squeue::Entry {
    opcode::SendMsgZc::new(socket, header).flags(FLAGS).build()
}
