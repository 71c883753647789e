//! The transmission control server of one group (TS 24.581, 6.3). Requests from the wire, the API
//! and the config all meet here, in front of one [`Arbiter`].

mod call_type;
mod event;
mod lineage;
mod merge;
mod messages;
mod reception;
mod repeats;
mod saved;
mod snapshot;
#[cfg(test)]
mod tests;
mod transmission;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

pub(crate) use call_type::CallType;
pub(crate) use event::{Detail, Event};
pub(crate) use lineage::{Record, Tenure};
pub(crate) use saved::Saved;
pub(crate) use snapshot::Difference;
pub(crate) use transmission::{Ask, Stream};

use self::call_type::CallState;
use self::lineage::Lineage;
use self::repeats::Repeats;
use super::arbiter::{Arbiter, Authority, EndCause, Gate, Rights, Rules};
use crate::config::{GroupSettings, Member, MemberId};
use crate::wire::Ssrc;
use crate::wire::mcv::Message;

/// What a group is. The call keeps no copy, since most members never do anything.
#[derive(Clone, Copy)]
pub(crate) struct Definition<'a> {
    pub settings: &'a GroupSettings,
    /// Sorted by identifier.
    pub members: &'a [Member],
}

impl<'a> Definition<'a> {
    pub fn member(self, id: &str) -> Option<&'a Member> {
        let index = self
            .members
            .binary_search_by(|member| member.id.as_str().cmp(id));
        Some(&self.members[index.ok()?])
    }

    /// The members that speak TS 24.581.
    fn participants(self) -> impl Iterator<Item = &'a Member> {
        self.members
            .iter()
            .filter(|member| member.control.is_some())
    }
}

#[derive(Debug)]
pub(crate) enum Output {
    Send(MemberId, Message),
    Event(Event),
}

/// Why something other than a request to transmit was refused. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Denial {
    /// The member lacks the right that this key gives.
    Needs(&'static str),
    /// Another member's broadcast is running.
    Broadcasting,
    NotTransmitting,
    SendOnly,
    StreamLimit,
}

#[derive(Debug)]
pub(crate) struct Call {
    arbiter: Arbiter,
    /// One for each transmitter, in the order they were granted.
    streams: Vec<Stream>,
    state: CallState,
    /// Members whose waiting request is to be granted with assigned SSRCs.
    over_wire: BTreeSet<MemberId>,
    /// Members whose standing request has been ended.
    withdrawn: BTreeSet<MemberId>,
    /// The SSRCs drawn for recent transmissions, by which a late message gives itself away.
    past_ssrcs: VecDeque<Ssrc>,
    /// What each member's present request declared over the wire, and when.
    declarations: BTreeMap<MemberId, (CallType, Instant)>,
    /// Until when each member is not to be told that it sends without permission.
    unwarned_until: BTreeMap<MemberId, Instant>,
    repeats: Repeats,
    random: fastrand::Rng,
    outputs: Vec<Output>,
    is_changed: bool,
    /// Something has changed that other nodes show.
    is_touched: bool,
    /// Where several nodes share the call.
    lineage: Option<Box<Lineage>>,
}

impl Call {
    /// `seed` starts the SSRCs and the requests' serial numbers, so it should grow from one call of
    /// a group to the next. The call grants nothing until it is told its capacity.
    pub fn new(settings: &GroupSettings, seed: u64) -> Self {
        Self {
            arbiter: Arbiter::new(rules(settings, 0, Gate::Absent), seed),
            streams: Vec::new(),
            state: CallState::default(),
            over_wire: BTreeSet::new(),
            withdrawn: BTreeSet::new(),
            past_ssrcs: VecDeque::new(),
            declarations: BTreeMap::new(),
            unwarned_until: BTreeMap::new(),
            repeats: Repeats::default(),
            random: fastrand::Rng::with_seed(seed),
            outputs: Vec::new(),
            is_changed: false,
            is_touched: false,
            lineage: None,
        }
    }

    /// Every change to a call is made through a turn.
    pub fn turn<'a>(&'a mut self, group: Definition<'a>, now: Instant) -> Turn<'a> {
        Turn {
            call: self,
            group,
            now,
        }
    }

    pub fn arbiter(&self) -> &Arbiter {
        &self.arbiter
    }

    pub fn streams(&self) -> &[Stream] {
        &self.streams
    }

