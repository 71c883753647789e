//! Which SRTCP indices the relay may send with: none that it, or an earlier run of it, has used
//! with the same key and SSRC.
//!
//! Each key and SSRC counts for itself, from a floor that is above all indices of earlier runs and
//! up to a limit that a later run will start above.

use std::ops::Range;
use std::time::{Instant, SystemTime};

/// How many indices are reserved in the store at a time. A restart wastes what is left.
pub(super) const BLOCK: u64 = 1 << 14;
/// Half of all indices, which leaves the other half to count into. It lasts 12.4 days.
const CLOCK_CYCLE_MS: u128 = 1 << 30;

#[derive(Default)]
pub(super) struct Indices {
    floor: u64,
    /// Above every index taken.
    high_water: u64,
    limit: u64,
    /// Without a store, the limit has risen by one each millisecond since then.
    clock_since: Option<Instant>,
    /// The size of the blocks, if they come from a cluster's range.
    shared_block: Option<u64>,
    /// Another node may have used higher indices with a key that is now this node's to serve.
    pub is_outdated: bool,
}

/// The floor for a relay that has no record of earlier runs.
pub(super) fn clock_floor(wall: SystemTime) -> u64 {
    let since_epoch = wall
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default();
    (since_epoch.as_millis() % CLOCK_CYCLE_MS) as u64
}

impl Indices {
    /// Stays behind the clock, which read `floor` at `now`, so that a later run starts higher.
    pub fn follow_clock(&mut self, floor: u64, now: Instant) {
        self.add(floor..floor);
        self.clock_since = Some(now);
    }

    /// Takes a block that the store has on disk.
    pub fn add(&mut self, block: Range<u64>) {
        if self.limit == 0 {
            (self.floor, self.high_water) = (block.start, block.start);
        }
        self.limit = block.end;
    }

    /// Takes a block of a cluster's range. What lies between it and the last one is other nodes'.
    pub fn add_shared(&mut self, block: Range<u64>) {
        if block.start != self.limit {
            (self.floor, self.high_water) = (block.start, block.start);
        }
        (self.limit, self.shared_block) = (block.end, Some(block.end - block.start));
    }

    pub fn wants_block(&self) -> bool {
        self.is_low() || self.is_outdated
    }

    pub fn is_low(&self) -> bool {
        let margin = self.shared_block.unwrap_or(BLOCK) / 2;
        self.clock_since.is_none() && self.limit < self.high_water + margin
    }

    /// The index for a sender whose counter is `next`, which starts at 0.
    pub fn take(&mut self, next: &mut u64, now: Instant) -> Option<u32> {
        let risen = self.clock_since.map(|since| now.duration_since(since));
        let index = self.floor.max(*next);
        if index >= self.limit + risen.unwrap_or_default().as_millis() as u64 {
            return None;
        }
        *next = index + 1;
        self.high_water = self.high_water.max(*next);
        index.try_into().ok()
    }

    /// Makes it safe to drop a sender's counter and start it again later.
    pub fn raise_floor(&mut self) {
        self.floor = self.high_water;
    }
}
