//! What each worker counts.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::vitals::Vitals;

/// Why a datagram, or one receiver's replica of it, went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DropReason {
    /// Neither RTP nor RTCP.
    Malformed,
    /// Longer than `max_packet_bytes`.
    TooLarge,
    /// From an address that is no member's.
    UnknownSource,
    /// From a member without a grant.
    NotGranted,
    /// From a transmitter, but not with the SSRC of its grant.
    WrongSsrc,
    /// A member's RTCP that came too fast, or found the control plane's queue full.
    FeedbackOverflow,
    /// The same packet again and again, as when relays point at each other.
    Loop,
    /// Granted, but nobody else in the group receives it.
    NoReceivers,
    /// Dropped by the kernel at a full socket, before a worker read it.
    SocketOverflow,
    /// A replica for which no socket had room.
    SendBufferFull,
    /// A replica that the kernel refused, as for want of a route.
    SendFailed,
    /// A replica in the share of a worker that has too many waiting already.
    WorkerBehind,
    /// In a frame of an ordinary call that a worker shed because it could not keep up.
    Overload,
    /// In a frame that took its stream over `max_kbps`.
    RateLimit,
    /// It looks like a trunk packet, but no node of this cluster sent it so.
    TrunkForged,
    /// From another node, of a stream that is not granted here.
    TrunkNotGranted,
}

impl DropReason {
    pub const ALL: [Self; 16] = [
        Self::Malformed,
        Self::TooLarge,
        Self::UnknownSource,
        Self::NotGranted,
        Self::WrongSsrc,
        Self::FeedbackOverflow,
        Self::Loop,
        Self::NoReceivers,
        Self::SocketOverflow,
        Self::SendBufferFull,
        Self::SendFailed,
        Self::WorkerBehind,
        Self::Overload,
        Self::RateLimit,
        Self::TrunkForged,
        Self::TrunkNotGranted,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::TooLarge => "too_large",
            Self::UnknownSource => "unknown_source",
            Self::NotGranted => "not_granted",
            Self::WrongSsrc => "wrong_ssrc",
            Self::FeedbackOverflow => "feedback_overflow",
            Self::Loop => "loop",
            Self::NoReceivers => "no_receivers",
            Self::SocketOverflow => "socket_overflow",
            Self::SendBufferFull => "send_buffer_full",
            Self::SendFailed => "send_failed",
            Self::WorkerBehind => "worker_behind",
            Self::Overload => "overload",
            Self::RateLimit => "rate_limit",
            Self::TrunkForged => "trunk_forged",
            Self::TrunkNotGranted => "trunk_not_granted",
        }
    }
}

/// A count that one thread writes, which spares it an atomic addition.
#[derive(Debug, Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.set(self.get() + amount as u64);
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Declares the live counters and their reading from one list.
macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Debug, Default)]
        pub(super) struct Counters {
            $(pub $name: Counter,)*
            pub vitals: Vitals,
            dropped: [Counter; DropReason::ALL.len()],
        }

        /// One worker's counts since it started.
        #[derive(Clone, Debug)]
        pub struct WorkerCounters {
            pub core: usize,
            /// Its thread's CPU time.
            pub busy: Duration,
            /// It is shedding now.
            pub is_overloaded: bool,
            $($(#[$doc])* pub $name: u64,)*
            dropped: [u64; DropReason::ALL.len()],
        }

        impl Counters {
            pub fn read(&self, core: usize) -> WorkerCounters {
                let dropped = self.dropped.each_ref().map(Counter::get);
                let busy = self.vitals.busy();
                let is_overloaded = self.vitals.is_overloaded.load(Relaxed);
                WorkerCounters { core, busy, is_overloaded, $($name: self.$name.get(),)* dropped }
            }
        }
    };
}

counters! {
    /// Datagrams read. Each is then relayed, taken as feedback or dropped.
    received,
    received_bytes,
    /// Datagrams admitted to at least one group.
    relayed,
    /// RTCP datagrams that went to the control plane and no further.
    feedback_packets,
    /// Replicas that the kernel accepted.
    sent,
    sent_bytes,
    /// The send operations that carried them.
    sends,
    segmented_sends,
    zero_copy_sends,
    /// Times that a path refused segmentation and took the same packets singly.
    segmentation_fallbacks,
    /// Times that receiving stopped for want of buffers and was started again.
    receive_rearms,
    /// Packets asked for again that were in the cache, and that were not.
    retransmitted_packets,
    retransmit_misses,
    /// New receivers that were served from the cache.
    instant_joins,
    /// Times that continuous members changed to another transmitter.
    switches,
    /// The part of `received` that other nodes sent, and the part of `sent` that went to them.
    trunk_received,
    trunk_received_bytes,
    trunk_sent,
    trunk_sent_bytes,
}

impl Counters {
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped[reason as usize]
    }
}

impl WorkerCounters {
    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize]
    }
}
