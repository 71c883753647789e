//! Floor control by a list of seconds (3GPP S2-144292): there is one floor and no arbitrator, and
//! whoever holds the floor names who follows. `docs/off-network-seconds.md` describes it.

mod channel;
mod list;
mod own;
pub(crate) mod signal;
mod timers;

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub use timers::SETTLES_WITHIN;

use self::channel::Channel;
use self::list::Second;
use self::own::State;
use self::signal::{Claim, Rank, Signal};
use self::timers::{ANSWER_SPREAD, NEXT_OPPORTUNITY, RANDOM_TIME_MAX, STAGGER, up_to};
use super::floor::{
    Ask, Floor, FloorEvent, FloorOutput, FloorSettings, MAX_PEERS, Permission, Transmitter,
};
use crate::config::{self, MemberId};
use crate::wire::mcv::Message;

/// Two or more Originates at once, remembered for `RANDOM_TIME_MAX`.
struct Collision {
    at: Instant,
    /// The highest rank known to be in it.
    top: Rank,
    /// When to send Collide, unless another node does so first.
    report_at: Option<Instant>,
}

pub struct Seconds {
    settings: FloorSettings,
    min_acknowledgers: usize,
    required_acknowledgers: Vec<MemberId>,
    hold_limit: Option<Duration>,
    random: fastrand::Rng,
    channel: Channel,
    collision: Option<Collision>,
    /// The random time drawn when the present request collided.
    back_off: Option<Duration>,
    /// No Originate or Capture Request goes out before this.
    turn: Option<Instant>,
    ask: Option<Ask>,
    state: State,
    /// When `state` next needs attention.
    wake: Option<Instant>,
    outputs: Vec<FloorOutput>,
}

impl Seconds {
    /// There is one floor, whatever `settings.max_transmitters` says.
    pub fn new(settings: FloorSettings, config: &config::Direct, seed: u64) -> Self {
        let mut required_acknowledgers = config.required_acknowledgers.clone();
        // Every node may be given the same list.
        required_acknowledgers.retain(|user| *user != settings.user);
        let hold_limit = Duration::from_secs(config.hold_limit_s.into());
        Self {
            settings,
            min_acknowledgers: config.min_acknowledgers.into(),
            required_acknowledgers,
            hold_limit: Some(hold_limit).filter(|limit| !limit.is_zero()),
            random: fastrand::Rng::with_seed(seed),
            channel: Channel::default(),
            collision: None,
            back_off: None,
            turn: None,
            ask: None,
            state: State::Idle,
            wake: None,
            outputs: Vec::new(),
        }
    }

    fn send(&mut self, signal: &Signal) {
        let message = signal.write(&self.settings.user);
        self.outputs.push(FloorOutput::Send(message));
    }

    fn tell(&mut self, event: FloorEvent) {
        self.outputs.push(FloorOutput::Event(event));
    }

    fn expire(&mut self, now: Instant) {
        self.channel.expire(now);
        self.collision
            .take_if(|collision| now >= collision.at + RANDOM_TIME_MAX);
    }

    /// Does whatever the time and the latest input call for.
    fn advance(&mut self, now: Instant) {
        self.detect_collision(now);
        if let Some(collision) = &mut self.collision
            && collision.report_at.take_if(|at| *at <= now).is_some()
        {
            let signal = Signal::Collide(collision.top);
            self.send(&signal);
        }
        for claim in self.channel.take_due(now) {
            self.send(&Signal::Acknowledge(claim));
        }
        self.wake = self.ask.and_then(|ask| self.pursue(ask, now));
    }

    fn is_taken(&self) -> bool {
        self.channel.holder().is_some() || self.state.claim().is_some_and(Claim::holds_floor)
    }

    fn detect_collision(&mut self, now: Instant) {
        let own = self.state.claim().filter(|claim| claim.can_collide());
        let setups = self.channel.claims().filter(|claim| claim.can_collide());
        let ranks: Vec<_> = setups.chain(own).map(|claim| claim.rank).collect();
        if let Some(&top) = ranks.iter().max()
            && ranks.len() > 1
            && !self.is_taken()
        {
            // Bystanders may be many, and one Collide is enough.
            let delay = match own {
                Some(_) => Duration::ZERO,
                None => up_to(ANSWER_SPREAD, &mut self.random),
            };
            self.collide(top, Some(now + delay), now);
        }
    }

