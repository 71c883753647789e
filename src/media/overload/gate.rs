//! Lets each stream's frames through whole or not at all. It reads only the RTP header, which SRTP
//! leaves in the clear, does no I/O and takes the time as an argument.

use std::num::NonZeroU32;
use std::time::Duration;

use super::governor::Level;
use crate::media::DropReason;
use crate::media::clock::Time;
use crate::policy::{GrantId, MAX_GRANTS, Route};
use crate::wire::MediaKind;
use crate::wire::rtp::Header;

/// How far a stream may run ahead of its cap, which is the room for keyframes.
const BURST: Duration = Duration::from_secs(2);
/// A stream that has hit its cap waits until it is only this far ahead. Every second frame would
/// be of no use to a decoder; a stretch that starts with a keyframe is.
const RESUME: Duration = Duration::from_secs(1);
/// A frame that has begun may overdraw this much. What is larger still is no frame, and is cut.
const MAX_OVERDRAFT_BYTES: usize = 2 << 20;

/// A frame ends when the timestamp changes: some cameras never set the marker, and some set it on
/// their parameter sets. Where the timestamp stands still, it ends at a marker after the first of
/// these times, and in any case after the second.
const MIN_MARKED_FRAME: Duration = Duration::from_millis(100);
const MAX_FRAME: Duration = Duration::from_secs(2);

/// Why a granted stream's frames are left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Throttle {
    /// Its worker cannot keep up.
    Overload,
    /// It is over its `max_kbps`.
    RateLimit,
}

impl From<Throttle> for DropReason {
    fn from(cause: Throttle) -> Self {
        match cause {
            Throttle::Overload => Self::Overload,
            Throttle::RateLimit => Self::RateLimit,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::media) enum Verdict {
    Pass,
    /// It passes, as the first after frames that did not.
    Resume,
    /// `is_news` once a second for each stream.
    Drop {
        cause: Throttle,
        is_news: bool,
    },
}

#[derive(Clone, Copy)]
struct Frame {
    timestamp: u32,
    throttle: Option<Throttle>,
}

#[derive(Clone, Copy)]
struct Stream {
    grant: GrantId,
    frame: Frame,
    /// Its late packets share its fate.
    previous: Frame,
    began: Time,
    is_marked: bool,
    cap: Option<NonZeroU32>,
    /// When all that has passed would have, at the rate of the cap.
    paid_until: Time,
    /// The second in which a drop was last news.
    told: Option<u32>,
}

pub(in crate::media) struct Gate {
    /// By [`Route::stream`]. It grows within its capacity.
    streams: Vec<Option<Stream>>,
}

impl Gate {
    pub fn new() -> Self {
        Self {
            streams: Vec::with_capacity(MediaKind::ALL.len() * MAX_GRANTS),
        }
    }

    pub fn judge(
        &mut self,
        route: &Route,
        header: &Header,
        len: usize,
        level: Level,
        now: Time,
    ) -> Verdict {
        if route.stream() >= self.streams.len() {
            self.streams.resize(route.stream() + 1, None);
        }
        let slot = &mut self.streams[route.stream()];
        slot.take_if(|stream| stream.grant != route.grant);
        let timestamp = header.timestamp;
        let stream = slot.get_or_insert_with(|| {
            let frame = Frame {
                timestamp,
                throttle: level.sheds(route).then_some(Throttle::Overload),
            };
            Stream {
                grant: route.grant,
                frame,
                previous: frame,
                began: now,
                is_marked: false,
                cap: route.max_kbps,
                paid_until: now,
                told: None,
            }
        });
        let was_throttled = stream.frame.throttle.is_some();
        if stream.is_next_frame(timestamp, now) {
            let throttle = stream.throttle(route, level, now);
            stream.previous = std::mem::replace(
                &mut stream.frame,
                Frame {
                    timestamp,
                    throttle,
                },
            );
            stream.began = now;
        }
        stream.is_marked = header.marker;
        let frame = match timestamp == stream.frame.timestamp {
            true => &mut stream.frame,
            false => &mut stream.previous,
        };
        if let (None, Some(kbps)) = (frame.throttle, route.max_kbps) {
            if stream.paid_until.since(now) > BURST + time_for(MAX_OVERDRAFT_BYTES, kbps) {
                frame.throttle = Some(Throttle::RateLimit);
            } else {
                stream.paid_until = stream.paid_until.max(now) + time_for(len, kbps);
            }
        }
        let throttle = frame.throttle;
        match throttle {
            Some(cause) => Verdict::Drop {
                cause,
                is_news: stream.told.replace(now.second()) != Some(now.second()),
            },
            None if was_throttled && stream.frame.throttle.is_none() => Verdict::Resume,
            None => Verdict::Pass,
        }
    }
}

impl Stream {
    fn is_next_frame(&self, timestamp: u32, now: Time) -> bool {
        let longest = match self.is_marked {
            true => MIN_MARKED_FRAME,
            false => MAX_FRAME,
        };
        now >= self.began + longest
            || timestamp != self.frame.timestamp && timestamp != self.previous.timestamp
    }

    /// The fate of a frame that begins now.
    fn throttle(&mut self, route: &Route, level: Level, now: Time) -> Option<Throttle> {
        let allowed = match self.frame.throttle {
            Some(Throttle::RateLimit) => RESUME,
            _ => BURST,
        };
        if self.cap != route.max_kbps {
            // A debt run up under one cap means nothing under another.
            (self.cap, self.paid_until) = (route.max_kbps, now);
        }
        if self.paid_until > now + allowed {
            return Some(Throttle::RateLimit);
        }
        level.sheds(route).then_some(Throttle::Overload)
    }
}

fn time_for(bytes: usize, kbps: NonZeroU32) -> Duration {
    Duration::from_nanos(bytes as u64 * 8_000_000 / u64::from(kbps.get()))
}
