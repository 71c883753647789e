//! What a node does with other nodes' copies of a call: follow them, merge them, or carry on from
//! them. No I/O.

use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::message::{Control, Decision, Item, Occasion, SharedEvent, shared_event};
use super::outlook::Reach;
use super::role::Role;
use crate::call::{Definition, Detail, Difference, EndCause, Record, Tenure, Turn};
use crate::config::{CutOff, GroupId, MemberId, NodeName};
use crate::control::group::{Changing, Telling};
use crate::control::outbox::Outgoing;
use crate::control::{Actor, Registry};

/// A decision that was made under definitions which have yet to arrive. It is heard again then.
pub(super) struct Early {
    from: NodeName,
    decision: Decision,
    heard: Instant,
    revision: i64,
}

impl Registry {
    /// `ahead` is the revision of the sender's definitions, if this node lacks some of them.
    pub(super) fn hear(
        &mut self,
        from: &NodeName,
        id: &GroupId,
        decision: Decision,
        ahead: Option<i64>,
        now: Instant,
    ) {
        let copy = ahead.map(|revision| (revision, decision.clone()));
        let is_followed = self.follow(from, id, decision, Duration::ZERO, now);
        let early = &mut self.around.sharing.early;
        match copy {
            Some((revision, mut decision)) if is_followed != Some(false) => {
                if is_followed == Some(true) {
                    (decision.occasion, decision.events) = (Occasion::Step, Vec::new());
                }
                let it = Early {
                    from: from.clone(),
                    decision,
                    heard: now,
                    revision,
                };
                early.insert(id.clone(), it);
            }
            _ if is_followed == Some(true) => drop(early.remove(id)),
            _ => {}
        }
    }

    /// Hears the early decisions whose definitions are among those up to `applied`.
    pub(super) fn hear_again(&mut self, applied: i64, now: Instant) {
        let early = &mut self.around.sharing.early;
        let due = early.extract_if(.., |_, early| early.revision <= applied);
        for (id, it) in due.collect::<Vec<_>>() {
            let age = now.duration_since(it.heard);
            self.follow(&it.from, &id, it.decision, age, now);
        }
    }

    /// Whether the decision was adopted. `None` if the definitions here give its post no such group.
    fn follow(
        &mut self,
        from: &NodeName,
        id: &GroupId,
        decision: Decision,
        age: Duration,
        now: Instant,
    ) -> Option<bool> {
        let tenure = decision.record.tenure.as_ref()?;
        if !self.around.sharing.outlook.as_mut()?.admits(from, tenure) {
            return Some(false);
        }
        let group = self.group(id).ok().filter(|it| it.role.is_some())?;
        let is_its_post = group.settings.home.as_ref() == Some(&tenure.post);
        let follow = |changing: &mut Changing<'_>| {
            if !is_its_post {
                changing.heed_ends(&decision.record);
            }
            Ok(is_its_post.then(|| changing.follow(from, decision, age)))
        };
        Actor::Elsewhere
            .does(|| self.change(id, now, follow))
            .ok()?
    }

    /// Takes in what a node decided while it was cut off.
    pub(super) fn merge(&mut self, from: &NodeName, id: &GroupId, record: Record, now: Instant) {
        let merge = |changing: &mut Changing<'_>| {
            if changing.group.role.as_ref().is_some_and(Role::is_home) {
                changing.merge(record);
                changing.around.sharing.occasion = Occasion::Merge(from.clone());
            }
            Ok(())
        };
        let _ = Actor::Cluster.does(|| self.change(id, now, merge));
    }

    pub(super) fn deliver(&mut self, from: &NodeName, id: &GroupId, it: &Control, to: &[MemberId]) {
        let Ok(group) = self.group(id) else { return };
        let outlook = self.around.sharing.outlook.as_ref();
        let holder =
            (outlook.zip(group.settings.home.as_ref())).and_then(|(it, post)| it.holder(post));
        if group.role != Some(Role::Follower) || holder != Some(from) {
            return;
        }
        let members = to.iter().filter_map(|member| group.member(member).ok());
        let messages = members.map(|to| Outgoing {
            group: id.clone(),
            to: to.clone(),
            message: it.0.clone(),
        });
        let messages: Vec<_> = messages.collect();
        self.around.outbox.messages.extend(messages);
    }

    /// Becomes the home, with the newer of its own call and the one that etcd had at `revision`.
    pub(super) fn take_over(
        &mut self,
        id: &GroupId,
        tenure: &Tenure,
        stored: Option<(Record, Duration)>,
        revision: i64,
        now: Instant,
    ) {
        let take_over = |changing: &mut Changing<'_>| {
            // The post may have changed hands while etcd was read.
            let post = changing.group.settings.home.as_ref();
            let reach = changing.outlook().map(|it| it.reach(&tenure.post, now));
            if post == Some(&tenure.post)
                && reach == Some(Reach::Own(tenure.epoch))
                && changing.around.sharing.claims.remove(id)
            {
                changing.take_over(tenure, stored, revision);
            }
            Ok(())
        };
        let _ = Actor::Cluster.does(|| self.change(id, now, take_over));
    }

    /// Puts etcd's copy of a call in the place of an older one from before the start.
    pub(super) fn recall(
        &mut self,
        id: &GroupId,
        record: Record,
        age: Duration,
        cut_off: CutOff,
        now: Instant,
    ) {
        let takes_grants = cut_off == CutOff::Local;
        let _ = self.change(id, now, |changing| {
            let call = &changing.group.call;
            if changing.group.role.is_none() || call.version() >= record.version {
                return Ok(());
            }
            let carry_on =
                |turn: &mut Turn<'_>, _: Definition<'_>| turn.carry_on(record, age, takes_grants);
            let difference = changing.turn(carry_on);
            changing.tell_difference(difference, None);
            Ok(())
        });
    }
}

