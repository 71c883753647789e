//! Sends a load on schedule, whatever the relay does with it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};
use serde::{Deserialize, Serialize};

use super::load::Schedule;
use super::packet::{self, UNGRANTED};
use super::{CoreShare, Latencies, Load};

/// The most packets in one system call.
const BATCH: usize = 64;
/// A flood leaves in bursts this far apart, which spares the generator a wake-up for each packet.
const FLOOD_TICK: Duration = Duration::from_millis(1);
/// A generator that has fallen this far behind the end of the load gives up.
const OVERRUN: Duration = Duration::from_secs(2);
/// On Linux this belongs to the thread alone.
const NICENESS: i32 = -15;
/// How soon a sleeping generator notices that it should stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GeneratorPlan {
    pub load: Load,
    /// One for each stream of the load.
    pub streams: Vec<Path>,
    pub ungranted: Option<Flood>,
}

/// From a transmitter to the relay.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Path {
    pub from: SocketAddr,
    pub to: SocketAddr,
}

/// Packets from a member that holds no grant.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Flood {
    pub path: Path,
    pub packet_rate: f64,
    pub is_half_malformed: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Volume {
    pub packets: u64,
    /// Of UDP payload.
    pub bytes: u64,
}

/// What a generator did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Sent {
    pub streams: Vec<Volume>,
    pub ungranted: u64,
    /// How long after its intended time each burst of a stream began.
    pub lateness: Latencies,
    /// It fell so far behind that part of the load was never sent.
    pub gave_up: bool,
    pub core_share: f64,
}

struct Source {
    socket: UdpSocket,
    to: SocketAddr,
    stream: u32,
    is_half_malformed: bool,
    sent: Volume,
}

impl Source {
    fn bind(path: Path, stream: u32, is_half_malformed: bool) -> Result<Self> {
        // Unconnected, so that ICMP errors from a relay that has gone cannot stop the load.
        let socket = UdpSocket::bind(path.from)
            .with_context(|| format!("cannot open the transmitter at {}", path.from))?;
        Ok(Self {
            socket,
            to: path.to,
            stream,
            is_half_malformed,
            sent: Volume::default(),
        })
    }
}

pub(crate) struct Generator {
    schedule: Schedule,
    /// The streams in order, then the flood.
    sources: Vec<Source>,
    flood_rate: f64,
}

impl Generator {
    /// Opens the transmitters' sockets in the calling thread's network namespace.
    pub fn bind(plan: &GeneratorPlan) -> Result<Self> {
        ensure!(
            plan.streams.len() == plan.load.streams as usize,
            "the plan needs one transmitter for each stream"
        );
        let flood_rate = plan.ungranted.map_or(1.0, |flood| flood.packet_rate);
        ensure!(flood_rate >= 1.0, "a flood needs a packet a second");
        let sources = (plan.streams.iter().copied().zip(0..))
            .map(|(path, stream)| Source::bind(path, stream, false))
            .chain(
                plan.ungranted
                    .map(|it| Source::bind(it.path, UNGRANTED, it.is_half_malformed)),
            )
            .collect::<Result<_>>()?;
        Ok(Self {
            schedule: Schedule::new(&plan.load)?,
            sources,
            flood_rate,
        })
    }

    /// Sends the load from `start` on, until it ends or `stop` is set.
    pub fn run(mut self, start: SystemTime, stop: &AtomicBool) -> Result<Sent> {
        // The default lets every sleep run 50 µs over, which would count as the relay's latency.
        prctl::set_timerslack(1)?;
        // Keeps the schedule beside the sink or a busy worker. Only a privileged process may ask,
        // and the lateness shows how any other fares.
        let _ = rustix::process::setpriority_process(None, NICENESS);
        let share = CoreShare::start()?;
        let start = monotonic(start);
        let mut sent = Sent::default();
        let mut batch = Batch::new();
        let mut queue: BinaryHeap<_> = (self.sources.iter().enumerate())
            .filter_map(|(index, source)| Some(Reverse((self.due(source.stream, 0)?, index))))
            .collect();
        while let Some(&Reverse((due, index))) = queue.peek()
            && !stop.load(Ordering::Relaxed)
        {
            let now = Instant::now();
            if now < start + due {
                thread::sleep((start + due - now).min(LONGEST_SLEEP));
                continue;
            }
            if now > start + due.max(self.schedule.duration) + OVERRUN {
                sent.gave_up = true;
                break;
            }
            queue.pop();
            let stream = self.sources[index].stream;
            let first = self.sources[index].sent.packets;
            if stream != UNGRANTED {
                sent.lateness.record(now - (start + due));
            }
            let ready = (first..first + BATCH as u64)
                .take_while(|&next| self.due(stream, next).is_some_and(|at| start + at <= now))
                .count();
            let source = &mut self.sources[index];
            batch.send(&self.schedule, source, ready)?;
            let next = source.sent.packets;
            queue.extend(self.due(stream, next).map(|at| Reverse((at, index))));
        }
        for source in &self.sources {
            match source.stream {
                UNGRANTED => sent.ungranted = source.sent.packets,
                _ => sent.streams.push(source.sent),
            }
        }
        sent.core_share = share.finish()?;
        Ok(sent)
    }

    /// `None` for the first packet after the end of the load.
    fn due(&self, stream: u32, sequence: u64) -> Option<Duration> {
        let end = self.schedule.duration;
        if stream == UNGRANTED {
            let ticks = sequence as f64 / self.flood_rate / FLOOD_TICK.as_secs_f64();
            return Some(FLOOD_TICK.mul_f64(ticks.floor())).filter(|&due| due < end);
        }
        let due = self.schedule.due(stream, sequence);
        (due < end || !self.schedule.locate(stream, sequence).0.begins_frame).then_some(due)
    }
}

fn monotonic(time: SystemTime) -> Instant {
    match time.duration_since(SystemTime::now()) {
        Ok(ahead) => Instant::now() + ahead,
        Err(behind) => Instant::now() - behind.duration(),
    }
}

struct Batch {
    headers: MultiHeaders<SockaddrStorage>,
    packets: Vec<Vec<u8>>,
}

impl Batch {
    fn new() -> Self {
        Self {
            headers: MultiHeaders::preallocate(BATCH, None),
            packets: vec![Vec::new(); BATCH],
        }
    }

    /// Sends up to `count` of the source's next packets, each as a datagram of its own.
    fn send(&mut self, schedule: &Schedule, source: &mut Source, count: usize) -> Result<()> {
        let packets = &mut self.packets[..count];
        for (buffer, sequence) in packets.iter_mut().zip(source.sent.packets..) {
            packet::write(schedule, source.stream, sequence, buffer);
            if source.is_half_malformed && sequence % 2 == 1 {
                packet::spoil(buffer, sequence / 2);
            }
        }
        let slices: Vec<_> = packets.iter().map(|p| [IoSlice::new(p)]).collect();
        let to = vec![Some(SockaddrStorage::from(source.to)); count];
        let socket = source.socket.as_raw_fd();
        let results = sendmmsg(
            socket,
            &mut self.headers,
            &slices,
            to,
            [],
            MsgFlags::empty(),
        )
        .with_context(|| format!("cannot send to {}", source.to))?;
        for result in results {
            source.sent.packets += 1;
            source.sent.bytes += result.bytes as u64;
        }
        Ok(())
    }
}
