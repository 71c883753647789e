//! The life of this node's own request, and what self arbitration decides about it.

use std::time::{Duration, Instant};

use super::standing::{Decision, Loss, Phase, Standing, UNLIMITED};
use super::{
    ANNOUNCE_INTERVAL, ATTEMPTS, Approach, Arbitration, GATHER, REQUEST_INTERVAL, fires, lasts,
};
use crate::config::MemberId;
use crate::direct::floor::{Ask, FloorEvent, FloorOutput};
use crate::wire::mcv::{Field, Kind, Message};

/// How often a request is sent to a node that was heard lately, before it counts as out of range.
const MAX_ATTEMPTS: u32 = 12;
/// The least time from a refusal to the next request of a user who waits.
const RETRY_INTERVAL: Duration = Duration::from_millis(400);

impl Arbitration {
    pub(super) fn change_ask(&mut self, ask: Option<Ask>, now: Instant) {
        self.ask = ask;
        self.refused = None;
        let Some(ask) = ask else {
            if self.standing.phase != Phase::Idle || self.standing.anyway {
                self.stop(now);
            }
            return;
        };
        self.standing.urgency = ask.urgency;
        self.standing.priority = ask.priority;
        self.standing.may_override = ask.may_override;
        if self.standing.anyway && !ask.anyway {
            self.stop(now);
        } else if self.standing.transmits() {
            self.speak(now);
        }
        if self.standing.holds() {
            return;
        }
        self.open_request(now);
        // 7.7.2.3A: a node that would have heard any transmitter by now need not ask.
        let listened = |since| now >= since + 2 * ANNOUNCE_INTERVAL;
        if self.approach == Approach::Own
            && self.listening_since.is_some_and(listened)
            && self.peers.askers(now).next().is_none()
            && self.weakest_if_full().is_none()
        {
            self.hold(UNLIMITED, now);
        }
    }

    fn open_request(&mut self, now: Instant) {
        self.standing.phase = Phase::Asking;
        self.standing.request = self.standing.request.wrapping_add(1);
        self.attempts = 0;
        self.timers.request = Some(now);
    }

    pub(super) fn pursue_request(&mut self, now: Instant) {
        if fires(&mut self.timers.duration, now) {
            self.stop(now);
            self.refused = Some(now);
            self.tell(FloorEvent::Revoked {
                cause: "time_limit",
            });
        }
        if fires(&mut self.timers.request, now) {
            match self.approach {
                // An arbitrator decides its own request along with the others.
                Approach::Single if self.standing.arbitrates => {
                    self.timers.request = Some(now + REQUEST_INTERVAL);
                }
                Approach::Single => self.ask_arbitrator(now),
                Approach::Own => self.ask_around(now),
            }
        }
    }

    /// 7.7.2.3 and 7.7.2.10. Whoever hears a stronger request leaves the role to its sender.
    fn ask_arbitrator(&mut self, now: Instant) {
        let answer_due =
            self.peers.arbitrator().is_some() || self.ahead(self.peers.askers(now)) > 0;
        if self.attempts < if answer_due { MAX_ATTEMPTS } else { ATTEMPTS } {
            return self.send_request(None, now);
        }
        self.peers.forget_arbitrators();
        if self.has_prospects() {
            self.hold(UNLIMITED, now);
            self.standing.arbitrates = true;
        } else {
            self.reject(now);
        }
    }

    /// 7.7.2.10 under self arbitration, and the direct override request of 7.7.2.1.
    fn ask_around(&mut self, now: Instant) {
        let claimed = self.places_taken() + self.ahead(self.peers.askers(now));
        let is_clear = self.attempts >= ATTEMPTS && claimed < self.settings.max_transmitters;
        if !self.has_prospects() {
            self.reject(now);
        } else if is_clear || self.attempts >= MAX_ATTEMPTS {
            self.hold(UNLIMITED, now);
        } else {
            let overridden = self.weakest_if_full().map(|(user, _)| user);
            self.send_request(overridden, now);
        }
    }

    fn send_request(&mut self, overridden: Option<MemberId>, now: Instant) {
        let mut request = Message::new(Kind::TransmissionRequest);
        let overridden = overridden.map(|user| Field::OverriddenUser(user.to_string()));
        request.fields.extend(overridden);
        self.send(request);
        self.attempts += 1;
        self.timers.request = Some(now + REQUEST_INTERVAL);
    }

