//! What the node has lately seen and decided, kept only so that it can be explained. Every part has
//! a fixed bound, and an idle group costs nothing.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::call::{Detail, EndCause, RejectCause};
use crate::config::MemberId;
use crate::media::{Notice, WorkerId};
use crate::policy::{GrantId, GroupKey};
use crate::wire::{MediaKind, Ssrc};

/// Workers tell of a steady sender twice a second, and less often in a flood.
const DROP_MEMORY: Duration = Duration::from_secs(5);
const DECISION_MEMORY: Duration = Duration::from_secs(300);
/// Of each, for the whole node.
const MOST_KEPT: usize = 4096;

/// The video that has been admitted under one grant.
#[derive(Clone, Copy)]
pub(super) struct Video {
    grant: GrantId,
    pub ssrc: Ssrc,
    pub from: SocketAddr,
    pub worker: WorkerId,
    /// How many workers get it.
    flows: u16,
    /// When it last stopped.
    last_packet: Instant,
    pub has_keyframe: bool,
    /// When continuous members last changed to it.
    pub switched: Option<Instant>,
}

impl Video {
    pub fn stopped(&self) -> Option<Instant> {
        (self.flows == 0).then_some(self.last_packet)
    }
}

/// Why video from an address was not admitted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dropped {
    NotGranted,
    WrongSsrc(Ssrc),
    UnknownSource(Ssrc),
}

#[derive(Clone, Copy)]
pub(super) enum Decision {
    Rejected(RejectCause),
    Ended(EndCause),
}

#[derive(Default)]
pub(super) struct Evidence {
    /// By grant slot.
    videos: Vec<Option<Video>>,
    drops: BTreeMap<SocketAddr, (Dropped, Instant)>,
    next_sweep: Option<Instant>,
    /// Newest first.
    decisions: VecDeque<(GroupKey, MemberId, Decision, Instant)>,
}

impl Evidence {
    pub fn notice(&mut self, notice: Notice, now: Instant) {
        use MediaKind::Video as VIDEO;
        match notice {
            Notice::StreamStarted {
                grant,
                kind: VIDEO,
                ssrc,
                from,
                worker,
                ..
            } => {
                let known = self.video(grant);
                if self.videos.len() <= grant.slot() {
                    self.videos.resize(grant.slot() + 1, None);
                }
                self.videos[grant.slot()] = Some(Video {
                    grant,
                    ssrc,
                    from,
                    worker,
                    flows: known.map_or(0, |known| known.flows),
                    last_packet: now,
                    // A new SSRC is told up to a second late, when its keyframe may have passed.
                    has_keyframe: known.is_some_and(|known| known.has_keyframe),
                    switched: known.and_then(|known| known.switched),
                });
            }
            Notice::Flowing { grant, kind: VIDEO } => self.update(grant, |video| video.flows += 1),
            Notice::Silent {
                grant,
                kind: VIDEO,
                quiet,
            } => self.update(grant, |video| {
                video.flows = video.flows.saturating_sub(1);
                video.last_packet = now.checked_sub(quiet).unwrap_or(now);
            }),
            Notice::Keyframe { grant } => self.update(grant, |video| video.has_keyframe = true),
            Notice::Switched { grant } => self.update(grant, |video| video.switched = Some(now)),
            Notice::NotGranted { from, kind: VIDEO } => self.note(from, Dropped::NotGranted, now),
            Notice::WrongSsrc {
                from,
                kind: VIDEO,
                ssrc,
            } => self.note(from, Dropped::WrongSsrc(ssrc), now),
            Notice::Stranger {
                from,
                kind: VIDEO,
                ssrc,
            } => self.note(from, Dropped::UnknownSource(ssrc), now),
            _ => {}
        }
    }

    pub fn decision(
        &mut self,
        group: GroupKey,
        member: Option<&MemberId>,
        detail: &Detail,
        now: Instant,
    ) {
        let (member, decision) = match (member, detail) {
            (Some(member), &Detail::Rejected { cause }) => (member, Decision::Rejected(cause)),
            (Some(member), &Detail::Ended { cause }) => (member, Decision::Ended(cause)),
            _ => return,
        };
        self.decisions.truncate(MOST_KEPT - 1);
        (self.decisions).push_front((group, member.clone(), decision, now));
    }

    pub fn video(&self, grant: GrantId) -> Option<Video> {
        (*self.videos.get(grant.slot())?).filter(|video| video.grant == grant)
    }

    pub fn drops(&self, now: Instant) -> impl Iterator<Item = (SocketAddr, Dropped)> {
        let recent = (self.drops.iter()).filter(move |(_, (_, at))| now < *at + DROP_MEMORY);
        recent.map(|(from, (dropped, _))| (*from, *dropped))
    }

    /// Newest first.
    pub fn decisions(
        &self,
        group: GroupKey,
        now: Instant,
    ) -> impl Iterator<Item = (&MemberId, Decision, Instant)> {
        (self.decisions.iter())
            .take_while(move |(.., at)| now < *at + DECISION_MEMORY)
            .filter(move |(key, ..)| *key == group)
            .map(|(_, member, decision, at)| (member, *decision, *at))
    }

    fn update(&mut self, grant: GrantId, change: impl FnOnce(&mut Video)) {
        let slot = self.videos.get_mut(grant.slot()).and_then(Option::as_mut);
        if let Some(video) = slot.filter(|video| video.grant == grant) {
            change(video);
        }
    }

    fn note(&mut self, from: SocketAddr, dropped: Dropped, now: Instant) {
        if self.next_sweep.is_none_or(|at| at <= now) {
            self.next_sweep = Some(now + DROP_MEMORY);
            self.drops.retain(|_, (_, at)| now < *at + DROP_MEMORY);
        }
        let from = SocketAddr::new(from.ip().to_canonical(), from.port());
        if self.drops.len() < MOST_KEPT || self.drops.contains_key(&from) {
            self.drops.insert(from, (dropped, now));
        }
    }
}
