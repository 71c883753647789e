//! One group: its definition, its arbiter, and what the workers have been told of it.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::Refusal;
use crate::call::{Arbiter, Outcome, Rights, Rules};
use crate::config::{GroupSettings, Member, MemberId, Priority};
use crate::policy::{GrantId, GrantPolicy, GroupKey, GroupPolicy, MemberPolicy, Roster, Writer};

/// Who owns a group's definition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The configuration, with its file if it came from one.
    Config(Option<Arc<Path>>),
    Api,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config(Some(path)) => write!(f, "the config file {}", path.display()),
            Self::Config(None) => f.write_str("the relay's configuration"),
            Self::Api => f.write_str("the API"),
        }
    }
}

pub(crate) struct Group {
    pub settings: GroupSettings,
    pub origin: Origin,
    pub arbiter: Arbiter,
    pub(super) key: GroupKey,
    /// Sorted by identifier, which is also the order of the roster.
    members: Vec<Member>,
    /// `None` from a change of members until the next publication.
    roster: Option<Roster>,
    grants: Vec<(MemberId, GrantId)>,
}

impl Group {
    pub(super) fn new(key: GroupKey, settings: GroupSettings, origin: Origin) -> Self {
        Self {
            arbiter: Arbiter::new(rules(&settings, 0)),
            settings,
            origin,
            key,
            members: Vec::new(),
            roster: None,
            grants: Vec::new(),
        }
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, id: &MemberId) -> Result<&Member, Refusal> {
        Ok(&self.members[self.index_of(id)?])
    }

    fn index_of(&self, id: &MemberId) -> Result<usize, Refusal> {
        place(&self.members, id)
            .map_err(|_| Refusal::NoMember(self.settings.id.clone(), id.clone()))
    }

    pub(super) fn grant_of(&self, member: &MemberId) -> Option<GrantId> {
        let grant = self.grants.iter().find(|(holder, _)| holder == member);
        grant.map(|(_, id)| *id)
    }

    /// Tells the arbiter the group's rules, and how many further grants the node could hold.
    pub(super) fn apply_rules(&mut self, spare_grants: usize, now: Instant) {
        let capacity = self.grants.len() + spare_grants;
        self.arbiter.set_rules(rules(&self.settings, capacity), now);
    }

    /// Takes over `members`, as [`merged`] made them, and applies the `defined` ones' rights.
    pub(super) fn define(
        &mut self,
        settings: Option<GroupSettings>,
        members: Vec<Member>,
        mut defined: Vec<Member>,
        now: Instant,
    ) {
        if let Some(settings) = settings {
            self.arbiter
                .set_rules(rules(&settings, self.arbiter.rules().capacity), now);
            self.settings = settings;
        }
        if members != self.members {
            self.members = members;
            self.roster = None;
        }
        // Standing requests that arrive together are served by priority.
        defined.sort_by_key(|member| Reverse(member.priority));
        for member in &defined {
            self.arbiter.define(&member.id, rights(member), now);
        }
    }

    pub(super) fn remove_member(&mut self, id: &MemberId, now: Instant) -> Result<(), Refusal> {
        self.members.remove(self.index_of(id)?);
        self.roster = None;
        self.arbiter.release(id, now);
        Ok(())
    }

    pub(super) fn request(
        &mut self,
        id: &MemberId,
        priority: Option<Priority>,
        now: Instant,
    ) -> Result<Outcome, Refusal> {
        let rights = rights(self.member(id)?);
        Ok(self.arbiter.request(id, rights, priority, now))
    }

    pub(super) fn release(&mut self, id: &MemberId, now: Instant) -> Result<(), Refusal> {
        self.member(id)?;
        self.arbiter.release(id, now);
        Ok(())
    }

    /// Drops the grant of a member whose transmission the arbiter has ended.
    pub(super) fn end_grant(&mut self, member: &MemberId) -> Option<GrantId> {
        let index = self
            .grants
            .iter()
            .position(|(holder, _)| holder == member)?;
        Some(self.grants.remove(index).1)
    }

