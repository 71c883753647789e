//! A worker's packet buffers, all allocated before the first packet.

use bytes::{Bytes, BytesMut};

use super::message::{NAME_LEN, RECEIVE_CONTROL_LEN};

/// Room before the packet, where a multishot receive puts a header, the address and control data.
pub(super) const HEADROOM: usize = 16 + NAME_LEN + RECEIVE_CONTROL_LEN;

pub struct BufferPool {
    free: Vec<BytesMut>,
    count: usize,
    max_packet_bytes: usize,
}

impl BufferPool {
    pub fn new(count: usize, max_packet_bytes: usize) -> Self {
        let free = (0..count).map(|_| Self::buffer(max_packet_bytes)).collect();
        Self {
            free,
            count,
            max_packet_bytes,
        }
    }

    /// A buffer that a pool with this `max_packet_bytes` can be given.
    pub fn buffer(max_packet_bytes: usize) -> BytesMut {
        let mut buffer = BytesMut::with_capacity(HEADROOM + max_packet_bytes);
        // Writing it brings its pages in now, not under the first packet.
        buffer.resize(buffer.capacity(), 0xff);
        buffer.clear();
        // Splitting makes `bytes` allocate the reference count now, not at the first clone.
        buffer.split_off(0)
    }

    /// The most memory that one buffer takes: the allocator rounds up by as much as a quarter.
    pub fn footprint(max_packet_bytes: usize) -> usize {
        (HEADROOM + max_packet_bytes) * 5 / 4
    }

    /// Makes room for this many buffers from [`give`](Self::give).
    pub fn expect_more(&mut self, buffers: usize) {
        self.free.reserve(buffers);
    }

    pub fn give(&mut self, buffer: BytesMut) {
        self.free.push(buffer);
    }

    pub fn free(&self) -> usize {
        self.free.len()
    }

    /// A packet of the relay's own, of at most 1,500 bytes.
    pub fn write(&mut self, fill: impl FnOnce(&mut BytesMut)) -> Option<Bytes> {
        let mut buffer = self.take()?;
        fill(&mut buffer);
        Some(buffer.freeze())
    }

    /// The buffers that it started with.
    pub fn count(&self) -> usize {
        self.count
    }

    pub(super) fn max_packet_bytes(&self) -> usize {
        self.max_packet_bytes
    }

    /// An empty buffer with room for [`HEADROOM`] and the largest packet.
    pub fn take(&mut self) -> Option<BytesMut> {
        self.free.pop()
    }

    /// Gives up one reference to a packet. The last one returns the buffer to the pool, so every
    /// clone must end here: one that is simply dropped last would free the buffer instead.
    pub fn release(&mut self, packet: Bytes) {
        if let Ok(mut buffer) = packet.try_into_mut() {
            buffer.clear();
            if buffer.try_reclaim(HEADROOM + self.max_packet_bytes) {
                self.free.push(buffer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Buf;

    use super::*;

    #[test]
    fn a_buffer_returns_whole_with_its_last_reference() {
        let mut pool = BufferPool::new(1, 1500);
        for len in [0, 1, 1500] {
            let mut buffer = pool.take().unwrap();
            let start = buffer.as_ptr();
            buffer.resize(HEADROOM + len, 0);
            buffer.advance(HEADROOM);
            let packet = buffer.freeze();
            pool.release(packet.clone());
            assert!(pool.free.is_empty());
            pool.release(packet);
            assert_eq!(pool.free[0].as_ptr(), start);
            assert_eq!(pool.free[0].capacity(), HEADROOM + 1500);
        }
    }
}
