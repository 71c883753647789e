//! The course of the node's own request: waiting, originating, transmitting.

use std::collections::BTreeSet;
use std::mem;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::Seconds;
use super::list::List;
use super::signal::{Claim, MAX_SECONDS, Rank, Signal};
use super::timers::{
    BACK_OFF, CAPTURE_REPEAT, KEEP_ALIVE, NEXT_OPPORTUNITY, ORIGINATE_REPEAT, PREEMPT_LIMIT,
    PREEMPT_REPEAT, RANDOM_TIME_MAX, SETUP, SETUP_LIMIT, SETUP_PAUSE, up_to,
};
use crate::config::MemberId;
use crate::direct::floor::{Ask, FloorEvent};

pub(super) enum State {
    Idle,
    /// Until the user asks anew.
    Refused,
    Waiting(Wait),
    Originating(Setup),
    Transmitting(Transmission),
}

impl State {
    pub fn claim(&self) -> Option<&Claim> {
        match self {
            Self::Originating(Setup { claim, .. })
            | Self::Transmitting(Transmission { claim, .. }) => Some(claim),
            _ => None,
        }
    }

    /// What follows a refusal or a revocation.
    fn refused(ask: Ask) -> Self {
        if !ask.waits {
            return Self::Refused;
        }
        Self::Waiting(Wait {
            refused: true,
            capture: None,
        })
    }
}

#[derive(Default)]
pub(super) struct Wait {
    /// The user has been told that it must wait.
    pub refused: bool,
    capture: Option<Capture>,
}

/// An outstanding Capture Request.
struct Capture {
    communication: u32,
    since: Instant,
    send_at: Instant,
}

pub(super) struct Setup {
    pub claim: Claim,
    pub acknowledgers: BTreeSet<MemberId>,
    since: Instant,
    send_at: Instant,
}

pub(super) struct Transmission {
    pub claim: Claim,
    pub seconds: List,
    pub send_at: Instant,
    since: Instant,
    /// When it gives way to a pre-emptor.
    yield_at: Option<Instant>,
}

/// Either a new state to go on with at once, or the state to rest in and when to wake.
type Step = ControlFlow<(State, Option<Instant>), State>;

fn rank(ask: Ask) -> Rank {
    Rank {
        urgency: ask.urgency,
        priority: ask.priority,
    }
}

impl Seconds {
    pub(super) fn change_request(&mut self, ask: Option<Ask>, now: Instant) {
        self.ask = ask;
        let state = mem::replace(&mut self.state, State::Idle);
        let Some(ask) = ask else {
            self.back_off = None;
            match state {
                State::Idle | State::Refused => {}
                State::Waiting(wait) => self.cancel(&wait),
                State::Originating(setup) => self.release(&setup.claim, Vec::new(), now),
                State::Transmitting(own) => self.hand_over(&own, now),
            }
            return;
        };
        self.state = match state {
            State::Idle | State::Refused => State::Waiting(Wait::default()),
            State::Waiting(mut wait) => {
                if let Some(capture) = &mut wait.capture {
                    (capture.since, capture.send_at) = (now, now);
                }
                wait.refused = false;
                State::Waiting(wait)
            }
            State::Originating(mut setup) => {
                setup.claim.rank = rank(ask);
                State::Originating(setup)
            }
            State::Transmitting(own) if own.claim.anyway && !ask.anyway => {
                self.hand_over(&own, now);
                State::Waiting(Wait::default())
            }
            State::Transmitting(mut own) => {
                (own.claim.rank, own.send_at) = (rank(ask), now);
                State::Transmitting(own)
            }
        };
    }

    pub(super) fn back_off_if_collided(&mut self) {
        if self.state.claim().is_some_and(Claim::can_collide) {
            self.state = State::Waiting(Wait::default());
            self.back_off = Some(BACK_OFF + up_to(BACK_OFF / 2, &mut self.random));
            self.tell(FloorEvent::Collision {});
        }
    }

