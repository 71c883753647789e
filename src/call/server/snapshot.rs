//! A call exactly as it stands, for another node to show or to carry on. Releases pass these types
//! to each other as they serialise, so a field may be added with a default, but none renamed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::call_type::CallState;
use super::event::Detail;
use super::repeats::Repeats;
use super::{Call, Event, Stream, Turn};
use crate::call::{EndCause, Request};
use crate::config::{Member, MemberId, Priority};
use crate::wire::Ssrc;
use crate::wire::mcv::Kind;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// The transmitters, and then the queue.
    pub(super) entries: Vec<Entry>,
    pub(super) withdrawn: BTreeSet<MemberId>,
    pub(super) state: CallState,
    sequence: u16,
}

/// A request. Times are in milliseconds from when it was noted, since nodes share no clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub member: MemberId,
    /// Names the request on every node.
    pub serial: u64,
    standing: bool,
    assigned: bool,
    age_ms: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asked: Option<Priority>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    grace_ms: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    claim: Option<MemberId>,
    /// `None` while it waits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<StreamEntry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct StreamEntry {
    pub token: u32,
    ssrcs: [Ssrc; 2],
    drawn: Vec<Ssrc>,
    left_ms: Option<u32>,
    silent_ms: Option<u32>,
    automatic: bool,
    pub choices: BTreeMap<MemberId, bool>,
}

fn ms(from: Instant, to: Instant) -> u32 {
    (to.duration_since(from).as_millis().try_into()).unwrap_or(u32::MAX)
}

impl Entry {
    /// As it would have been noted `age` later.
    pub fn aged(mut self, age: Duration) -> Self {
        let age = age.as_millis().try_into().unwrap_or(u32::MAX);
        self.age_ms = self.age_ms.saturating_add(age);
        self.grace_ms = self.grace_ms.map(|left| left.saturating_sub(age));
        if let Some(stream) = &mut self.stream {
            stream.left_ms = stream.left_ms.map(|left| left.saturating_sub(age));
            stream.silent_ms = stream.silent_ms.map(|quiet| quiet.saturating_add(age));
        }
        self
    }

    pub fn token(&self) -> Option<u32> {
        self.stream.as_ref().map(|stream| stream.token)
    }
}

impl Call {
    pub(super) fn requests(&self) -> impl Iterator<Item = &Request> {
        let arbiter = &self.arbiter;
        arbiter.transmitters().iter().chain(arbiter.queue())
    }

    pub(super) fn snapshot(&self, now: Instant) -> Snapshot {
        Snapshot {
            entries: self.requests().map(|it| self.entry(it, now)).collect(),
            withdrawn: self.withdrawn.clone(),
            state: self.state.clone(),
            sequence: self.repeats.sequence,
        }
    }

    pub(super) fn entry(&self, request: &Request, now: Instant) -> Entry {
        let stream = self.stream_of(&request.member);
        Entry {
            member: request.member.clone(),
            serial: request.arrival,
            standing: request.is_standing(),
            assigned: stream.map_or(self.over_wire.contains(&request.member), |s| s.is_assigned),
            age_ms: ms(request.since, now),
            asked: request.asked,
            grace_ms: request.revoked_until.map(|until| ms(now, until)),
            claim: request.claim.clone(),
            stream: stream.map(|stream| StreamEntry {
                token: stream.token,
                ssrcs: stream.ssrcs,
                drawn: stream.drawn.clone(),
                left_ms: stream.expires.map(|at| ms(now, at)),
                silent_ms: stream.silent_since.map(|since| ms(since, now)),
                automatic: stream.is_automatic,
                choices: stream.choices.clone(),
            }),
        }
    }
}

/// How a call differs from what it was before it was replaced.
#[derive(Default)]
pub(crate) struct Difference {
    ended: Vec<Stream>,
    dequeued: Vec<MemberId>,
    /// The members whose grant or wait is new.
    begun: Vec<MemberId>,
    has_new_type: bool,
}

impl Difference {
    /// The members whose stream is over, or has been granted anew.
    pub fn ended(&self) -> impl Iterator<Item = &MemberId> {
        self.ended.iter().map(|stream| &stream.member)
    }
}

