//! A relay written the obvious way on `tokio-uring`.

use std::net::UdpSocket;

use anyhow::{Context, Result};
use tokio_uring::Runtime;

use super::{MAX_PACKET_BYTES, Routes, announce};

/// The crate does not state its own version.
pub(in crate::contender) const VERSION: &str = "0.5.0";

pub(in crate::contender) fn relay(socket: UdpSocket, routes: Routes) -> Result<()> {
    let runtime = Runtime::new(&tokio_uring::builder()).context("io_uring is not available")?;
    runtime.block_on(async {
        announce(socket.local_addr()?);
        let socket = tokio_uring::net::UdpSocket::from_std(socket);
        let mut packet = Vec::with_capacity(MAX_PACKET_BYTES);
        loop {
            let received;
            packet.clear();
            (received, packet) = socket.recv_from(packet).await;
            let (_, source) = received?;
            for &receiver in routes.get(&source).copied().unwrap_or_default() {
                // A failed send shows as loss at the sink.
                (_, packet) = socket.send_to(packet, receiver).await;
            }
        }
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_version_is_the_locked_one() {
        let entry = format!("name = \"tokio-uring\"\nversion = \"{}\"", super::VERSION);
        assert!(include_str!("../../../../Cargo.lock").contains(&entry));
    }
}
