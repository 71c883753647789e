//! A grant, and the routes that the workers follow under it.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::{GroupPolicy, Location, MemberPolicy, Peer, Receiver, Roster, Source, Splice};
use crate::wire::trunk::StreamTag;
use crate::wire::{Dscp, MediaKind, Ssrc};

/// The most grants held at one time, over all groups. Workers keep a slot of state for each.
pub const MAX_GRANTS: usize = 32_768;

/// How many of a stream's latest new receivers its route remembers.
const MAX_NEWCOMERS: usize = 256;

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
    /// It is the one that continuous members are to see.
    pub is_featured: bool,
    /// Those that signalling gave, for a camera that sends none.
    pub parameter_sets: Vec<Bytes>,
    /// The off-network group's address, if its packets come there and not to the relay's own.
    pub multicast: Option<IpAddr>,
    /// The transmitter's own cap, in place of the group's.
    pub max_kbps: Option<NonZeroU32>,
    /// What its packets go by on trunks.
    pub tag: Option<StreamTag>,
    /// The places that get its video and not its audio.
    pub without_audio: Vec<u32>,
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
            is_featured: false,
            parameter_sets: Vec::new(),
            multicast: None,
            max_kbps: None,
            tag: None,
            without_audio: Vec::new(),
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
    /// It is never shed.
    pub is_urgent: bool,
    pub max_kbps: Option<NonZeroU32>,
    /// Its payloads may be read and its headers rewritten.
    pub is_clear: bool,
    pub is_featured: bool,
    /// Its transmitter is served by another node.
    pub is_from_trunk: bool,
    /// What its packets go by, if any trunk takes them.
    pub tag: Option<StreamTag>,
    /// Where the group has continuous members.
    pub splice: Option<Arc<Splice>>,
    pub parameter_sets: Box<[Bytes]>,
    /// The receivers that have come since the grant began, each with a growing ticket.
    newcomers: Box<[(u64, SocketAddr)]>,
    last_ticket: u64,
    /// It is out of the table. Whoever sends later from a cache must look for its successor.
    is_retired: AtomicBool,
    /// The transmitter's place among the members. It does not get its own packets.
    pub transmitter: u32,
    pub(super) ssrc: Option<Ssrc>,
    pub(super) multicast: Option<IpAddr>,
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
        policy: &GroupPolicy,
        splice: Option<Arc<Splice>>,
    ) -> Self {
        let GroupPolicy { roster, dscp, .. } = policy;
        let transmitter = grant.member as u32;
        let receivers = roster.receivers(kind);
        let is_from_trunk = grant.transmitter.location == Location::Elsewhere;
        let trunks = &receivers[roster.first_trunk(kind)..];
        // What has come over a trunk takes no other, so there can be no loop.
        let barred = trunks
            .iter()
            .filter(|_| is_from_trunk || grant.tag.is_none());
        let mute = (grant.without_audio.iter()).filter(|_| kind == MediaKind::Audio);
        let places = (grant.excluded.iter().chain(mute)).chain(barred.map(|trunk| &trunk.member));
        let words = places.clone().max().map_or(0, |last| last / 64 + 1);
        let mut excluded: Box<[u64]> = vec![0; words as usize].into();
        for &member in places {
            excluded[member as usize / 64] |= 1 << (member % 64);
        }
        let mut sources = grant.transmitter.sources(kind);
        let ssrc = [grant.video_ssrc, grant.audio_ssrc][kind as usize];
        let (sources, ssrc, max_kbps) = match is_from_trunk {
            // The transmitter's node has seen to the SSRC and the cap.
            true => ([grant.tag.map(|tag| tag.source().into()), None], None, None),
            false => (
                [sources.next(), sources.next()],
                ssrc,
                grant.max_kbps.or(policy.max_kbps),
            ),
        };
        let mut route = Self {
            group,
            grant: grant.id,
            kind,
            dscp: *dscp,
            is_urgent: policy.is_urgent,
            max_kbps,
            is_from_trunk,
            tag: None,
            is_clear: policy.is_clear,
            multicast: grant.multicast,
            is_featured: grant.is_featured && splice.is_some(),
            splice,
            parameter_sets: grant.parameter_sets.as_slice().into(),
            newcomers: Box::default(),
            last_ticket: 0,
            is_retired: AtomicBool::new(false),
            transmitter,
            ssrc,
            sources,
            roster: roster.clone(),
            excluded,
            own_receiver: receivers
                .binary_search_by_key(&transmitter, |r| r.member)
                .ok(),
        };
        route.tag = (grant.tag).filter(|_| trunks.iter().any(|trunk| route.serves(trunk)));
        route
    }

    /// A number for this grant's video or audio, below twice [`MAX_GRANTS`].
    pub fn stream(&self) -> usize {
        self.grant.slot() * MediaKind::ALL.len() + self.kind as usize
    }

    /// The group's receivers of this kind of media, the transmitter included.
    pub fn receivers(&self) -> &[Receiver] {
        self.roster.receivers(self.kind)
    }

    /// The place from which on the [`receivers`](Self::receivers) are other nodes.
    pub fn first_trunk(&self) -> usize {
        self.roster.first_trunk(self.kind)
    }

    /// A packet goes neither to its transmitter nor back to the address that it came from.
    pub fn reaches(&self, receiver: &Receiver, from: SocketAddr) -> bool {
        self.serves(receiver) && receiver.peer.address() != from
    }

    fn serves(&self, receiver: &Receiver) -> bool {
        let word = self.excluded.get(receiver.member as usize / 64);
        word.is_none_or(|word| word >> (receiver.member % 64) & 1 == 0)
            && receiver.member != self.transmitter
    }

    /// The receiver at an address, if it gets this stream, and its place. The search starts at `hint`.
    pub fn receiver_at(
        &self,
        address: SocketAddr,
        hint: usize,
        from: SocketAddr,
    ) -> Option<(usize, &Receiver)> {
        let all = self.receivers().iter().enumerate();
        let found = all
            .clone()
            .skip(hint)
            .chain(all)
            .find(|(_, receiver)| receiver.peer.address() == address);
        found.filter(|(_, receiver)| self.reaches(receiver, from))
    }

    pub fn last_ticket(&self) -> u64 {
        self.last_ticket
    }

    pub fn newcomers_after(&self, ticket: u64) -> impl Iterator<Item = SocketAddr> {
        self.newcomers
            .iter()
            .filter(move |newcomer| newcomer.0 > ticket)
            .map(|newcomer| newcomer.1)
    }

    /// Notes who gets this route's video and did not get its predecessor's.
    pub(super) fn succeed(&mut self, old: &Self) {
        (self.newcomers, self.last_ticket) = (old.newcomers.clone(), old.last_ticket);
        if self.kind != MediaKind::Video
            || self.roster.is(&old.roster) && self.excluded == old.excluded
        {
            return;
        }
        let before: HashSet<_, foldhash::fast::RandomState> = old.audience().collect();
        let mut newcomers = self.newcomers.to_vec();
        let mut ticket = self.last_ticket;
        for (address, _) in self
            .audience()
            .filter(|receiver| !before.contains(receiver))
        {
            ticket += 1;
            newcomers.push((ticket, address));
        }
        self.last_ticket = ticket;
        self.newcomers = newcomers[newcomers.len().saturating_sub(MAX_NEWCOMERS)..].into();
    }

    fn audience(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        let served = self
            .receivers()
            .iter()
            .filter(|receiver| self.serves(receiver));
        served.map(|receiver| (receiver.peer.address(), receiver.is_continuous))
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Ordering::Acquire)
    }

    pub(super) fn retire(&self) {
        self.is_retired.store(true, Ordering::Release);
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
            && self.sources == other.sources
            && (&self.excluded, self.tag) == (&other.excluded, other.tag)
            && (self.is_urgent, self.max_kbps) == (other.is_urgent, other.max_kbps)
            && self.parameter_sets == other.parameter_sets
            && (self.is_clear, self.is_featured) == (other.is_clear, other.is_featured)
            && (self.dscp, self.transmitter, self.ssrc, self.sources)
                == (other.dscp, other.transmitter, other.ssrc, other.sources)
    }
}