impl Changing<'_> {
    fn follow(&mut self, from: &NodeName, decision: Decision, age: Duration) -> bool {
        let own = self.around.map.as_ref().map(|map| map.own.clone());
        let is_merged = own.map(Occasion::Merge).as_ref() == Some(&decision.occasion);
        let is_opening = decision.occasion == Occasion::Opening;
        let (call, role) = (&self.group.call, self.group.role.clone());
        if matches!(role, Some(Role::Merging(_))) && !is_merged && !is_opening {
            self.heed_ends(&decision.record);
            return false;
        }
        let is_apart = call.has_departed() && call.tenure() != decision.record.tenure.as_ref();
        let is_answer = is_merged && matches!(role, Some(Role::Merging(_)));
        if let Some(record) = call.record(self.now).filter(|_| is_apart && !is_answer) {
            let (id, merge) = (self.group.settings.id.clone(), Item::Merge(record.into()));
            self.around
                .sharing
                .out
                .push((Some(from.clone()), id, merge));
            self.take_role(Role::Merging(from.clone()));
            self.heed_ends(&decision.record);
            return false;
        }
        self.take_role(Role::Follower);
        let is_in_step = role == Some(Role::Follower) && !is_opening;
        let missed = (!is_in_step).then_some(&decision.events[..]);
        self.adopt(decision.record, age, missed);
        for event in decision.events.iter().filter(|_| is_in_step) {
            self.repeat(event);
        }
        self.report_flows();
        true
    }

    /// Ends what a decision has ended, though it cannot be followed yet. This node is about to
    /// confirm it, and a revocation's reply will not name it as unreachable.
    fn heed_ends(&mut self, record: &Record) {
        let telling = match self.is_mirror() {
            true => Telling::Copy,
            false => Telling::Decided,
        };
        self.turn_telling(telling, |turn, _| turn.end_as_in(record));
    }

    /// With `missed`, tells what differs, for which those events may give causes.
    fn adopt(&mut self, record: Record, age: Duration, missed: Option<&[SharedEvent]>) {
        let difference = self.turn(|turn, _| turn.adopt(record, age));
        self.tell_difference(difference, missed);
    }

    fn tell_difference(&mut self, difference: Difference, missed: Option<&[SharedEvent]>) {
        difference
            .ended()
            .for_each(|member| self.drop_grant(member));
        let Some(events) = missed else { return };
        let cause_of = |member: &MemberId| {
            let own = events
                .iter()
                .filter(|it| it.member.as_ref() == Some(member));
            own.rev().find_map(cause).unwrap_or(EndCause::CutOff)
        };
        Actor::Elsewhere.does(|| {
            self.turn_telling(Telling::Copy, |turn, _| turn.announce(difference, cause_of));
        });
    }

    /// Reports an event of the home's, and keeps what `explain` needs of it.
    fn repeat(&mut self, event: &SharedEvent) {
        let Some(name) = shared_event(&event.name) else {
            return;
        };
        let detail = match name {
            "transmission_ended" => cause(event).map(|cause| Detail::Ended { cause }),
            "transmission_rejected" => cause(event).map(|cause| Detail::Rejected { cause }),
            _ => None,
        };
        let (group, member) = (&self.group, event.member.as_ref());
        if let Some(detail) = detail {
            (self.around.evidence).decision(group.key, member, &detail, self.now);
        }
        (self.around.outbox).report(name, &group.settings.id, member, &event.data);
    }

    pub(super) fn holds(&self) -> bool {
        self.outlook().is_some_and(|it| it.cut_off == CutOff::Hold)
    }

    fn merge(&mut self, record: Record) {
        // Under `hold`, a grant that etcd never had was never acknowledged.
        let takes_grants = !self.holds();
        self.turn(|turn, _| turn.merge(record, takes_grants));
    }

    fn take_over(&mut self, tenure: &Tenure, stored: Option<(Record, Duration)>, revision: i64) {
        let own = self.group.call.version();
        let step = stored.as_ref().map_or(0, |(it, _)| it.version.step);
        let home = Role::Home {
            has_failed: false,
            has_warned: false,
        };
        match stored.filter(|(record, _)| record.version > own) {
            Some((record, age)) => {
                let takes_grants = !self.holds();
                // Only the result is told, so that a stream which survives is not interrupted.
                let difference = self.turn(|turn, _| turn.carry_on(record, age, takes_grants));
                self.tell_difference(difference, Some(&[]));
            }
            None if own.step != step => self.group.call.touch(),
            None => {}
        }
        self.group.call.set_tenure(Some(tenure.clone()), revision);
        self.take_role(home);
    }
}

fn cause<T: DeserializeOwned>(event: &SharedEvent) -> Option<T> {
    T::deserialize(event.data.get("cause")?).ok()
}
