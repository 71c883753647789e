//! How other threads reach one worker.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use super::fan_out::Share;
use super::pause::Brake;
use super::split::{LOANS, Loan};
use crate::policy::GrantId;
use crate::sys::Doorbell;

/// The most sequence numbers in one order.
const ORDER_LEN: usize = 32;
const ORDERS: usize = 1024;

/// A worker's place among the workers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WorkerId(pub usize);

/// Packets that one receiver is to get again.
pub(super) struct Retransmission {
    pub grant: GrantId,
    pub to: SocketAddr,
    sequences: [u16; ORDER_LEN],
    len: usize,
}

impl Retransmission {
    pub fn sequences(&self) -> &[u16] {
        &self.sequences[..self.len]
    }
}

pub(super) struct Mailbox {
    pub doorbell: Doorbell,
    pub brake: Brake,
    pub shares: ArrayQueue<(Arc<Loan>, Share)>,
    pub retransmissions: ArrayQueue<Retransmission>,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            doorbell: Doorbell::new()?,
            brake: Brake::default(),
            shares: ArrayQueue::new(LOANS),
            retransmissions: ArrayQueue::new(ORDERS),
        })
    }

    /// Tells whether there was room for all of them.
    pub fn retransmit(&self, grant: GrantId, to: SocketAddr, sequences: &[u16]) -> bool {
        let is_queued = sequences.chunks(ORDER_LEN).all(|part| {
            let mut order = Retransmission {
                grant,
                to,
                sequences: [0; _],
                len: part.len(),
            };
            order.sequences[..part.len()].copy_from_slice(part);
            self.retransmissions.push(order).is_ok()
        });
        self.doorbell.ring();
        is_queued
    }
}
