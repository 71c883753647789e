//! Which node serves each of a group's members, and so which trunks its streams take.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use super::Registry;
use crate::cluster::{Map, Secret};
use crate::config::{Member, NodeName};
use crate::policy::{Location, MemberPolicy};
use crate::wire::{MediaKind, trunk};

/// Another node that serves members of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct FarSite {
    pub name: NodeName,
    /// For each [`MediaKind`]. A node that has never run has none.
    pub addresses: Option<[SocketAddr; 2]>,
}

/// The layout of a group that has members on other nodes.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Sites {
    pub own: NodeName,
    pub far: Vec<FarSite>,
    /// For each member that is not served here, its node's place in `far`.
    servers: Box<[Option<u16>]>,
}

impl Sites {
    /// `None` if this node serves them all.
    pub fn of(members: &[Member], map: Option<&Map>) -> Option<Box<Self>> {
        let map = map?;
        let (mut far, mut places) = (Vec::new(), BTreeMap::new());
        let server = |member| {
            let name = Some(map.server_of(member)).filter(|name| **name != map.own)?;
            Some(*places.entry(name).or_insert_with(|| {
                far.push(FarSite {
                    name: name.clone(),
                    addresses: media_addresses(map, name),
                });
                (far.len() - 1) as u16
            }))
        };
        let servers = members.iter().map(server).collect();
        let own = map.own.clone();
        (!far.is_empty()).then(|| Box::new(Self { own, far, servers }))
    }

    /// The other node that serves the member at this place.
    pub fn server(&self, member: usize) -> Option<&FarSite> {
        Some(&self.far[usize::from((*self.servers.get(member)?)?)])
    }

    pub fn named(&self, name: &str) -> Option<&FarSite> {
        self.far.iter().find(|site| site.name.as_str() == name)
    }

    /// The nodes as the workers see them: one more receiver each.
    pub fn trunks(&self) -> impl Iterator<Item = MemberPolicy> {
        let addresses = self.far.iter().filter_map(|site| site.addresses);
        addresses.map(|[video, audio]| MemberPolicy {
            audio: Some(audio),
            rtcp_mux: Some(true),
            location: Location::Trunk,
            ..MemberPolicy::at(video)
        })
    }

    /// The [`trunks`](Self::trunks), counted from `first`, behind which nobody gets a stream's
    /// video, and those behind which nobody gets its audio. `excluded` is sorted.
    pub fn idle_trunks(&self, members: &[Member], excluded: &[u32], first: u32) -> [Vec<u32>; 2] {
        let mut wanted = vec![[false; 2]; self.far.len()];
        for ((place, member), server) in (0..).zip(members).zip(&self.servers) {
            if let Some(server) = *server
                && member.role.receives()
                && excluded.binary_search(&place).is_err()
            {
                let [video, audio] = &mut wanted[usize::from(server)];
                *video = true;
                *audio |= member.audio.is_some();
            }
        }
        MediaKind::ALL.map(|kind| {
            let trunks = self.far.iter().zip(&wanted);
            (first..)
                .zip(trunks.filter(|(site, _)| site.addresses.is_some()))
                .filter(|(_, (_, wanted))| !wanted[kind as usize])
                .map(|(place, _)| place)
                .collect()
        })
    }
}

fn media_addresses(map: &Map, node: &NodeName) -> Option<[SocketAddr; 2]> {
    let addresses = &map.sites.get(node)?.addresses;
    Some([addresses.video, addresses.audio])
}

/// Whether every member is served by the same node at the same addresses under both.
fn is_same_layout(old: &Map, new: &Map) -> bool {
    let mut posts = old.posts.keys().chain(new.posts.keys());
    let mut sites = old.sites.iter().zip(&new.sites);
    posts.all(|post| old.server(post) == new.server(post))
        && old.sites.len() == new.sites.len()
        && sites.all(|(old, new)| (old.0, &old.1.addresses) == (new.0, &new.1.addresses))
}

impl Registry {
    /// Gives the workers the key of the trunks. Call it before the first map is set.
    pub fn set_secret(&mut self, secret: &Secret) {
        let key = trunk::Key::new(&secret.derive("trunk"));
        self.writer.set_trunk_key(key);
    }

    /// Takes a new map of the cluster, and publishes the groups whose media it moves.
    pub fn set_map(&mut self, map: Map, now: Instant) {
        let mut moved = Vec::new();
        if !self.map().is_some_and(|old| is_same_layout(old, &map)) {
            let others = map.sites.keys().filter(|name| **name != map.own);
            let addresses = others.filter_map(|name| media_addresses(&map, name));
            self.writer.set_trunks(addresses.flatten());
            let groups = self.groups_after(None);
            moved.extend(
                groups
                    .filter(|group| group.sites != Sites::of(group.members(), Some(&map)))
                    .map(|group| group.settings.id.clone()),
            );
        }
        self.around.map = Some(map);
        for id in moved {
            let _ = self.change(&id, now, |changing| {
                changing.group.forget_layout();
                Ok(())
            });
        }
    }
}
