//! A worker's dealings with the reserve: chunks for its tapes, and the buffers that go with them.

use std::sync::Arc;
use std::time::Duration;

use super::reserve::{Chunk, Reserve};
use super::tape::{CHUNK_LEN, Tape};
use crate::media::clock::Time;
use crate::sys::BufferPool;

/// How long every packet stays, to answer NACKs.
const REPAIR_WINDOW: Duration = Duration::from_secs(2);

pub(super) struct Stock {
    pub reserve: Arc<Reserve>,
    /// Empty chunks whose spares are still in the pool, or on their way back to it.
    owing: Vec<Chunk>,
}

impl Stock {
    pub fn new(reserve: Arc<Reserve>) -> Self {
        Self {
            owing: Vec::with_capacity(reserve.max_chunks),
            reserve,
        }
    }

    /// Gives a tape room for one more packet if any can be had, at worst from its own oldest.
    pub fn make_room(
        &mut self,
        tape: &mut Tape,
        pool: &mut BufferPool,
        needed_from: u64,
        now: Time,
    ) {
        if !tape.needs_chunk() {
            return;
        }
        self.trim(tape, pool, needed_from, now);
        if tape.is_full() {
            self.drop_oldest(tape, pool);
        }
        let chunk = self.owing.pop().or_else(|| {
            let mut chunk = self.reserve.chunks.pop()?;
            chunk.spares.drain(..).for_each(|spare| pool.give(spare));
            Some(chunk)
        });
        let chunk = chunk.or_else(|| {
            self.drop_oldest(tape, pool);
            self.owing.pop()
        });
        if let Some(chunk) = chunk {
            tape.add_chunk(chunk);
        }
    }

    /// Drops what is too old and before `needed_from`, and what is over the tape's share.
    pub fn trim(&mut self, tape: &mut Tape, pool: &mut BufferPool, needed_from: u64, now: Time) {
        let share = self.reserve.fair_share().unwrap_or(usize::MAX);
        while tape.oldest().is_some_and(|(last, arrival)| {
            tape.chunks() > share || last < needed_from && now.since(arrival) > REPAIR_WINDOW
        }) {
            self.drop_oldest(tape, pool);
        }
    }

    pub fn clear(&mut self, tape: &mut Tape, pool: &mut BufferPool) {
        while tape.chunks() > 0 {
            self.drop_oldest(tape, pool);
        }
    }

    fn drop_oldest(&mut self, tape: &mut Tape, pool: &mut BufferPool) {
        if let Some(mut chunk) = tape.pop_chunk() {
            chunk
                .entries
                .drain(..)
                .for_each(|entry| pool.release(entry.packet));
            self.owing.push(chunk);
        }
    }

    /// Returns empty chunks to the reserve as far as the pool has the buffers, and tells whether
    /// any are left.
    pub fn settle(&mut self, pool: &mut BufferPool) -> bool {
        while pool.free() >= CHUNK_LEN
            && let Some(mut chunk) = self.owing.pop()
        {
            chunk
                .spares
                .extend(std::iter::from_fn(|| pool.take()).take(CHUNK_LEN));
            let _ = self.reserve.chunks.push(chunk);
        }
        !self.owing.is_empty()
    }
}
