//! What the workers have learnt about the path to one member address.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// Why a replica did not leave the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsent {
    Refused,
    NoRoom,
}

/// One member address, shared by every group that lists it. The address itself never changes: a
/// packet cannot move a member. The rest are hints that any worker may update.
#[derive(Debug)]
pub struct Peer {
    address: SocketAddr,
    /// The address that the routing table would send to it from, where the relay has a choice.
    pub routed: Option<IpAddr>,
    /// The relay's address that it last sent to, as IPv6; zero if unknown. Reading it in the middle
    /// of a change can give a mixture, which costs one refused send that is then made again.
    local: [AtomicU64; 2],
    rtcp_mux: AtomicU8,
    unsegmented_until: AtomicU32,
    /// One more than the second of the last failed send, then a bit for why. Zero if none has failed.
    unsent: AtomicU32,
    /// How often published rosters list it. Only the writer uses this.
    pub(super) listings: AtomicU32,
}

impl Peer {
    pub(super) fn new(address: SocketAddr, routed: Option<IpAddr>) -> Self {
        Self {
            address,
            routed,
            local: Default::default(),
            rtcp_mux: Default::default(),
            unsegmented_until: Default::default(),
            unsent: Default::default(),
            listings: Default::default(),
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The relay's address that this member uses.
    pub fn local(&self) -> Option<IpAddr> {
        let [high, low] = self
            .local
            .each_ref()
            .map(|half| u128::from(half.load(Relaxed)));
        let bits = high << 64 | low;
        (bits != 0).then(|| Ipv6Addr::from_bits(bits).to_canonical())
    }

    pub fn set_local(&self, local: Option<IpAddr>) {
        // Storing on every packet would pull the cache line away from the other workers.
        if self.local() == local {
            return;
        }
        let bits = match local {
            None => 0,
            Some(IpAddr::V4(ip)) => ip.to_ipv6_mapped().to_bits(),
            Some(IpAddr::V6(ip)) => ip.to_bits(),
        };
        self.local[0].store((bits >> 64) as u64, Relaxed);
        self.local[1].store(bits as u64, Relaxed);
    }

    /// Whether its own RTCP came from its RTP port (RFC 5761), if any came.
    pub fn rtcp_mux(&self) -> Option<bool> {
        self.rtcp_mux
            .load(Relaxed)
            .checked_sub(1)
            .map(|muxed| muxed == 1)
    }

    pub fn set_rtcp_mux(&self, muxed: bool) {
        self.rtcp_mux.store(1 + u8::from(muxed), Relaxed);
    }

    pub fn note_unsent(&self, why: Unsent, second: u32) {
        self.unsent.store((second + 1) << 1 | why as u32, Relaxed);
    }

    /// Why the last failed send failed, and in which second on the workers' clock.
    pub fn last_unsent(&self) -> Option<(Unsent, u32)> {
        let bits = self.unsent.load(Relaxed);
        let why = [Unsent::Refused, Unsent::NoRoom][bits as usize & 1];
        Some((why, (bits >> 1).checked_sub(1)?))
    }

    /// Whether segmented sends are worth trying, at `second` on the workers' clock.
    pub fn takes_segments(&self, second: u32) -> bool {
        self.unsegmented_until.load(Relaxed) <= second
    }

    pub fn stop_segmenting_until(&self, second: u32) {
        self.unsegmented_until.store(second, Relaxed);
    }
}
