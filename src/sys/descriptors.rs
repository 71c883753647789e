//! Takes ownership of descriptors that come from another process.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};

use sendfd::RecvWithFd;

use super::check;

/// Reads from a Unix socket on which no write carries more than one descriptor. The kernel ends a
/// read at a write that has one.
pub fn receive(
    stream: &UnixStream,
    buffer: &mut [u8],
    descriptors: &mut VecDeque<OwnedFd>,
) -> io::Result<usize> {
    let mut raw = [-1];
    let (len, count) = stream.recv_with_fd(buffer, &mut raw)?;
    if count == 1 {
        // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
        let fd = unsafe { OwnedFd::from_raw_fd(raw[0]) };
        // SAFETY: this fcntl takes a number and no pointer.
        check(unsafe { libc::fcntl(fd.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) })?;
        descriptors.push_back(fd);
    }
    Ok(len)
}

/// What systemd has passed to this process, with the names. Call it before opening anything, or a
/// count that is too high could name one of the process's own. Only the first call gets any.
pub fn from_systemd() -> io::Result<Vec<(String, OwnedFd)>> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    if TAKEN.swap(true, Ordering::Relaxed) || sd_notify::listen_fds()?.len() == 0 {
        return Ok(Vec::new());
    }
    let passed = sd_notify::listen_fds_with_names()?.map(|(fd, name)| {
        // SAFETY: `LISTEN_PID` says that it was opened for this process, `sd_notify` has found it
        // open, and `TAKEN` lets only this call own it.
        (name, unsafe { OwnedFd::from_raw_fd(fd) })
    });
    Ok(passed.collect())
}
