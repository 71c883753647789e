//! Keeps packets alive while the kernel sends from their pages.

use bytes::Bytes;

use crate::sys::{BufferPool, MAX_SEGMENTS};

const TICKETS: usize = 64;
/// The pieces that one kernel packet can be made of (`MAX_SKB_FRAGS`).
const MAX_PAGES: usize = 17;
const PAGE: usize = 4096;

struct Ticket {
    packets: Vec<Bytes>,
    /// Notifications still to come.
    outstanding: i32,
}

pub(super) struct InFlight {
    tickets: Vec<Ticket>,
    /// How many more packets may be held. A link that sits on them must not starve receiving.
    budget: usize,
}

impl InFlight {
    pub fn new(pool: &BufferPool) -> Self {
        let ticket = |_| Ticket {
            packets: Vec::with_capacity(MAX_SEGMENTS),
            outstanding: 0,
        };
        Self {
            tickets: (0..TICKETS).map(ticket).collect(),
            budget: pool.count() / 4,
        }
    }

    /// Holds `packets` under a ticket. `None` means that they have to be sent by copying.
    pub fn hold(&mut self, packets: &[Bytes]) -> Option<u16> {
        let pages = |packet: &Bytes| (packet.as_ptr().addr() % PAGE + packet.len()).div_ceil(PAGE);
        if packets.iter().map(pages).sum::<usize>() > MAX_PAGES {
            return None;
        }
        let index = self
            .tickets
            .iter()
            .position(|ticket| ticket.packets.is_empty())?;
        self.budget = self.budget.checked_sub(packets.len())?;
        self.tickets[index].packets.extend_from_slice(packets);
        Some(index as u16)
    }

    /// Counts a notification that the kernel has promised (+1) or delivered (-1).
    pub fn count(&mut self, ticket: u16, change: i32) {
        self.tickets[usize::from(ticket)].outstanding += change;
    }

    pub fn release_finished(&mut self, pool: &mut BufferPool) {
        for ticket in self
            .tickets
            .iter_mut()
            .filter(|ticket| ticket.outstanding == 0)
        {
            self.budget += ticket.packets.len();
            ticket
                .packets
                .drain(..)
                .for_each(|packet| pool.release(packet));
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        // Freed memory could be reused for anything, and the kernel would send that instead.
        for ticket in self
            .tickets
            .drain(..)
            .filter(|ticket| ticket.outstanding != 0)
        {
            std::mem::forget(ticket);
        }
    }
}
