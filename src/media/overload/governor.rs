//! Decides from the backlog how much to shed. It does no I/O and takes the time as an argument.
//!
//! A keyframe or a stall leaves a backlog too, but one that shrinks. So shedding starts only for a
//! backlog that keeps growing, and then holds it far shorter than it took to start.

use std::ops::Range;
use std::time::Duration;

use crate::media::clock::Time;
use crate::policy::Route;
use crate::wire::MediaKind;

/// A lag above this is looked at every `CHECK_INTERVAL`, until it has risen `RISES` times more
/// often than not.
const SUSPECT_LAG: Duration = Duration::from_millis(50);
const CHECK_INTERVAL: Duration = Duration::from_millis(150);
const RISES: u8 = 3;

/// At high packet rates a socket overflows long before that, so its fill is watched from here on.
const SUSPECT_FILL: f32 = 0.2;
/// The kernel gives back what has been read up to a quarter of the buffer at a time, so the fill
/// swings by as much without any growth.
const FILL_GROWTH: f32 = 0.28;
/// A stall lengthens the lag at one reading, and it shrinks at the next. It takes this many in a row
/// to show that the worker is too slow even while it runs.
const STREAK: u8 = 3;
/// Here there is no room left to wait and see.
const BRIM: f32 = 0.9;

/// While shedding, the lag in seconds and the fill over which the level may go from no video to all.
const HELD_LAG: Range<f32> = 0.03..0.07;
const HELD_FILL: Range<f32> = 0.45..0.85;
/// Beside an urgent stream more of the buffer is kept free, at the price of shedding sooner.
const GUARDED_FILL: Range<f32> = 0.15..0.45;
/// How long after its last packet an urgent stream is still guarded.
const GUARD_TIME: Duration = Duration::from_secs(2);
/// The level's change in a second. It rises gradually to stop at the fewest streams that will do,
/// and falls slowly at first so that the same ones stay shed.
const RISE_RATE: f32 = 40.0;
const MAX_RISE: f32 = 0.25;
const FALL_RATE: f32 = 0.2;
/// The fall while the worker empties its sockets, and so has time to spare.
const SPARE_FALL_RATE: f32 = 4.0;
/// From this fill on there is no time to wait for a streak, or to rise gradually.
const HASTE_FILL: f32 = 0.75;
/// The fall gains its first speed again with each of these that passes without a backlog.
const FALL_GAIN: Duration = Duration::from_millis(100);
/// For this long after the last stream is back, a new backlog counts as the same overload.
const PROBATION: Duration = Duration::from_millis(500);
/// How often a worker that sheds looks again if nothing arrives.
const REVIEW_INTERVAL: Duration = Duration::from_millis(20);

/// What waits for a worker.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::media) struct Backlog {
    /// How long the oldest of it has waited.
    pub lag: Duration,
    /// The share in use of the fullest socket buffer.
    pub fill: f32,
    /// In no particular unit: it only shows whether more has come.
    pub waiting: usize,
}

impl Backlog {
    pub fn and(self, other: Self) -> Self {
        Self {
            lag: self.lag.max(other.lag),
            fill: self.fill.max(other.fill),
            waiting: self.waiting + other.waiting,
        }
    }

    /// The highest level that it justifies.
    fn pressure(self, is_guarding: bool) -> f32 {
        let along = |range: Range<f32>, at: f32| (at - range.start) / (range.end - range.start);
        let by_lag = along(HELD_LAG, self.lag.as_secs_f32());
        let held_fill = if is_guarding { GUARDED_FILL } else { HELD_FILL };
        by_lag.max(along(held_fill, self.fill)).clamp(0.0, 2.0)
    }
}

/// From 0 to 1 a growing share of the ordinary video streams is shed, and from 1 to 2 their audio.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::media) struct Level(pub(super) f32);

impl Level {
    pub fn is_shedding(self) -> bool {
        self.0 > 0.0
    }

    pub(super) fn sheds(self, route: &Route) -> bool {
        if !self.is_shedding() || route.is_urgent {
            return false;
        }
        // The golden ratio gives each grant a lasting place, evenly spread.
        let lot = (route.grant.slot() as u16 + 1).wrapping_mul(0x9e37);
        let audio = f32::from(route.kind == MediaKind::Audio);
        audio + f32::from(lot) / 65_536.0 < self.0
    }
}

