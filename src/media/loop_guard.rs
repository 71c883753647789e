//! Ends the storm when relays point at each other.
//!
//! RTP has no hop count, so a loop shows only as the same packet coming back. A few repeats are
//! normal (a link that duplicates, a sender that retransmits) and pass.

use std::hash::BuildHasher;
use std::net::SocketAddr;

use super::clock::Time;
use crate::wire::rtcp;

/// More than the packets that socket buffers can keep in circulation.
const ENTRIES: usize = 16_384;
const MAX_PASSES: u8 = 3;
const MEMORY_SECONDS: u16 = 2;

#[derive(Clone, Copy, Default)]
struct Seen {
    fingerprint: u32,
    second: u16,
    passes: u8,
}

pub(super) struct LoopGuard {
    seen: Box<[Seen]>,
    hasher: foldhash::quality::RandomState,
}

impl LoopGuard {
    pub fn new() -> Self {
        Self {
            seen: vec![Seen::default(); ENTRIES].into(),
            hasher: Default::default(),
        }
    }

    pub fn allows(&mut self, from: SocketAddr, packet: &[u8], now: Time) -> bool {
        // The start holds an RTP sequence number and timestamp, or a sender report's clock.
        let hash = self
            .hasher
            .hash_one((from, packet.len(), &packet[..packet.len().min(32)]));
        let (fingerprint, second) = ((hash >> 32) as u32, now.second() as u16);
        // A stream's RTP packets take neighbouring entries, so that a frame touches one cache line.
        let place = match packet {
            [_, _, high, low, rest @ ..] if !rtcp::is_rtcp(packet) => {
                let stream = self.hasher.hash_one((from, rest.get(4..8)));
                stream.wrapping_add(u16::from_be_bytes([*high, *low]).into())
            }
            _ => hash,
        };
        let seen = &mut self.seen[place as usize % ENTRIES];
        let is_repeat =
            seen.fingerprint == fingerprint && second.wrapping_sub(seen.second) <= MEMORY_SECONDS;
        let passes = if is_repeat { seen.passes } else { 0 };
        if passes == MAX_PASSES {
            return false;
        }
        *seen = Seen {
            fingerprint,
            second,
            passes: passes + 1,
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_packet_passes_three_times_until_it_is_forgotten() {
        let (mut guard, from) = (LoopGuard::new(), ([127, 0, 0, 1], 6000).into());
        let passes = [0, 0, 1, 1, 3, 4].map(|second| {
            guard.allows(
                from,
                b"packet",
                Time::default() + Duration::from_secs(second),
            )
        });
        assert_eq!(passes, [true, true, true, false, false, true]);
    }
}
