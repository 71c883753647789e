use super::*;
use crate::policy::{GrantPolicy, GroupKey, GroupPolicy, MemberPolicy, Writer};
use crate::sys::MAX_SEGMENTED_BYTES;
use crate::wire::Ssrc;

const WINDOW: u64 = 500;

fn at(micros: u64) -> Time {
    Time::default() + Duration::from_micros(micros)
}

/// A batcher on a fake clock, driven as a worker drives it.
struct Bench {
    batcher: Batcher,
    writer: Writer,
    routes: Vec<Arc<Route>>,
    due: Option<Time>,
    /// For each run: when it was sent, in µs, and its packets' sizes.
    sent: Vec<(u64, Vec<usize>)>,
}

impl Bench {
    fn new(window: u64, kind: MediaKind, streams: u16) -> Self {
        let mut bench = Self {
            batcher: Batcher::new(Duration::from_micros(window), true),
            writer: Writer::new(),
            routes: Vec::new(),
            due: None,
            sent: Vec::new(),
        };
        bench.routes = (0..streams)
            .map(|stream| bench.grant(stream, kind))
            .collect();
        bench
    }

    fn video() -> Self {
        Self::new(WINDOW, MediaKind::Video, 1)
    }

    fn grant(&mut self, stream: u16, kind: MediaKind) -> Arc<Route> {
        let from = ([127, 0, 0, 1], 1000 + stream).into();
        let id = self.writer.new_grant().unwrap();
        let policy = GroupPolicy::new(
            self.writer.roster(&[MemberPolicy::at(from)]),
            vec![GrantPolicy::new(id, 0, MemberPolicy::at(from))],
        );
        self.writer.publish(GroupKey(stream.into()), policy);
        let mut routes = Vec::with_capacity(1);
        self.writer
            .table()
            .admit(from, kind, Ssrc(1), &mut routes)
            .unwrap();
        routes.remove(0)
    }

    /// Packets that are read together: stream, size, RTP timestamp and marker.
    fn read(&mut self, micros: u64, packets: &[(usize, usize, u32, bool)]) {
        self.run_timers(at(micros));
        for &(stream, len, timestamp, marker) in packets {
            let header = Header {
                marker,
                payload_type: 96,
                sequence: 0,
                timestamp,
                ssrc: Ssrc(1),
            };
            let (route, from) = (self.routes[stream].clone(), ([127, 0, 0, 1], 1).into());
            self.batcher
                .push(route, from, &header, vec![0; len].into(), at(micros));
            self.send(at(micros));
        }
        self.due = self.batcher.close_due(at(micros));
        self.send(at(micros));
    }

    fn run_timers(&mut self, until: Time) {
        while let Some(due) = self.due.filter(|due| *due <= until) {
            self.due = self.batcher.close_due(due);
            self.send(due);
        }
    }

    fn send(&mut self, now: Time) {
        while let Some(mut run) = self.batcher.next_ready() {
            let sizes = run
                .storage
                .packets
                .drain(..)
                .map(|packet| packet.len())
                .collect();
            self.sent.push((now.since(at(0)).as_micros() as u64, sizes));
            self.batcher.recycle(run.storage);
        }
    }

    fn finish(mut self) -> Vec<(u64, Vec<usize>)> {
        self.run_timers(at(u32::MAX.into()));
        self.sent
    }
}

#[test]
fn a_frame_leaves_as_one_run_at_its_marker() {
    let mut bench = Bench::video();
    for packet in 0..3 {
        bench.read(packet * 10, &[(0, 1200, 1, packet == 2)]);
    }
    assert_eq!(bench.finish(), [(20, vec![1200; 3])]);
}

#[test]
fn a_shorter_packet_ends_a_run_and_a_longer_one_starts_the_next() {
    let mut bench = Bench::video();
    bench.read(0, &[30, 1200, 1200, 700].map(|len| (0, len, 1, false)));
    assert_eq!(bench.finish(), [(0, vec![30]), (0, vec![1200, 1200, 700])]);
}

#[test]
fn a_frame_without_a_marker_leaves_when_the_window_ends() {
    let mut bench = Bench::video();
    bench.read(0, &[(0, 1200, 1, false)]);
    bench.read(400, &[(0, 1200, 1, false)]);
    assert_eq!(bench.finish(), [(WINDOW, vec![1200; 2])]);
}

#[test]
fn audio_and_a_zero_window_never_wait_but_batch_what_is_there() {
    for mut bench in [
        Bench::new(WINDOW, MediaKind::Audio, 1),
        Bench::new(0, MediaKind::Video, 1),
    ] {
        bench.read(7, &[(0, 100, 1, false); 2]);
        assert_eq!(bench.finish(), [(7, vec![100; 2])]);
    }
}

#[test]
fn waiting_stops_for_a_paced_uplink_and_returns_with_bursts() {
    let mut bench = Bench::video();
    for packet in 0..20 {
        bench.read(packet * 1000, &[(0, 1200, 1, false)]);
    }
    assert!(
        bench.sent[4..].iter().all(|(micros, _)| micros % 1000 == 0),
        "{:?}",
        bench.sent
    );
    for packet in 0..16 {
        let frame = 1 + packet / 8;
        bench.read(
            frame * 33_000 + packet % 8,
            &[(0, 1200, 1 + frame as u32, packet % 8 == 7)],
        );
    }
    assert_eq!(bench.finish().last(), Some(&(66_007, vec![1200; 8])));
}

#[test]
fn waiting_stops_for_single_packet_frames_without_markers() {
    let mut bench = Bench::video();
    for frame in 0..10 {
        bench.read(frame * 33_000, &[(0, 400, frame as u32, false)]);
    }
    assert_eq!(bench.finish().last(), Some(&(9 * 33_000, vec![400])));
}

#[test]
fn packets_under_a_new_route_never_join_an_older_run() {
    let mut bench = Bench::video();
    bench.read(0, &[(0, 1200, 1, false)]);
    bench.routes[0] = bench.grant(0, MediaKind::Video);
    bench.read(10, &[(0, 1200, 1, true)]);
    assert_eq!(bench.finish(), [(10, vec![1200]), (10, vec![1200])]);
}

#[test]
fn every_packet_of_many_streams_leaves_in_a_run_that_the_kernel_takes() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut bench = Bench::new(WINDOW, MediaKind::Video, 600);
    let mut bytes = 0;
    for turn in 0..300 {
        let (streams, usual) = [(1, 100), (1, 1400), (600, 1200)][turn as usize % 3];
        let len = |random: &mut fastrand::Rng| match random.u8(..100) {
            0 => random.usize(12..2000),
            _ => usual,
        };
        let packets: Vec<_> = (0..random.usize(..400))
            .map(|_| (random.usize(..streams), len(&mut random), 1, false))
            .collect();
        bytes += packets.iter().map(|packet| packet.1).sum::<usize>();
        bench.read(turn * 100, &packets);
    }
    let sent = bench.finish();
    assert_eq!(
        sent.iter().flat_map(|(_, sizes)| sizes).sum::<usize>(),
        bytes
    );
    for (_, sizes) in sent {
        let (last, rest) = sizes.split_last().unwrap();
        assert!(rest.iter().all(|len| *len == sizes[0]) && *last <= sizes[0]);
        assert!(sizes.len() <= MAX_SEGMENTS && sizes.iter().sum::<usize>() <= MAX_SEGMENTED_BYTES);
    }
}
