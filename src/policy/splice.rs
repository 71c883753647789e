//! The one stream that a group's continuous members see, whoever transmits.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::wire::Ssrc;

/// How far the stream has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    /// Changes with each transmitter that takes over; 0 before the first.
    pub epoch: u16,
    pub next_sequence: u16,
    /// The latest so far.
    pub timestamp: u32,
}

impl Head {
    fn pack(self) -> u64 {
        u64::from(self.epoch) << 48
            | u64::from(self.next_sequence) << 32
            | u64::from(self.timestamp)
    }
}

/// Successive transmitters may be on different workers, so this is all that they share.
#[derive(Debug)]
pub struct Splice {
    pub ssrc: Ssrc,
    head: AtomicU64,
    /// When the latest packet arrived, on the workers' clock.
    pub arrival: AtomicU64,
    /// RTP ticks a second.
    pub clock_rate: AtomicU32,
    /// For sender reports. They wrap.
    pub packets: AtomicU32,
    pub octets: AtomicU32,
    /// Whether the decoders have had a transmitter's parameter sets, in place of any from an SDP.
    pub has_sets: AtomicBool,
}

impl Splice {
    pub fn new(ssrc: Ssrc, clock_rate: u32) -> Self {
        Self {
            ssrc,
            head: Default::default(),
            arrival: Default::default(),
            clock_rate: clock_rate.into(),
            packets: Default::default(),
            octets: Default::default(),
            has_sets: Default::default(),
        }
    }

    pub fn head(&self) -> Head {
        let bits = self.head.load(Relaxed);
        Head {
            epoch: (bits >> 48) as u16,
            next_sequence: (bits >> 32) as u16,
            timestamp: bits as u32,
        }
    }

    /// Claims the numbers between two heads. It fails if another transmitter got there first.
    pub fn advance(&self, from: Head, to: Head) -> bool {
        self.head
            .compare_exchange(from.pack(), to.pack(), Relaxed, Relaxed)
            .is_ok()
    }
}
