//! Wakes another thread without a lock.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};

use tokio::io::unix::AsyncFd;

use super::check;

/// An eventfd for edge-triggered waiters. Every ring is an edge, so nobody has to read it.
#[derive(Debug)]
pub struct Doorbell(File);

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        // SAFETY: eventfd takes no pointers.
        let fd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { File::from_raw_fd(fd) }))
    }

    /// Registers a doorbell with the current Tokio runtime.
    pub fn watch(doorbell: BorrowedFd<'_>) -> io::Result<AsyncFd<OwnedFd>> {
        super::single::watch(doorbell.try_clone_to_owned()?)
    }

    pub fn ring(&self) {
        // It fails only once the 64-bit count is full.
        let _ = (&self.0).write(&1_u64.to_ne_bytes());
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
