//! Pausing a worker, so that another process can have its sockets.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use super::repair::Tools;
use super::worker::Worker;
use crate::sys::{Datagram, Engine};

/// How often a paused worker looks for shares that others still lend it.
const LOOK_INTERVAL: Duration = Duration::from_micros(500);

const RUNNING: u8 = 0;
const PAUSING: u8 = 1;
const PAUSED: u8 = 2;

#[derive(Default)]
pub(super) struct Brake(AtomicU8);

impl Brake {
    pub fn apply(&self) {
        self.0.store(PAUSING, Ordering::Release);
    }

    pub fn release(&self) {
        self.0.store(RUNNING, Ordering::Release);
    }

    pub fn is_applied(&self) -> bool {
        self.0.load(Ordering::Acquire) != RUNNING
    }

    /// Whether every packet that the worker has taken from the kernel has been sent.
    pub fn holds(&self) -> bool {
        self.0.load(Ordering::Acquire) == PAUSED
    }

    fn confirm(&self) {
        // It fails if the brake has been released meanwhile.
        let _ = (self.0).compare_exchange(PAUSING, PAUSED, Ordering::AcqRel, Ordering::Acquire);
    }
}

impl<E: Engine> Worker<'_, E> {
    /// Sends all that it holds, and receives nothing until the brake is released.
    #[cold]
    pub(super) fn pause(
        &mut self,
        stop: &AtomicBool,
        arrivals: &mut Vec<Datagram>,
    ) -> io::Result<()> {
        self.fan_out.link.engine.pause(arrivals)?;
        let now = self.clock.now();
        for mut datagram in arrivals.drain(..) {
            self.relay(&mut datagram, now)?;
            self.pool.release(datagram.bytes);
        }
        self.batcher.close_all();
        self.send_ready()?;
        let mut tools = Tools {
            fan_out: &mut self.fan_out,
            pool: &mut self.pool,
            notifier: &mut self.ingress.notifier,
            now,
        };
        self.repair.flush(&mut tools, &self.batcher)?;
        while self.mailbox.brake.is_applied() && !stop.load(Ordering::Acquire) {
            self.counters.vitals.turns.add(1);
            self.send_borrowed()?;
            self.splitter.reclaim(&mut self.pool, &mut self.residence);
            if self.splitter.next_reclaim(now).is_none() {
                self.mailbox.brake.confirm();
            }
            std::thread::park_timeout(LOOK_INTERVAL);
        }
        Ok(())
    }
}
