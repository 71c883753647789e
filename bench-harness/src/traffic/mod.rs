//! The two ends of a load: the generator and the sink.
//!
//! Each is built from a serialisable plan and returns a serialisable result. They share nothing but
//! a [`Load`] and a start time, from which both work out every packet and when it is due.

pub(crate) mod arrivals;
mod generator;
mod latency;
mod load;
mod packet;
mod sink;
mod tally;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;

pub(crate) use generator::{Flood, Generator, GeneratorPlan, Path, Sent};
pub(crate) use latency::Latencies;
pub(crate) use load::{Load, Shape};
pub(crate) use packet::MIN_PACKET_BYTES;
pub(crate) use sink::{Sink, SinkPlan};
pub(crate) use tally::{LATE, Received, Witness};

/// Every transmitter and witness is a socket, and the usual soft limit is 1,024.
pub(crate) fn allow_many_sockets() -> Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

/// Measures the share of a core that the calling thread uses.
struct CoreShare {
    cpu: Duration,
    since: Instant,
}

impl CoreShare {
    fn start() -> Result<Self> {
        Ok(Self {
            cpu: ClockId::CLOCK_THREAD_CPUTIME_ID.now()?.into(),
            since: Instant::now(),
        })
    }

    fn finish(self) -> Result<f64> {
        let now = Self::start()?;
        Ok((now.cpu - self.cpu).div_duration_f64(now.since - self.since))
    }
}
