//! Ports for other processes to bind.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};

/// A free even port with a free one above it, for a tool to bind later.
///
/// It lies below the range from which the kernel serves port 0, so no other socket is given it meanwhile,
/// and each test process starts in another part of that range.
pub fn free_port_pair() -> u16 {
    const FIRST: u32 = 10_000;
    const PAIRS: u32 = 10_000;
    static TAKEN: AtomicU32 = AtomicU32::new(0);

    let is_free = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let mut candidates = (0..PAIRS).map(|_| {
        let pair = std::process::id() % PAIRS * 61 + TAKEN.fetch_add(1, Ordering::Relaxed);
        u16::try_from(FIRST + pair % PAIRS * 2).unwrap()
    });
    let pair = candidates.find(|&port| is_free(port) && is_free(port + 1));
    pair.expect("a free pair of ports")
}
