//! Finds the receivers at an address. It lists only groups with a running stream, and only once
//! it is asked, since most members of a large relay are idle and many never send feedback.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::net::SocketAddr;

use super::Groups;
use crate::config::{GroupId, Member};
use crate::control::Group;
use crate::control::group::member_policy;
use crate::policy::Source;
use crate::wire::MediaKind;

/// The hash of an address and a kind of media, with a member's place in its group.
type Entry = (u32, u32);

#[derive(Default)]
pub(super) struct Seats {
    /// The group is optional so that an entry without one can start a range.
    entries: BTreeSet<(Entry, Option<GroupId>)>,
    listed: BTreeMap<GroupId, Box<[Entry]>>,
    unlisted: BTreeSet<GroupId>,
    hasher: foldhash::quality::RandomState,
}

impl Seats {
    /// Includes a group, or follows a change of its members.
    pub fn include(&mut self, group: &Group) {
        let id = &group.settings.id;
        let is_current = |listed: &[Entry]| self.entries_of(group).eq(listed.iter().copied());
        if !self.listed.get(id).is_some_and(|listed| is_current(listed)) {
            self.exclude(id);
            self.unlisted.insert(id.clone());
        }
    }

    pub fn exclude(&mut self, id: &GroupId) {
        self.unlisted.remove(id);
        for entry in self.listed.remove(id).unwrap_or_default() {
            self.entries.remove(&(entry, Some(id.clone())));
        }
    }

    pub fn at<'a>(
        &mut self,
        address: SocketAddr,
        kind: MediaKind,
        groups: &'a Groups,
    ) -> Vec<(&'a Group, &'a Member)> {
        for id in std::mem::take(&mut self.unlisted) {
            let entries = groups.get(&id).map(|group| self.entries_of(group));
            let entries: Box<[Entry]> = entries.into_iter().flatten().collect();
            let owned = entries.iter().map(|&entry| (entry, Some(id.clone())));
            self.entries.extend(owned);
            self.listed.insert(id, entries);
        }
        let (address, hash) = (address.into(), self.hash(address.into(), kind));
        let from_there = self.entries.range(((hash, 0), None)..);
        let found = from_there.take_while(|((other, _), _)| *other == hash);
        found
            .filter_map(|((_, place), id)| {
                let group = &**groups.get(id.as_ref()?)?;
                Some((group, group.members().get(*place as usize)?))
            })
            .filter(|(_, member)| addresses(member, kind).any(|own| own == address))
            .collect()
    }

    fn entries_of(&self, group: &Group) -> impl Iterator<Item = Entry> {
        group.served().flat_map(move |(place, member)| {
            MediaKind::ALL.into_iter().flat_map(move |kind| {
                addresses(member, kind).map(move |address| (self.hash(address, kind), place as u32))
            })
        })
    }

    fn hash(&self, address: Source, kind: MediaKind) -> u32 {
        self.hasher.hash_one((address, kind)) as u32
    }
}

/// Where a member that is sent this kind of media receives it, and the ports it has named to send from.
pub(super) fn addresses(member: &Member, kind: MediaKind) -> impl Iterator<Item = Source> + use<> {
    let policy = member_policy(member);
    let destination = match kind {
        MediaKind::Video => Some(policy.video),
        MediaKind::Audio => policy.audio,
    };
    let own = destination.map(Source::from);
    let is_further =
        move |source: &Source| source.port.is_some() && own.is_some_and(|own| own != *source);
    own.into_iter()
        .chain(policy.sources(kind).filter(is_further))
}
