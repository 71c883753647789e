//! Finds the members that speak TS 24.581 by their addresses.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::group::member_policy;
use crate::config::{GroupId, Member, MemberId};
use crate::policy::Source;
use crate::wire::MediaKind;

/// What comes from an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Traffic {
    Control,
    Media(MediaKind),
}

/// The member is optional so that an entry without one can start a range.
type Entry = (Source, Traffic, Option<(GroupId, MemberId)>);

#[derive(Default)]
pub(super) struct Participants(BTreeSet<Entry>);

impl Participants {
    pub fn insert(&mut self, group: &GroupId, member: &Member) {
        self.0.extend(entries(group, member));
    }

    pub fn remove(&mut self, group: &GroupId, member: &Member) {
        for entry in entries(group, member) {
            self.0.remove(&entry);
        }
    }

    /// Those that have named exactly this address. One user may be in several groups.
    pub fn at(
        &self,
        from: SocketAddr,
        traffic: Traffic,
    ) -> impl Iterator<Item = &(GroupId, MemberId)> {
        self.with_source(from.into(), traffic)
    }

    /// Those that may send from any port of this address's host.
    pub fn on_host(
        &self,
        from: SocketAddr,
        traffic: Traffic,
    ) -> impl Iterator<Item = &(GroupId, MemberId)> {
        self.with_source(
            Source {
                port: None,
                ..from.into()
            },
            traffic,
        )
    }

    fn with_source(
        &self,
        source: Source,
        traffic: Traffic,
    ) -> impl Iterator<Item = &(GroupId, MemberId)> {
        let from_there = self.0.range((source, traffic, None)..);
        from_there
            .take_while(move |entry| (entry.0, entry.1) == (source, traffic))
            .flat_map(|entry| &entry.2)
    }
}

fn entries(group: &GroupId, member: &Member) -> Vec<Entry> {
    let Some(&control) = member.control.as_deref() else {
        return Vec::new();
    };
    let policy = member_policy(member);
    let media = MediaKind::ALL.into_iter().flat_map(|kind| {
        policy
            .sources(kind)
            .map(move |source| (source, Traffic::Media(kind)))
    });
    let addresses = media.chain([(control.into(), Traffic::Control)]);
    addresses
        .map(|(source, traffic)| (source, traffic, Some((group.clone(), member.id.clone()))))
        .collect()
}
