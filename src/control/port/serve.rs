//! The control port's tasks on the control thread.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::io::unix::AsyncFd;
use tokio::task::{JoinSet, yield_now};
use tokio::time::sleep;
use tracing::error;

use super::gate::MAX_DATAGRAM;
use super::indices::{BLOCK, clock_floor};
use super::shared_indices::ReserveError;
use crate::control::cluster::homes::{Control, Input};
use crate::control::{LogLimit, Node};
use crate::sys::single;

/// How long one socket is read before the API, the timers and the other sockets get their turn.
const TURN: Duration = Duration::from_micros(250);
/// Lets the clock get ahead of the first messages' indices.
const CLOCK_LEAD: Duration = Duration::from_millis(20);
const RESERVE_RETRY: Duration = Duration::from_secs(1);
pub(super) const INDEX_COUNTER: &str = "srtcp_index";

impl Node {
    /// Starts serving the control port. The tasks end only by a panic, or when the set is dropped.
    pub async fn open_port(self: &Arc<Self>) -> io::Result<JoinSet<()>> {
        let mut tasks = JoinSet::new();
        if self.cluster().is_some() {
            // Another node may have served them while this one was away.
            let serves_keys = self.registry().serves_shared_keys();
            self.port().gate().protection.indices.is_outdated = serves_keys;
        }
        if self.durable().store().is_some() || self.cluster().is_some() {
            // A failing disk must not keep the relay from starting. The task tries again, and logs.
            let _ = self.reserve_indices().await;
            tasks.spawn(self.clone().keep_indices());
        } else {
            let (floor, now) = (clock_floor(SystemTime::now()), Instant::now());
            self.port()
                .gate()
                .protection
                .indices
                .follow_clock(floor, now);
            sleep(CLOCK_LEAD).await;
        }
        for (own, socket) in self.port().sockets.watch()? {
            tasks.spawn(self.clone().listen(own, socket));
        }
        Ok(tasks)
    }

    async fn listen(self: Arc<Self>, own: IpAddr, socket: AsyncFd<OwnedFd>) {
        // The spare octet shows that a datagram is too long.
        let mut buffer = vec![0; MAX_DATAGRAM + 1];
        while let Ok(mut ready) = socket.readable().await {
            let end = Instant::now() + TURN;
            while let Ok(result) = ready.try_io(|socket| single::receive(socket, &mut buffer)) {
                let now = Instant::now();
                // An error belongs to no datagram.
                if let Ok(arrival) = result {
                    let mut registry = self.registry();
                    let seats: Vec<_> = registry.members_at(arrival.from).collect();
                    let (datagram, local) = (&buffer[..arrival.len], arrival.local.unwrap_or(own));
                    let admitted = self.port().gate().admit(&seats, datagram, local, now);
                    for (group, member, message) in admitted {
                        let input = Input::Control(member, arrival.from, Control(message));
                        registry.feed(&group, input, now);
                    }
                }
                if Instant::now() >= end {
                    break;
                }
            }
            yield_now().await;
        }
    }

    /// Reserves the next block while half of the last is left, so that no message waits for a disk.
    async fn keep_indices(self: Arc<Self>) {
        let mut log = LogLimit::every(Duration::from_secs(60));
        loop {
            if !self.port().gate().protection.indices.wants_block() {
                self.port().indices_low.notified().await;
            } else if let Err(cause) = self.reserve_indices().await {
                if log.allows(Instant::now()) {
                    error!(
                        "cannot reserve SRTCP indices, so members with a key may get no control messages: {cause}"
                    );
                }
                sleep(RESERVE_RETRY).await;
            } else if self.port().gate().protection.indices.is_outdated {
                sleep(RESERVE_RETRY).await;
            }
        }
    }

    async fn reserve_indices(&self) -> Result<(), ReserveError> {
        if let Some(cluster) = self.cluster() {
            return self.reserve_shared(cluster).await;
        }
        // A new store starts at the clock: the relay may have run without it under the same keys.
        let is_new = self.reserve(INDEX_COUNTER, 0).await?.start == 0;
        let skip = if is_new {
            clock_floor(SystemTime::now())
        } else {
            0
        };
        let block = self.reserve(INDEX_COUNTER, skip + BLOCK).await?;
        let mut gate = self.port().gate();
        gate.protection.indices.add(block.start + skip..block.end);
        Ok(())
    }
}
