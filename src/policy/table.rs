//! The workers' side of the policy: admission.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use super::index::Index;
use super::{GrantId, MAX_GRANTS, Peer, Route, Source};
use crate::wire::{MediaKind, Ssrc, trunk};

/// Why no group takes a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The address holds no grant.
    NoGrant,
    /// The address holds a grant, but for another SSRC.
    WrongSsrc,
}

pub struct Table {
    pub(super) routes: [Index<Arc<Route>>; 2],
    pub(super) peers: Index<Arc<Peer>>,
    pub(super) trunk_key: OnceLock<trunk::Key>,
}

impl Table {
    pub(super) fn new() -> Self {
        Self {
            routes: MediaKind::ALL.map(|_| Index::new(MAX_GRANTS / 2)),
            peers: Index::new(65_536),
            trunk_key: OnceLock::new(),
        }
    }

    /// In a cluster.
    pub fn trunk_key(&self) -> Option<&trunk::Key> {
        self.trunk_key.get()
    }

    /// Fills `routes` with one route for each group in which the sender holds a matching grant.
    /// It stays within the vector's capacity, for which [`MAX_GRANTS`] is always enough.
    pub fn admit(
        &self,
        from: SocketAddr,
        kind: MediaKind,
        ssrc: Ssrc,
        routes: &mut Vec<Arc<Route>>,
    ) -> Result<(), Refusal> {
        self.admit_at(None, from, kind, ssrc, routes)
    }

    /// Likewise for a packet sent to an off-network group's address, where only its grants count.
    pub fn admit_at(
        &self,
        multicast: Option<IpAddr>,
        from: SocketAddr,
        kind: MediaKind,
        ssrc: Ssrc,
        routes: &mut Vec<Arc<Route>>,
    ) -> Result<(), Refusal> {
        routes.clear();
        let exact = Source::from(from);
        let mut refusal = Refusal::NoGrant;
        for key in [exact, Source::any_port(exact.ip)] {
            self.routes[kind as usize].for_each(key, |route| {
                if route.multicast != multicast {
                    return;
                }
                // "Any port" must not lend the grant to another member on the same host.
                if key != exact && route.roster.is_anothers(exact, route.transmitter) {
                    return;
                }
                if route.ssrc.is_some_and(|granted| granted != ssrc) {
                    refusal = Refusal::WrongSsrc;
                } else if routes.len() < routes.capacity() {
                    routes.push(route.clone());
                }
            });
        }
        if routes.len() > 1 {
            // Where grants in one group overlap, the most specific one has the packet.
            routes.sort_unstable_by_key(|route| {
                let any_port = route.sources().all(|source| source != exact);
                (route.group, any_port, route.ssrc.is_none(), route.grant)
            });
            routes.dedup_by_key(|route| route.group);
        }
        if routes.is_empty() {
            Err(refusal)
        } else {
            Ok(())
        }
    }

    /// The present route of a grant's stream from this address.
    pub fn route_of(
        &self,
        from: SocketAddr,
        kind: MediaKind,
        grant: GrantId,
    ) -> Option<Arc<Route>> {
        let (exact, mut found) = (Source::from(from), None);
        for key in [exact, Source::any_port(exact.ip)] {
            self.routes[kind as usize].for_each(key, |route| {
                if route.grant == grant {
                    found = Some(route.clone());
                }
            });
        }
        found
    }

    /// Visits the peer at exactly this address, and tells whether there is one.
    pub fn with_peer(&self, address: SocketAddr, mut visit: impl FnMut(&Peer)) -> bool {
        let mut found = false;
        self.peers.for_each(address.into(), |peer| {
            found = true;
            visit(peer);
        });
        found
    }

    /// Whether some member may send from any port of this address's host.
    pub fn has_any_port_member(&self, mut address: SocketAddr) -> bool {
        address.set_port(0);
        self.with_peer(address, |_| {})
    }
}