impl<'a> Turn<'a> {
    /// The member whose request this is, if the definitions allow it.
    pub(super) fn holder_of(&self, entry: &Entry) -> Option<&'a Member> {
        let member = self.group.member(entry.member.as_str());
        member.filter(|member| member.role.sends() && (member.granted || !entry.standing))
    }

    /// Adds a request of a member that has none, and tells nobody. Settle afterwards.
    pub(super) fn put(&mut self, entry: Entry) {
        let Some(member) = self.holder_of(&entry) else {
            return;
        };
        let (call, now) = (&mut *self.call, self.now);
        let span = |ms: u32| Duration::from_millis(ms.into());
        let ago = |ms| now.checked_sub(span(ms)).unwrap_or(now);
        let rights = call.state.rights(member);
        let mut request = Request::known(entry.member, rights, entry.serial, ago(entry.age_ms));
        request.asked = entry.asked;
        request.revoked_until = entry.grace_ms.map(|left| now + span(left));
        request.claim = entry.claim;
        call.arbiter.insert(request, entry.stream.is_some());
        call.is_changed = true;
        match entry.stream {
            Some(stream) => call.streams.push(Stream {
                member: member.id.clone(),
                token: stream.token,
                ssrcs: stream.ssrcs,
                drawn: stream.drawn,
                is_assigned: entry.assigned,
                expires: stream.left_ms.map(|left| now + span(left)),
                silent_since: stream.silent_ms.map(ago),
                is_automatic: stream.automatic,
                choices: stream.choices,
            }),
            None if entry.assigned => drop(call.over_wire.insert(member.id.clone())),
            None => {}
        }
    }

    /// Replaces the call by one noted `age` ago, as far as the definitions allow, lets `amend` change
    /// the result, and tells nobody.
    pub(super) fn replace(
        &mut self,
        snapshot: Snapshot,
        age: Duration,
        amend: impl FnOnce(&mut Self),
    ) -> Difference {
        let call = &mut *self.call;
        let queue = call.arbiter.queue().iter();
        let mut waited: BTreeSet<_> = queue.map(|it| it.member.clone()).collect();
        let mut ended = std::mem::take(&mut call.streams);
        let state = call.state.clone();
        call.arbiter.clear();
        call.over_wire.clear();
        (call.state, call.withdrawn) = (snapshot.state, snapshot.withdrawn);
        call.repeats = Repeats::default();
        call.repeats.sequence = snapshot.sequence;
        call.is_changed = true;
        for entry in snapshot.entries {
            self.put(entry.aged(age));
        }
        // The limit here may be lower than the one that it was decided under.
        let told = self.call.outputs.len();
        self.call.arbiter.settle(self.now);
        self.follow_arbiter();
        amend(self);
        self.call.outputs.truncate(told);

        let mut begun = Vec::new();
        for request in self.call.requests() {
            let did_wait = waited.remove(&request.member);
            let is_known = self
                .call
                .stream_of(&request.member)
                .map_or(did_wait, |new| {
                    let is_same =
                        |old: &mut Stream| old.token == new.token && old.member == new.member;
                    ended.extract_if(.., is_same).count() > 0
                });
            begun.extend((!is_known).then(|| request.member.clone()));
        }
        ended.iter().for_each(|stream| self.retire_ssrcs(stream));
        Difference {
            ended,
            dequeued: waited.into_iter().collect(),
            begun,
            has_new_type: state != self.call.state,
        }
    }

    /// Makes the events and messages of a node that has missed the steps behind `difference`.
    pub fn announce(&mut self, difference: Difference, cause_of: impl Fn(&MemberId) -> EndCause) {
        let told = self.call.outputs.len();
        if difference.has_new_type {
            self.event(self.call.type_event(None));
        }
        for member in &difference.dequeued {
            let cause = cause_of(member);
            self.event(Detail::Dequeued { cause }.of(member));
            self.send(member, self.dequeued(cause));
        }
        for stream in &difference.ended {
            let (member, cause) = (&stream.member, cause_of(&stream.member));
            self.event(Detail::Ended { cause }.of(member));
            self.send(member, self.revoked(cause, Some(stream)));
            self.tell_others(member, &self.about(Kind::TransmissionEndNotify, stream));
        }
        for member in &difference.begun {
            self.report_standing(member);
        }
        if !difference.ended.is_empty() && self.call.streams.is_empty() {
            let (member, detail) = (None, Detail::Idle {});
            self.event(Event { member, detail });
        }
        if self.call.outputs.len() > told {
            self.greet_all();
        }
    }

    /// The event for a request that was granted or queued elsewhere.
    pub(super) fn report_standing(&mut self, member: &MemberId) {
        let request = self.call.arbiter.request_of(member);
        match (self.call.stream_of(member), request) {
            (Some(stream), _) => self.event(self.grant_event(stream)),
            (None, Some((request, Some(position)))) => {
                let priority = request.priority();
                self.event(Detail::Queued { priority, position }.of(member));
            }
            _ => {}
        }
    }

    pub fn greet_all(&mut self) {
        self.group.participants().for_each(|it| self.greet(it));
    }
}
