//! A worker's dealings with the reserve: chunks for its tapes, and the buffers that go with them.

use std::sync::Arc;
use std::time::Duration;

use super::reserve::{Chunk, Reserve};
use super::tape::{CHUNK_LEN, Tape};
use crate::media::clock::Time;
use crate::sys::BufferPool;

/// How long every packet stays, to answer NACKs.
const REPAIR_WINDOW: Duration = Duration::from_secs(2);

/// The most chunks that an unfinished frame may hold beyond its tape's share.
const MAX_FRAME_CHUNKS: usize = 64;

/// The positions from which a tape's packets are still of use.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    /// For joins. They give way when memory is short.
    pub wanted_from: u64,
    /// For continuous members, who would otherwise get no live picture.
    pub kept_from: u64,
}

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
    pub fn make_room(&mut self, tape: &mut Tape, pool: &mut BufferPool, needs: Needs, now: Time) {
        if !tape.needs_chunk() {
            return;
        }
        self.trim(tape, pool, needs, now);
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

    /// Drops what is too old and not wanted, and what is over the tape's share.
    pub fn trim(&mut self, tape: &mut Tape, pool: &mut BufferPool, needs: Needs, now: Time) {
        let share = self.reserve.fair_share().unwrap_or(usize::MAX);
        while tape.oldest().is_some_and(|(last, arrival)| {
            let is_spare = tape.chunks() > share
                || last < needs.wanted_from && now.since(arrival) > REPAIR_WINDOW;
            is_spare && (last < needs.kept_from || tape.chunks() > MAX_FRAME_CHUNKS)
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
