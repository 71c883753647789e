//! The control plane's side of the policy: publishing one group at a time.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::index::Retired;
use super::{
    GrantId, GrantPolicy, GroupKey, MAX_GRANTS, MemberPolicy, Peer, Roster, Route, Splice, Table,
};
use crate::wire::{Dscp, MediaKind, Ssrc, trunk};

/// All that the workers know of a group.
#[derive(Clone, Debug)]
pub struct GroupPolicy {
    pub roster: Roster,
    pub dscp: Dscp,
    /// Its call is an emergency or imminent peril call.
    pub is_urgent: bool,
    /// The cap of the grants that have none of their own.
    pub max_kbps: Option<NonZeroU32>,
    pub grants: Vec<GrantPolicy>,
    pub is_clear: bool,
    /// What continuous members see, for each [`MediaKind`].
    pub continuous_ssrcs: [Ssrc; 2],
}

impl GroupPolicy {
    /// A clear group with the default DSCP.
    pub fn new(roster: Roster, grants: Vec<GrantPolicy>) -> Self {
        Self {
            roster,
            dscp: Dscp::DEFAULT,
            is_urgent: false,
            max_kbps: None,
            grants,
            is_clear: true,
            continuous_ssrcs: [Ssrc(1), Ssrc(2)],
        }
    }
}

struct Published {
    roster: Roster,
    routes: Vec<Arc<Route>>,
    splices: Option<[Arc<Splice>; 2]>,
}

pub struct Writer {
    table: Arc<Table>,
    groups: HashMap<GroupKey, Published>,
    /// The paths to the other nodes. They are no members, so the table does not list them.
    trunks: HashMap<SocketAddr, Arc<Peer>>,
    ended_grants: VecDeque<GrantId>,
    slots_used: u32,
    retired: Retired,
    source_for: fn(SocketAddr) -> Option<IpAddr>,
}

impl Default for Writer {
    fn default() -> Self {
        Self::new()
    }
}

impl Writer {
    pub fn new() -> Self {
        Self {
            table: Arc::new(Table::new()),
            groups: HashMap::new(),
            trunks: HashMap::new(),
            ended_grants: VecDeque::new(),
            slots_used: 0,
            retired: Retired::default(),
            source_for: |_| None,
        }
    }

    /// For a relay with several addresses: `source_for` says from which one a member is reached.
    pub fn with_routing(source_for: fn(SocketAddr) -> Option<IpAddr>) -> Self {
        Self {
            source_for,
            ..Self::new()
        }
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.clone()
    }

    /// Has the workers take and send trunk packets. The first key stays.
    pub fn set_trunk_key(&mut self, key: trunk::Key) {
        self.table.trunk_key.get_or_init(|| key);
    }

    pub fn trunk_key(&self) -> Option<&trunk::Key> {
        self.table.trunk_key()
    }

    /// Names the other nodes' addresses, so that all groups share what is learnt of each path.
    pub fn set_trunks(&mut self, addresses: impl Iterator<Item = SocketAddr>) {
        self.trunks = addresses.map(|at| (at, self.trunk(at))).collect();
    }

    fn trunk(&self, address: SocketAddr) -> Arc<Peer> {
        let known = self.trunks.get(&address).cloned();
        known.unwrap_or_else(|| self.new_peer(address))
    }

    fn new_peer(&self, address: SocketAddr) -> Arc<Peer> {
        Arc::new(Peer::new(address, (self.source_for)(address)))
    }

    /// An identifier for a grant about to be published, unless [`MAX_GRANTS`] are held. Its slot
    /// is free again once its group is published without it.
    pub fn new_grant(&mut self) -> Option<GrantId> {
        if let Some(ended) = self.ended_grants.pop_front() {
            return Some(GrantId {
                generation: ended.generation.wrapping_add(1),
                ..ended
            });
        }
        ((self.slots_used as usize) < MAX_GRANTS).then(|| {
            self.slots_used += 1;
            GrantId {
                slot: self.slots_used - 1,
                generation: 0,
            }
        })
    }

    /// Lays out a group's members for the next [`publish`](Self::publish).
    pub fn roster(&self, members: &[MemberPolicy]) -> Roster {
        let mut unlisted = HashMap::new();
        let peer_at = |address| {
            self.listed(address).unwrap_or_else(|| {
                unlisted
                    .entry(address)
                    .or_insert_with(|| self.new_peer(address))
                    .clone()
            })
        };
        Roster::new(members, peer_at, |address| self.trunk(address))
    }

