//! Shares the control thread during long work.

use std::time::{Duration, Instant};

/// How long the work keeps the thread, if no single step takes longer.
const TURN: Duration = Duration::from_micros(500);

pub(super) struct Pace(Instant);

impl Pace {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub async fn step(&mut self) {
        if self.0.elapsed() >= TURN {
            tokio::task::yield_now().await;
            self.0 = Instant::now();
        }
    }
}