    /// Each published grant with its holder.
    pub(super) fn grants(&self) -> impl Iterator<Item = (GrantId, &Member)> {
        let grants = self.grants.iter();
        grants.filter_map(|(holder, id)| Some((*id, self.member(holder).ok()?)))
    }

    /// Brings the workers up to date with the arbiter.
    pub(super) fn publish(&mut self, writer: &mut Writer) {
        let all_named = self.name_grants(writer);
        self.write(writer);
        if !all_named {
            // On a full node a successor needs the slot that this publication has just freed.
            self.name_grants(writer);
            self.write(writer);
        }
    }

    fn name_grants(&mut self, writer: &mut Writer) -> bool {
        for request in self.arbiter.transmitters() {
            if self.grant_of(&request.member).is_none() {
                let Some(id) = writer.new_grant() else {
                    return false;
                };
                self.grants.push((request.member.clone(), id));
            }
        }
        true
    }

    fn write(&mut self, writer: &mut Writer) {
        let roster = self.roster.get_or_insert_with(|| {
            let members: Vec<_> = self.members.iter().map(member_policy).collect();
            writer.roster(&members)
        });
        let grants = self.grants.iter().filter_map(|(holder, id)| {
            let member = place(&self.members, holder).ok()?;
            Some(GrantPolicy {
                member,
                transmitter: member_policy(&self.members[member]),
                id: *id,
                video_ssrc: self.members[member].ssrc,
                audio_ssrc: self.members[member].audio_ssrc,
            })
        });
        let policy = GroupPolicy {
            roster: roster.clone(),
            dscp: self.settings.dscp,
            grants: grants.collect(),
        };
        writer.publish(self.key, policy);
    }
}

/// The members that a group would have once `defined` are added or replaced, sorted.
pub(super) fn merged(present: &[Member], defined: &[Member]) -> Vec<Member> {
    let mut members = [defined, present].concat();
    // The sort is stable, so of two with one identifier the newly defined stays.
    members.sort_by(|a, b| a.id.cmp(&b.id));
    members.dedup_by(|a, b| a.id == b.id);
    members.shrink_to_fit();
    members
}

/// Refuses the first of `defined` that would receive at the address of another of `members`.
pub(super) fn check_clashes(members: &[Member], defined: &[Member]) -> Result<(), Refusal> {
    let addresses =
        |member: &Member| std::iter::once(member.video).chain(member.audio.as_deref().copied());
    let mut sharing: HashMap<SocketAddr, Vec<&Member>> = defined
        .iter()
        .flat_map(addresses)
        .map(|address| (address, Vec::new()))
        .collect();
    for member in members.iter().filter(|member| member.role.receives()) {
        for address in addresses(member) {
            sharing
                .entry(address)
                .and_modify(|others| others.push(member));
        }
    }
    for member in defined {
        let others = addresses(member).flat_map(|address| &sharing[&address]);
        if let Some(fault) = member.clash(others.copied()) {
            return Err(Refusal::Clash(member.id.clone(), fault));
        }
    }
    Ok(())
}

fn place(members: &[Member], id: &MemberId) -> Result<usize, usize> {
    members.binary_search_by(|member| member.id.cmp(id))
}

fn rules(settings: &GroupSettings, capacity: usize) -> Rules {
    Rules {
        max_transmitters: settings.max_transmitters,
        capacity,
        queueing: settings.queueing,
    }
}

fn rights(member: &Member) -> Rights {
    Rights {
        may_transmit: member.role.sends(),
        priority: member.priority,
        may_preempt: member.may_preempt,
        standing: member.granted,
    }
}

pub(super) fn member_policy(member: &Member) -> MemberPolicy {
    MemberPolicy {
        video: member.video,
        audio: member.audio.as_deref().copied(),
        source: member.source.as_deref().copied(),
        audio_source: member.audio_source.as_deref().copied(),
        via: member.via.as_deref().copied(),
        rtcp_mux: member.rtcp_mux,
        receives: member.role.receives(),
    }
}
