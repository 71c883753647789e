//! The memory that all caches share.
//!
//! A cache keeps the very buffers that packets arrived in. For each one it first gives its worker's
//! pool a spare from here, so caching never takes a buffer from receiving. The control thread makes
//! the spares as they are needed, up to the limit.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use bytes::BytesMut;
use crossbeam::queue::ArrayQueue;

use super::tape::{CHUNK_LEN, Entry, Tape};
use crate::sys::BufferPool;

/// How many chunks and tapes are kept ready: enough for several keyframes at once.
const READY_CHUNKS: usize = 64;
/// Made at the start, so that a site with a few cameras never has to grow the cache.
const FIRST_CHUNKS: usize = 256;
const READY_TAPES: usize = 32;
/// The most streams that are cached at once.
pub(super) const MAX_TAPES: usize = 4096;

/// Room for [`CHUNK_LEN`] packets. It holds the spares while it is free, and entries while in use.
pub(super) struct Chunk {
    pub entries: Vec<Entry>,
    pub spares: Vec<BytesMut>,
}

pub(in crate::media) struct Reserve {
    pub(super) chunks: ArrayQueue<Chunk>,
    pub(super) tapes: ArrayQueue<Box<Tape>>,
    pub(super) max_chunks: usize,
    max_packet_bytes: usize,
    chunks_made: AtomicUsize,
    tapes_made: AtomicUsize,
    is_requested: AtomicBool,
}

impl Reserve {
    pub fn new(cache_bytes: usize, max_packet_bytes: usize) -> Self {
        let max_chunks = cache_bytes / (CHUNK_LEN * BufferPool::footprint(max_packet_bytes));
        let reserve = Self {
            chunks: ArrayQueue::new(max_chunks.max(1)),
            tapes: ArrayQueue::new(MAX_TAPES),
            max_chunks,
            max_packet_bytes,
            chunks_made: Default::default(),
            tapes_made: Default::default(),
            is_requested: Default::default(),
        };
        reserve.make(FIRST_CHUNKS);
        reserve
    }

    /// The most buffers that it can add to one pool.
    pub fn max_buffers(&self) -> usize {
        self.max_chunks * CHUNK_LEN
    }

    pub fn used_bytes(&self) -> usize {
        let chunks = self
            .chunks_made
            .load(Relaxed)
            .saturating_sub(self.chunks.len());
        chunks * CHUNK_LEN * BufferPool::footprint(self.max_packet_bytes)
    }

    /// Only the control thread calls this.
    pub fn top_up(&self) {
        self.is_requested.store(false, Relaxed);
        self.make(READY_CHUNKS);
    }

    fn make(&self, chunks: usize) {
        while self.lacks_chunks(chunks) {
            let spares = (0..CHUNK_LEN).map(|_| BufferPool::buffer(self.max_packet_bytes));
            let chunk = Chunk {
                entries: Vec::with_capacity(CHUNK_LEN),
                spares: spares.collect(),
            };
            self.chunks_made.fetch_add(1, Relaxed);
            let _ = self.chunks.push(chunk);
        }
        while self.lacks_tapes(READY_TAPES) {
            self.tapes_made.fetch_add(1, Relaxed);
            let _ = self.tapes.push(Box::new(Tape::new()));
        }
    }

    fn lacks_chunks(&self, wanted: usize) -> bool {
        self.chunks.len() < wanted && self.chunks_made.load(Relaxed) < self.max_chunks
    }

    /// A tape with no chunk still notices keyframes, gaps and newcomers, so `max_chunks` is no limit.
    fn lacks_tapes(&self, wanted: usize) -> bool {
        self.tapes.len() < wanted && self.tapes_made.load(Relaxed) < MAX_TAPES
    }

    /// True once each time that a top-up falls due.
    pub(super) fn wants_top_up(&self) -> bool {
        (self.lacks_chunks(READY_CHUNKS / 2) || self.lacks_tapes(READY_TAPES / 2))
            && !self.is_requested.swap(true, Relaxed)
    }

    /// While the limit is nearly reached, the most chunks that one stream should hold.
    pub(super) fn fair_share(&self) -> Option<usize> {
        let free = self.chunks.len() + self.max_chunks - self.chunks_made.load(Relaxed);
        let streams = self
            .tapes_made
            .load(Relaxed)
            .saturating_sub(self.tapes.len())
            .max(1);
        (free <= self.max_chunks / 8).then(|| (self.max_chunks * 7 / 8 / streams).max(1))
    }
}
