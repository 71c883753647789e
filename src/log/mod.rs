//! The log of `serve`. A line is formatted where it arises and written by a thread of its own, so
//! that a standard error which is blocked or closed holds nothing up.

mod limit;
mod line;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{LogLevel, LogSettings};
use limit::Limit;
use line::Line;

/// The target of the lines that neither the level nor the rate limit holds back.
pub(crate) const AUDIT: &str = "audit";

/// Some 50,000 audit lines. As much again can be on its way out.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// How long the lines may gather, so that a busy relay wakes the writer seldom.
const GATHERING: Duration = Duration::from_millis(2);
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static LOG: LazyLock<Log> = LazyLock::new(Log::default);

/// The lines that were not written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Losses {
    /// By the rate limit, which writes the last of each run later.
    pub suppressed: u64,
    /// Because standard error did not take them.
    pub dropped: u64,
}

/// Makes this the log of the process.
pub(crate) fn start() -> io::Result<()> {
    let write = || {
        loop {
            LOG.write_next(&mut io::stderr());
            thread::sleep(GATHERING);
        }
    };
    thread::Builder::new().name("log".into()).spawn(write)?;
    let subscriber = tracing_subscriber::registry().with(LevelFilter::INFO);
    subscriber.with(&*LOG).try_init().map_err(io::Error::other)
}

pub(crate) fn configure(settings: LogSettings) {
    LOG.state().settings = settings;
}

pub(crate) fn losses() -> Losses {
    LOG.state().losses
}

/// Waits until all lines so far are written, but not for a reader that has stopped.
pub(crate) fn flush() {
    let is_busy = |state: &mut State| state.is_writing || !state.queue.is_empty();
    drop((LOG.written).wait_timeout_while(LOG.state(), FLUSH_PATIENCE, is_busy));
}

#[derive(Default)]
struct Log {
    /// Never held while writing.
    state: Mutex<State>,
    queued: Condvar,
    written: Condvar,
}

#[derive(Default)]
struct State {
    settings: LogSettings,
    limits: HashMap<Identifier, Limit>,
    /// Whole lines.
    queue: String,
    is_writing: bool,
    losses: Losses,
    /// How many of the dropped lines the log itself has owned up to.
    drops_told: u64,
}

impl State {
    fn enqueue(&mut self, line: &Line) {
        if self.queue.len() < MAX_QUEUED_BYTES {
            line.write(self.settings.format, &mut self.queue);
        } else {
            self.losses.dropped += 1;
        }
    }

    /// Queues the lines that the limits have held back and now allow. Tells whether more are held.
    fn release(&mut self, now: Instant) -> bool {
        let limits = self.limits.values_mut();
        let due: Vec<_> = limits.filter_map(|limit| limit.release(now)).collect();
        due.iter().for_each(|line| self.enqueue(line));
        self.limits.values().any(Limit::is_holding)
    }
}

impl Log {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for lines, and writes all that there are.
    fn write_next(&self, out: &mut impl Write) {
        let mut state = self.state();
        loop {
            let is_holding = state.release(Instant::now());
            if !state.queue.is_empty() {
                break;
            }
            let patience = if is_holding {
                limit::INTERVAL
            } else {
                Duration::MAX
            };
            let woken = self.queued.wait_timeout(state, patience);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        let lines = std::mem::take(&mut state.queue);
        state.is_writing = true;
        drop(state);
        let outcome = out.write_all(lines.as_bytes());
        let mut state = self.state();
        state.is_writing = false;
        if outcome.is_err() {
            state.losses.dropped += lines.lines().count() as u64;
        } else if let untold @ 1.. = state.losses.dropped - state.drops_told {
            state.drops_told += untold;
            let message = "lines were dropped, since standard error did not take them";
            let line = Line::new(Level::WARN, module_path!(), message).with("dropped", untold);
            line.write(state.settings.format, &mut state.queue);
        }
        self.written.notify_all();
    }
}

impl<S: Subscriber> Layer<S> for &'static Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (metadata, line) = (event.metadata(), Line::of(event));
        let state = &mut *self.state();
        let least = match state.settings.level {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
        };
        if metadata.target() == AUDIT {
            state.enqueue(&line);
        } else if *metadata.level() <= least {
            let limit = state.limits.entry(metadata.callsite()).or_default();
            match limit.pass(line, Instant::now()) {
                Some(line) => state.enqueue(&line),
                None => state.losses.suppressed += 1,
            }
        }
        self.queued.notify_one();
    }
}