    pub fn stream_of(&self, member: &MemberId) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.member == *member)
    }

    /// When [`Turn::on_timeout`] next has something to do.
    pub fn deadline(&self, group: Definition<'_>) -> Option<Instant> {
        if self.arbiter.authority == Authority::Mirror {
            return None;
        }
        let ends = self
            .streams
            .iter()
            .filter_map(|stream| Some(stream.end(group)?.0));
        ends.chain(self.arbiter.deadline())
            .chain(self.repeats.deadline())
            .min()
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    /// Whether anything that the workers or the store keep has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.is_changed)
    }
}

/// A call at one instant, with its group's definition at hand.
pub(crate) struct Turn<'a> {
    call: &'a mut Call,
    group: Definition<'a>,
    now: Instant,
}

impl Turn<'_> {
    /// Applies the group's settings, and how many transmitters the node has resources for in it.
    pub fn apply_rules(&mut self, capacity: usize) {
        let rules = rules(
            self.group.settings,
            capacity,
            self.call.arbiter.rules().gate,
        );
        self.call.arbiter.set_rules(rules, self.now);
        self.follow_arbiter();
    }

    pub fn set_gate(&mut self, gate: Gate) {
        self.call.arbiter.set_rules(
            Rules {
                gate,
                ..self.call.arbiter.rules()
            },
            self.now,
        );
        self.follow_arbiter();
    }

    /// Says whether a member's request is to go ahead even if the off-network group refuses it.
    pub fn insist(&mut self, member: &MemberId, anyway: bool) {
        self.call.arbiter.insist(member, anyway);
    }

    /// Applies a member's definition. A participant that is new at its address is told the state.
    pub fn define(&mut self, member: &Member, is_new_participant: bool) {
        if is_new_participant {
            self.call.repeats.forget(&member.id);
            self.greet(member);
        }
        self.call.is_changed = true;
        self.call.withdrawn.remove(&member.id);
        let rights = self.call.state.rights(member);
        self.call.arbiter.define(&member.id, rights, self.now);
        self.follow_arbiter();
        self.follow_definition(member);
    }

    /// Ends all that a member has, just before it is removed.
    pub fn leave(&mut self, member: &Member) {
        self.release(member, EndCause::Revoked);
        self.drop_declarations(&member.id);
        let call = &mut *self.call;
        call.is_changed = true;
        call.withdrawn.remove(&member.id);
        call.declarations.remove(&member.id);
        call.repeats.forget(&member.id);
        for stream in &mut call.streams {
            stream.choices.remove(&member.id);
        }
    }

    /// Ends every request, just before the group is removed.
    pub fn close(&mut self) {
        // The queue goes first, so that nobody is granted on the way.
        let arbiter = &mut self.call.arbiter;
        while let Some(last) = arbiter.queue().last().or(arbiter.transmitters().last()) {
            let member = last.member.clone();
            arbiter.release(&member, EndCause::Revoked, self.now);
        }
        self.follow_arbiter();
    }

    pub fn on_timeout(&mut self) {
        if self.call.arbiter.authority == Authority::Mirror {
            return;
        }
        self.call.arbiter.settle(self.now);
        self.follow_arbiter();
        while let Some((member, cause)) = self.call.streams.iter().find_map(|stream| {
            let (at, cause) = stream.end(self.group)?;
            (at <= self.now).then(|| (stream.member.clone(), cause))
        }) {
            self.call.arbiter.release(&member, cause, self.now);
            self.follow_arbiter();
        }
        self.repeat();
    }

    fn event(&mut self, event: Event) {
        (self.call.is_changed, self.call.is_touched) = (true, true);
        self.call.outputs.push(Output::Event(event));
    }
}

fn rules(settings: &GroupSettings, capacity: usize, gate: Gate) -> Rules {
    Rules {
        gate,
        max_transmitters: settings.max_transmitters,
        capacity,
        queueing: settings.queueing,
        grace: Duration::from_millis(settings.revoke_grace_ms.into()),
    }
}

impl CallState {
    fn rights(&self, member: &Member) -> Rights {
        Rights {
            may_transmit: member.role.sends(),
            priority: member.priority,
            may_preempt: member.may_preempt,
            standing: member.granted,
            urgency: self.declared.get(&member.id).copied().unwrap_or_default(),
            barred: self
                .broadcaster
                .as_ref()
                .is_some_and(|initiator| *initiator != member.id),
            queueing: member.queueing,
            graceful: member.control.is_some(),
        }
    }
}
