//! Receives at the witnesses.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use serde::{Deserialize, Serialize};

use super::arrivals::{self, BATCH, Batch};
use super::tally::Tally;
use super::{CoreShare, Load, Received, Witness};

/// The kernel stamps each arrival, so the sink can sleep between sweeps. Waiting on the sockets
/// instead would charge the relay for waking it.
const SWEEP_INTERVAL: Duration = Duration::from_millis(5);
/// Bounds a sweep, so that an endless stream cannot keep the sink from stopping.
const BATCHES_PER_SWEEP: usize = 128;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SinkPlan {
    pub load: Load,
    pub witnesses: Vec<Witness>,
}

pub(crate) struct Sink {
    sockets: Vec<UdpSocket>,
    epoll: Epoll,
    /// The kernel's lists of UDP sockets, opened in the witnesses' namespace.
    socket_tables: Vec<File>,
    tally: Tally,
    packet_bytes: usize,
}

impl Sink {
    /// Opens the witnesses' sockets in the calling thread's network namespace.
    pub fn bind(plan: &SinkPlan) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let mut sockets = Vec::new();
        for (index, Witness { address, .. }) in (0..).zip(&plan.witnesses) {
            let socket = arrivals::bind(*address)?;
            epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, index))?;
            sockets.push(socket);
        }
        Ok(Self {
            sockets,
            epoll,
            socket_tables: (["udp", "udp6"].iter())
                .filter_map(|table| File::open(format!("/proc/thread-self/net/{table}")).ok())
                .collect(),
            tally: Tally::new(&plan.load, &plan.witnesses)?,
            packet_bytes: plan.load.packet_bytes,
        })
    }

    /// Checks what arrives until `done` says so. It is asked every few milliseconds, and told how
    /// many packets have been delivered. `start` is the start of the load by this host's clock.
    pub fn run(mut self, start: SystemTime, mut done: impl FnMut(u64) -> bool) -> Result<Received> {
        let share = CoreShare::start()?;
        let mut events = vec![EpollEvent::empty(); self.sockets.len().max(1)];
        // One byte more, so that a packet that has grown cannot be cut back to look right.
        let mut batch = Batch::new(self.packet_bytes + 1);
        let mut last_sweep = false;
        while !last_sweep {
            thread::sleep(SWEEP_INTERVAL);
            last_sweep = done(self.tally.delivered());
            let ready = self.epoll.wait(&mut events, EpollTimeout::ZERO)?;
            for witness in events[..ready].iter().map(|event| event.data() as usize) {
                for _ in 0..BATCHES_PER_SWEEP {
                    let count = batch.receive(&self.sockets[witness], |packet, _, arrival| {
                        let since_start = arrival.duration_since(start).unwrap_or_default();
                        self.tally.note(witness, packet, since_start);
                    })?;
                    if count < BATCH {
                        break;
                    }
                }
            }
        }
        Ok(Received {
            core_share: share.finish()?,
            socket_drops: self.socket_drops()?,
            ..self.tally.finish()
        })
    }

    fn socket_drops(&self) -> Result<u64> {
        const INODE: usize = 9;
        const DROPS: usize = 12;
        let mut ours = HashSet::new();
        for socket in &self.sockets {
            ours.insert(nix::sys::stat::fstat(socket)?.st_ino.to_string());
        }
        let mut drops = 0;
        for table in &self.socket_tables {
            for line in io::read_to_string(table)?.lines() {
                let columns: Vec<_> = line.split_whitespace().collect();
                if columns.len() > DROPS && ours.contains(columns[INODE]) {
                    drops += columns[DROPS].parse::<u64>()?;
                }
            }
        }
        Ok(drops)
    }
}
