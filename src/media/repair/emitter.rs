//! Sends packets under new fixed headers. The rest of each still goes from the buffer that it
//! arrived in, and equal sizes still go as one segmented send.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::{BufMut, Bytes};

use crate::media::clock::Time;
use crate::media::fan_out::{Audience, Content, Delivery, FanOut};
use crate::media::notice::Notifier;
use crate::policy::Route;
use crate::sys::{self, BufferPool, Engine, MAX_SEGMENTS};
use crate::wire::rtp::{FIXED_HEADER_LEN, Header};

/// What of the worker the caches use.
pub(in crate::media) struct Tools<'a, 'w, E> {
    pub fan_out: &'a mut FanOut<'w, E>,
    pub pool: &'a mut BufferPool,
    pub notifier: &'a mut Notifier,
    pub now: Time,
}

#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub route: &'a Arc<Route>,
    pub from: SocketAddr,
    pub audience: Audience<'a>,
}

impl<'a> Target<'a> {
    pub fn delivery(self, content: Content, packets: &'a [Bytes]) -> Delivery<'a> {
        let Self {
            route,
            from,
            audience,
        } = self;
        Delivery {
            route,
            from,
            content,
            packets,
            headers: &[],
            audience,
        }
    }
}

/// Flush it before changing the target.
pub(super) struct Emitter {
    segmentation: bool,
    packets: Vec<Bytes>,
    headers: Vec<[u8; FIXED_HEADER_LEN]>,
}

impl Emitter {
    pub fn new(segmentation: bool) -> Self {
        Self {
            segmentation,
            packets: Vec::with_capacity(MAX_SEGMENTS),
            headers: Vec::with_capacity(MAX_SEGMENTS),
        }
    }

    pub fn emit<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        target: Target<'_>,
        packet: Bytes,
        header: Header,
    ) -> io::Result<()> {
        if self.packets.first().is_some_and(|first| {
            !self.segmentation || packet.len() > first.len() || sys::ends_run(&self.packets)
        }) {
            self.flush(tools, target)?;
        }
        let mut bytes = header.to_bytes();
        // The padding and extension bits and the CSRC count describe what follows.
        bytes[0] = packet[0];
        self.headers.push(bytes);
        self.packets.push(packet);
        Ok(())
    }

    /// Sends parameter sets as the packets just before the one with the header `next`.
    pub fn emit_sets<'s, E: Engine, I: Iterator<Item = &'s [u8]>>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        target: Target<'_>,
        sets: impl Fn() -> I,
        next: Header,
    ) -> io::Result<()> {
        let count = sets().count() as u16;
        for (back, set) in (1..=count).rev().zip(sets()) {
            let header = Header {
                marker: false,
                sequence: next.sequence.wrapping_sub(back),
                ..next
            };
            let packet = tools.pool.write(|buffer| {
                buffer.put_slice(&header.to_bytes());
                buffer.put_slice(set);
            });
            if let Some(packet) = packet {
                self.emit(tools, target, packet, header)?;
            }
        }
        Ok(())
    }

    pub fn flush<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        target: Target<'_>,
    ) -> io::Result<()> {
        if !self.packets.is_empty() {
            let delivery = Delivery {
                headers: &self.headers,
                ..target.delivery(Content::Rtp, &self.packets)
            };
            tools.fan_out.deliver(delivery, tools.now)?;
            self.packets
                .drain(..)
                .for_each(|packet| tools.pool.release(packet));
            self.headers.clear();
        }
        Ok(())
    }
}
