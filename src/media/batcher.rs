//! Gathers each stream's packets into runs that one segmented send can carry, and decides how long
//! a run is worth holding. It does no I/O and takes the time as an argument.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::clock::Time;
use crate::policy::{GrantId, MAX_GRANTS, Route};
use crate::sys::{MAX_SEGMENTS, ends_run};
use crate::wire::MediaKind;
use crate::wire::rtp::Header;

/// Runs being gathered or sent. When they are all in use, gathering ends early.
const RUNS: usize = 256;

/// Consecutive packets of one stream, all of one size but for a shorter last one.
pub(super) struct Run {
    pub route: Arc<Route>,
    pub from: SocketAddr,
    pub storage: Storage,
    /// The latest that its first packet may leave.
    deadline: Time,
    /// When it is to be sent unless more arrives.
    due: Time,
}

/// The vectors of a run, which outlive it so that the next one allocates nothing.
pub(super) struct Storage {
    pub packets: Vec<Bytes>,
    pub headers: Vec<Header>,
    pub arrivals: Vec<Time>,
}

impl Run {
    fn takes(&self, route: &Arc<Route>, from: SocketAddr, len: usize) -> bool {
        // A new route may have lost a receiver, who must get nothing that arrived since.
        Arc::ptr_eq(&self.route, route) && self.from == from && len <= self.segment_len()
    }

    fn segment_len(&self) -> usize {
        self.storage.packets.first().map_or(0, Bytes::len)
    }
}

#[derive(Default)]
struct Stream {
    grant: Option<GrantId>,
    /// Index into `Batcher::open`.
    open: Option<usize>,
    /// The arrival and RTP timestamp of the last packet, if it left a frame unfinished.
    unfinished: Option<(Time, u32)>,
    /// A running estimate of how long the next packet of a frame takes to come.
    gap: Duration,
}

pub(super) struct Batcher {
    window: Duration,
    segmentation: bool,
    /// By [`Route::stream`]. It grows within its capacity, so unused slots cost no memory.
    streams: Vec<Stream>,
    /// In the order they were opened, with holes until the next [`Batcher::close_due`].
    open: Vec<Option<Run>>,
    ready: VecDeque<Run>,
    spare: Vec<Storage>,
}

impl Batcher {
    pub fn new(window: Duration, segmentation: bool) -> Self {
        let storage = |_| Storage {
            packets: Vec::with_capacity(MAX_SEGMENTS),
            headers: Vec::with_capacity(MAX_SEGMENTS),
            arrivals: Vec::with_capacity(MAX_SEGMENTS),
        };
        Self {
            window,
            segmentation,
            streams: Vec::with_capacity(MediaKind::ALL.len() * MAX_GRANTS),
            open: Vec::with_capacity(RUNS),
            ready: VecDeque::with_capacity(RUNS),
            spare: (0..RUNS).map(storage).collect(),
        }
    }

    /// Adds a packet to its stream. Send and recycle all that is ready before the next call.
    pub fn push(
        &mut self,
        route: Arc<Route>,
        from: SocketAddr,
        header: &Header,
        packet: Bytes,
        now: Time,
    ) {
        let index = route.stream();
        if index >= self.streams.len() {
            self.streams.resize_with(index + 1, Stream::default);
        }
        if self.streams[index].grant != Some(route.grant) {
            // What its predecessor still holds must not arrive after it.
            self.close_where(|run| run.route.group == route.group || run.route.stream() == index);
            self.streams[index] = Stream {
                grant: Some(route.grant),
                ..Stream::default()
            };
        }
        let open = self.streams[index]
            .open
            .and_then(|open| self.open[open].as_ref());
        if open.is_some_and(|run| !run.takes(&route, from, packet.len())) {
            self.close(&route);
        }
        let is_video = route.kind == MediaKind::Video;
        let stream = &mut self.streams[index];
        stream.observe(header, self.window, now);
        let place = *stream.open.get_or_insert(self.open.len());
        if place == self.open.len() {
            let storage = self
                .spare
                .pop()
                .expect("gathering stops while a spare is left");
            let deadline = now + self.window;
            self.open.push(Some(Run {
                route,
                from,
                storage,
                deadline,
                due: now,
            }));
        }
        let Some(run) = &mut self.open[place] else {
            return;
        };
        run.storage.packets.push(packet);
        run.storage.headers.push(*header);
        run.storage.arrivals.push(now);

        // Audio frames are single packets, and their marker means something else.
        let is_unfinished = is_video && !header.marker;
        let is_complete = !self.segmentation || ends_run(&run.storage.packets);
        stream.unfinished = (is_unfinished && !is_complete).then_some((now, header.timestamp));
        let more_in_time = is_unfinished && now + stream.gap <= run.deadline;
        run.due = if more_in_time { run.deadline } else { now };
        if is_complete {
            stream.open = None;
            self.ready.extend(self.open[place].take());
        }
        if self.open.len() + self.ready.len() >= RUNS - 1 {
            self.close_all();
        }
    }

    /// Makes the stream's run ready, so that what is sent next on this route comes after it.
    pub fn close(&mut self, route: &Route) {
        let stream = self.streams.get_mut(route.stream());
        if let Some(place) = stream.and_then(|stream| stream.open.take()) {
            self.ready.extend(self.open[place].take());
        }
    }

    /// Makes ready the runs that are due, and returns when the next one is. Call it once all that
    /// has arrived is pushed: packets that are here already join a run at no cost in time.
    pub fn close_due(&mut self, now: Time) -> Option<Time> {
        self.close_where(|run| run.due <= now);
        self.open.iter().flatten().map(|run| run.due).min()
    }

    fn close_where(&mut self, is_over: impl Fn(&Run) -> bool) {
        let mut kept = 0;
        self.open.retain_mut(|slot| {
            if let Some(run) = slot.take_if(|run| is_over(run)) {
                self.streams[run.route.stream()].open = None;
                self.ready.push_back(run);
            }
            let Some(run) = slot else { return false };
            self.streams[run.route.stream()].open = Some(kept);
            kept += 1;
            true
        });
    }

    pub fn close_all(&mut self) {
        self.close_where(|_| true);
    }

    /// Whether packets of this route's stream are still being gathered.
    pub fn holds(&self, route: &Route) -> bool {
        self.streams
            .get(route.stream())
            .is_some_and(|stream| stream.open.is_some())
    }

    pub fn next_ready(&mut self) -> Option<Run> {
        self.ready.pop_front()
    }

    /// Takes back a sent run's vectors, once its packets are released.
    pub fn recycle(&mut self, mut storage: Storage) {
        storage.headers.clear();
        storage.arrivals.clear();
        self.spare.push(storage);
    }
}

impl Stream {
    /// Learns whether waiting after the previous packet paid, or would have.
    fn observe(&mut self, header: &Header, window: Duration, now: Time) {
        if let Some((arrival, timestamp)) = self.unfinished {
            // The cap keeps one pause from spoiling the estimate for many frames.
            let in_vain = 2 * window;
            let gap = if timestamp == header.timestamp {
                now.since(arrival)
            } else {
                in_vain
            };
            self.gap = (3 * self.gap + gap.min(in_vain)) / 4;
        }
    }
}

#[cfg(test)]
#[path = "batcher_tests.rs"]
mod tests;
