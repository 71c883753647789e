//! A stream's way over several nodes. Each knows a part: the member's node what reaches the member,
//! and a transmitter's node what becomes of that stream before the trunk.

use std::collections::BTreeSet;

use super::wording::{Cause, Effect};
use super::{Code, Finding, Inquiry};
use crate::config::{GroupId, MemberId, NodeName};
use crate::control::Node;
use crate::control::sites::FarSite;
use crate::policy::{GrantId, Unsent};

/// The other nodes that know something about a member's picture.
#[derive(Default)]
pub(crate) struct Witnesses {
    /// The member's, unless that is this one.
    pub server: Option<NodeName>,
    pub others: BTreeSet<NodeName>,
}

impl Node {
    /// The transmitters' nodes or, while nobody has a grant, all at which somebody may be trying.
    pub fn witnesses(&self, group: &GroupId, member: &MemberId) -> Witnesses {
        let registry = self.registry();
        let Ok(group) = registry.group(group) else {
            return Witnesses::default();
        };
        let name = |site: &FarSite| site.name.clone();
        let mut others: BTreeSet<_> = match group.call.streams() {
            [] => (group.sites.iter().flat_map(|it| &it.far))
                .map(name)
                .collect(),
            streams => (streams.iter().filter_map(|it| group.far_site(&it.member)))
                .map(name)
                .collect(),
        };
        let server = group.far_site(member).map(name);
        others.retain(|other| Some(other) != server.as_ref());
        Witnesses { server, others }
    }
}

impl Finding {
    /// All that can be said if the member's node does not answer.
    pub fn unanswered(server: &NodeName) -> Self {
        Cause::NodeUnreachable(server).into()
    }

    /// Adds what other nodes have found `upstream` to the findings of the member's node.
    pub fn merge(mut findings: Vec<Self>, upstream: Vec<Self>) -> Vec<Self> {
        if findings.iter().any(|it| it.code == Code::SendOnly) {
            return findings;
        }
        let is_ungranted = |it: &Self| it.code == Code::NotGranted;
        let (ungranted, troubles): (Vec<_>, _) = upstream.into_iter().partition(is_ungranted);
        for trouble in troubles {
            let is_about = |it: &Self| it.transmitter == trouble.transmitter;
            let is_unwanted = |it: &Self| {
                use Code::{NotFeatured, ReceptionLimit, ReceptionNotStarted};
                is_about(it)
                    && matches!(it.code, ReceptionNotStarted | ReceptionLimit | NotFeatured)
            };
            if !findings.iter().any(is_unwanted) {
                findings.retain(|it| trouble.effect != Effect::Blocks || !is_about(it));
                findings.push(trouble);
            }
        }
        let is_sent = findings.iter().any(|it| it.code == Code::Sending);
        findings.retain(|it| is_sent || it.code != Code::NoReports);
        findings
            .extend((ungranted.into_iter()).map(|it| it.with(super::ungranted_effect(is_sent))));
        findings.sort_by_key(|finding| (finding.effect, finding.code == Code::NoTransmitter));
        findings
    }
}

impl<'a> Inquiry<'a> {
    /// What goes wrong here with the streams of this node's transmitters, for a member at `site`.
    pub(super) fn upstream_findings(&self, site: &'a FarSite) -> Vec<Finding> {
        let own = self
            .grants()
            .filter(|(id, _)| self.group.far_site(id).is_none());
        let trouble = |(transmitter, grant)| {
            let cause = match self.admitted(transmitter, grant) {
                Ok(_) => self.trunk_trouble(grant, site)?,
                Err(cause) => cause,
            };
            Some(cause.about(transmitter))
        };
        own.filter_map(trouble)
            .chain(self.ungranted_senders())
            .collect()
    }

    fn trunk_trouble(&self, grant: GrantId, site: &FarSite) -> Option<Cause<'a>> {
        let ([to, _], route) = (site.addresses?, self.route(grant)?);
        let mut trunks = route.receivers()[route.first_trunk()..].iter();
        let trunk = trunks.find(|trunk| trunk.peer.address() == to)?;
        Some(match self.recent(trunk.peer.last_unsent())? {
            Unsent::Refused => Cause::SendFailed(to),
            Unsent::NoRoom => Cause::SendBufferFull(to),
        })
    }

    /// Why nothing comes from the node that serves a transmitter, as far as it shows here.
    pub(super) fn silent_trunk(&self, site: &'a FarSite) -> Cause<'a> {
        match self.cluster.is_some_and(|it| it.mesh.is_linked(&site.name)) {
            true => Cause::TrunkSilent(&site.name),
            false => Cause::LinkDown(&site.name),
        }
    }
}
