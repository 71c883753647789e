use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use super::governor::Level;
use super::*;
use crate::media::clock::Time;
use crate::policy::{GrantPolicy, GroupKey, GroupPolicy, MemberPolicy, Route, Writer};
use crate::wire::rtp::Header;
use crate::wire::{MediaKind, Ssrc};

const CALM: Level = Level(0.0);
const ALL_VIDEO: Level = Level(1.0);

fn at(millis: u64) -> Time {
    Time::default() + Duration::from_millis(millis)
}

fn routes(count: u16, kind: MediaKind, adjust: impl Fn(&mut GroupPolicy)) -> Vec<Arc<Route>> {
    let mut writer = Writer::new();
    let route = |group: u16| {
        let camera = MemberPolicy::at(([127, 0, 0, 1], 1000 + group).into());
        let id = writer.new_grant().unwrap();
        let grants = vec![GrantPolicy::new(id, 0, camera)];
        let mut policy = GroupPolicy::new(writer.roster(&[camera]), grants);
        adjust(&mut policy);
        writer.publish(GroupKey(group.into()), policy);
        writer.table().route_of(camera.video, kind, id).unwrap()
    };
    (0..count).map(route).collect()
}

/// One video stream of 1,000-byte packets at a gate.
struct Camera(Gate, Arc<Route>);

impl Camera {
    fn capped_at(kbps: u32) -> Self {
        let cap = |policy: &mut GroupPolicy| policy.max_kbps = NonZeroU32::new(kbps);
        Self(Gate::new(), routes(1, MediaKind::Video, cap).remove(0))
    }

    fn send(&mut self, timestamp: u32, marker: bool, level: Level, millis: u64) -> Verdict {
        let header = Header {
            marker,
            payload_type: 96,
            sequence: 0,
            timestamp,
            ssrc: Ssrc(1),
        };
        self.0.judge(&self.1, &header, 1000, level, at(millis))
    }

    fn passes(&mut self, timestamp: u32, marker: bool, level: Level, millis: u64) -> bool {
        let verdict = self.send(timestamp, marker, level, millis);
        matches!(verdict, Verdict::Pass | Verdict::Resume)
    }

    /// How many packets of a frame pass.
    fn frame(&mut self, timestamp: u32, packets: usize, millis: u64) -> usize {
        let passes = |&nth: &usize| self.passes(timestamp, nth == packets, CALM, millis);
        (1..=packets).filter(passes).count()
    }
}

#[test]
fn a_frame_keeps_its_fate_whatever_its_markers_and_order() {
    for marker in [false, true] {
        let mut camera = Camera::capped_at(0);
        assert!(camera.passes(1, marker, CALM, 0));
        assert!(camera.passes(1, false, ALL_VIDEO, 1));
        assert!(!camera.passes(2, marker, ALL_VIDEO, 30));
        assert_eq!(camera.send(1, false, ALL_VIDEO, 31), Verdict::Pass);
        assert!(!camera.passes(2, false, CALM, 32));
        assert_eq!(camera.send(3, marker, CALM, 60), Verdict::Resume);
        assert!(!camera.passes(2, false, CALM, 61));
        assert_eq!(camera.send(3, true, CALM, 62), Verdict::Pass);
    }
}

#[test]
fn audio_goes_after_all_video_and_urgent_calls_never() {
    let shed = |level, kind, is_urgent| {
        let routes = routes(100, kind, |policy| policy.is_urgent = is_urgent);
        routes.iter().filter(|it| Level(level).sheds(it)).count()
    };
    assert!((28..=32).contains(&shed(0.3, MediaKind::Video, false)));
    assert_eq!(shed(1.0, MediaKind::Video, false), 100);
    assert_eq!(shed(1.0, MediaKind::Audio, false), 0);
    assert_eq!(shed(2.0, MediaKind::Audio, false), 100);
    assert_eq!(MediaKind::ALL.map(|kind| shed(2.0, kind, true)), [0, 0]);
}

#[test]
fn a_cap_has_room_for_keyframes() {
    // 876 kbit/s, over half of it in a keyframe every four seconds.
    let mut camera = Camera::capped_at(1000);
    for frame in 0..1000 {
        let packets = if frame % 100 == 0 { 240 } else { 2 };
        assert_eq!(camera.frame(frame, packets, (frame * 40).into()), packets);
    }
}

#[test]
fn a_cap_holds_the_rate_by_whole_frames_even_if_the_timestamp_stands_still() {
    for step in [1, 0] {
        let mut camera = Camera::capped_at(1000);
        let frames = (0..1500).map(|frame| camera.frame(frame * step, 20, (frame * 40).into()));
        let frames: Vec<_> = frames.collect();
        assert!(frames.iter().all(|&passed| passed % 20 == 0));
        let kilobits = 8 * frames.iter().sum::<usize>();
        assert!((60_000..63_000).contains(&kilobits), "{kilobits}");
    }
}

