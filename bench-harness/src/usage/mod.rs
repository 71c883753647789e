//! The CPU time and memory of another process, as the kernel accounts them.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

/// Times are running totals that never fall: subtract two readings.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// User and kernel time of all threads, io_uring's helpers and ended threads included.
    pub cpu: Duration,
    /// The share of mcrelay's workers and io_uring's helpers. `None` for other relays.
    pub worker_cpu: Option<Duration>,
    /// Network work that the kernel put off to `ksoftirqd` on the relay's cores, whoever caused
    /// it. Zero in a container that hides kernel threads.
    pub softirq_threads_cpu: Duration,
    pub rss_bytes: u64,
    pub peak_rss_bytes: u64,
}

pub(crate) struct Meter {
    pid: Pid,
    softirq_threads: Vec<PathBuf>,
    /// The last reading of each worker thread, kept after the thread ends.
    workers: Mutex<HashMap<PathBuf, Duration>>,
}

impl Meter {
    pub(crate) fn new(pid: u32, cores: &[usize]) -> Result<Self> {
        let names: Vec<_> = cores.iter().map(|n| format!("ksoftirqd/{n}")).collect();
        let meter = Self {
            pid: Pid::from_raw(pid.try_into().context("no such process id")?),
            softirq_threads: tasks("/proc", |name| names.iter().any(|known| known == name))?,
            workers: Mutex::default(),
        };
        meter.read()?;
        Ok(meter)
    }

    pub(crate) fn read(&self) -> Result<Usage> {
        (self.try_read()).with_context(|| format!("cannot read the usage of process {}", self.pid))
    }

    fn try_read(&self) -> Result<Usage> {
        let cpu = clock_getcpuclockid(self.pid)?.now()?.into();
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let bytes = |key: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(key));
            let kib = value.and_then(first_number).context("it has ended")?;
            anyhow::Ok(kib * 1024)
        };
        Ok(Usage {
            cpu,
            worker_cpu: self.worker_cpu()?,
            softirq_threads_cpu: (self.softirq_threads.iter())
                .filter_map(|thread| run_time(thread))
                .sum(),
            rss_bytes: bytes("VmRSS:")?,
            peak_rss_bytes: bytes("VmHWM:")?,
        })
    }

    fn worker_cpu(&self) -> Result<Option<Duration>> {
        let threads = format!("/proc/{}/task", self.pid);
        if tasks(&threads, |name| name.starts_with("worker-"))?.is_empty() {
            return Ok(None);
        }
        let mut seen = self.workers.lock().unwrap_or_else(PoisonError::into_inner);
        let works = |name: &str| name.starts_with("worker-") || name.starts_with("iou-");
        for thread in tasks(&threads, works)? {
            if let Some(time) = run_time(&thread) {
                seen.insert(thread, time);
            }
        }
        Ok((!seen.is_empty()).then(|| seen.values().sum()))
    }
}

/// The tasks under `directory` whose name is `wanted`.
fn tasks(directory: &str, wanted: impl Fn(&str) -> bool) -> Result<Vec<PathBuf>> {
    let all = fs::read_dir(directory)?.flatten().map(|entry| entry.path());
    let name = |task: &Path| fs::read_to_string(task.join("comm")).unwrap_or_default();
    Ok(all.filter(|task| wanted(name(task).trim_end())).collect())
}

/// `None` once the task has ended. `stat` would count in ticks of 10 ms.
fn run_time(task: &Path) -> Option<Duration> {
    first_number(&fs::read_to_string(task.join("schedstat")).ok()?).map(Duration::from_nanos)
}

fn first_number(text: &str) -> Option<u64> {
    text.split_whitespace().next()?.parse().ok()
}
