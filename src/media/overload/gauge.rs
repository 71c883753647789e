//! Measures a worker's backlog, seldom enough to cost nothing beside the work itself.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use super::Backlog;
use crate::sys::{self, Datagram, MAX_ARRIVALS};

/// A reading is due after this much work, or this many datagrams: the cost of refusing one lies
/// mostly in receiving it, which cannot be timed apart from waiting.
const WORK_PER_READING: Duration = Duration::from_millis(1);
const DATAGRAMS_PER_READING: usize = 256;

pub(in crate::media) struct Gauge {
    /// The sockets read in this turn. Only they can say how long a datagram waits now.
    heard: Vec<usize>,
    work: Duration,
    datagrams: usize,
}

impl Gauge {
    pub fn new() -> Self {
        Self {
            heard: Vec::with_capacity(MAX_ARRIVALS),
            work: Duration::ZERO,
            datagrams: 0,
        }
    }

    pub fn begin_turn(&mut self, arrivals: &[Datagram]) {
        self.datagrams += arrivals.len();
        self.heard.clear();
        let by_socket = arrivals.chunk_by(|a, b| a.socket == b.socket);
        self.heard.extend(by_socket.map(|same| same[0].socket));
    }

    /// Tells whether a reading is due.
    pub fn end_turn(&mut self, work: Duration) -> bool {
        self.work += work;
        !self.heard.is_empty()
            && (self.work >= WORK_PER_READING || self.datagrams >= DATAGRAMS_PER_READING)
    }

    pub fn read(&mut self, sockets: &[Arc<UdpSocket>]) -> Backlog {
        (self.work, self.datagrams) = (Duration::ZERO, 0);
        self.heard.sort_unstable();
        self.heard.dedup();
        let of_socket = |socket: &UdpSocket| {
            let queue = sys::socket::queue(socket).ok()?;
            (queue.bytes > 0).then(|| Backlog {
                lag: sys::load::age_of_last_read(socket),
                fill: queue.bytes as f32 / queue.capacity as f32,
                waiting: queue.bytes as usize,
            })
        };
        (self.heard.iter())
            .filter_map(|&socket| of_socket(&sockets[socket]))
            .fold(Backlog::default(), Backlog::and)
    }
}