    /// Takes the request as far as it can go now, and returns when to look at it again.
    pub(super) fn pursue(&mut self, ask: Ask, now: Instant) -> Option<Instant> {
        loop {
            let step = match mem::replace(&mut self.state, State::Idle) {
                State::Waiting(wait) => self.wait(wait, ask, now),
                State::Originating(setup) => self.originate(setup, ask, now),
                State::Transmitting(own) => self.transmit(own, ask, now),
                state => Break((state, None)),
            };
            match step {
                Continue(state) => self.state = state,
                Break((state, wake)) => {
                    self.state = state;
                    return wake;
                }
            }
        }
    }

    /// Until when a list of seconds or a collision holds this node back, if it still does.
    fn held_back(&self, ask: Ask, now: Instant) -> Option<Instant> {
        let after_collision = self.collision.as_ref().map(|collision| {
            // The level is relative, so that the smallest difference in priority decides.
            let level = if rank(ask) >= collision.top { 1 } else { 2 };
            collision.at + self.back_off.map_or(RANDOM_TIME_MAX, |time| time * level)
        });
        self.turn.max(after_collision).filter(|&until| now < until)
    }

    fn new_claim(&mut self, ask: Ask) -> Claim {
        Claim {
            originator: self.settings.user.clone(),
            communication: self.random.u32(..),
            count: 0,
            rank: rank(ask),
            anyway: false,
            retry: self.back_off.is_some(),
        }
    }

    fn wait(&mut self, wait: Wait, ask: Ask, now: Instant) -> Step {
        if let Some(until) = self.held_back(ask, now) {
            return Break((State::Waiting(wait), Some(until)));
        }
        if let Some(holder) = self.channel.holder().cloned() {
            return self.capture(wait, &holder, ask, now);
        }
        if !self.channel.is_free() {
            return Break((State::Waiting(wait), None));
        }
        Continue(State::Originating(Setup {
            claim: self.new_claim(ask),
            acknowledgers: BTreeSet::new(),
            since: now,
            send_at: now,
        }))
    }

    fn capture(&mut self, mut wait: Wait, holder: &Claim, ask: Ask, now: Instant) -> Step {
        self.back_off = None;
        // A new communication ends the requests that were made to the last.
        (wait.capture).take_if(|capture| capture.communication != holder.communication);
        let since = wait.capture.as_ref().map_or(now, |capture| capture.since);
        let preempting =
            rank(ask).preempts(holder.rank, ask.may_override) && now < since + PREEMPT_LIMIT;
        if !preempting {
            if ask.anyway {
                self.cancel(&wait);
                let mut claim = self.new_claim(ask);
                claim.anyway = true;
                return self.start(claim, now);
            }
            if !mem::replace(&mut wait.refused, true) {
                let cause = "floor_taken";
                self.tell(FloorEvent::Rejected { cause });
            }
            if !ask.waits {
                self.cancel(&wait);
                return Continue(State::Refused);
            }
        }
        let capture = wait.capture.get_or_insert(Capture {
            communication: holder.communication,
            since,
            send_at: now,
        });
        if capture.send_at <= now {
            capture.send_at = now
                + if preempting {
                    PREEMPT_REPEAT
                } else {
                    CAPTURE_REPEAT
                };
            self.send(&Signal::Capture {
                communication: holder.communication,
                rank: rank(ask),
                may_override: ask.may_override,
            });
        }
        let wake = capture.send_at;
        Break((State::Waiting(wait), Some(wake)))
    }

    fn cancel(&mut self, wait: &Wait) {
        if wait.capture.is_some() {
            self.send(&Signal::Cancel);
        }
    }

