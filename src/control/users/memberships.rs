//! Whether somebody is a member of any group, without an index of all members.
//!
//! The first question about somebody costs one binary search in each group. A bounded number of
//! answers is then remembered, each until that somebody joins or leaves a group.

use std::collections::HashMap;

use crate::config::{GroupId, MemberId};
use crate::control::{Group, Registry};

const MAX_ANSWERS: usize = 16_384;

/// A group in which each was found, if there was one.
#[derive(Default)]
pub(in crate::control) struct Memberships(HashMap<MemberId, Option<GroupId>>);

impl Memberships {
    /// Leaving needs no such call, because a remembered group is checked on each use.
    pub fn joined(&mut self, member: &MemberId) {
        self.0.remove(member);
    }
}

impl Registry {
    pub fn is_member(&self, group: &GroupId, member: &MemberId) -> bool {
        self.group(group).is_ok_and(|group| has(group, member))
    }

    pub(super) fn is_in_any_group(&mut self, member: &MemberId) -> bool {
        match self.memberships().0.get(member).cloned() {
            Some(None) => return false,
            Some(Some(group)) if self.is_member(&group, member) => return true,
            _ => {}
        }
        let found = self.groups_after(None).find(|group| has(group, member));
        let found = found.map(|group| group.settings.id.clone());
        let (answers, is_found) = (&mut self.memberships().0, found.is_some());
        if answers.len() >= MAX_ANSWERS {
            // The map's order is random, so those who ask often mostly stay.
            let mut turn = 0..;
            answers.retain(|_, _| turn.next().is_some_and(|turn: u32| !turn.is_multiple_of(8)));
        }
        answers.insert(member.clone(), found);
        is_found
    }
}

fn has(group: &Group, member: &MemberId) -> bool {
    group.definition().member(member.as_str()).is_some()
}
