//! Which cores the harness and the relay under test run on.

use std::sync::LazyLock;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// The cores that the harness was started on, in order, and never none. They are read once, so
/// ask before pinning the main thread.
pub fn usable() -> &'static [usize] {
    static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| match sched_getaffinity(Pid::this()) {
        Ok(mask) => (0..CpuSet::count())
            .filter(|&core| mask.is_set(core) == Ok(true))
            .collect(),
        Err(_) => vec![0],
    });
    &CORES
}

/// A core for each worker, from the last one down, since the load takes the first.
pub fn for_workers(workers: usize) -> Vec<usize> {
    let last_first = usable().iter().rev().copied();
    last_first.cycle().take(workers).collect()
}

/// Confines the calling thread, and what it starts from now on, to `cores`.
pub fn pin(cores: &[usize]) -> Result<()> {
    usable();
    let mut mask = CpuSet::new();
    (cores.iter().try_for_each(|&core| mask.set(core)))
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &mask))
        .with_context(|| format!("cannot run on cores {cores:?}"))
}