    /// There is a free place, or one that this node may take by override. Between transmitters who
    /// cannot hear each other, it hears more than the limit. If it judged by the weakest alone, it
    /// would unseat that one again and again, only to be refused for the others' sake.
    fn has_prospects(&self) -> bool {
        let holders = self.peers.holders();
        let staying = holders.filter(|(_, holder)| !self.standing.overrides(holder));
        staying.count() < self.settings.max_transmitters
    }

    /// A user who transmits anyway waits for a place too, so as to count towards the limit again.
    pub(super) fn await_room(&mut self, now: Instant) {
        let waits = self.standing.anyway || self.ask.is_some_and(|ask| ask.waits);
        let ready = waits && self.standing.phase == Phase::Idle && self.has_prospects();
        let rested = self.refused.map_or(now, |at| at + RETRY_INTERVAL);
        // The pause passes over the moment between an override's revocation and its grant.
        if lasts(&mut self.timers.retry, ready, rested.max(now + GATHER), now) {
            self.open_request(now);
            self.pursue_request(now);
        }
    }

    pub(super) fn obey(&mut self, decision: Decision, now: Instant) {
        match (decision, self.standing.phase) {
            (Decision::Granted { seconds, succeeds }, Phase::Asking) => {
                self.hold(seconds, now);
                self.standing.arbitrates |= succeeds && self.approach == Approach::Single;
            }
            // The place is being kept for a user who has given up.
            (Decision::Granted { .. }, Phase::Idle) if self.timers.announce.is_none() => {
                self.speak(now);
            }
            (Decision::Rejected | Decision::Revoked(_), Phase::Asking) => self.reject(now),
            (Decision::Revoked(loss), Phase::Holding) => self.lose(loss, now),
            _ => {}
        }
    }

    /// Under self arbitration, a transmitter answers for itself.
    pub(super) fn answer_directly(
        &mut self,
        message: &Message,
        user: &MemberId,
        said: Standing,
        now: Instant,
    ) {
        if message.kind != Kind::TransmissionRequest || !self.standing.holds() {
            return;
        }
        if message.overridden_user() != Some(self.settings.user.as_str()) {
            // The sender may be new here, and not know of this transmission.
            self.timers.announce = self.timers.announce.map(|at| at.min(now + GATHER));
        } else if said.overrides(&self.standing) {
            self.lose(Loss::Overridden, now);
            self.decide(self.grant(false), user, said.request, now);
        } else {
            self.decide(Decision::Rejected, user, said.request, now);
        }
    }

    /// Under self arbitration, the weakest of too many transmitters stop by themselves.
    pub(super) fn keep_to_limit(&mut self, now: Instant) {
        if self.standing.holds()
            && self.ahead(self.peers.holders()) >= self.settings.max_transmitters
        {
            self.lose(Loss::OverLimit, now);
        }
    }

    fn hold(&mut self, seconds: u16, now: Instant) {
        self.standing.phase = Phase::Holding;
        self.standing.anyway = false;
        self.refused = None;
        self.timers.request = None;
        self.begin(seconds, now);
    }

    /// A transmission that goes on with or without a place keeps the end that it had.
    fn begin(&mut self, seconds: u16, now: Instant) {
        let granted = (seconds != UNLIMITED).then(|| Duration::from_secs(seconds.into()));
        let limits = granted.into_iter().chain(self.settings.max_duration);
        let ends = limits.filter_map(|limit| now.checked_add(limit));
        self.timers.duration = ends.chain(self.timers.duration).min();
        self.speak(now);
    }

    fn stop(&mut self, now: Instant) {
        self.standing.phase = Phase::Idle;
        self.standing.anyway = false;
        self.timers.request = None;
        self.timers.duration = None;
        self.speak(now);
    }

    fn reject(&mut self, now: Instant) {
        self.standing.phase = Phase::Idle;
        self.timers.request = None;
        if self.refused.replace(now).is_none() {
            self.tell(FloorEvent::Rejected {
                cause: "limit_reached",
            });
        }
        if self.insists() && !self.standing.anyway {
            self.standing.anyway = true;
            self.begin(UNLIMITED, now);
        }
    }

    fn lose(&mut self, loss: Loss, now: Instant) {
        self.refused = Some(now);
        if self.insists() {
            self.standing.phase = Phase::Idle;
            self.standing.anyway = true;
            return self.speak(now);
        }
        self.stop(now);
        self.tell(FloorEvent::Revoked {
            cause: match loss {
                Loss::Overridden => "preempted",
                Loss::OverLimit => "limit_reached",
            },
        });
    }

    fn insists(&self) -> bool {
        self.ask.is_some_and(|ask| ask.anyway)
    }

    fn tell(&mut self, event: FloorEvent) {
        self.outputs.push(FloorOutput::Event(event));
    }
}
