//! A group's members, laid out for the fan-out loop.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::{Peer, Source};
use crate::wire::MediaKind;

/// Where a place in a roster is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    Here,
    /// By another node of the cluster. Its addresses mean nothing here.
    Elsewhere,
    /// It is such a node itself. These come last in a roster.
    Trunk,
}

/// What the workers need to know of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberPolicy {
    pub video: SocketAddr,
    pub audio: Option<SocketAddr>,
    pub source: Option<Source>,
    pub audio_source: Option<Source>,
    /// The relay's address to send from until the member shows which one it uses.
    pub via: Option<IpAddr>,
    pub rtcp_mux: Option<bool>,
    pub receives: bool,
    /// It gets one unbroken stream, whoever transmits.
    pub is_continuous: bool,
    pub location: Location,
}

impl MemberPolicy {
    /// A member that sends and receives video at one address.
    pub fn at(video: SocketAddr) -> Self {
        Self {
            video,
            audio: None,
            source: None,
            audio_source: None,
            via: None,
            rtcp_mux: None,
            receives: true,
            is_continuous: false,
            location: Location::Here,
        }
    }

    pub(super) fn destination(&self, kind: MediaKind) -> Option<SocketAddr> {
        match kind {
            MediaKind::Video => Some(self.video),
            MediaKind::Audio => self.audio,
        }
    }

    /// The addresses that its packets of this kind may come from.
    pub(crate) fn sources(&self, kind: MediaKind) -> impl Iterator<Item = Source> + use<> {
        let usual = self.source.unwrap_or(self.video.into());
        let (first, second) = match (kind, self.audio_source) {
            (MediaKind::Video, _) => (usual, None),
            (MediaKind::Audio, Some(source)) => (source, None),
            (MediaKind::Audio, None) => (usual, self.audio.map(Source::from)),
        };
        std::iter::once(first).chain(second.filter(|second| *second != first))
    }

    /// Every address that it receives at or sends from. Port 0 stands for any port.
    fn addresses(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        let sources = [self.source, self.audio_source].into_iter().flatten();
        let sources = sources.map(|source| SocketAddr::new(source.ip, source.port.unwrap_or(0)));
        std::iter::once(self.video).chain(self.audio).chain(sources)
    }
}

/// One destination of a group's video or audio.
#[derive(Debug)]
pub struct Receiver {
    pub peer: Arc<Peer>,
    /// Its place among the group's members.
    pub member: u32,
    /// Spreads receivers evenly and lastingly over workers.
    pub lot: u16,
    pub is_continuous: bool,
    pub via: Option<IpAddr>,
    pub rtcp_mux: Option<bool>,
}

/// Multiplying by the golden ratio spaces the usual runs of addresses and ports more evenly than
/// chance would.
fn lot(address: SocketAddr) -> u16 {
    let host = match address.ip() {
        IpAddr::V4(ip) => ip.to_bits(),
        IpAddr::V6(ip) => ip.to_bits() as u32,
    };
    let number = host.wrapping_add(u32::from(address.port()).wrapping_mul(251));
    (number.wrapping_mul(0x9e37_79b9) >> 16) as u16
}

/// The members of one group. Clones share them, so a change of grant copies nothing.
#[derive(Clone, Debug)]
pub struct Roster(Arc<Members>);

#[derive(Debug)]
struct Members {
    receivers: [Box<[Receiver]>; 2],
    peers: Box<[Arc<Peer>]>,
    /// Where the trunks begin among the receivers of each kind.
    first_trunks: [usize; 2],
    has_continuous: bool,
    /// Who has named which address and port, sorted. Empty unless somebody sends from any port.
    claims: Box<[(Source, u32)]>,
}

impl Roster {
    pub(super) fn new(
        members: &[MemberPolicy],
        mut peer_at: impl FnMut(SocketAddr) -> Arc<Peer>,
        trunk_at: impl Fn(SocketAddr) -> Arc<Peer>,
    ) -> Self {
        let mut peers = Vec::with_capacity(members.len());
        let mut receivers = [Vec::with_capacity(members.len()), Vec::new()];
        let at = |location| {
            let places = (0..).zip(members);
            places.filter(move |(_, policy)| policy.location == location)
        };
        let mut first_trunks = [0; 2];
        for (member, policy) in at(Location::Here).chain(at(Location::Trunk)) {
            let (first, is_here) = (peers.len(), policy.location == Location::Here);
            if is_here {
                peers.extend(policy.addresses().map(&mut peer_at));
            }
            for kind in MediaKind::ALL {
                if let Some(to) = policy.destination(kind).filter(|_| policy.receives) {
                    first_trunks[kind as usize] += usize::from(is_here);
                    receivers[kind as usize].push(Receiver {
                        peer: match is_here {
                            // `addresses` starts with the destinations, in the order of the kinds.
                            true => peers[first + kind as usize].clone(),
                            false => trunk_at(to),
                        },
                        member,
                        lot: lot(policy.video),
                        is_continuous: policy.is_continuous,
                        via: policy.via,
                        rtcp_mux: policy.rtcp_mux,
                    });
                }
            }
        }
        let mut claims = Vec::new();
        if peers.iter().any(|peer| peer.address().port() == 0) {
            for (member, policy) in at(Location::Here) {
                claims.extend(
                    policy
                        .addresses()
                        .map(|address| (Source::from(address), member)),
                );
            }
            claims.sort_unstable();
        }
        Self(Arc::new(Members {
            receivers: receivers.map(Vec::into_boxed_slice),
            peers: peers.into(),
            first_trunks,
            has_continuous: at(Location::Here)
                .any(|(_, member)| member.receives && member.is_continuous),
            claims: claims.into(),
        }))
    }

    /// In the order of the members.
    pub(super) fn receivers(&self, kind: MediaKind) -> &[Receiver] {
        &self.0.receivers[kind as usize]
    }

    pub(super) fn first_trunk(&self, kind: MediaKind) -> usize {
        self.0.first_trunks[kind as usize]
    }

    pub(super) fn has_continuous(&self) -> bool {
        self.0.has_continuous
    }

    pub(super) fn peers(&self) -> &[Arc<Peer>] {
        &self.0.peers
    }

    /// Whether other members, and not this one, have named exactly this address and port.
    pub(super) fn is_anothers(&self, address: Source, member: u32) -> bool {
        let claims = &self.0.claims;
        claims
            .binary_search_by_key(&address, |claim| claim.0)
            .is_ok()
            && claims.binary_search(&(address, member)).is_err()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
