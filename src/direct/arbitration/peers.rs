//! What a node knows of the others in range.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::standing::{Decision, Phase, Standing};
use super::{ATTEMPTS, REQUEST_INTERVAL, SILENCE};
use crate::config::MemberId;
use crate::direct::floor::MAX_PEERS;

/// How long a message may be under way. After it, an old sequence number means a restart, and a
/// user who ignores a decision is taken at its word.
const FLIGHT: Duration = Duration::from_secs(1);
/// A sequence number further back than this is from a restart, too.
const MAX_REORDER: u16 = 256;

struct Peer {
    standing: Standing,
    sequence: u16,
    heard: Instant,
    /// The latest about `standing.request`.
    decision: Option<(Decision, Instant)>,
}

pub(super) enum Heard {
    /// A duplicate, or overtaken by a later message, or there is no room to remember its sender.
    Ignored,
    News,
    /// Its sender has yet to learn of this decision.
    Unaware(Decision),
}

#[derive(Default)]
pub(super) struct Peers(BTreeMap<MemberId, Peer>);

impl Peers {
    pub fn hear(&mut self, user: &MemberId, sequence: u16, said: Standing, now: Instant) -> Heard {
        let mut decision = None;
        if let Some(known) = self.0.get(user) {
            if known.sequence.wrapping_sub(sequence) < MAX_REORDER && now < known.heard + FLIGHT {
                return Heard::Ignored;
            }
            let same_request = known.standing.request == said.request;
            decision = known
                .decision
                .filter(|&(_, at)| same_request && now < at + FLIGHT);
        } else if !self.make_room() {
            return Heard::Ignored;
        }
        let phase = decision.map_or(said.phase, |(decision, _)| decision.outcome(said.phase));
        let peer = Peer {
            standing: Standing { phase, ..said },
            sequence,
            heard: now,
            decision,
        };
        self.0.insert(user.clone(), peer);
        match decision {
            Some((decision, _)) if phase != said.phase => Heard::Unaware(decision),
            _ => Heard::News,
        }
    }

    /// A crowd of newcomers never displaces a transmitter or an arbitrator.
    fn make_room(&mut self) -> bool {
        if self.0.len() < MAX_PEERS {
            return true;
        }
        let bystanders = (self.0.iter())
            .filter(|(_, peer)| !peer.standing.transmits() && !peer.standing.arbitrates);
        let oldest = bystanders.min_by_key(|(_, peer)| peer.heard);
        let oldest = oldest.map(|(user, _)| user.clone());
        oldest.is_some_and(|user| self.0.remove(&user).is_some())
    }

    /// Takes a decision as carried out, without waiting for its user to say so.
    pub fn note(&mut self, user: &str, request: u8, decision: Decision, now: Instant) {
        let peer = self.0.get_mut(user);
        let Some(peer) = peer.filter(|peer| peer.standing.request == request) else {
            return;
        };
        let revokes = |decision| matches!(decision, Decision::Revoked(_));
        if revokes(decision) || !peer.decision.is_some_and(|(earlier, _)| revokes(earlier)) {
            peer.standing.phase = decision.outcome(peer.standing.phase);
            peer.decision = Some((decision, now));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, peer| now < peer.heard + SILENCE);
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.0.values().map(|peer| peer.heard + SILENCE).min()
    }

    pub fn forget_arbitrators(&mut self) {
        self.0.retain(|_, peer| !peer.standing.arbitrates);
    }

    pub fn all(&self) -> impl Iterator<Item = (&MemberId, Standing)> {
        self.0.iter().map(|(user, peer)| (user, peer.standing))
    }

    pub fn holders(&self) -> impl Iterator<Item = (&MemberId, Standing)> {
        self.all().filter(|(_, standing)| standing.holds())
    }

    /// Those whose requests are open, and still being repeated.
    pub fn askers(&self, now: Instant) -> impl Iterator<Item = (&MemberId, Standing)> {
        (self.0.iter())
            .filter(move |(_, peer)| now < peer.heard + REQUEST_INTERVAL * ATTEMPTS)
            .map(|(user, peer)| (user, peer.standing))
            .filter(|(_, standing)| standing.phase == Phase::Asking)
    }

    pub fn arbitrator(&self) -> Option<&MemberId> {
        let arbitrators = self.all().filter(|(_, standing)| standing.arbitrates);
        let senior = arbitrators.max_by_key(|(user, standing)| standing.seniority(user));
        senior.map(|(user, _)| user)
    }
}
