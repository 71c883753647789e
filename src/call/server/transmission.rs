//! Requests, and what follows from each of the arbiter's decisions.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::event::Detail;
use super::repeats::Topic;
use super::{Definition, Event, Turn};
use crate::call::arbiter::Change;
use crate::call::{EndCause, Outcome, RejectCause};
use crate::config::{Member, MemberId, Priority};
use crate::wire::mcv::Kind;
use crate::wire::{MediaKind, Ssrc};

const PAST_SSRCS: usize = 512;
/// The least time between two Revoked for media without permission. After a transmission, it also
/// covers the packets that were still on their way.
const WARNING_GAP: Duration = Duration::from_secs(1);

/// A request to transmit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ask {
    pub priority: Option<Priority>,
    /// The member will hear its SSRCs in Granted, so no others are admitted.
    pub assign_ssrcs: bool,
}

/// A granted transmission.
#[derive(Debug)]
pub(crate) struct Stream {
    pub member: MemberId,
    /// Tells it from its member's other transmissions, on every node.
    pub(super) token: u32,
    /// As announced, for each [`MediaKind`].
    pub(super) ssrcs: [Ssrc; 2],
    /// Those of the first `ssrcs` that were drawn for it, and so name no other transmission.
    pub(super) drawn: Vec<Ssrc>,
    pub(super) is_assigned: bool,
    /// `None` without a time limit.
    pub expires: Option<Instant>,
    /// `None` while media flows.
    pub(super) silent_since: Option<Instant>,
    pub(super) is_automatic: bool,
    /// The members that have asked for this stream (true) or to be spared it.
    pub(super) choices: BTreeMap<MemberId, bool>,
}

impl Stream {
    /// The only SSRC that is admitted, if there is one.
    pub fn required_ssrc(&self, member: &Member, kind: MediaKind) -> Option<Ssrc> {
        configured_ssrc(member, kind).or(self.is_assigned.then(|| self.ssrcs[kind as usize]))
    }

    pub fn is_flowing(&self) -> bool {
        self.silent_since.is_none()
    }

    /// When and why it ends unless something changes.
    pub(super) fn end(&self, group: Definition<'_>) -> Option<(Instant, EndCause)> {
        // A plain camera cannot ask again when it is back, so only participants lose their grant.
        let member = group.member(self.member.as_str())?;
        let patience = seconds(group.settings.silence_timeout_s)
            .filter(|_| member.control.is_some() && !member.granted);
        let silence = self
            .silent_since
            .zip(patience)
            .map(|(since, patience)| since + patience);
        let ends = [
            (self.expires, EndCause::TimeLimit),
            (silence, EndCause::Silence),
        ];
        ends.into_iter()
            .filter_map(|(at, cause)| Some((at?, cause)))
            .min_by_key(|end| end.0)
    }
}

/// Those of `ssrcs` that do not come from the member's definition.
pub(super) fn drawn(member: &Member, ssrcs: [Ssrc; 2]) -> Vec<Ssrc> {
    let kinds = MediaKind::ALL.into_iter();
    let free = kinds.filter(|&kind| configured_ssrc(member, kind).is_none());
    free.map(|kind| ssrcs[kind as usize]).collect()
}

fn configured_ssrc(member: &Member, kind: MediaKind) -> Option<Ssrc> {
    match kind {
        MediaKind::Video => member.ssrc,
        MediaKind::Audio => member.audio_ssrc,
    }
}

/// A setting in which 0 means never.
fn seconds(setting: u16) -> Option<Duration> {
    (setting > 0).then(|| Duration::from_secs(setting.into()))
}

