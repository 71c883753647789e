//! Judges each packet that reaches a witness. No I/O: the time of arrival is an argument.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::load::Schedule;
use super::packet::{self, Stamp};
use super::{Latencies, Load};

/// A packet that takes longer than this is of no use to live video.
pub(crate) const LATE: Duration = Duration::from_millis(100);

/// How many packets back a duplicate can be told from a straggler.
const WINDOW: u64 = 8192;
/// Frames of one stream that may wait for their last witness.
const OPEN_FRAMES: usize = 4096;

/// A receiver whose every packet is checked.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Witness {
    pub address: SocketAddr,
    /// The one stream that it should get.
    pub stream: u32,
}

/// What a sink saw, summed over its witnesses.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Received {
    /// Intact packets of the right stream, each counted once.
    pub delivered: u64,
    pub delivered_bytes: u64,
    /// Those of the delivered that took longer than [`LATE`].
    pub late: u64,
    /// When the last of the delivered came, from the start of the load.
    pub last_arrival: Duration,
    pub duplicated: u64,
    pub reordered: u64,
    pub corrupt: u64,
    /// Sent without a grant, or to another group.
    pub leaked: u64,
    /// Dropped by the witnesses' own sockets.
    pub socket_drops: u64,
    pub packet_latency: Latencies,
    /// The part of that which is the first stream's.
    #[serde(default)]
    pub first_stream_latency: Latencies,
    /// Gaps in a stream that begin or end inside a frame, counted once for each such frame.
    #[serde(default)]
    pub partial_frames: u64,
    /// Of a frame's last packet, at the witness that got it last.
    pub frame_latency: Latencies,
    pub core_share: f64,
    /// How far the latencies may be off either way, if the sink ran on another host.
    pub clock_uncertainty: Option<Duration>,
}

enum Order {
    Next,
    Reordered,
    Duplicate,
    /// Too old to tell; if it is no duplicate, it also stays lost.
    Ancient,
}

/// The recent sequence numbers that one witness has seen.
struct History {
    stream: u32,
    next: u64,
    seen: [u64; WINDOW as usize / 64],
}

impl History {
    fn note(&mut self, sequence: u64) -> Order {
        let bit = |sequence: u64| ((sequence % WINDOW / 64) as usize, 1 << (sequence % 64));
        let (word, mask) = bit(sequence);
        let order = if sequence >= self.next {
            for skipped in self.next.max(sequence.saturating_sub(WINDOW))..sequence {
                let (word, mask) = bit(skipped);
                self.seen[word] &= !mask;
            }
            self.next = sequence + 1;
            Order::Next
        } else if self.next - sequence > WINDOW {
            return Order::Ancient;
        } else if self.seen[word] & mask != 0 {
            Order::Duplicate
        } else {
            Order::Reordered
        };
        self.seen[word] |= mask;
        order
    }
}

/// The frames of one stream whose last packet some witnesses still wait for.
#[derive(Default)]
struct OpenFrames {
    witnesses: usize,
    /// By the last packet's sequence number: its arrivals so far, and the slowest of them.
    frames: BTreeMap<u64, (usize, Duration)>,
}

impl OpenFrames {
    /// The latency of the frame that this arrival closes, if any.
    fn note(&mut self, sequence: u64, latency: Duration) -> Option<Duration> {
        let (arrivals, slowest) = self.frames.entry(sequence).or_default();
        *arrivals += 1;
        *slowest = latency.max(*slowest);
        let closed = if *arrivals == self.witnesses {
            self.frames.remove(&sequence)?
        } else if self.frames.len() > OPEN_FRAMES {
            self.frames.pop_first()?.1
        } else {
            return None;
        };
        Some(closed.1)
    }
}

pub(super) struct Tally {
    schedule: Schedule,
    histories: Vec<History>,
    open: HashMap<u32, OpenFrames>,
    expected: Vec<u8>,
    received: Received,
}

impl Tally {
    pub fn new(load: &Load, witnesses: &[Witness]) -> Result<Self> {
        let mut open = HashMap::<u32, OpenFrames>::new();
        let mut histories = Vec::new();
        for &Witness { address, stream } in witnesses {
            ensure!(stream < load.streams, "{address} waits for no stream");
            open.entry(stream).or_default().witnesses += 1;
            histories.push(History {
                stream,
                next: 0,
                seen: [0; _],
            });
        }
        Ok(Self {
            schedule: Schedule::new(load)?,
            histories,
            open,
            expected: Vec::new(),
            received: Received::default(),
        })
    }

    pub fn delivered(&self) -> u64 {
        self.received.delivered
    }

    /// `arrival` counts from the start of the load.
    pub fn note(&mut self, witness: usize, packet: &[u8], arrival: Duration) {
        let (received, history) = (&mut self.received, &mut self.histories[witness]);
        let Some(stamp) = Stamp::read(packet) else {
            received.corrupt += 1;
            return;
        };
        let (stream, sequence) = (stamp.stream, stamp.sequence);
        if stamp.load != self.schedule.id {
            // The load that it belongs to has counted it as lost.
            return;
        }
        if stream != history.stream {
            received.leaked += 1;
            return;
        }
        packet::write(&self.schedule, stream, sequence, &mut self.expected);
        if !packet::same_content(&self.expected, packet) {
            received.corrupt += 1;
            return;
        }
        if sequence > history.next {
            let [(missing, from), (arrived, to)] =
                [history.next, sequence].map(|at| self.schedule.locate(stream, at));
            received.partial_frames += u64::from(!missing.begins_frame)
                + u64::from(!arrived.begins_frame && (from != to || missing.begins_frame));
        }
        let order = history.note(sequence);
        received.duplicated += u64::from(matches!(order, Order::Duplicate));
        received.reordered += u64::from(matches!(order, Order::Reordered | Order::Ancient));
        if matches!(order, Order::Duplicate | Order::Ancient) {
            return;
        }
        let latency = arrival.saturating_sub(self.schedule.due(stream, sequence));
        received.delivered += 1;
        received.delivered_bytes += packet.len() as u64;
        received.late += u64::from(latency > LATE);
        received.last_arrival = arrival.max(received.last_arrival);
        received.packet_latency.record(latency);
        if stream == 0 {
            received.first_stream_latency.record(latency);
        }
        if self.schedule.locate(stream, sequence).0.ends_frame
            && let Some(open) = self.open.get_mut(&stream)
            && let Some(slowest) = open.note(sequence, latency)
        {
            received.frame_latency.record(slowest);
        }
    }

    pub fn finish(mut self) -> Received {
        for (_, slowest) in self.open.values().flat_map(|open| open.frames.values()) {
            self.received.frame_latency.record(*slowest);
        }
        self.received
    }
}
