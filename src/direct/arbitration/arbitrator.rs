//! The single arbitrator: its decisions, and how the role passes from node to node.

use std::cmp::Reverse;
use std::time::Instant;

use super::standing::{Decision, Loss, Phase, Standing, UNLIMITED};
use super::{Arbitration, GATHER, REPEAT_INTERVAL, lasts};
use crate::config::MemberId;
use crate::wire::mcv::{Field, Kind, Message};

/// How many times an arbitrator names a successor before it leaves the role vacant, and how many
/// turns a transmitter waits at most before it fills a vacancy.
const MAX_CANDIDATES: u32 = 6;

fn strongest_first<'a>(
    users: impl Iterator<Item = (&'a MemberId, Standing)>,
) -> Vec<(MemberId, Standing)> {
    let mut users: Vec<_> = users.collect();
    users.sort_by_key(|&(user, standing)| Reverse(standing.precedence(user)));
    let owned = users
        .into_iter()
        .map(|(user, standing)| (user.clone(), standing));
    owned.collect()
}

impl Arbitration {
    pub(super) fn arbitrate(&mut self, now: Instant) {
        self.fill_vacancy(now);
        if self.standing.arbitrates {
            while self.places_taken() > self.settings.max_transmitters
                && let Some((user, weakest)) = self.weakest_if_full()
            {
                self.decide(
                    Decision::Revoked(Loss::OverLimit),
                    &user,
                    weakest.request,
                    now,
                );
            }
        }
        let is_asked = self.standing.arbitrates && self.requests(now).next().is_some();
        if lasts(&mut self.timers.decide, is_asked, now + GATHER, now) {
            for (user, request) in strongest_first(self.requests(now)) {
                self.answer(&user, request, now);
            }
        }
    }

    fn requests(&self, now: Instant) -> impl Iterator<Item = (&MemberId, Standing)> {
        let own = Some((&self.settings.user, self.standing));
        let own = own.filter(|(_, own)| own.phase == Phase::Asking);
        self.peers.askers(now).chain(own)
    }

    /// 7.7.2.4, 7.7.2.5, 7.7.2.7 and 7.7.2.8.
    fn answer(&mut self, user: &MemberId, asker: Standing, now: Instant) {
        let decision = match self.weakest_if_full() {
            None => self.grant(false),
            Some((holder, weakest)) if asker.overrides(&weakest) => {
                self.decide(
                    Decision::Revoked(Loss::Overridden),
                    &holder,
                    weakest.request,
                    now,
                );
                let succeeds = holder == self.settings.user;
                if succeeds {
                    // The grant names the first candidate, so the next has to wait its turn.
                    self.timers.announce = Some(now + REPEAT_INTERVAL);
                }
                self.grant(succeeds)
            }
            Some(_) => Decision::Rejected,
        };
        self.decide(decision, user, asker.request, now);
    }

    pub(super) fn grant(&self, succeeds: bool) -> Decision {
        let limit = self.settings.max_duration;
        let seconds = limit.and_then(|limit| limit.as_millis().div_ceil(1000).try_into().ok());
        Decision::Granted {
            seconds: seconds.unwrap_or(UNLIMITED),
            succeeds,
        }
    }

    pub(super) fn decide(
        &mut self,
        decision: Decision,
        user: &MemberId,
        request: u8,
        now: Instant,
    ) {
        self.apply(decision, user.as_str(), request, now);
        self.send(decision.message(user, request));
    }

    /// 7.7.2.9: names the next candidate. With none left, gives the role up and returns false.
    pub(super) fn delegate(&mut self, now: Instant) -> bool {
        let candidates = strongest_first(self.peers.holders());
        let mut turns = candidates.iter().cycle().take(MAX_CANDIDATES as usize);
        let Some((candidate, _)) = turns.nth(self.announcements as usize) else {
            self.standing.arbitrates = false;
            self.announcements = 0;
            return false;
        };
        let successor = Field::NextArbitrator(candidate.to_string());
        self.send(Message::new(Kind::ArbitrationRelease).with(successor));
        self.announcements += 1;
        self.timers.announce = Some(now + REPEAT_INTERVAL);
        true
    }

    /// Accepts the role when it is delegated, and leaves it to a senior arbitrator.
    pub(super) fn settle_role(
        &mut self,
        message: &Message,
        user: &MemberId,
        said: Standing,
        now: Instant,
    ) {
        let own = &self.settings.user;
        let is_named = message.kind == Kind::ArbitrationRelease
            && message.next_arbitrator() == Some(own.as_str());
        let is_junior = said.arbitrates && said.seniority(user) > self.standing.seniority(own);
        if is_named && self.standing.holds() {
            self.standing.arbitrates = true;
            self.speak(now);
        } else if is_junior && self.standing.arbitrates {
            self.standing.arbitrates = false;
            self.speak(now);
        }
    }

    /// When the arbitrator is out of range, the transmitters step in, the strongest first.
    fn fill_vacancy(&mut self, now: Instant) {
        let is_vacant =
            self.standing.holds() && !self.standing.arbitrates && self.peers.arbitrator().is_none();
        let turn = MAX_CANDIDATES.min(1 + self.ahead(self.peers.holders()) as u32);
        if lasts(
            &mut self.timers.succeed,
            is_vacant,
            now + REPEAT_INTERVAL * turn,
            now,
        ) {
            self.standing.arbitrates = true;
            self.speak(now);
        }
    }
}
