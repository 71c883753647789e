//! A grant, and the routes that the workers follow under it.

use std::net::SocketAddr;

use super::{MemberPolicy, Peer, Receiver, Roster, Source};
use crate::wire::{Dscp, MediaKind, Ssrc};

/// The most grants held at one time, over all groups. Workers keep a slot of state for each.
pub const MAX_GRANTS: usize = 32_768;

/// The control plane's name for a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GroupKey(pub u64);

/// One transmission, from grant to end. It tells streams apart, which an SSRC cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GrantId {
    pub(super) slot: u32,
    pub(super) generation: u32,
}

impl GrantId {
    /// Below [`MAX_GRANTS`], and unique among the grants held at one time.
    pub fn slot(self) -> usize {
        self.slot as usize
    }
}

/// A member's permission to transmit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GrantPolicy {
    /// The transmitter's place in the roster.
    pub member: usize,
    /// Says where it sends from. The roster keeps that for nobody, since few members transmit.
    pub transmitter: MemberPolicy,
    pub id: GrantId,
    pub video_ssrc: Option<Ssrc>,
    pub audio_ssrc: Option<Ssrc>,
    /// The places of the members that reception control keeps from this stream.
    pub excluded: Vec<u32>,
}

impl GrantPolicy {
    /// A grant for any SSRC, to every receiver.
    pub fn new(id: GrantId, member: usize, transmitter: MemberPolicy) -> Self {
        Self {
            member,
            transmitter,
            id,
            video_ssrc: None,
            audio_ssrc: None,
            excluded: Vec::new(),
        }
    }
}

/// Where one grant's video or audio goes.
#[derive(Debug)]
pub struct Route {
    pub group: GroupKey,
    pub grant: GrantId,
    pub kind: MediaKind,
    pub dscp: Dscp,
    /// The transmitter's place among the members. It does not get its own packets.
    pub transmitter: u32,
    pub(super) ssrc: Option<Ssrc>,
    sources: [Option<Source>; 2],
    pub(super) roster: Roster,
    /// A bit for each member that gets none of it. Members past its end do.
    excluded: Box<[u64]>,
    /// The transmitter's place among the receivers, if it is one.
    own_receiver: Option<usize>,
}

impl Route {
    pub(super) fn new(
        group: GroupKey,
        grant: &GrantPolicy,
        kind: MediaKind,
        roster: &Roster,
        dscp: Dscp,
    ) -> Self {
        let transmitter = grant.member as u32;
        let receivers = roster.receivers(kind);
        let words = grant.excluded.iter().max().map_or(0, |last| last / 64 + 1);
        let mut excluded: Box<[u64]> = vec![0; words as usize].into();
        for &member in &grant.excluded {
            excluded[member as usize / 64] |= 1 << (member % 64);
        }
        let mut sources = grant.transmitter.sources(kind);
        Self {
            group,
            grant: grant.id,
            kind,
            dscp,
            transmitter,
            ssrc: match kind {
                MediaKind::Video => grant.video_ssrc,
                MediaKind::Audio => grant.audio_ssrc,
            },
            sources: [sources.next(), sources.next()],
            roster: roster.clone(),
            excluded,
            own_receiver: receivers
                .binary_search_by_key(&transmitter, |r| r.member)
                .ok(),
        }
    }

    /// A number for this grant's video or audio, below twice [`MAX_GRANTS`].
    pub fn stream(&self) -> usize {
        self.grant.slot() * MediaKind::ALL.len() + self.kind as usize
    }

    /// The group's receivers of this kind of media, the transmitter included.
    pub fn receivers(&self) -> &[Receiver] {
        self.roster.receivers(self.kind)
    }

    /// A packet goes neither to its transmitter nor back to the address that it came from.
    pub fn reaches(&self, receiver: &Receiver, from: SocketAddr) -> bool {
        let word = self.excluded.get(receiver.member as usize / 64);
        word.is_none_or(|word| word >> (receiver.member % 64) & 1 == 0)
            && receiver.member != self.transmitter
            && receiver.peer.address() != from
    }

    pub fn has_audience(&self, from: SocketAddr) -> bool {
        self.receivers()
            .iter()
            .any(|receiver| self.reaches(receiver, from))
    }

    /// Where the transmitter itself receives.
    pub fn transmitter_peer(&self) -> Option<&Peer> {
        Some(&self.receivers()[self.own_receiver?].peer)
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = Source> + use<> {
        self.sources.into_iter().flatten()
    }

    pub(super) fn same_stream(&self, other: &Self) -> bool {
        (self.grant, self.kind) == (other.grant, other.kind)
    }

    pub(super) fn same_as(&self, other: &Self) -> bool {
        self.same_stream(other)
            && self.roster.is(&other.roster)
            && self.excluded == other.excluded
            && (self.dscp, self.transmitter, self.ssrc, self.sources)
                == (other.dscp, other.transmitter, other.ssrc, other.sources)
    }
}