#[test]
fn a_frame_without_end_is_cut_at_the_cap() {
    let passed = Camera::capped_at(1000).frame(1, 100_000, 0);
    assert!((2000..2500).contains(&passed), "{passed}");
}

/// A worker with 100 streams and one socket, in steps of a millisecond.
struct Model {
    governor: Governor,
    routes: Vec<Arc<Route>>,
    /// The packets that it can send in a step, and that its socket holds.
    speed: usize,
    room: usize,
    queue: VecDeque<(u64, usize)>,
    /// Read, but still counted by the kernel.
    unreleased: usize,
    now: u64,
    arrived: usize,
    shed: [usize; 100],
    overflowed: usize,
    longest_lag: u64,
    has_urgent: bool,
}

impl Model {
    /// One in which the socket would fill first, and one in which the lag would grow long.
    fn both() -> [Self; 2] {
        [60, 5].map(|speed| Self {
            governor: Governor::default(),
            routes: routes(100, MediaKind::Video, |_| {}),
            speed,
            room: 3600,
            queue: VecDeque::new(),
            unreleased: 0,
            now: 0,
            arrived: 0,
            shed: [0; _],
            overflowed: 0,
            longest_lag: 0,
            has_urgent: true,
        })
    }

    fn arrive(&mut self, packets: usize) {
        for _ in 0..packets {
            self.arrived += 1;
            match self.queue.len() + self.unreleased < self.room {
                true => self.queue.push_back((self.now, self.arrived % 100)),
                false => self.overflowed += 1,
            }
        }
    }

    fn stall(&mut self, millis: usize, percent: usize) {
        for _ in 0..millis {
            self.arrive(self.speed * percent / 100);
            self.now += 1;
        }
    }

    fn run(&mut self, millis: usize, percent: usize) {
        for _ in 0..millis {
            self.stall(1, percent);
            let (mut sent, mut lag) = (0, 0);
            while sent < self.speed
                && let Some((arrival, stream)) = self.queue.pop_front()
            {
                match self.governor.level().sheds(&self.routes[stream]) {
                    true => self.shed[stream] += 1,
                    false => sent += 1,
                }
                lag = self.now - arrival;
                self.unreleased = (self.unreleased + 1) % (self.room / 4);
            }
            self.longest_lag = self.longest_lag.max(lag);
            if self.queue.is_empty() {
                (lag, self.unreleased) = (0, 0);
            }
            let waiting = self.queue.len() + self.unreleased;
            let backlog = Backlog {
                lag: Duration::from_millis(lag),
                fill: waiting as f32 / self.room as f32,
                waiting,
            };
            if self.has_urgent {
                self.governor.guard(at(self.now));
            }
            self.governor.observe(backlog, at(self.now));
        }
    }
}

#[test]
fn a_stall_or_a_burst_that_fits_the_socket_sheds_nothing() {
    for mut model in Model::both() {
        model.run(100, 80);
        model.stall(model.room * 7 / 10 / (model.speed * 8 / 10), 80);
        model.run(5000, 80);
        model.arrive((300 * model.speed).min(model.room * 7 / 10));
        model.run(5000, 80);
        assert!(model.longest_lag > 40);
        assert_eq!((model.shed, model.overflowed), ([0; _], 0));
    }
}

#[test]
fn short_stalls_one_after_another_shed_nothing() {
    let [mut model, _] = Model::both();
    for _ in 0..50 {
        model.stall(25, 50);
        model.run(3, 50);
        model.stall(40, 50);
        model.run(100, 50);
    }
    assert_eq!((model.shed, model.overflowed), ([0; _], 0));
}

#[test]
fn only_an_urgent_stream_is_a_reason_to_shed_with_room_left_in_the_socket() {
    for has_urgent in [false, true] {
        let [mut model, _] = Model::both();
        model.has_urgent = has_urgent;
        model.run(100, 50);
        // A sender that makes up for a stall.
        model.run(15, 300);
        model.run(500, 50);
        assert_eq!(model.shed != [0; _], has_urgent);
        model.run(3000, 200);
        assert!(model.shed != [0; _]);
        assert_eq!(model.overflowed, 0);
    }
}

#[test]
fn overload_spoils_few_streams_keeps_the_lag_short_and_ends() {
    for (percent, spared) in [(120, 50), (200, 25), (400, 5)] {
        for mut model in Model::both() {
            let case = format!("{percent} % of {}", model.speed);
            model.run(3000, percent);
            assert!(model.longest_lag < 500, "{case}: {}", model.longest_lag);
            (model.shed, model.longest_lag) = ([0; _], 0);
            model.run(5000, percent);
            let whole = model.shed.iter().filter(|&&shed| shed == 0).count();
            assert!((spared..100).contains(&whole), "{case}: {whole}");
            assert!(model.longest_lag < 100, "{case}: {}", model.longest_lag);
            assert_eq!(model.overflowed, 0, "{case}");
            model.run(1200, 80);
            assert_eq!(model.governor.next_review(), None, "{case}");
        }
    }
}
