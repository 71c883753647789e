//! All groups of a node. Each operation checks first, then changes one group and publishes it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde_json::json;

use super::cluster::homes::Input;
use super::group::{Changing, Surroundings, Telling};
use super::outbox::{Outgoing, Report};
use super::participants::Traffic;
use super::users::{Memberships, Users};
use super::{Actor, Feedback, Group, Origin, Refusal};
use crate::call::{Definition, Detail, EndCause, Saved, Turn};
use crate::config::{GroupId, GroupSettings, Listen, Member, MemberId};
use crate::media::{Notice, Rtcp, Throttle, Workers};
use crate::policy::{GrantId, GroupKey, MAX_GRANTS, Splice, Writer};
use crate::wire::MediaKind;

/// Counts over all groups.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub groups: usize,
    pub members: usize,
    pub transmitters: usize,
    pub queued: usize,
    /// This and the rest count from the start.
    pub grants: u64,
    pub preemptions: u64,
    pub rejections: u64,
    pub source_mismatches: u64,
}

pub(crate) struct Registry {
    /// As bound, so that a port chosen by the kernel counts as the relay's own.
    listen: Listen,
    pub(super) cache_bytes: usize,
    pub(super) writer: Writer,
    /// Boxed, because the map's nodes are often half empty.
    groups: BTreeMap<GroupId, Box<Group>>,
    next_key: u64,
    /// Groups in which somebody waits only because the node holds [`MAX_GRANTS`].
    starved: BTreeSet<GroupId>,
    timers: BTreeSet<(Instant, GroupId)>,
    pub(super) around: Surroundings,
    feedback: Feedback,
    pub users: Users,
}

impl Registry {
    pub fn new(listen: Listen, cache_bytes: usize, writer: Writer) -> Self {
        Self {
            listen,
            cache_bytes,
            writer,
            groups: BTreeMap::new(),
            next_key: 0,
            starved: BTreeSet::new(),
            timers: BTreeSet::new(),
            around: Surroundings::default(),
            feedback: Feedback::default(),
            users: Users::default(),
        }
    }

    pub fn listen(&self) -> &Listen {
        &self.listen
    }

    pub fn feedback(&self) -> &Feedback {
        &self.feedback
    }

    pub(super) fn memberships(&mut self) -> &mut Memberships {
        &mut self.around.memberships
    }

    pub fn map(&self) -> Option<&crate::cluster::Map> {
        self.around.map.as_ref()
    }

    pub fn totals(&self) -> Totals {
        self.around.totals
    }

    pub fn group(&self, id: &GroupId) -> Result<&Group, Refusal> {
        self.groups
            .get(id)
            .map(Box::as_ref)
            .ok_or_else(|| Refusal::NoGroup(id.clone()))
    }

