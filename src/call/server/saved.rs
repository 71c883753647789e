//! What of a call outlives the process. The store keeps these types as they serialise, so a field
//! may be added with a default, but none may be renamed or change its meaning.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::call_type::CallState;
use super::repeats::Repeats;
use super::transmission::drawn;
use super::{Call, Record, Stream, Turn};
use crate::call::arbiter::Gate;
use crate::config::{MemberId, Priority};
use crate::wire::Ssrc;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Saved {
    /// The transmitters, and then the queue.
    pub requests: Vec<SavedRequest>,
    /// Members whose standing request has been ended.
    pub withdrawn: BTreeSet<MemberId>,
    state: CallState,
    /// The call in full, if the nodes of a cluster share it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    shared: Option<Box<Record>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedRequest {
    pub member: MemberId,
    /// Larger for each later request in the group.
    pub serial: u64,
    pub standing: bool,
    asked: Option<Priority>,
    assigned: bool,
    /// `None` while it waits.
    stream: Option<SavedStream>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedStream {
    video_ssrc: Ssrc,
    audio_ssrc: Ssrc,
    left_ms: Option<u64>,
    automatic: bool,
    receptions: BTreeMap<MemberId, bool>,
}

impl Saved {
    /// Whether the group's definition alone gives the same call.
    pub fn is_empty(&self) -> bool {
        let follows = |request: &SavedRequest| {
            let is_plain = request
                .stream
                .as_ref()
                .is_some_and(|s| s.receptions.is_empty());
            request.standing && request.asked.is_none() && !request.assigned && is_plain
        };
        self.requests.iter().all(follows)
            && self.withdrawn.is_empty()
            && self.shared.is_none()
            && self.state == CallState::default()
    }
}

impl Call {
    pub fn save(&self, now: Instant) -> Saved {
        let requests = self
            .arbiter
            .transmitters()
            .iter()
            .chain(self.arbiter.queue());
        // One in its grace period has been told to stop, so it counts as over.
        let requests = requests.filter(|r| r.revoked_until.is_none() || r.is_standing());
        let requests = requests.map(|request| {
            let stream = self
                .stream_of(&request.member)
                .filter(|_| request.revoked_until.is_none());
            SavedRequest {
                member: request.member.clone(),
                serial: request.arrival,
                standing: request.is_standing(),
                asked: request.asked,
                assigned: stream
                    .map_or(self.over_wire.contains(&request.member), |s| s.is_assigned),
                stream: stream.map(|stream| SavedStream {
                    video_ssrc: stream.ssrcs[0],
                    audio_ssrc: stream.ssrcs[1],
                    left_ms: stream
                        .expires
                        .map(|at| at.duration_since(now).as_millis() as u64),
                    automatic: stream.is_automatic,
                    receptions: stream.choices.clone(),
                }),
            }
        });
        let (withdrawn, state) = (self.withdrawn.clone(), self.state.clone());
        Saved {
            requests: requests.collect(),
            withdrawn,
            state,
            shared: self.record(now).map(Box::new),
        }
    }
}

impl Turn<'_> {
    /// Replaces the call by one saved `age` ago, as far as today's definition allows.
    pub fn restore(&mut self, saved: Saved, age: Duration) {
        if let Some(record) = saved.shared.filter(|_| self.call.lineage.is_some()) {
            self.adopt(*record, age);
            return;
        }
        let (group, now, call) = (self.group, self.now, &mut *self.call);
        let member = |id: &MemberId| group.member(id.as_str());
        call.arbiter.clear();
        call.streams.clear();
        // They tell of the grants that the definitions alone gave.
        call.repeats = Repeats::default();
        call.is_changed = true;
        call.state = saved.state;
        call.state.broadcaster.take_if(|id| member(id).is_none());
        call.state.declared.retain(|id, _| member(id).is_some());
        call.withdrawn = saved.withdrawn;
        call.withdrawn
            .retain(|id| member(id).is_some_and(|member| member.granted));

        for SavedRequest {
            member: id,
            serial,
            standing,
            asked,
            assigned,
            stream,
        } in saved.requests
        {
            let Some(member) = member(&id).filter(|member| member.role.sends()) else {
                continue;
            };
            let left = stream
                .as_ref()
                .and_then(|stream| stream.left_ms)
                .map(Duration::from_millis);
            if left.is_some_and(|left| left <= age) || standing && !member.granted {
                continue;
            }
            // Off the network, permission has to be won again.
            let stream = stream.filter(|_| call.arbiter.rules().gate == Gate::Absent);
            call.arbiter.restore(
                &id,
                call.state.rights(member),
                asked,
                serial,
                stream.is_some(),
                now,
            );
            match stream {
                Some(stream) => call.streams.push(Stream {
                    member: id,
                    token: call.random.u32(..),
                    ssrcs: [stream.video_ssrc, stream.audio_ssrc],
                    // Unassigned ones may be the sender's own, which it will use again.
                    drawn: match assigned {
                        true => drawn(member, [stream.video_ssrc, stream.audio_ssrc]),
                        false => Vec::new(),
                    },
                    is_assigned: assigned,
                    expires: left.map(|left| now + (left - age)),
                    silent_since: Some(now),
                    is_automatic: stream.automatic,
                    choices: stream.receptions,
                }),
                None if assigned => drop(call.over_wire.insert(id)),
                None => {}
            }
        }
        call.arbiter.settle(now);
        self.follow_arbiter();
        for member in group.members {
            if member.granted && !self.call.withdrawn.contains(&member.id) {
                self.define(member, false);
            }
            self.follow_definition(member);
        }
    }
}
