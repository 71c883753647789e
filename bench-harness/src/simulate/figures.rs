//! An approach's figures over all its runs, and the table that compares approaches.

use mcrelay::config::Arbitration;
use serde::Serialize;

use super::observer::{Access, Tally};
use super::{Nanos, seconds};
use crate::report::{Table, digits, figures, grid, words};

#[derive(Debug, Serialize)]
pub(super) struct Figures {
    approach: Arbitration,
    requests: u64,
    granted: usize,
    /// Of the requests that had room. `None` if none of them was granted.
    access_ms: Option<Percentiles>,
    access_with_waiting_ms: Option<Percentiles>,
    over_limit_percent: f64,
    overlap_percent: f64,
    messages_per_second: f64,
    bytes_per_second: f64,
    /// The slowest of the runs that settled.
    settled_after_seconds: Option<f64>,
    pub unsettled: Vec<UnsettledRun>,
}

#[derive(Clone, Copy, Debug, Serialize)]
struct Percentiles {
    p50: f64,
    p99: f64,
}

#[derive(Debug, Serialize)]
pub(super) struct UnsettledRun {
    pub seed: u64,
    pub cause: String,
}

pub(super) fn name(approach: Arbitration) -> &'static str {
    match approach {
        Arbitration::Single => "single",
        Arbitration::Own => "self",
        Arbitration::Seconds => "seconds",
    }
}

impl Percentiles {
    /// By nearest rank.
    fn of<'a>(accesses: impl Iterator<Item = &'a Access>) -> Option<Self> {
        let mut times = Vec::from_iter(accesses.map(|access| access.took));
        times.sort_unstable();
        let at = |percent: usize| seconds(times[(times.len() * percent).div_ceil(100) - 1]) * 1e3;
        (!times.is_empty()).then(|| Self {
            p50: at(50),
            p99: at(99),
        })
    }
}

impl Figures {
    /// `runs` are each seed's tally, of `each` measured seconds.
    pub fn of(approach: Arbitration, runs: &[(u64, Tally)], each: f64) -> Self {
        let tallies = || runs.iter().map(|(_, tally)| tally);
        let accesses = || tallies().flat_map(|tally| &tally.accesses);
        let sum = |figure: fn(&Tally) -> u64| tallies().map(figure).sum::<u64>();
        let measured = each * runs.len() as f64;
        let percent = |time: Nanos| 100.0 * seconds(time) / measured;
        let settled = tallies().filter(|tally| tally.failure.is_none());
        let unsettled = runs.iter().filter_map(|&(seed, ref tally)| {
            let cause = tally.failure?.to_string();
            Some(UnsettledRun { seed, cause })
        });
        Self {
            approach,
            requests: sum(|tally| tally.requests),
            granted: accesses().count(),
            access_ms: Percentiles::of(accesses().filter(|access| access.had_room)),
            access_with_waiting_ms: Percentiles::of(accesses()),
            over_limit_percent: percent(sum(|tally| tally.over_limit)),
            overlap_percent: percent(sum(|tally| tally.overlap)),
            messages_per_second: sum(|tally| tally.messages) as f64 / measured,
            bytes_per_second: sum(|tally| tally.bytes) as f64 / measured,
            settled_after_seconds: settled.map(|tally| tally.settled_after).max().map(seconds),
            unsettled: unsettled.collect(),
        }
    }

    pub fn approach(&self) -> &'static str {
        name(self.approach)
    }
}

pub(super) fn table(rows: &[Figures]) -> String {
    grid(&Table::new(vec![
        words(rows, "Approach", |f| f.approach().into()),
        digits(rows, "Granted", |f| {
            Some(format!("{}/{}", f.granted, f.requests))
        }),
        figures(rows, "Access\np50 ms", |f| Some(f.access_ms?.p50)),
        figures(rows, "Access\np99 ms", |f| Some(f.access_ms?.p99)),
        figures(rows, "With waiting\np99 ms", |f| {
            Some(f.access_with_waiting_ms?.p99)
        }),
        figures(rows, "Over limit\n% of time", |f| {
            Some(f.over_limit_percent)
        }),
        figures(rows, "Overlap\n% of time", |f| Some(f.overlap_percent)),
        figures(rows, "Messages\na second", |f| Some(f.messages_per_second)),
        figures(rows, "Bytes\na second", |f| Some(f.bytes_per_second)),
        figures(rows, "Settled\nafter s", |f| f.settled_after_seconds),
    ]))
}
