//! What a node knows of the others' communications, and the acknowledgements that it owes them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::signal::Claim;
use super::timers::{
    DECLINE_LIMIT, KEEP_ALIVE, NEXT_OPPORTUNITY, RELAY_REPORT_GAP, SETUP_SILENCE, SILENCE, UNHEARD,
};
use crate::config::MemberId;
use crate::direct::floor::{MAX_PEERS, Transmitter};

/// The channel is busy once this many others have acknowledged the same packet.
const ENOUGH_ACKNOWLEDGEMENTS: usize = 2;

struct Heard {
    claim: Claim,
    /// The latest sign that the communication goes on.
    alive: Instant,
    since: Instant,
    /// The latest packet from the originator itself.
    direct: Option<Instant>,
    acknowledge_at: Option<Instant>,
    acknowledged: Option<Instant>,
    /// Acknowledgements from others since the latest packet.
    overheard: usize,
}

impl Heard {
    fn new(claim: Claim, now: Instant) -> Self {
        Self {
            claim,
            alive: now,
            since: now,
            direct: None,
            acknowledge_at: None,
            acknowledged: None,
            overheard: 0,
        }
    }

    fn expires(&self) -> Instant {
        let setup = self.claim.is_setup();
        self.alive + if setup { SETUP_SILENCE } else { SILENCE }
    }

    /// An Originate is always acknowledged, since its sender may need that to go on.
    fn may_decline(&self, now: Instant) -> bool {
        !self.claim.is_setup()
            && self.overheard >= ENOUGH_ACKNOWLEDGEMENTS
            && self.acknowledged.is_some_and(|at| now < at + DECLINE_LIMIT)
    }
}

#[derive(Default)]
pub(super) struct Channel {
    heard: BTreeMap<MemberId, Heard>,
    /// Released communications, oldest first, so that a late packet does not bring one back.
    released: VecDeque<(MemberId, u32, Instant)>,
    relay_reported: Option<Instant>,
}

impl Channel {
    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.heard.values().map(|heard| &heard.claim)
    }

    /// Of several, the one that the others will yield to.
    pub fn holder(&self) -> Option<&Claim> {
        let holders = self.claims().filter(|claim| claim.holds_floor());
        holders.max_by_key(|claim| claim.strength())
    }

    /// Nobody holds the floor or is about to.
    pub fn is_free(&self) -> bool {
        self.claims().all(|claim| claim.anyway)
    }

    pub fn transmitters(&self) -> Vec<Transmitter> {
        (self.heard.values())
            .filter(|heard| heard.direct.is_some() && !heard.claim.is_setup())
            .map(|Heard { claim, .. }| Transmitter {
                user: claim.originator.clone(),
                urgency: claim.rank.urgency,
                priority: claim.rank.priority,
                anyway: claim.anyway,
            })
            .collect()
    }

    fn is_released(&self, originator: &MemberId, communication: u32) -> bool {
        let mut released = self.released.iter();
        released.any(|(user, number, _)| *number == communication && user == originator)
    }

    /// `None` if the communication is over, or there is no room for another originator.
    fn entry(&mut self, claim: &Claim, now: Instant) -> Option<&mut Heard> {
        let full = self.heard.len() >= MAX_PEERS && !self.heard.contains_key(&claim.originator);
        if full || self.is_released(&claim.originator, claim.communication) {
            return None;
        }
        let entry = self.heard.entry(claim.originator.clone());
        Some(entry.or_insert_with(|| Heard::new(claim.clone(), now)))
    }

    pub fn on_packet(&mut self, claim: Claim, answer_at: Instant, now: Instant) {
        if claim.is_setup() && self.object(&claim, answer_at, now) {
            return;
        }
        let Some(heard) = self.entry(&claim, now) else {
            return;
        };
        if heard.claim.communication != claim.communication {
            *heard = Heard::new(claim.clone(), now);
        }
        // A packet out of order is no news.
        if claim.count >= heard.claim.count {
            (heard.alive, heard.direct, heard.overheard) = (now, Some(now), 0);
            if !claim.anyway {
                heard.acknowledge_at.get_or_insert(answer_at);
            }
            heard.claim = claim;
        }
    }

    /// Answers an Originate on a taken floor by acknowledging the holder, whom its sender may be
    /// unable to hear. Only a holder that was heard just now is vouched for.
    fn object(&mut self, setup: &Claim, answer_at: Instant, now: Instant) -> bool {
        let fresh = |at| now <= at + KEEP_ALIVE + NEXT_OPPORTUNITY;
        let holder = self.heard.values_mut().find(|heard| {
            heard.claim.holds_floor()
                && heard.claim.originator != setup.originator
                && heard.direct.is_some_and(fresh)
        });
        let Some(holder) = holder else { return false };
        holder.acknowledged = None;
        holder.acknowledge_at.get_or_insert(answer_at);
        true
    }

    /// Returns the originator if this is a relay opportunity to report.
    pub fn on_acknowledge(&mut self, claim: Claim, now: Instant) -> Option<MemberId> {
        let may_report = (self.relay_reported).is_none_or(|at| now >= at + RELAY_REPORT_GAP);
        let heard = self.entry(&claim, now)?;
        if heard.claim.communication != claim.communication {
            return None;
        }
        heard.overheard += usize::from(claim.count >= heard.claim.count);
        // Only a higher count is a sign of life, or echoes would outlast a dead originator.
        if claim.count <= heard.claim.count {
            return None;
        }
        (heard.claim, heard.alive) = (claim, now);
        if !may_report || now < heard.direct.unwrap_or(heard.since) + UNHEARD {
            return None;
        }
        let originator = heard.claim.originator.clone();
        self.relay_reported = Some(now);
        Some(originator)
    }

    /// Returns whether this is the first that is heard of the release.
    pub fn on_release(&mut self, originator: MemberId, communication: u32, now: Instant) -> bool {
        if self.is_released(&originator, communication) {
            return false;
        }
        let known = self.heard.get(&originator);
        if known.is_some_and(|heard| heard.claim.communication == communication) {
            self.heard.remove(&originator);
        }
        if self.released.len() == MAX_PEERS {
            self.released.pop_front();
        }
        self.released.push_back((originator, communication, now));
        true
    }

    pub fn forget_collided(&mut self) {
        self.heard.retain(|_, heard| !heard.claim.can_collide());
    }

    /// Assumes the release of whatever has fallen silent.
    pub fn expire(&mut self, now: Instant) {
        self.heard.retain(|_, heard| now < heard.expires());
        self.released.retain(|&(_, _, at)| now < at + SILENCE);
    }

    /// The claims to acknowledge now.
    pub fn take_due(&mut self, now: Instant) -> Vec<Claim> {
        let mut due = Vec::new();
        for heard in self.heard.values_mut() {
            if heard.acknowledge_at.take_if(|at| *at <= now).is_some() && !heard.may_decline(now) {
                heard.acknowledged = Some(now);
                due.push(heard.claim.clone());
            }
        }
        due
    }

    pub fn deadline(&self) -> Option<Instant> {
        let times = |heard: &Heard| heard.acknowledge_at.into_iter().chain([heard.expires()]);
        self.heard.values().flat_map(times).min()
    }
}