    /// In the order of their identifiers.
    pub fn groups_after(&self, after: Option<&str>) -> impl Iterator<Item = &Group> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let range = self.groups.range::<str, _>((start, Bound::Unbounded));
        range.map(|(_, group)| &**group)
    }

    /// Where a granted member's stream seems to come from, if not from its own address.
    pub fn source_mismatch(
        &self,
        group: &Group,
        member: &MemberId,
        kind: MediaKind,
        now: Instant,
    ) -> Option<SocketAddr> {
        self.around
            .sources
            .mismatch(group.grant_of(member)?, kind, now)
    }

    /// Why frames of a granted member have been left out in the last few seconds, if any have.
    pub fn throttled(&self, group: &Group, member: &MemberId, now: Instant) -> Option<Throttle> {
        self.around.throttles.of(group.grant_of(member)?, now)
    }

    /// Acts on a group's call.
    pub fn turn<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        act: impl FnOnce(&mut Turn<'_>, Definition<'_>) -> T,
    ) -> Result<T, Refusal> {
        self.change(id, now, |group| Ok(group.turn(act)))
    }

    /// Acts on a group's call on behalf of one member.
    pub fn turn_of<T>(
        &mut self,
        id: &GroupId,
        member: &MemberId,
        now: Instant,
        act: impl FnOnce(&mut Turn<'_>, &Member) -> T,
    ) -> Result<T, Refusal> {
        self.change(id, now, |group| group.turn_of(member, act))
    }

    /// The members whose `control` address this is.
    pub fn members_at(&self, from: SocketAddr) -> impl Iterator<Item = (&GroupId, &Member)> {
        let found = self.around.participants.at(from, Traffic::Control);
        found.filter_map(|(group, member)| Some((group, self.served(group, member)?)))
    }

    /// A member, unless another node serves it.
    fn served(&self, group: &GroupId, member: &MemberId) -> Option<&Member> {
        let member = self.groups.get(group)?.member(member).ok();
        member.filter(|member| self.map().is_none_or(|map| map.serves(member)))
    }

    /// Whether it serves a member with a key that another node could serve too.
    pub(super) fn serves_shared_keys(&self) -> bool {
        let mut members = self.groups.values().flat_map(|group| group.members());
        let is_served = |member| self.map().is_some_and(|map| map.serves(member));
        members.any(|it| it.control_key.is_some() && it.node.is_some() && is_served(it))
    }

    pub(super) fn notice(&mut self, notice: Notice, now: Instant) {
        self.around.evidence.notice(notice, now);
        // A notice may be older than the end of what it is about, and then needs nothing.
        match notice {
            Notice::Keyframe { grant }
            | Notice::KeyframeWanted { grant }
            | Notice::Gap { grant, .. } => self.tell_feedback(grant, notice, now),
            Notice::StreamStarted {
                grant, kind, ssrc, ..
            } => {
                self.around.sources.heard(grant, kind, ssrc);
                self.tell_feedback(grant, notice, now);
                if let Some((id, member)) = self.around.sources.local_holder(grant) {
                    let input = match kind {
                        MediaKind::Video => Input::VideoSsrc(member, ssrc),
                        MediaKind::Audio => Input::AudioSsrc(member, ssrc),
                    };
                    self.feed(&id, input, now);
                }
            }
            Notice::Flowing { grant, .. } => self.count_flow(grant, None, now),
            Notice::Silent { grant, quiet, .. } => self.count_flow(grant, Some(quiet), now),
            Notice::Switched { .. } | Notice::WrongSsrc { .. } => {}
            Notice::Throttled { grant, cause } => {
                if self.around.throttles.note(grant, cause, now)
                    && let Some((id, member)) = self.around.sources.holder(grant)
                {
                    let data = json!({ "cause": cause });
                    (self.around.outbox).report("media_throttled", &id, Some(&member), data);
                }
            }
            Notice::NotGranted { from, kind } => {
                let (participants, traffic) = (&self.around.participants, Traffic::Media(kind));
                let is_served = |it: &&(GroupId, MemberId)| self.served(&it.0, &it.1).is_some();
                let exact = participants.at(from, traffic).filter(is_served);
                let mut senders: Vec<_> = exact.cloned().collect();
                if senders.is_empty() {
                    senders.extend(
                        participants
                            .on_host(from, traffic)
                            .filter(is_served)
                            .cloned(),
                    );
                    // Of several users on one host, the packet does not say which.
                    if senders.iter().any(|sender| sender.1 != senders[0].1) {
                        return;
                    }
                }
                for (id, member) in senders {
                    self.feed(&id, Input::Unpermitted(member), now);
                }
            }
            Notice::Stranger { from, kind, ssrc } => {
                let Surroundings {
                    sources,
                    outbox,
                    totals,
                    ..
                } = &mut self.around;
                for grant in sources.stranger(from, kind, ssrc, now) {
                    totals.source_mismatches += 1;
                    if let Some((id, member)) = sources.holder(grant) {
                        let data = json!({ "media": kind.as_str(), "source": from });
                        outbox.report("source_mismatch", &id, Some(&member), data);
                    }
                }
            }
        }
    }

    fn tell_feedback(&mut self, grant: GrantId, notice: Notice, now: Instant) {
        if let Some((id, member)) = self.around.sources.holder(grant)
            && let Some(group) = self.groups.get(&id)
        {
            self.feedback.notice(notice, group, member, now);
        }
    }

    pub(super) fn receive_rtcp(&mut self, rtcp: &Rtcp, now: Instant) {
        for it in self.feedback.receive(rtcp, &self.groups) {
            self.adapt_to_loss(&it.group, &it.receiver, it.link.loss, now);
        }
    }

    pub(super) fn send_feedback(&mut self, workers: &Workers, now: Instant) {
        while self.feedback.on_timeout(&self.groups, now) {}
        self.feedback.flush(workers);
    }

    fn count_flow(&mut self, grant: GrantId, quiet: Option<Duration>, now: Instant) {
        if let Some((id, _)) = self.around.sources.local_holder(grant) {
            let _ = self.change(&id, now, |group| {
                group.count_flow(grant, quiet);
                Ok(())
            });
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// Runs the timers of the group that is due first, if one is due.
    pub(super) fn on_timeout(&mut self, now: Instant) -> bool {
        let due = self.timers.first().filter(|(at, _)| *at <= now).cloned();
        due.is_some_and(|(_, id)| self.turn(&id, now, |turn, _| turn.on_timeout()).is_ok())
    }

    pub(super) fn take_messages(&mut self) -> Vec<Outgoing> {
        std::mem::take(&mut self.around.outbox.messages)
    }

    pub(super) fn take_direct(
        &mut self,
    ) -> Vec<(GroupId, crate::wire::Dscp, super::direct::Outbound)> {
        std::mem::take(&mut self.around.outbox.direct)
    }

    pub(super) fn take_reports(&mut self) -> Vec<Report> {
        std::mem::take(&mut self.around.outbox.reports)
    }

    /// The calls that have changed. That of a removed group is empty.
    pub(super) fn take_unsaved(&mut self, now: Instant) -> Vec<(GroupId, Saved)> {
        let ids = std::mem::take(&mut self.around.outbox.unsaved).into_iter();
        let saved = |id: GroupId| {
            let saved = self.groups.get(&id).map(|group| group.call.save(now));
            (id, saved.unwrap_or_default())
        };
        ids.map(saved).collect()
    }

    /// Until [`open`](Self::open), neither workers nor members hear of anything. A standing grant
    /// that was ended before a restart must not run for even a moment.
    pub fn hold(&mut self) {
        self.around.outbox.is_muted = true;
    }

    /// Puts back a call saved `age` ago. Use it between `hold` and `open`.
    pub fn restore(&mut self, id: &GroupId, saved: Saved, age: Duration, now: Instant) {
        let _ = self.turn(id, now, |turn, _| turn.restore(saved, age));
    }

    /// Publishes every group, and tells each participant where its call stands.
    pub fn open(&mut self, now: Instant) {
        self.around.outbox.is_muted = false;
        for id in self.groups.keys().cloned().collect::<Vec<_>>() {
            let _ = self.turn(&id, now, |turn, group| {
                group.members.iter().for_each(|m| turn.greet(m))
            });
        }
        for (id, group) in &self.groups {
            for request in group.call.arbiter().transmitters() {
                let data = json!({ "priority": request.priority(), "urgency": request.urgency() });
                Actor::Start.record(
                    "transmission_granted",
                    Some(id),
                    Some(&request.member),
                    &data,
                );
            }
        }
    }

    pub(super) fn splices(&self, group: &Group) -> Option<&[Arc<Splice>; 2]> {
        self.writer.splices(group.key)
    }

    /// Frees the policy entries that the workers have let go of.
    pub(super) fn collect(&mut self) {
        self.writer.collect();
    }

    /// Makes a group without members, unless there is one.
    pub(super) fn create(&mut self, origin: &Origin, settings: &GroupSettings) {
        self.groups.entry(settings.id.clone()).or_insert_with(|| {
            self.next_key += 1;
            self.around.totals.groups += 1;
            self.around
                .outbox
                .report("group_added", &settings.id, None, ());
            // The clock keeps serial numbers growing from one run of the relay to the next.
            let seed = SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_nanos() as u64;
            Box::new(Group::new(
                GroupKey(self.next_key),
                settings.clone(),
                origin.clone(),
                seed,
            ))
        });
    }

    pub(super) fn destroy(&mut self, id: &GroupId, now: Instant) {
        let _ = self.change(id, now, |changing| {
            // No decision follows, so a mirror has to tell its own members and readers.
            match changing.is_mirror() {
                true => Actor::Elsewhere
                    .does(|| changing.turn_telling(Telling::Copy, |turn, _| turn.close())),
                false => changing.turn(|turn, _| turn.close()),
            }
            Ok(())
        });
        if let Some(group) = self.groups.remove(id) {
            self.writer.remove(group.key);
            if let Some(at) = group.scheduled {
                self.timers.remove(&(at, id.clone()));
            }
            let Surroundings {
                outbox,
                participants,
                totals,
                ..
            } = &mut self.around;
            group
                .members()
                .iter()
                .for_each(|member| participants.remove(id, member));
            totals.groups -= 1;
            totals.subtract(&group);
            outbox.report("group_removed", id, None, ());
            outbox.unsaved.insert(id.clone());
        }
    }

    pub(super) fn change<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        operation: impl FnOnce(&mut Changing<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let result = self.change_alone(id, now, operation);
        // Grants that have come free go to the groups that wait for one.
        while self.around.totals.transmitters < MAX_GRANTS
            && let Some(id) = self.starved.pop_first()
        {
            // Learning of the room is all the arbiter needs.
            let _ = self.change_alone(&id, now, |_| Ok(()));
        }
        result
    }

    fn change_alone<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        operation: impl FnOnce(&mut Changing<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let group = self
            .groups
            .get_mut(id)
            .ok_or_else(|| Refusal::NoGroup(id.clone()))?;
        let around = &mut self.around;
        around.totals.subtract(group);
        let capacity = MAX_GRANTS - around.totals.transmitters;
        let mut changing = Changing { group, around, now };
        let (marks, home) = (changing.align(), changing.group.settings.home.clone());
        changing.turn(|turn, _| turn.apply_rules(capacity));
        let result = operation(&mut changing);
        if !changing.around.outbox.is_muted {
            changing.advance_gateway();
        }
        changing.advance_adaptation();
        changing.share(marks);
        if changing.group.settings.home != home {
            let marks = changing.align();
            changing.share(marks);
        }

        if !around.outbox.is_muted
            && group.publish(&mut self.writer, &mut around.sources, around.map.as_ref())
        {
            around.outbox.unsaved.insert(id.clone());
            self.feedback.follow(group);
        }
        around.totals.add(group);
        if group.call.arbiter().is_starved() {
            self.starved.insert(id.clone());
        } else {
            self.starved.remove(id);
        }
        let deadline = group.call.deadline(group.definition());
        let deadline = deadline
            .into_iter()
            .chain(group.adaptation_deadline())
            .chain(
                group
                    .gateway
                    .as_ref()
                    .and_then(|gateway| gateway.device.deadline()),
            )
            .min();
        if let Some(at) = std::mem::replace(&mut group.scheduled, deadline) {
            self.timers.remove(&(at, id.clone()));
        }
        self.timers.extend(deadline.map(|at| (at, id.clone())));
        result
    }
}

impl Totals {
    pub(super) fn count(&mut self, event: &Detail) {
        match event {
            Detail::Granted { .. } => self.grants += 1,
            Detail::Ended {
                cause: EndCause::Preempted,
            } => self.preemptions += 1,
            Detail::Rejected { .. } => self.rejections += 1,
            _ => {}
        }
    }

    fn add(&mut self, group: &Group) {
        self.members += group.members().len();
        self.transmitters += group.call.arbiter().transmitters().len();
        self.queued += group.call.arbiter().queue().len();
    }

    fn subtract(&mut self, group: &Group) {
        self.members -= group.members().len();
        self.transmitters -= group.call.arbiter().transmitters().len();
        self.queued -= group.call.arbiter().queue().len();
    }
}
