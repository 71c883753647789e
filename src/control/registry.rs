//! All groups of a node. Each operation checks first, then changes one group and publishes it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Bound;
use std::time::Instant;

use super::sources::SourceWatch;
use super::{Group, Origin, Refusal};
use crate::call::{Change, EndCause, Outcome};
use crate::config::{GroupId, GroupSettings, Listen, MemberId, Priority};
use crate::media::Notice;
use crate::policy::{GroupKey, MAX_GRANTS, Writer};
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
    writer: Writer,
    /// Boxed, because the map's nodes are often half empty.
    groups: BTreeMap<GroupId, Box<Group>>,
    next_key: u64,
    /// Groups in which somebody waits only because the node holds [`MAX_GRANTS`].
    starved: BTreeSet<GroupId>,
    sources: SourceWatch,
    totals: Totals,
}

impl Registry {
    pub fn new(listen: Listen, writer: Writer) -> Self {
        Self {
            listen,
            writer,
            groups: BTreeMap::new(),
            next_key: 0,
            starved: BTreeSet::new(),
            sources: SourceWatch::new(),
            totals: Totals::default(),
        }
    }

    pub fn listen(&self) -> &Listen {
        &self.listen
    }

    pub fn totals(&self) -> Totals {
        self.totals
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
        self.sources.mismatch(group.grant_of(member)?, kind, now)
    }

    pub fn request(
        &mut self,
        id: &GroupId,
        member: &MemberId,
        priority: Option<Priority>,
        now: Instant,
    ) -> Result<Outcome, Refusal> {
        let outcome = self.change(id, now, |group| group.request(member, priority, now))?;
        self.totals.rejections += u64::from(matches!(outcome, Outcome::Rejected(_)));
        Ok(outcome)
    }

    pub fn release(
        &mut self,
        id: &GroupId,
        member: &MemberId,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.change(id, now, |group| group.release(member, now))
    }

    pub(super) fn notice(&mut self, notice: Notice, now: Instant) {
        match notice {
            Notice::StreamStarted {
                grant, kind, ssrc, ..
            } => self.sources.heard(grant, kind, ssrc),
            Notice::Stranger { from, kind, ssrc } => {
                self.totals.source_mismatches += self.sources.stranger(from, kind, ssrc, now);
            }
        }
    }

    /// Frees the policy entries that the workers have let go of.
    pub(super) fn collect(&mut self) {
        self.writer.collect();
    }

    /// Makes a group without members, unless there is one.
    pub(super) fn create(&mut self, origin: &Origin, settings: &GroupSettings) {
        self.groups.entry(settings.id.clone()).or_insert_with(|| {
            self.next_key += 1;
            self.totals.groups += 1;
            Box::new(Group::new(
                GroupKey(self.next_key),
                settings.clone(),
                origin.clone(),
            ))
        });
    }

    pub(super) fn destroy(&mut self, id: &GroupId, now: Instant) {
        if let Some(group) = self.groups.remove(id) {
            self.writer.remove(group.key);
            for (grant, _) in group.grants() {
                self.sources.forget(grant);
            }
            self.totals.groups -= 1;
            self.totals.subtract(&group);
            self.starved.remove(id);
            self.feed_starved(now);
        }
    }

    pub(super) fn change<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        operation: impl FnOnce(&mut Group) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let result = self.change_alone(id, now, operation);
        self.feed_starved(now);
        result
    }

    fn change_alone<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        operation: impl FnOnce(&mut Group) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let group = self
            .groups
            .get_mut(id)
            .ok_or_else(|| Refusal::NoGroup(id.clone()))?;
        let spare_grants = MAX_GRANTS - self.totals.transmitters;
        self.totals.subtract(group);
        group.apply_rules(spare_grants, now);
        let result = operation(group);
        for change in group.arbiter.take_changes() {
            match change {
                Change::Granted(_) => self.totals.grants += 1,
                Change::Ended(member, cause) => {
                    self.totals.preemptions += u64::from(cause == EndCause::Preempted);
                    if let Some(grant) = group.end_grant(&member) {
                        self.sources.forget(grant);
                    }
                }
                Change::Queued(_) | Change::Dequeued(..) => {}
            }
        }
        group.publish(&mut self.writer);
        for (grant, member) in group.grants() {
            self.sources.expect(grant, id, member);
        }
        self.totals.add(group);
        if group.arbiter.is_starved() {
            self.starved.insert(id.clone());
        } else {
            self.starved.remove(id);
        }
        result
    }

    /// Offers grants that have come free to the groups that wait for one.
    fn feed_starved(&mut self, now: Instant) {
        while self.totals.transmitters < MAX_GRANTS
            && let Some(id) = self.starved.pop_first()
        {
            // Learning of the room is all the arbiter needs, and only existing groups are listed.
            let _ = self.change_alone(&id, now, |_| Ok(()));
        }
    }
}

impl Totals {
    fn add(&mut self, group: &Group) {
        self.members += group.members().len();
        self.transmitters += group.arbiter.transmitters().len();
        self.queued += group.arbiter.queue().len();
    }

    fn subtract(&mut self, group: &Group) {
        self.members -= group.members().len();
        self.transmitters -= group.arbiter.transmitters().len();
        self.queued -= group.arbiter.queue().len();
    }
}
