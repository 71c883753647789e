//! Signs of a worker's life and load, for other threads to read.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::counters::Counter;
use crate::sys::load::ThreadClock;

/// A worker that has been woken and shows no progress for this long is hung.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Vitals {
    /// Times round its loop.
    pub turns: Counter,
    pub is_overloaded: AtomicBool,
    clock: OnceLock<Option<ThreadClock>>,
    /// The last reading of `clock` in nanoseconds, which outlasts the thread.
    busy: AtomicU64,
}

impl Vitals {
    /// Call it on the worker's thread.
    pub fn start_clock(&self) {
        self.clock.get_or_init(ThreadClock::of_this_thread);
    }

    pub fn busy(&self) -> Duration {
        let now = self.clock.get().and_then(|clock| (*clock)?.read());
        let nanos = now.unwrap_or_default().as_nanos() as u64;
        Duration::from_nanos(self.busy.fetch_max(nanos, Relaxed).max(nanos))
    }
}

/// Tells a hung worker from an idle one, which sets no timer, by waking it.
#[derive(Default)]
pub(super) struct Pulse {
    progress: u64,
    /// When it was woken, if it has made no progress since.
    woken: Option<Instant>,
}

impl Pulse {
    /// `progress` is any count that moves whenever the worker does.
    pub fn is_alive(&mut self, progress: u64, now: Instant, wake: impl FnOnce()) -> bool {
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.woken = None;
        }
        let woken = *self.woken.get_or_insert_with(|| {
            wake();
            now
        });
        now < woken + PATIENCE
    }
}