    /// Replaces a group's policy. No packet that arrives afterwards is relayed under the old one.
    pub fn publish(&mut self, group: GroupKey, policy: GroupPolicy) {
        let (old_roster, old_routes, splices) = match self.groups.remove(&group) {
            Some(old) => (Some(old.roster), old.routes, old.splices),
            None => (None, Vec::new(), None),
        };
        let splices = (policy.is_clear && policy.roster.has_continuous()).then(|| {
            let [video, audio] = policy.continuous_ssrcs;
            // Audio's rate is a guess until the workers have measured it.
            splices.unwrap_or_else(|| {
                [Splice::new(video, 90_000), Splice::new(audio, 8_000)].map(Arc::new)
            })
        });
        let route = |grant, kind: MediaKind| {
            let splice = splices
                .as_ref()
                .map(|splices| splices[kind as usize].clone());
            let mut route = Route::new(group, grant, kind, &policy, splice);
            match old_routes.iter().find(|old| old.same_stream(&route)) {
                Some(old) if old.same_as(&route) => return old.clone(),
                Some(old) => route.succeed(old),
                None => {}
            }
            Arc::new(route)
        };
        let grants = policy.grants.iter();
        let routes: Vec<_> = grants
            .flat_map(|grant| MediaKind::ALL.map(|kind| route(grant, kind)))
            .collect();
        let roster = policy.roster;
        self.swap_routes(old_routes, &routes);
        if !old_roster.as_ref().is_some_and(|old| old.is(&roster)) {
            self.list(&roster);
            if let Some(old) = old_roster {
                self.unlist(&old);
            }
        }
        self.groups.insert(
            group,
            Published {
                roster,
                routes,
                splices,
            },
        );
    }

    /// Ends a group's grants and forgets its members.
    pub fn remove(&mut self, group: GroupKey) {
        if let Some(old) = self.groups.remove(&group) {
            self.swap_routes(old.routes, &[]);
            self.unlist(&old.roster);
        }
    }

    /// What the workers now do with a grant's video.
    pub fn video_route(&self, group: GroupKey, grant: GrantId) -> Option<&Arc<Route>> {
        let mut routes = self.groups.get(&group)?.routes.iter();
        routes.find(|route| (route.grant, route.kind) == (grant, MediaKind::Video))
    }

    /// What the group's continuous members see, for each [`MediaKind`], if it has any.
    pub fn splices(&self, group: GroupKey) -> Option<&[Arc<Splice>; 2]> {
        self.groups.get(&group)?.splices.as_ref()
    }

    /// Frees replaced entries that the workers have let go of, and tells whether any remain.
    pub fn collect(&mut self) -> bool {
        self.retired.collect()
    }

    /// Withdraws before it adds, so the workers never see more transmitters than either policy
    /// has. A stream that goes on is replaced in one step and so misses no packet.
    fn swap_routes(&mut self, old: Vec<Arc<Route>>, new: &[Arc<Route>]) {
        let Self { table, retired, .. } = self;
        let is_in = |routes: &[Arc<Route>], route| routes.iter().any(|r| Arc::ptr_eq(r, route));
        for route in &old {
            let successor = new.iter().find(|new| new.same_stream(route));
            for source in route.sources() {
                if !successor.is_some_and(|new| new.sources().any(|kept| kept == source)) {
                    let index = &table.routes[route.kind as usize];
                    index.replace(source, |other| other.same_stream(route), None, retired);
                }
            }
            if successor.is_none() && route.kind == MediaKind::Video {
                self.ended_grants.push_back(route.grant);
            }
        }
        for route in new.iter().filter(|route| !is_in(&old, route)) {
            for source in route.sources() {
                let index = &table.routes[route.kind as usize];
                index.replace(
                    source,
                    |old| old.same_stream(route),
                    Some(route.clone()),
                    retired,
                );
            }
        }
        for route in old {
            if !new.iter().any(|kept| Arc::ptr_eq(kept, &route)) {
                route.retire();
                retired.push(route);
            }
        }
        retired.collect();
    }

    fn listed(&self, address: SocketAddr) -> Option<Arc<Peer>> {
        let mut listed = None;
        self.table
            .peers
            .for_each(address.into(), |peer| listed = Some(peer.clone()));
        listed
    }

    fn list(&mut self, roster: &Roster) {
        for peer in roster.peers() {
            let listed = self.listed(peer.address()).unwrap_or_else(|| {
                let key = peer.address().into();
                self.table
                    .peers
                    .replace(key, |_| true, Some(peer.clone()), &mut self.retired);
                peer.clone()
            });
            listed.listings.fetch_add(1, Relaxed);
        }
    }

    fn unlist(&mut self, roster: &Roster) {
        for address in roster.peers().iter().map(|peer| peer.address()) {
            if self
                .listed(address)
                .is_some_and(|peer| peer.listings.fetch_sub(1, Relaxed) == 1)
            {
                self.table
                    .peers
                    .replace(address.into(), |_| true, None, &mut self.retired);
            }
        }
    }
}
