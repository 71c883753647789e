//! Creating, changing and removing groups and members. Each operation checks before it changes.

use std::time::Instant;

use super::group::{check_clashes, merged};
use super::{Group, Origin, Refusal, Registry};
use crate::config::{self, GroupId, GroupSettings, Member, MemberId};

/// What a definition did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defined {
    Created,
    Updated,
}

impl Registry {
    /// Creates a group or replaces its settings, and adds or replaces `members`. Members that are
    /// not listed, or are listed as they are, stay untouched.
    pub fn put_group(
        &mut self,
        origin: &Origin,
        settings: GroupSettings,
        mut members: Vec<Member>,
        now: Instant,
    ) -> Result<Defined, Refusal> {
        let id = settings.id.clone();
        let (defined, present) = if self.group(&id).is_ok() {
            let group = self.owned(origin, &id)?;
            members.retain(|member| group.member(&member.id).ok() != Some(member));
            (Defined::Updated, group.members())
        } else {
            config::check_group_count(self.totals().groups + 1).map_err(Refusal::Full)?;
            (Defined::Created, &[][..])
        };
        let all = self.checked(present, &members)?;
        self.create(origin, &settings);
        self.change(&id, now, |group| {
            group.define(Some(settings), all, members, now);
            Ok(defined)
        })
    }

    pub fn remove_group(
        &mut self,
        origin: &Origin,
        id: &GroupId,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.owned(origin, id)?;
        self.destroy(id, now);
        Ok(())
    }

    /// Adds or replaces a member. A grant that it holds follows it to its new addresses.
    pub fn put_member(
        &mut self,
        origin: &Origin,
        id: &GroupId,
        member: Member,
        now: Instant,
    ) -> Result<Defined, Refusal> {
        let group = self.owned(origin, id)?;
        let defined = group
            .member(&member.id)
            .map_or(Defined::Created, |_| Defined::Updated);
        let members = vec![member];
        let all = self.checked(group.members(), &members)?;
        self.change(id, now, |group| {
            group.define(None, all, members, now);
            Ok(defined)
        })
    }

    pub fn remove_member(
        &mut self,
        origin: &Origin,
        id: &GroupId,
        member: &MemberId,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.owned(origin, id)?;
        self.change(id, now, |group| group.remove_member(member, now))
    }

    /// The group, if its definition is `origin`'s to change.
    fn owned(&self, origin: &Origin, id: &GroupId) -> Result<&Group, Refusal> {
        let group = self.group(id)?;
        if group.origin != *origin {
            return Err(Refusal::DefinedElsewhere(id.clone(), group.origin.clone()));
        }
        Ok(group)
    }

    /// A group's members once `defined` have joined those `present`, if all rules allow that.
    fn checked(&self, present: &[Member], defined: &[Member]) -> Result<Vec<Member>, Refusal> {
        let all = merged(present, defined);
        let in_all = self.totals().members - present.len() + all.len();
        config::check_member_count(all.len(), in_all).map_err(Refusal::Full)?;
        for member in defined {
            let faults = member.faults(self.listen());
            if !faults.is_empty() {
                return Err(Refusal::Invalid(member.id.clone(), faults));
            }
        }
        check_clashes(&all, defined)?;
        Ok(all)
    }
}
