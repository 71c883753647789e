//! What the registry's operations leave for the node to send, report and save.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::Value;

use super::Actor;
use super::direct::Outbound;
use crate::config::{GroupId, Member, MemberId};
use crate::wire::Dscp;
use crate::wire::mcv::Message;

/// A message for the control port. It has the whole member, who may have been removed since.
#[derive(Debug)]
pub(crate) struct Outgoing {
    pub group: GroupId,
    pub to: Member,
    pub message: Message,
}

/// An event for `/v1/events`.
#[derive(Debug)]
pub(crate) struct Report {
    pub name: &'static str,
    pub group: GroupId,
    pub member: Option<MemberId>,
    pub data: Value,
    pub by: Actor,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub messages: Vec<Outgoing>,
    pub reports: Vec<Report>,
    /// For the off-network groups' links.
    pub direct: Vec<(GroupId, Dscp, Outbound)>,
    /// The groups whose call has changed.
    pub unsaved: BTreeSet<GroupId>,
    /// While the node starts, nothing is final and nobody is told.
    pub is_muted: bool,
}

impl Outbox {
    pub fn report(
        &mut self,
        name: &'static str,
        group: &GroupId,
        member: Option<&MemberId>,
        data: impl Serialize,
    ) {
        if !self.is_muted {
            let data = serde_json::to_value(data).unwrap_or_default();
            self.reports.push(Report {
                name,
                group: group.clone(),
                member: member.cloned(),
                data,
                by: Actor::current(),
            });
        }
    }
}