/// A long lag that may yet be a burst's.
struct Trend {
    checked: Time,
    lag: Duration,
    has_inflow: bool,
    rises: u8,
}

#[derive(Default)]
pub(in crate::media) struct Governor {
    level: Level,
    last: (Time, Backlog),
    /// The readings in a row at which the lag has not fallen.
    streak: u8,
    trend: Option<Trend>,
    /// Since the fill became suspect.
    lowest_fill: Option<f32>,
    /// While this lies ahead, the worker is known to be overloaded.
    overloaded_until: Time,
    last_pressure: Time,
    guard_until: Time,
}

impl Governor {
    pub fn level(&self) -> Level {
        self.level
    }

    /// A packet of an urgent stream has come.
    pub fn guard(&mut self, now: Time) {
        self.guard_until = now + GUARD_TIME;
    }

    /// When it needs a reading, however little work there is.
    pub fn next_review(&self) -> Option<Time> {
        (self.level.is_shedding()).then(|| self.last.0 + REVIEW_INTERVAL)
    }

    pub fn observe(&mut self, backlog: Backlog, now: Time) {
        let (then, before) = std::mem::replace(&mut self.last, (now, backlog));
        self.streak = match backlog.waiting > 0 && backlog.lag >= before.lag {
            true => STREAK.min(self.streak + 1),
            false => 0,
        };
        let is_guarding = now < self.guard_until;
        let is_growing =
            self.lag_grows(backlog, before, now) | self.fill_grows(backlog, before, is_guarding);
        if !(is_growing || self.level.is_shedding() || now < self.overloaded_until) {
            return;
        }
        let (pressure, seconds) = (backlog.pressure(is_guarding), now.since(then).as_secs_f32());
        let level = &mut self.level.0;
        if pressure > 0.0 {
            self.last_pressure = now;
        }
        if pressure <= *level {
            let gain = now.since(self.last_pressure).div_duration_f32(FALL_GAIN);
            let rate = match backlog.waiting {
                0 => SPARE_FALL_RATE,
                _ => FALL_RATE * (1.0 + gain),
            };
            // Audio costs little, and comes back as soon as the backlog allows.
            *level = (level.min(1.0) - rate * seconds).max(pressure);
        } else if backlog.fill >= HASTE_FILL {
            *level = pressure;
        } else if self.streak == STREAK {
            *level = pressure.min(*level + (RISE_RATE * seconds).min(MAX_RISE));
        }
        if self.level.is_shedding() {
            self.overloaded_until = now + PROBATION;
        }
    }

    fn lag_grows(&mut self, backlog: Backlog, before: Backlog, now: Time) -> bool {
        let lag = backlog.lag;
        if lag < SUSPECT_LAG {
            self.trend = None;
            return false;
        }
        let Some(trend) = &mut self.trend else {
            self.trend = Some(Trend {
                checked: now,
                lag,
                has_inflow: false,
                rises: 0,
            });
            return false;
        };
        trend.has_inflow |= backlog.waiting > before.waiting;
        if now.since(trend.checked) >= CHECK_INTERVAL {
            // The packets of one burst grow older too while they are worked off.
            trend.rises = match std::mem::take(&mut trend.has_inflow) && lag > trend.lag {
                true => RISES.min(trend.rises + 1),
                false => trend.rises.saturating_sub(1),
            };
            (trend.checked, trend.lag) = (now, lag);
        }
        trend.rises == RISES
    }

    fn fill_grows(&mut self, backlog: Backlog, before: Backlog, is_guarding: bool) -> bool {
        let fill = backlog.fill;
        let lowest = self.lowest_fill.map_or(fill, |lowest| lowest.min(fill));
        self.lowest_fill = (fill >= SUSPECT_FILL).then_some(lowest);
        let is_spilling = fill.min(before.fill) >= BRIM && fill > before.fill;
        // With nothing urgent to lose, a burst may have all the buffer that it fits in.
        let is_lasting = is_guarding && self.streak == STREAK || fill >= HASTE_FILL;
        fill >= lowest + FILL_GROWTH && is_lasting || is_spilling && backlog.lag > before.lag
    }
}
