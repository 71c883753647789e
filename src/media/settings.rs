//! How the workers are set up.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::sys::socket::Multicast;
use crate::wire::trunk;

/// Which engine the operator asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EngineChoice {
    /// io_uring where the host allows it, otherwise sockets.
    #[default]
    Auto,
    IoUring,
    Sockets,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// RTP addresses; RTCP is on each port + 1. Port 0 picks a free pair.
    pub video: Vec<SocketAddr>,
    pub audio: Vec<SocketAddr>,
    /// For each off-network group, where its video and its audio go.
    pub multicast: Vec<[Multicast; 2]>,
    /// One worker is pinned to each.
    pub cores: Vec<usize>,
    pub engine: EngineChoice,
    /// The longest wait for the rest of a frame.
    pub batch_window: Duration,
    pub segmentation: bool,
    pub zero_copy: bool,
    /// A group with this many receivers is shared among workers; 0 never.
    pub split_receivers: usize,
    /// For all workers together.
    pub cache_bytes: usize,
    /// How much faster than the live stream a new receiver is brought up to date.
    pub join_kbps: u32,
    pub max_packet_bytes: usize,
    /// For each worker.
    pub packet_buffers: usize,
    /// For each worker and port.
    pub receive_buffer_bytes: usize,
    /// For each worker and port.
    pub send_buffer_bytes: usize,
}

impl Settings {
    /// The largest packet must fit a buffer with a trunk's header too.
    pub(super) fn max_datagram_bytes(&self) -> usize {
        self.max_packet_bytes + trunk::HEADER_LEN
    }
}