impl Turn<'_> {
    pub fn request(&mut self, member: &Member, ask: Ask) -> Outcome {
        let id = &member.id;
        if ask.assign_ssrcs && self.call.stream_of(id).is_none() {
            self.call.over_wire.insert(id.clone());
        }
        let rights = self.call.state.rights(member);
        let outcome = self
            .call
            .arbiter
            .request(id, rights, ask.priority, self.now);
        self.follow_arbiter();
        if let Outcome::Rejected(cause) = outcome {
            self.reject(id, cause);
        } else {
            self.call.withdrawn.remove(id);
        }
        outcome
    }

    pub(super) fn reject(&mut self, member: &MemberId, cause: RejectCause) {
        self.call.over_wire.remove(member);
        self.event(Detail::Rejected { cause }.of(member));
    }

    /// Ends a transmission at once, or cancels a request.
    pub fn release(&mut self, member: &Member, cause: EndCause) {
        if member.granted {
            self.call.withdrawn.insert(member.id.clone());
        }
        self.call.forget_left_out(&member.id);
        self.call.arbiter.release(&member.id, cause, self.now);
        self.follow_arbiter();
    }

    /// A transmitter's media has started, or has been missing since `silent_since`.
    pub fn media_changed(&mut self, member: &MemberId, silent_since: Option<Instant>) {
        let Some(stream) = self.stream_mut(member) else {
            return;
        };
        let was_silent = std::mem::replace(&mut stream.silent_since, silent_since).is_some();
        let detail = match (was_silent, silent_since) {
            (true, None) => Detail::MediaFlowing {},
            (false, Some(_)) => Detail::MediaSilent {},
            _ => return,
        };
        self.call.is_touched = true;
        self.call
            .outputs
            .push(super::Output::Event(detail.of(member)));
        // Media shows as well as an Ack that Granted arrived.
        self.call
            .repeats
            .acknowledge(member, Kind::TransmissionGranted);
    }

    /// A transmitter that chooses its own SSRC has shown it. Receivers are told the real one.
    pub fn ssrc_heard(&mut self, member: &MemberId, kind: MediaKind, ssrc: Ssrc) {
        if let Some(stream) = self.stream_mut(member)
            && !stream.is_assigned
            && std::mem::replace(&mut stream.ssrcs[kind as usize], ssrc) != ssrc
        {
            self.call.is_touched = true;
            self.notify(member);
        }
    }

    /// Media has come from a participant's address without a grant.
    pub fn media_without_permission(&mut self, member: &Member) {
        let until = self.call.unwarned_until.get(&member.id);
        // The report may be older than a grant.
        if until.is_some_and(|until| self.now < *until) || self.call.stream_of(&member.id).is_some()
        {
            return;
        }
        self.spare_warnings(&member.id);
        let event = Detail::MediaWithoutPermission {}.of(&member.id);
        self.call.outputs.push(super::Output::Event(event));
        self.send(&member.id, self.revoked(EndCause::NoPermission, None));
    }

    fn spare_warnings(&mut self, member: &MemberId) {
        self.call
            .unwarned_until
            .retain(|_, until| self.now < *until);
        self.call
            .unwarned_until
            .insert(member.clone(), self.now + WARNING_GAP);
    }

    pub(super) fn stream_mut(&mut self, member: &MemberId) -> Option<&mut Stream> {
        self.call
            .streams
            .iter_mut()
            .find(|stream| stream.member == *member)
    }

    /// Brings a running stream into line with its member's new definition.
    pub(super) fn follow_definition(&mut self, member: &Member) {
        let Some(stream) = self.stream_mut(&member.id) else {
            return;
        };
        stream.expires.take_if(|_| member.granted);
        stream.is_assigned &= member.control.is_some();
        let ssrcs = MediaKind::ALL
            .map(|kind| configured_ssrc(member, kind).unwrap_or(stream.ssrcs[kind as usize]));
        if std::mem::replace(&mut stream.ssrcs, ssrcs) != ssrcs {
            self.announce_again(&member.id);
        }
    }

    pub(super) fn follow_arbiter(&mut self) {
        let was_taken = !self.call.streams.is_empty();
        for change in self.call.arbiter.take_changes() {
            match change {
                Change::Granted(member) => self.on_granted(&member),
                Change::Revoking(member) => {
                    let grace_ms = self.group.settings.revoke_grace_ms;
                    self.event(Detail::Revoking { grace_ms }.of(&member));
                    let message = self.revoked(EndCause::Preempted, self.call.stream_of(&member));
                    self.tell(&member, Topic::Own, message);
                }
                Change::Ended(member, cause) => self.on_ended(&member, cause),
                Change::Queued(member) => {
                    if let Some((request, Some(position))) = self.call.arbiter.request_of(&member) {
                        let priority = request.priority();
                        self.event(Detail::Queued { priority, position }.of(&member));
                        self.send(&member, self.queue_position(&member));
                    }
                }
                Change::Reprioritised(member, priority) => {
                    self.event(Detail::Reprioritised { priority }.of(&member));
                }
                Change::Dequeued(member, cause) => {
                    self.call.over_wire.remove(&member);
                    self.event(Detail::Dequeued { cause }.of(&member));
                    if cause != EndCause::Released {
                        self.tell(&member, Topic::Own, self.dequeued(cause));
                    }
                }
            }
        }
        if was_taken && self.call.streams.is_empty() {
            self.event(Event {
                member: None,
                detail: Detail::Idle {},
            });
            self.announce_idle();
        }
    }

    fn on_granted(&mut self, id: &MemberId) {
        let Some(member) = self.group.member(id.as_str()) else {
            return;
        };
        let limit = seconds(self.group.settings.max_duration_s).filter(|_| !member.granted);
        let ssrcs = MediaKind::ALL
            .map(|kind| configured_ssrc(member, kind).unwrap_or_else(|| self.unused_ssrc()));
        let stream = Stream {
            member: id.clone(),
            token: self.call.random.u32(..),
            ssrcs,
            drawn: drawn(member, ssrcs),
            is_assigned: self.call.over_wire.remove(id) && member.control.is_some(),
            expires: limit.map(|limit| self.now + limit),
            silent_since: Some(self.now),
            is_automatic: self.is_automatic(),
            choices: BTreeMap::new(),
        };
        self.event(self.grant_event(&stream));
        self.call.repeats.stop_idle();
        self.tell(id, Topic::Own, self.granted(&stream));
        self.call.streams.push(stream);
        self.notify(id);
    }

    pub(super) fn grant_event(&self, stream: &Stream) -> Event {
        let request = self.call.arbiter.request_of(&stream.member);
        let (urgency, priority) = request.map(|(it, _)| it.rank()).unwrap_or_default();
        let left = stream.expires.map(|at| at.duration_since(self.now));
        let member = self.group.member(stream.member.as_str());
        let detail = Detail::Granted {
            priority,
            urgency,
            duration_s: left.map(|left| left.as_secs() as u16),
            ssrc: member.and_then(|member| stream.required_ssrc(member, MediaKind::Video)),
        };
        detail.of(&stream.member)
    }

    fn unused_ssrc(&mut self) -> Ssrc {
        loop {
            let ssrc = Ssrc(self.call.random.u32(1..));
            if !self
                .call
                .streams
                .iter()
                .any(|stream| stream.ssrcs.contains(&ssrc))
            {
                return ssrc;
            }
        }
    }

    pub(super) fn retire_ssrcs(&mut self, stream: &Stream) {
        if self.group.participants().next().is_some() {
            self.call.past_ssrcs.extend(&stream.drawn);
            let excess = self.call.past_ssrcs.len().saturating_sub(PAST_SSRCS);
            self.call.past_ssrcs.drain(..excess);
        }
    }

    fn on_ended(&mut self, id: &MemberId, cause: EndCause) {
        let Some(index) = self.call.streams.iter().position(|s| s.member == *id) else {
            return;
        };
        let stream = self.call.streams.remove(index);
        self.event(Detail::Ended { cause }.of(id));
        self.retire_ssrcs(&stream);
        if (self.group.member(id.as_str())).is_some_and(|member| member.control.is_some()) {
            self.spare_warnings(id);
            let was_told = cause == EndCause::Preempted && self.group.settings.revoke_grace_ms > 0;
            if cause != EndCause::Released && !was_told {
                self.tell(id, Topic::Own, self.revoked(cause, Some(&stream)));
            }
        }
        self.tell_others(id, &self.about(Kind::TransmissionEndNotify, &stream));
    }
}
