//! The one stream that a group's continuous members see, whoever transmits.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use serde::{Deserialize, Serialize};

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

/// What is added to a transmitter's numbers to give the stream's.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Offsets {
    /// The transmitter's.
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
}

/// Where a stream stands, for the process that takes it over. Releases pass it to each other as it
/// serialises, so a field may be added with a default, but none may be renamed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Bookmark {
    next_sequence: u16,
    timestamp: u32,
    offsets: Offsets,
    clock_rate: u32,
    packets: u32,
    octets: u32,
    has_sets: bool,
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
    /// The [`Offsets`] of the last transmitter, field by field.
    offsets: [AtomicU32; 3],
    /// They are an earlier process's, and nothing has been sent since.
    is_inherited: AtomicBool,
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
            offsets: Default::default(),
            is_inherited: Default::default(),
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

    pub fn set_offsets(&self, to: Offsets) {
        let values = [to.ssrc, to.sequence.into(), to.timestamp];
        for (field, value) in self.offsets.iter().zip(values) {
            field.store(value, Relaxed);
        }
        self.is_inherited.store(false, Relaxed);
    }

    fn offsets(&self) -> Offsets {
        let [ssrc, sequence, timestamp] = self.offsets.each_ref().map(|it| it.load(Relaxed));
        Offsets {
            ssrc,
            sequence: sequence as u16,
            timestamp,
        }
    }

    /// The offsets that an earlier process was using, until this one has sent something.
    pub fn inherited(&self) -> Option<Offsets> {
        self.is_inherited.load(Relaxed).then(|| self.offsets())
    }

    /// `None` before the first transmitter. The workers must be paused.
    pub fn bookmark(&self) -> Option<Bookmark> {
        let head = self.head();
        (head.epoch != 0).then(|| Bookmark {
            next_sequence: head.next_sequence,
            timestamp: head.timestamp,
            offsets: self.offsets(),
            clock_rate: self.clock_rate.load(Relaxed),
            packets: self.packets.load(Relaxed),
            octets: self.octets.load(Relaxed),
            has_sets: self.has_sets.load(Relaxed),
        })
    }

    /// Goes on from an earlier process's bookmark. The workers must be paused.
    pub fn open_at(&self, bookmark: Bookmark) {
        let head = Head {
            epoch: 1,
            next_sequence: bookmark.next_sequence,
            timestamp: bookmark.timestamp,
        };
        self.head.store(head.pack(), Relaxed);
        self.set_offsets(bookmark.offsets);
        self.is_inherited.store(true, Relaxed);
        self.clock_rate.store(bookmark.clock_rate, Relaxed);
        self.packets.store(bookmark.packets, Relaxed);
        self.octets.store(bookmark.octets, Relaxed);
        self.has_sets.store(bookmark.has_sets, Relaxed);
    }

    /// Claims the numbers between two heads. It fails if another transmitter got there first.
    pub fn advance(&self, from: Head, to: Head) -> bool {
        self.head
            .compare_exchange(from.pack(), to.pack(), Relaxed, Relaxed)
            .is_ok()
    }
}
