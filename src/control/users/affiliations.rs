//! Affiliations that differ from the members' definitions. All others cost nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::json;

use crate::config::{GroupId, Member, MemberId};
use crate::control::{Edit, Node, Origin, Refusal, Registry};
use crate::store::Batch;

#[derive(Default)]
pub(in crate::control) struct Affiliations(BTreeMap<GroupId, BTreeMap<MemberId, bool>>);

impl Affiliations {
    pub fn get(&self, group: &GroupId, member: &MemberId) -> Option<bool> {
        self.0.get(group)?.get(member).copied()
    }

    pub fn all(&self) -> impl Iterator<Item = ((GroupId, MemberId), bool)> {
        self.0.iter().flat_map(|(group, members)| {
            (members.iter()).map(|(member, &to)| ((group.clone(), member.clone()), to))
        })
    }

    /// With `None`, the member's definition holds again.
    pub fn set(&mut self, group: &GroupId, member: &MemberId, to: Option<bool>) {
        let members = self.0.entry(group.clone()).or_default();
        match to {
            Some(affiliated) => members.insert(member.clone(), affiliated),
            None => members.remove(member),
        };
        if members.is_empty() {
            self.0.remove(group);
        }
    }
}

impl Registry {
    pub fn is_affiliated(&self, group: &GroupId, member: &Member) -> bool {
        let chosen = self.users.affiliations.get(group, &member.id);
        chosen.unwrap_or(member.affiliated)
    }

    /// The choices that `edit` voids: those of members that it removes, adds, or defines with
    /// another `affiliated`.
    pub(in crate::control) fn outdated_affiliations(
        &self,
        edit: &Edit,
    ) -> Vec<(GroupId, MemberId)> {
        let id = edit.group();
        let Some(chosen) = self.users.affiliations.0.get(id) else {
            return Vec::new();
        };
        let is_redefined = |member: &&Member| {
            let present = self.group(id).and_then(|group| group.member(&member.id));
            !present.is_ok_and(|present| present.affiliated == member.affiliated)
        };
        let redefined = |members: &[Member]| -> Vec<MemberId> {
            let members = members.iter().filter(is_redefined);
            members.map(|member| member.id.clone()).collect()
        };
        let members = match edit {
            Edit::PutGroup(_, members) => redefined(members),
            Edit::PutMember(_, member) => redefined(std::slice::from_ref(member)),
            Edit::RemoveGroup(_) => chosen.keys().cloned().collect(),
            Edit::RemoveMember(_, member) => vec![member.clone()],
        };
        let members = members.into_iter().filter(|it| chosen.contains_key(it));
        members.map(|member| (id.clone(), member)).collect()
    }
}

impl Node {
    /// Stores and applies a member's affiliation, whoever defines the group.
    pub async fn affiliate(
        self: &Arc<Self>,
        group: GroupId,
        member: MemberId,
        affiliated: bool,
    ) -> Result<(), Refusal> {
        let is_local = (self.registry().group(&group)).is_ok_and(|it| it.origin != Origin::Api);
        if let Some(cluster) = self.cluster().filter(|_| !is_local) {
            return self
                .share_affiliation(cluster, (group, member), affiliated)
                .await;
        }
        let node = self.clone();
        self.in_turn(async move {
            let choice = {
                let registry = node.registry();
                let defined = registry.group(&group)?.member(&member)?;
                if registry.is_affiliated(&group, defined) == affiliated {
                    return Ok(());
                }
                (defined.affiliated != affiliated).then_some(affiliated)
            };
            let mut batch = Batch::default();
            batch.set_affiliation(&group, &member, choice);
            node.durable().write(batch).await?;
            (node.registry().users.affiliations).set(&group, &member, choice);
            let data = json!({ "affiliated": affiliated });
            (node.events()).publish("affiliation", Some(&group), Some(&member), data);
            Ok(())
        })
        .await
    }
}
