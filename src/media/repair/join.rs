//! Instant join: a new receiver gets the last keyframe and all since, paced, and is left out of the
//! live fan-out until it has caught up.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::emitter::{Emitter, Tools};
use super::recording::Recording;
use super::tape::Keyframe;
use crate::media::clock::Time;
use crate::media::fan_out::Audience;
use crate::policy::GrantId;
use crate::sys::Engine;

/// The most that a worker serves at once. Further newcomers get the live stream straight away.
pub(in crate::media) const MAX_JOINS: usize = 256;
pub(super) const PACING_INTERVAL: Duration = Duration::from_millis(2);
/// A worker that was held up makes up for no more than this, so that it sends no burst.
const MAX_CREDIT: Duration = Duration::from_millis(8);

pub(super) struct Join {
    pub grant: GrantId,
    pub to: SocketAddr,
    /// The next packet for it.
    pub position: u64,
    /// Until its parameter sets have gone.
    keyframe: Option<Keyframe>,
    /// Where it last was among the route's receivers.
    place: usize,
    /// Bytes that may be sent. The live stream's own count too, so that it always catches up.
    pub credit: isize,
    credited: Time,
}

impl Join {
    pub fn new(grant: GrantId, to: SocketAddr, keyframe: Keyframe, now: Time) -> Self {
        Self {
            grant,
            to,
            position: keyframe.position,
            keyframe: Some(keyframe),
            place: 0,
            credit: 1,
            credited: now,
        }
    }

    /// Sends what the pace allows, and tells whether any is left.
    pub fn advance<E: Engine>(
        &mut self,
        recording: &Recording,
        tools: &mut Tools<'_, '_, E>,
        emitter: &mut Emitter,
        kbps: u32,
    ) -> io::Result<bool> {
        let Some((place, receiver)) =
            recording
                .route
                .receiver_at(self.to, self.place, recording.from)
        else {
            return Ok(false);
        };
        let Some(live) = recording.live_position(receiver.is_continuous) else {
            return Ok(false);
        };
        self.place = place;
        let elapsed = tools.now.since(self.credited).min(MAX_CREDIT);
        self.credited = self.credited.max(tools.now);
        self.credit += (elapsed.as_micros() * u128::from(kbps) / 8_000) as isize;

        let (tape, target) = (&recording.tape, recording.target(Audience::One(place)));
        let mut is_cut_off = false;
        while self.position < live && self.credit > 0 {
            let Some(entry) = tape.get(self.position) else {
                is_cut_off = true;
                break;
            };
            if let Some(header) = entry.header_for(receiver.is_continuous) {
                if let Some(keyframe) = self.keyframe.take() {
                    tools.fan_out.link.counters.instant_joins.add(1);
                    emitter.emit_sets(tools, target, || tape.missing_sets(keyframe), header)?;
                }
                emitter.emit(tools, target, entry.packet.clone(), header)?;
                self.credit -= entry.packet.len() as isize;
            }
            self.position += 1;
        }
        emitter.flush(tools, target)?;
        // A continuous member's first keyframe may not be whole yet.
        Ok(!is_cut_off
            && (self.position < live || self.keyframe.is_some() && self.position == live))
    }
}
