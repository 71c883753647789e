//! One cached video stream, and the continuous members' view of it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::emitter::{Emitter, Target, Tools};
use super::mapping::Mapping;
use super::tape::{Keyframe, Tape};
use crate::media::Notice;
use crate::media::clock::Time;
use crate::media::fan_out::Audience;
use crate::policy::{Route, Splice};
use crate::sys::Engine;
use crate::wire::{MediaKind, rtp};

/// A keyframe that began this little before its stream was wanted will still do for a switch.
const FRESH: Duration = Duration::from_millis(100);
/// After this long a stream is switched to at any frame: with intra refresh no keyframe comes.
const KEYFRAME_PATIENCE: Duration = Duration::from_secs(15);

/// The most in a second. Requests are repeated far less often.
const KEYFRAME_NOTICES: u8 = 4;

/// Where a stream stands towards the continuous members.
#[derive(Clone, Copy)]
pub(super) enum Switch {
    Off,
    /// They are to change to it at its next keyframe.
    Wanted(Time),
    /// They see it, and have had all before `position`.
    On {
        mapping: Mapping,
        position: u64,
    },
}

pub(super) struct Recording {
    pub tape: Box<Tape>,
    pub route: Arc<Route>,
    pub from: SocketAddr,
    pub last_packet: Time,
    /// The last of the route's newcomers that has been seen to.
    pub ticket: u64,
    pub switch: Switch,
    /// A second, and the keyframes told in it.
    pub keyframes_told: (u32, u8),
}

impl Recording {
    /// Whether to tell the control plane of a keyframe. A stream of nothing else would wake it for
    /// every frame, which costs as much as ten sends.
    pub fn tells_keyframe(&mut self, now: Time) -> bool {
        let (second, told) = self.keyframes_told;
        let told = if second == now.second() {
            told.saturating_add(1)
        } else {
            1
        };
        self.keyframes_told = (now.second(), told);
        told <= KEYFRAME_NOTICES
    }

    pub fn target<'a>(&'a self, audience: Audience<'a>) -> Target<'a> {
        Target {
            route: &self.route,
            from: self.from,
            audience,
        }
    }

    /// The end of what this kind of member has been sent live, if it gets this stream at all.
    pub fn live_position(&self, is_continuous: bool) -> Option<u64> {
        match self.switch {
            _ if !is_continuous => Some(self.tape.held().end),
            Switch::On { position, .. } => Some(position),
            Switch::Off | Switch::Wanted(_) => None,
        }
    }

    /// Sends the continuous members every frame that has become whole. Holding back the rest means
    /// that a grant that ends in mid-frame leaves their decoders nothing broken.
    pub fn splice<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        emitter: &mut Emitter,
        joining: &[SocketAddr],
    ) -> io::Result<()> {
        self.splice_up_to(self.tape.complete(), tools, emitter, joining)
    }

    pub fn splice_up_to<E: Engine>(
        &mut self,
        end: u64,
        tools: &mut Tools<'_, '_, E>,
        emitter: &mut Emitter,
        joining: &[SocketAddr],
    ) -> io::Result<()> {
        let route = self.route.clone();
        let Some(splice) = route.splice.as_deref() else {
            self.switch = Switch::Off;
            return Ok(());
        };
        let (mut mapping, start, keyframe) = match self.switch {
            Switch::On { mapping, position }
                if mapping.holds(splice) && position >= self.tape.held().start =>
            {
                (mapping, position, None)
            }
            _ => match self.take_over(tools, splice) {
                Some(taken) => taken,
                None => return Ok(()),
            },
        };
        let is_switch = !matches!(self.switch, Switch::On { .. });
        let positions = start..end.max(start);
        for position in positions.clone() {
            if let Some(entry) = self.tape.get_mut(position) {
                let len = rtp::payload(&entry.packet).len();
                entry.spliced = mapping.map(splice, entry.header, len, entry.arrival);
            }
        }
        if !mapping.commit(splice) {
            self.switch = Switch::Off;
            return Ok(());
        }
        self.switch = Switch::On {
            mapping,
            position: positions.end,
        };
        if self.tape.has_sets() {
            splice.has_sets.store(true, Relaxed);
        }
        tools.fan_out.link.counters.switches.add(is_switch.into());
        if is_switch {
            let grant = route.grant;
            tools.notifier.send_if_idle(Notice::Switched { grant });
        }

        let target = self.target(Audience::Continuous { joining });
        if let Some((keyframe, first)) =
            keyframe.zip(self.tape.get(start).and_then(|entry| entry.spliced))
        {
            emitter.emit_sets(tools, target, || self.tape.missing_sets(keyframe), first)?;
        }
        for entry in positions.filter_map(|position| self.tape.get(position)) {
            if let Some(header) = entry.spliced {
                emitter.emit(tools, target, entry.packet.clone(), header)?;
            }
        }
        emitter.flush(tools, target)
    }

    /// The mapping and position to start from, if the continuous members are to change to this
    /// stream and can do so now.
    fn take_over<E: Engine>(
        &mut self,
        tools: &mut Tools<'_, '_, E>,
        splice: &Splice,
    ) -> Option<(Mapping, u64, Option<Keyframe>)> {
        let since = match self.switch {
            _ if !self.route.is_featured => {
                self.switch = Switch::Off;
                return None;
            }
            Switch::Wanted(since) => Some(since),
            Switch::Off | Switch::On { .. } => None,
        };
        let (is_new, since) = (since.is_none(), since.unwrap_or(tools.now));
        self.switch = Switch::Wanted(since);
        let tape = &*self.tape;
        // The decoders have had all that came before from an earlier process, so need no keyframe.
        if let Some(first) = tape.get(tape.held().start)
            && let Some(mapping) =
                Mapping::resume(splice, MediaKind::Video, first.header, first.arrival)
        {
            return Some((mapping, tape.held().start, None));
        }
        // Without its parameter sets, it would be decoded under the previous transmitter's.
        let is_cut = tape.keyframe().is_some_and(|keyframe| keyframe.may_be_cut)
            && splice.has_sets.load(Relaxed);
        // An old keyframe would run the clock of those who watch ahead by its age. Where nothing has
        // been shown yet, all are newcomers and get it at a joiner's pace.
        let keyframe = tape.keyframe().filter(|keyframe| {
            let is_fresh = tape
                .get(keyframe.slice)
                .is_some_and(|e| since.since(e.arrival) <= FRESH);
            !is_cut && (is_fresh || splice.head().epoch == 0)
        });
        let position = match keyframe {
            Some(keyframe) if tape.complete() > keyframe.slice => keyframe.position,
            None if tools.now.since(since) > KEYFRAME_PATIENCE => tape.complete(),
            _ => {
                // The cut keyframe has counted as the answer to any earlier request.
                if is_new || is_cut && !tape.is_past_first_frame() {
                    tools.notifier.send(Notice::KeyframeWanted {
                        grant: self.route.grant,
                    });
                }
                return None;
            }
        };
        let first = tape.get(position)?;
        let room = keyframe.map_or(0, |keyframe| tape.missing_sets(keyframe).count() as u16);
        let mapping =
            Mapping::take_over(splice, MediaKind::Video, first.header, first.arrival, room);
        Some((mapping, position, keyframe))
    }
}
