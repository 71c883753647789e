//! Creating, changing and removing groups and members. An edit is checked first, so that it can be
//! stored before it is applied.

use std::time::Instant;

use super::group::{check_clashes, merged};
use super::{Group, Origin, Refusal, Registry};
use crate::config::{self, GroupId, GroupSettings, Member, MemberId};

/// One change of one group's definition.
#[derive(Clone, Debug)]
pub(crate) enum Edit {
    /// Creates a group or replaces its settings, and adds or replaces the members. Members that
    /// are not listed, or are listed as they are, stay untouched.
    PutGroup(GroupSettings, Vec<Member>),
    RemoveGroup(GroupId),
    /// Adds or replaces a member. A grant that it holds follows it to its new addresses.
    PutMember(GroupId, Member),
    RemoveMember(GroupId, MemberId),
}

impl Edit {
    pub(super) fn group(&self) -> &GroupId {
        let (Self::PutGroup(GroupSettings { id, .. }, _)
        | Self::PutMember(id, _)
        | Self::RemoveGroup(id)
        | Self::RemoveMember(id, _)) = self;
        id
    }
}

/// What an edit did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defined {
    Created,
    Updated,
    Removed,
}

/// An edit that all rules allow, as long as no other is applied before it.
pub(super) struct Checked {
    pub edit: Edit,
    pub outcome: Defined,
    /// The group's members after a put.
    all: Vec<Member>,
}

impl Registry {
    /// Checks and applies an edit that needs no storing.
    pub fn edit(&mut self, origin: &Origin, edit: Edit, now: Instant) -> Result<Defined, Refusal> {
        let checked = self.check(origin, edit)?;
        self.apply(origin, checked, now)
    }

    /// Applies an edit that a node of the cluster has checked. What is gone already stays gone.
    pub(super) fn impose(&mut self, edit: Edit, now: Instant) {
        for (group, member) in self.outdated_affiliations(&edit) {
            self.users.affiliations.set(&group, &member, None);
        }
        let present = self.group(edit.group()).map_or(&[][..], Group::members);
        let all = match &edit {
            Edit::PutGroup(_, members) => merged(present, members),
            Edit::PutMember(_, member) => merged(present, std::slice::from_ref(member)),
            Edit::RemoveGroup(_) | Edit::RemoveMember(..) => Vec::new(),
        };
        let outcome = Defined::Updated;
        let _ = self.apply(&Origin::Api, Checked { edit, outcome, all }, now);
    }

    pub(super) fn check(&self, origin: &Origin, mut edit: Edit) -> Result<Checked, Refusal> {
        let (outcome, all) = match &mut edit {
            Edit::PutGroup(settings, members) if self.group(&settings.id).is_ok() => {
                let group = self.owned(origin, &settings.id)?;
                members.retain(|member| group.member(&member.id).ok() != Some(member));
                let all = self.joined(settings, group.members(), members)?;
                (Defined::Updated, all)
            }
            Edit::PutGroup(settings, members) => {
                config::check_group_count(self.totals().groups + 1).map_err(Refusal::Full)?;
                (Defined::Created, self.joined(settings, &[], members)?)
            }
            Edit::RemoveGroup(id) => {
                self.owned(origin, id)?;
                (Defined::Removed, Vec::new())
            }
            Edit::PutMember(id, member) => {
                let group = self.owned(origin, id)?;
                let known = group.member(&member.id);
                let defined = std::slice::from_ref(member);
                (
                    known.map_or(Defined::Created, |_| Defined::Updated),
                    self.joined(&group.settings, group.members(), defined)?,
                )
            }
            Edit::RemoveMember(id, member) => {
                self.owned(origin, id)?.member(member)?;
                (Defined::Removed, Vec::new())
            }
        };
        Ok(Checked { edit, outcome, all })
    }

    pub(super) fn apply(
        &mut self,
        origin: &Origin,
        Checked { edit, outcome, all }: Checked,
        now: Instant,
    ) -> Result<Defined, Refusal> {
        let (id, settings, members) = match edit {
            Edit::PutGroup(settings, members) => {
                self.create(origin, &settings);
                (settings.id.clone(), Some(settings), members)
            }
            Edit::PutMember(id, member) => (id, None, vec![member]),
            Edit::RemoveGroup(id) => {
                self.destroy(&id, now);
                return Ok(outcome);
            }
            Edit::RemoveMember(id, member) => {
                self.change(&id, now, |group| group.remove_member(&member))?;
                return Ok(outcome);
            }
        };
        self.change(&id, now, |group| {
            group.define(settings, all, members);
            Ok(outcome)
        })
    }

    /// The group, if its definition is `origin`'s to change.
    pub(super) fn owned(&self, origin: &Origin, id: &GroupId) -> Result<&Group, Refusal> {
        let group = self.group(id)?;
        if group.origin != *origin {
            return Err(Refusal::DefinedElsewhere(id.clone(), group.origin.clone()));
        }
        Ok(group)
    }

    /// A group's members once `defined` have joined those `present`, if all rules allow that.
    fn joined(
        &self,
        settings: &GroupSettings,
        present: &[Member],
        defined: &[Member],
    ) -> Result<Vec<Member>, Refusal> {
        let all = merged(present, defined);
        let in_all = self.totals().members - present.len() + all.len();
        config::check_member_count(all.len(), in_all).map_err(Refusal::Full)?;
        self.check_members(settings, &all, defined)?;
        Ok(all)
    }

    /// Whether a group can have `all` these members on this relay, of which `defined` are new.
    pub(super) fn check_members(
        &self,
        settings: &GroupSettings,
        all: &[Member],
        defined: &[Member],
    ) -> Result<(), Refusal> {
        settings.check_size(all.len()).map_err(Refusal::Full)?;
        for member in defined {
            let mut faults = match &member.node {
                Some(node) => self.misfits(settings, member, node),
                None => member.faults(self.listen()),
            };
            faults.extend(config::check_control_ssrc(&settings.id, member));
            if !faults.is_empty() {
                return Err(Refusal::Invalid(member.id.clone(), faults));
            }
        }
        // A change of the group's settings can make any member unworkable.
        for member in all {
            // Its own node's cache was looked at when it was defined.
            let cache_bytes = member
                .node
                .as_ref()
                .map_or(self.cache_bytes, |_| usize::MAX);
            if let Some(fault) = member.video_fault(settings, cache_bytes) {
                return Err(Refusal::Invalid(member.id.clone(), vec![fault]));
            }
        }
        check_clashes(all, defined)
    }
}
