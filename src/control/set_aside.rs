//! Stored definitions that the configuration has no place for. They stay in the store, and are in
//! force again at the first start that has one.

use std::collections::BTreeMap;
use std::time::Instant;

use tracing::warn;

use super::{Edit, Origin, Refusal, Registry};
use crate::config::{self, GroupId, MemberId};

/// A changed listen address can leave every member out.
const MOST_LOGGED: usize = 100;

/// The cause for each member, or under `None` for the whole group.
#[derive(Default)]
pub(crate) struct SetAside(BTreeMap<GroupId, BTreeMap<Option<MemberId>, String>>);

impl SetAside {
    pub fn iter(&self) -> impl Iterator<Item = (&GroupId, Option<&MemberId>, &str)> {
        self.0.iter().flat_map(|(group, causes)| {
            (causes.iter()).map(move |(member, cause)| (group, member.as_ref(), cause.as_str()))
        })
    }

    pub fn count(&self) -> usize {
        self.0.values().map(BTreeMap::len).sum()
    }

    /// Why this member, or its whole group, is not in force.
    pub fn cause(&self, group: &GroupId, member: &MemberId) -> Option<&str> {
        let causes = self.0.get(group)?;
        let cause = causes.get(&Some(member.clone())).or(causes.get(&None));
        cause.map(String::as_str)
    }

    pub(super) fn has(&self, group: &GroupId, member: &MemberId) -> bool {
        (self.0.get(group)).is_some_and(|causes| causes.contains_key(&Some(member.clone())))
    }

    pub(super) fn has_whole(&self, group: &GroupId) -> bool {
        (self.0.get(group)).is_some_and(|causes| causes.contains_key(&None))
    }

    pub(super) fn whole_groups(&self) -> impl Iterator<Item = GroupId> {
        self.0.keys().filter(|id| self.has_whole(id)).cloned()
    }

    /// Adds one of a cluster's definitions, and logs it if it is news.
    pub(super) fn note(&mut self, group: &GroupId, member: Option<&MemberId>, cause: &str) {
        let of_group = self.0.entry(group.clone()).or_default();
        let is_new = of_group.insert(member.cloned(), cause.into()).is_none();
        if is_new && self.count() <= MOST_LOGGED {
            log("shared", group, member, cause);
        }
    }

    pub(super) fn forget(&mut self, group: &GroupId) {
        self.0.remove(group);
    }

    pub(super) fn forget_member(&mut self, group: &GroupId, member: &MemberId) {
        if let Some(causes) = self.0.get_mut(group) {
            causes.remove(&Some(member.clone()));
        }
    }

    /// Puts as much of a stored group in force as fits.
    pub(super) fn load(&mut self, registry: &mut Registry, group: config::Group, now: Instant) {
        let config::Group {
            settings, members, ..
        } = group;
        let mut put = |edit| registry.edit(&Origin::Api, edit, now);
        if put(Edit::PutGroup(settings.clone(), members.clone())).is_ok() {
            return;
        }
        let id = settings.id.clone();
        if let Err(refusal) = put(Edit::PutGroup(settings, Vec::new())) {
            return self.add(&id, None, refusal);
        }
        // Each put costs as much as the group, so a list is halved until its culprits stand alone.
        let mut lists = vec![&members[..]];
        while let Some(list) = lists.pop() {
            let Ok(settings) = registry.group(&id).map(|group| group.settings.clone()) else {
                return;
            };
            let edit = Edit::PutGroup(settings, list.to_vec());
            match (registry.edit(&Origin::Api, edit, now), list) {
                (Ok(_), _) | (_, []) => {}
                (Err(refusal), [member]) => self.add(&id, Some(member.id.clone()), refusal),
                (Err(_), _) => {
                    let (first, second) = list.split_at(list.len() / 2);
                    lists.extend([second, first]);
                }
            }
        }
    }

    fn add(&mut self, group: &GroupId, member: Option<MemberId>, refusal: Refusal) {
        let faults = refusal.into_faults().into_iter();
        let causes: Vec<_> = faults.map(|fault| fault.cause).collect();
        let of_group = self.0.entry(group.clone()).or_default();
        of_group.insert(member, causes.join("; "));
    }

    /// Forgets whatever `edit` has replaced or removed in the store.
    pub(super) fn replace(&mut self, edit: &Edit) {
        match edit {
            Edit::PutGroup(settings, members) => {
                for member in members {
                    self.forget_member(&settings.id, &member.id);
                }
                if let Some(causes) = self.0.get_mut(&settings.id) {
                    causes.remove(&None);
                }
            }
            Edit::PutMember(group, member) => self.forget_member(group, &member.id),
            Edit::RemoveMember(group, member) => self.forget_member(group, member),
            Edit::RemoveGroup(group) => self.forget(group),
        }
    }

    pub(super) fn log(&self) {
        for (group, member, cause) in self.iter().take(MOST_LOGGED) {
            log("stored", group, member, cause);
        }
        if let more @ 1.. = self.count().saturating_sub(MOST_LOGGED) {
            warn!("{more} more stored definitions are kept but not in force");
        }
    }
}

fn log(kind: &str, group: &GroupId, member: Option<&MemberId>, cause: &str) {
    let member = member.map(|id| format!("member {:?} of ", id.as_str()));
    warn!(
        "the {kind} {}group {:?} is kept but not in force: {cause}",
        member.unwrap_or_default(),
        group.as_str(),
    );
}
