//! The off-network simulator: the relay's own state machines on a virtual clock, from a seed.

mod chart;
mod command;
mod figures;
mod nodes;
mod observer;
mod packet;
mod scenario;
mod script;
mod space;
#[cfg(test)]
mod tests;
mod world;

use std::num::NonZero;
use std::thread;

use mcrelay::config::Arbitration;

pub(crate) use command::Args;

const APPROACHES: [Arbitration; 3] = [Arbitration::Single, Arbitration::Own, Arbitration::Seconds];

/// Virtual time, from the start of a run.
type Nanos = u64;

const SECOND: Nanos = 1_000_000_000;

fn nanos(seconds: f64) -> Nanos {
    (seconds * SECOND as f64) as Nanos
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / SECOND as f64
}

/// The results of `run` for 0 to `count`, in that order, worked out on all cores.
fn on_all_cores<T: Send>(count: usize, run: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let mut results = Vec::from_iter((0..count).map(|_| None));
    let jobs = std::sync::Mutex::new(results.iter_mut().enumerate());
    let next = || jobs.lock().expect("taking a job cannot panic").next();
    thread::scope(|scope| {
        for _ in 0..cores.min(count) {
            scope.spawn(|| {
                while let Some((index, result)) = next() {
                    *result = Some(run(index));
                }
            });
        }
    });
    results.into_iter().flatten().collect()
}
