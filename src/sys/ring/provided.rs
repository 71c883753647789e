//! The provided buffer ring: empty buffers that the kernel picks from as packets arrive.

use std::io;
use std::ptr::{self, NonNull};

use bytes::BytesMut;
use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::sys::BufferPool;
use crate::sys::pool::HEADROOM;

pub(super) const GROUP: u16 = 0;
/// Enough for several keyframes between two turns of the worker; the socket buffer holds the rest.
const MAX_ENTRIES: usize = 1024;

pub(super) struct ProvidedBuffers {
    entries: NonNull<BufRingEntry>,
    /// By buffer ID. What is here belongs to the kernel until a completion names it.
    lent: Box<[Option<BytesMut>]>,
    unused_ids: Vec<u16>,
    tail: u16,
}

impl ProvidedBuffers {
    /// # Safety
    ///
    /// The buffer group must be unregistered from `ring` before the result is dropped.
    pub unsafe fn register(ring: &IoUring, pool: &BufferPool) -> io::Result<Self> {
        // The other half of the pool is for packets on their way out.
        let count = (pool.count() / 2).next_power_of_two().min(MAX_ENTRIES);
        let (access, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: a new anonymous mapping touches no existing memory.
        let memory =
            unsafe { libc::mmap(ptr::null_mut(), ring_bytes(count), access, flags, -1, 0) };
        let entries = NonNull::new(memory.cast())
            .filter(|_| memory != libc::MAP_FAILED)
            .ok_or_else(io::Error::last_os_error)?;
        let buffers = Self {
            entries,
            lent: (0..count).map(|_| None).collect(),
            unused_ids: (0..count as u16).collect(),
            tail: 0,
        };
        // SAFETY: the mapping is page-aligned, holds `count` entries, and by this function's
        // contract outlives the registration.
        unsafe {
            ring.submitter()
                .register_buf_ring_with_flags(memory as u64, count as u16, GROUP, 0)?;
        }
        Ok(buffers)
    }

    /// Lends the kernel as many buffers as there is room for, and tells whether it has any.
    pub fn refill(&mut self, pool: &mut BufferPool) -> bool {
        while let Some(&id) = self.unused_ids.last()
            && let Some(mut buffer) = pool.take()
        {
            self.unused_ids.pop();
            // The kernel leaves gaps in the headroom, which must not be uninitialised.
            buffer.clear();
            buffer.resize(HEADROOM.min(buffer.capacity()), 0);
            let index = usize::from(self.tail) & (self.lent.len() - 1);
            // SAFETY: the index is inside the mapping. There are as many IDs as entries, so with
            // one unused the kernel has already consumed the entry at the tail.
            let entry = unsafe { self.entries.add(index).as_mut() };
            entry.set_addr(buffer.as_mut_ptr() as u64);
            entry.set_len(buffer.capacity().min(HEADROOM + pool.max_packet_bytes()) as u32);
            entry.set_bid(id);
            self.lent[usize::from(id)] = Some(buffer);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: `entries` is the registered ring, and every entry before the tail is filled in.
        unsafe { BufRingEntry::publish_tail(self.entries.as_ptr(), self.tail) };
        self.unused_ids.len() < self.lent.len()
    }

    /// Takes back the buffer that a completion names.
    ///
    /// # Safety
    ///
    /// The kernel must have reported `len` bytes for buffer `id`.
    pub unsafe fn take(&mut self, id: u16, len: usize) -> Option<BytesMut> {
        let mut buffer = self.lent.get_mut(usize::from(id))?.take()?;
        self.unused_ids.push(id);
        // SAFETY: `refill` initialised the headroom, and the kernel wrote the rest of `len`.
        unsafe { buffer.set_len(len) };
        Some(buffer)
    }

    /// For when the kernel may still write to the buffers: they are never freed.
    pub fn leak(&mut self) {
        std::mem::forget(std::mem::take(&mut self.lent));
    }
}

fn ring_bytes(entries: usize) -> usize {
    entries * size_of::<BufRingEntry>()
}

impl Drop for ProvidedBuffers {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `register` made. After `leak` the length is 0, and the
        // call fails without effect.
        unsafe { libc::munmap(self.entries.as_ptr().cast(), ring_bytes(self.lent.len())) };
    }
}