    fn originate(&mut self, mut setup: Setup, ask: Ask, now: Instant) -> Step {
        let beats = |other: &Claim| {
            other.holds_floor() || (!other.anyway && other.strength() > setup.claim.strength())
        };
        if self.channel.claims().any(beats) {
            self.release(&setup.claim, Vec::new(), now);
            return Continue(State::Waiting(Wait::default()));
        }
        let acknowledged = setup.acknowledgers.len() >= self.min_acknowledgers
            && (self.required_acknowledgers.iter()).all(|user| setup.acknowledgers.contains(user));
        let end = setup.since + if acknowledged { SETUP } else { SETUP_LIMIT };
        if now >= end {
            if acknowledged || ask.anyway {
                return self.start(setup.claim, now);
            }
            self.release(&setup.claim, Vec::new(), now);
            let cause = "not_acknowledged";
            self.tell(FloorEvent::Rejected { cause });
            if ask.waits {
                self.turn = Some(now + SETUP_PAUSE + up_to(SETUP_PAUSE / 2, &mut self.random));
            }
            return Continue(State::refused(ask));
        }
        if setup.send_at <= now {
            setup.send_at = now + ORIGINATE_REPEAT;
            self.send(&Signal::Packet(setup.claim.clone()));
        }
        let wake = setup.send_at.min(end);
        Break((State::Originating(setup), Some(wake)))
    }

    fn start(&mut self, mut claim: Claim, now: Instant) -> Step {
        (self.back_off, claim.retry) = (None, false);
        Continue(State::Transmitting(Transmission {
            claim,
            seconds: List::default(),
            send_at: now,
            since: now,
            yield_at: None,
        }))
    }

    fn transmit(&mut self, mut own: Transmission, ask: Ask, now: Instant) -> Step {
        let holder = self.channel.holder();
        if own.claim.anyway {
            // Taking a free floor keeps one more from starting beside it.
            if self.channel.is_free() && self.held_back(ask, now).is_none() {
                (own.claim.anyway, own.send_at) = (false, now);
            }
        } else if holder.is_some_and(|other| other.strength() > own.claim.strength()) {
            // Two holders have come into range. The floor is not this one's to hand on.
            own.seconds = List::default();
            if !ask.anyway {
                return self.revoke(&own, "floor_taken", ask, now);
            }
            (own.claim.anyway, own.send_at) = (true, now);
        }

        own.seconds.expire(now);
        let preempted = own.seconds.iter().any(|it| it.preempts(own.claim.rank));
        own.yield_at = preempted.then(|| own.yield_at.unwrap_or(now + NEXT_OPPORTUNITY));
        let after = |limit: Option<Duration>| limit.map(|limit| own.since + limit);
        let ends = [
            (own.yield_at, "preempted"),
            (after(self.hold_time(&own.seconds, ask)), "hold_limit"),
            (after(self.settings.max_duration), "max_duration"),
        ];
        let end = (ends
            .into_iter()
            .filter_map(|(at, cause)| Some((at?, cause))))
        .min();
        if let Some((_, cause)) = end.filter(|&(at, _)| at <= now) {
            return self.revoke(&own, cause, ask, now);
        }

        if own.send_at <= now {
            own.send_at = now + KEEP_ALIVE;
            own.claim.count = own.claim.count.saturating_add(1);
            self.send(&Signal::Packet(own.claim.clone()));
        }
        let wake = end.map_or(own.send_at, |(at, _)| at.min(own.send_at));
        Break((State::Transmitting(own), Some(wake)))
    }

    /// The more wait, the shorter. Those whom this user could pre-empt straight back do not count.
    fn hold_time(&self, seconds: &List, ask: Ask) -> Option<Duration> {
        let peers = (seconds.iter()).filter(|it| !rank(ask).preempts(it.rank, ask.may_override));
        self.hold_limit?
            .checked_div(peers.take(MAX_SECONDS).count() as u32)
    }

    fn revoke(&mut self, own: &Transmission, cause: &'static str, ask: Ask, now: Instant) -> Step {
        self.hand_over(own, now);
        self.tell(FloorEvent::Revoked { cause });
        Continue(State::refused(ask))
    }

    fn hand_over(&mut self, own: &Transmission, now: Instant) {
        self.release(&own.claim, own.seconds.successors(own.claim.rank), now);
    }

    fn release(&mut self, claim: &Claim, seconds: Vec<MemberId>, now: Instant) {
        self.await_turn(&seconds, now);
        self.send(&Signal::Release {
            communication: claim.communication,
            seconds,
        });
    }
}
