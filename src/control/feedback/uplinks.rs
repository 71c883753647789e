//! The streams that come in, and the way back to their senders. One source that is granted in
//! several groups has one uplink.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::call::feedback::{Budget, KeyframeRequests, SenderReports};
use crate::config::GroupId;
use crate::policy::GrantId;
use crate::wire::{MediaKind, Ssrc};

/// How long a gap is remembered, to recognise the notices of the stream's other grants.
const GAP_MEMORY: Duration = Duration::from_secs(1);
/// Bounds the NACKs to a sender whose numbers jump about.
const GAPS_PER_SECOND: usize = 250;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct UplinkId {
    pub kind: MediaKind,
    pub ssrc: Ssrc,
    pub from: SocketAddr,
}

/// How RTCP reaches a transmitter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ReturnPath {
    pub to: SocketAddr,
    /// Whether it leaves from the relay's RTP port.
    pub muxed: bool,
    pub local: IpAddr,
}

#[derive(Default)]
pub(super) struct Uplink {
    pub grants: Vec<(GroupId, GrantId)>,
    /// The way that the transmitter's own RTCP came.
    pub heard: Option<ReturnPath>,
    pub sender_reports: SenderReports,
    pub srtcp: Budget,
    keyframes: KeyframeRequests,
    gaps: VecDeque<(u16, Instant)>,
}

impl Uplink {
    /// Whether the gap that starts at `first` is to be NACKed.
    pub fn takes_gap(&mut self, first: u16, now: Instant) -> bool {
        self.gaps.retain(|&(_, at)| now < at + GAP_MEMORY);
        let is_new = self.gaps.len() < GAPS_PER_SECOND && self.gaps.iter().all(|g| g.0 != first);
        self.gaps.extend(is_new.then_some((first, now)));
        is_new
    }
}

#[derive(Default)]
pub(super) struct Uplinks {
    all: BTreeMap<UplinkId, Box<Uplink>>,
    timers: BTreeSet<(Instant, UplinkId)>,
}

impl Uplinks {
    pub fn get(&self, id: UplinkId) -> Option<&Uplink> {
        self.all.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: UplinkId) -> Option<&mut Uplink> {
        self.all.get_mut(&id).map(Box::as_mut)
    }

    pub fn with_ssrc(
        &self,
        kind: MediaKind,
        ssrc: Ssrc,
    ) -> impl Iterator<Item = (UplinkId, &Uplink)> {
        let from = ([0; 4], 0).into();
        let from_there = self.all.range(UplinkId { kind, ssrc, from }..);
        from_there
            .take_while(move |(id, _)| (id.kind, id.ssrc) == (kind, ssrc))
            .map(|(id, uplink)| (*id, &**uplink))
    }

    /// Puts a grant on an uplink. A sender that changes its SSRC or port keeps its limits.
    pub fn attach(&mut self, id: UplinkId, old: Option<UplinkId>, group: &GroupId, grant: GrantId) {
        let left = old.and_then(|old| {
            let mut left = self.detach(old, grant)?;
            left.heard.take_if(|_| old.from != id.from);
            Some(left)
        });
        let uplink = (self.all.entry(id)).or_insert_with(|| left.unwrap_or_default());
        uplink.grants.push((group.clone(), grant));
        (self.timers).extend(uplink.keyframes.deadline().map(|at| (at, id)));
    }

    /// Returns the uplink if that was its last grant.
    pub fn detach(&mut self, id: UplinkId, grant: GrantId) -> Option<Box<Uplink>> {
        let uplink = self.all.get_mut(&id)?;
        uplink.grants.retain(|(_, other)| *other != grant);
        if !uplink.grants.is_empty() {
            return None;
        }
        if let Some(at) = uplink.keyframes.deadline() {
            self.timers.remove(&(at, id));
        }
        self.all.remove(&id)
    }

    /// Changes an uplink's keyframe requests, and their timer with them.
    pub fn keyframes<T>(
        &mut self,
        id: UplinkId,
        change: impl FnOnce(&mut KeyframeRequests) -> T,
    ) -> Option<T> {
        let requests = &mut self.all.get_mut(&id)?.keyframes;
        if let Some(at) = requests.deadline() {
            self.timers.remove(&(at, id));
        }
        let result = change(requests);
        self.timers.extend(requests.deadline().map(|at| (at, id)));
        Some(result)
    }

    /// The keyframe request that is due first.
    pub fn next_timer(&self) -> Option<(Instant, UplinkId)> {
        self.timers.first().copied()
    }
}