    fn collide(&mut self, top: Rank, report_at: Option<Instant>, now: Instant) {
        let (at, top) = match &self.collision {
            Some(known) => (known.at, known.top.max(top)),
            None => (now, top),
        };
        self.collision = Some(Collision { at, top, report_at });
        self.channel.forget_collided();
        self.back_off_if_collided();
    }

    /// Whether the claim is one more of those that have just collided.
    fn joins_collision(&mut self, claim: &Claim) -> bool {
        let collision = self.collision.as_mut().filter(|_| claim.can_collide());
        let Some(collision) = collision else {
            return false;
        };
        collision.top = collision.top.max(claim.rank);
        true
    }

    fn on_packet(&mut self, claim: Claim, now: Instant) {
        if let State::Transmitting(own) = &mut self.state
            && own.claim.holds_floor()
            && claim.is_setup()
        {
            // Its sender has missed that the floor is taken.
            own.send_at = own.send_at.min(now + NEXT_OPPORTUNITY);
        } else if !self.joins_collision(&claim) {
            let answer_at = now + up_to(ANSWER_SPREAD, &mut self.random);
            self.channel.on_packet(claim, answer_at, now);
        }
    }

    fn on_acknowledge(&mut self, from: MemberId, claim: Claim, now: Instant) {
        if claim.originator == self.settings.user {
            if let State::Originating(setup) = &mut self.state
                && setup.claim.communication == claim.communication
                && (setup.acknowledgers.len() < MAX_PEERS
                    || self.required_acknowledgers.contains(&from))
            {
                setup.acknowledgers.insert(from);
            }
        } else if !self.joins_collision(&claim)
            && let Some(originator) = self.channel.on_acknowledge(claim, now)
        {
            self.tell(FloorEvent::RelayOpportunity { originator });
        }
    }

    /// Each named second has its own turn, and everyone else's comes after the last.
    fn await_turn(&mut self, seconds: &[MemberId], now: Instant) {
        if !seconds.is_empty() {
            let ahead = (seconds.iter()).take_while(|user| **user != self.settings.user);
            self.turn = Some(now + STAGGER * ahead.count() as u32);
        }
    }
}

impl Floor for Seconds {
    fn want(&mut self, ask: Option<Ask>, now: Instant) {
        if ask != self.ask {
            self.expire(now);
            self.change_request(ask, now);
            self.advance(now);
        }
    }

    fn receive(&mut self, message: &Message, now: Instant) {
        let read = Signal::read(message);
        let Some((from, signal)) = read.filter(|(from, _)| *from != self.settings.user) else {
            return;
        };
        self.expire(now);
        match signal {
            Signal::Packet(claim) => self.on_packet(claim, now),
            Signal::Acknowledge(claim) => self.on_acknowledge(from, claim, now),
            Signal::Capture {
                communication,
                rank,
                may_override,
            } => {
                if let State::Transmitting(own) = &mut self.state
                    && own.claim.holds_floor()
                    && own.claim.communication == communication
                {
                    own.seconds.add(Second {
                        user: from,
                        rank,
                        may_override,
                        asked: now,
                    });
                }
            }
            Signal::Cancel => {
                if let State::Transmitting(own) = &mut self.state {
                    own.seconds.remove(&from);
                }
            }
            Signal::Release {
                communication,
                seconds,
            } => {
                if self.channel.on_release(from, communication, now) {
                    self.await_turn(&seconds, now);
                }
            }
            Signal::Collide(_) if self.is_taken() => {}
            Signal::Collide(top) => self.collide(top, None, now),
        }
        self.advance(now);
    }

    fn on_timeout(&mut self, now: Instant) {
        self.expire(now);
        self.advance(now);
    }

    fn deadline(&self) -> Option<Instant> {
        let report_at = self.collision.as_ref().and_then(|known| known.report_at);
        let times = [self.wake, report_at, self.channel.deadline()];
        times.into_iter().flatten().min()
    }

    fn take_outputs(&mut self) -> Vec<FloorOutput> {
        std::mem::take(&mut self.outputs)
    }

    fn permission(&self) -> Permission {
        match &self.state {
            State::Idle => Permission::None,
            State::Refused => Permission::Refused,
            State::Waiting(wait) if wait.refused => Permission::Refused,
            State::Waiting(_) | State::Originating(_) => Permission::Pending,
            State::Transmitting(_) => Permission::Granted,
        }
    }

    fn transmitters(&self) -> Vec<Transmitter> {
        self.channel.transmitters()
    }

    fn arbitrator(&self) -> Option<&MemberId> {
        None
    }
}
