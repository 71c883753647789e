//! Off-network transmission control with a single arbitrator or by self arbitration
//! (TS 23.281 7.7.2). `docs/off-network-arbitration.md` gives the procedures and our extensions.

mod arbitrator;
mod peers;
mod request;
mod standing;

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use super::floor::{Ask, Floor, FloorOutput, FloorSettings, Permission, Transmitter, sender};
use crate::config::MemberId;
use crate::wire::mcv::{Field, Kind, Message};
use peers::{Heard, Peers};
use standing::{Decision, Phase, Standing};

/// Nodes that all hear each other without loss agree within this time: on at most one arbitrator,
/// on who transmits, and on no more of those than the limit, with no request waiting for a free
/// place.
pub const SETTLING_TIME: Duration = Duration::from_secs(5);

const REQUEST_INTERVAL: Duration = Duration::from_millis(80);
/// How often a request or a change of standing is sent when nobody is known to owe an answer.
const ATTEMPTS: u32 = 3;
/// Between the repeats of a change of standing, and between candidates for arbitrator.
const REPEAT_INTERVAL: Duration = Duration::from_millis(120);
const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(400);
/// After this long without a message, a node is out of range.
const SILENCE: Duration = Duration::from_secs(2);
/// Messages that arrive within this time are treated as simultaneous.
const GATHER: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Approach {
    Single,
    Own,
}

#[derive(Default)]
struct Timers {
    /// The open request is repeated or concluded.
    request: Option<Instant>,
    /// A refused request that waits is made again.
    retry: Option<Instant>,
    /// The transmission has lasted as long as it may.
    duration: Option<Instant>,
    announce: Option<Instant>,
    /// The arbitrator answers the requests that it has gathered.
    decide: Option<Instant>,
    /// A transmitter that has no arbitrator becomes it.
    succeed: Option<Instant>,
}

/// Stops the timer if it is due.
fn fires(timer: &mut Option<Instant>, now: Instant) -> bool {
    timer.take_if(|at| *at <= now).is_some()
}

/// Keeps the timer running while `condition` lasts, and says whether it has lasted until `due`.
fn lasts(timer: &mut Option<Instant>, condition: bool, due: Instant, now: Instant) -> bool {
    *timer = condition.then(|| timer.unwrap_or(due));
    fires(timer, now)
}

pub struct Arbitration {
    approach: Approach,
    settings: FloorSettings,
    ask: Option<Ask>,
    standing: Standing,
    peers: Peers,
    timers: Timers,
    sequence: u16,
    listening_since: Option<Instant>,
    /// How often the open request has been sent.
    attempts: u32,
    /// When the user's ask was last refused, unless it has been granted since.
    refused: Option<Instant>,
    /// How often the present standing has been announced.
    announcements: u32,
    outputs: Vec<FloorOutput>,
}

impl Arbitration {
    /// One node decides for all in its range.
    pub fn single(settings: FloorSettings, seed: u64) -> Self {
        Self::new(Approach::Single, settings, seed)
    }

    /// Self arbitration: each node decides for itself.
    pub fn own(settings: FloorSettings, seed: u64) -> Self {
        Self::new(Approach::Own, settings, seed)
    }

    fn new(approach: Approach, settings: FloorSettings, seed: u64) -> Self {
        // Random starts keep a restarted node's messages from passing for old ones.
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            approach,
            settings,
            ask: None,
            standing: Standing {
                request: random.u8(..),
                ..Standing::default()
            },
            peers: Peers::default(),
            timers: Timers::default(),
            sequence: random.u16(..),
            listening_since: None,
            attempts: 0,
            refused: None,
            announcements: 0,
            outputs: Vec::new(),
        }
    }

    fn send(&mut self, message: Message) {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = message
            .with(Field::User(self.settings.user.to_string()))
            .with(Field::Sequence(self.sequence));
        message.fields.extend(self.standing.fields());
        self.outputs.push(FloorOutput::Send(message));
    }

    /// The standing has changed in a way that the others must learn at once.
    fn speak(&mut self, now: Instant) {
        self.announcements = 0;
        self.timers.announce = Some(now);
    }

    fn announce(&mut self, now: Instant) {
        if self.standing.arbitrates && !self.standing.holds() && self.delegate(now) {
            return;
        }
        let standing = self.standing;
        let is_news = self.announcements < ATTEMPTS;
        let message = if standing.transmits() {
            let unbidden = self.approach == Approach::Own || standing.anyway && is_news;
            let kind = if standing.arbitrates || unbidden {
                Kind::ArbitrationTaken
            } else {
                Kind::MediaTransmissionNotification
            };
            Message::new(kind).with(Field::TransmittingUser(self.settings.user.to_string()))
        } else if standing.phase == Phase::Idle {
            Message::new(Kind::TransmissionRelease)
        } else {
            return;
        };
        self.send(message);
        self.announcements = self.announcements.saturating_add(1);
        self.timers.announce = if self.announcements < ATTEMPTS {
            Some(now + REPEAT_INTERVAL)
        } else {
            standing.transmits().then(|| now + ANNOUNCE_INTERVAL)
        };
    }

    fn apply(&mut self, decision: Decision, user: &str, request: u8, now: Instant) {
        if user != self.settings.user.as_str() {
            self.peers.note(user, request, decision, now);
        } else if request == self.standing.request {
            self.obey(decision, now);
        }
    }

    /// How many of `others` prevail over this node.
    fn ahead<'a>(&self, others: impl Iterator<Item = (&'a MemberId, Standing)>) -> usize {
        let own = self.standing.precedence(&self.settings.user);
        let ahead = others.filter(|(user, standing)| standing.precedence(user) > own);
        ahead.count()
    }

    /// If every place is taken, the holder who is the first to give way.
    fn weakest_if_full(&self) -> Option<(MemberId, Standing)> {
        let own = Some((&self.settings.user, self.standing)).filter(|(_, own)| own.holds());
        let holders = self.peers.holders().chain(own);
        let weakest = holders.min_by_key(|(user, standing)| standing.precedence(user));
        let weakest = weakest.filter(|_| self.places_taken() >= self.settings.max_transmitters);
        weakest.map(|(user, standing)| (user.clone(), standing))
    }

    fn places_taken(&self) -> usize {
        self.peers.holders().count() + usize::from(self.standing.holds())
    }

    /// Does whatever is due, or follows from what has just changed.
    fn advance(&mut self, now: Instant) {
        self.listening_since.get_or_insert(now);
        self.peers.expire(now);
        self.pursue_request(now);
        match self.approach {
            Approach::Single => self.arbitrate(now),
            Approach::Own => self.keep_to_limit(now),
        }
        self.await_room(now);
        if fires(&mut self.timers.announce, now) {
            self.announce(now);
        }
    }
}

impl Floor for Arbitration {
    fn want(&mut self, ask: Option<Ask>, now: Instant) {
        if ask != self.ask {
            self.peers.expire(now);
            self.change_ask(ask, now);
        }
        self.advance(now);
    }

    fn receive(&mut self, message: &Message, now: Instant) {
        let user = sender(message).and_then(|user| user.parse::<MemberId>().ok());
        let user = user.filter(|user| *user != self.settings.user);
        let (Some(user), Some(sequence), Some(said)) =
            (user, message.sequence(), Standing::read(message))
        else {
            return;
        };
        match (self.peers.hear(&user, sequence, said, now), self.approach) {
            (Heard::Ignored, _) => {}
            (Heard::Unaware(decision), _) if self.standing.arbitrates => {
                self.decide(decision, &user, said.request, now);
            }
            (_, Approach::Single) => self.settle_role(message, &user, said, now),
            (_, Approach::Own) => self.answer_directly(message, &user, said, now),
        }
        // Even an overtaken message's decision counts, since it names the request that it is about.
        if let Some((decision, about, request)) = Decision::read(message) {
            self.apply(decision, about, request, now);
        }
        self.advance(now);
    }

    fn on_timeout(&mut self, now: Instant) {
        self.advance(now);
    }

    fn deadline(&self) -> Option<Instant> {
        let Timers {
            request,
            retry,
            duration,
            announce,
            decide,
            succeed,
        } = self.timers;
        let expiry = self.peers.next_expiry();
        let deadlines = [request, retry, duration, announce, decide, succeed, expiry];
        deadlines.into_iter().flatten().min()
    }

    fn take_outputs(&mut self) -> Vec<FloorOutput> {
        std::mem::take(&mut self.outputs)
    }

    fn permission(&self) -> Permission {
        match self.ask {
            None => Permission::None,
            Some(_) if self.standing.transmits() => Permission::Granted,
            Some(_) if self.standing.phase == Phase::Asking => Permission::Pending,
            Some(_) => Permission::Refused,
        }
    }

    fn transmitters(&self) -> Vec<Transmitter> {
        (self.peers.all())
            .filter(|(_, standing)| standing.transmits())
            .map(|(user, standing)| Transmitter {
                user: user.clone(),
                urgency: standing.urgency,
                priority: standing.priority,
                anyway: !standing.holds(),
            })
            .collect()
    }

    fn arbitrator(&self) -> Option<&MemberId> {
        match self.approach {
            Approach::Single if self.standing.arbitrates => Some(&self.settings.user),
            Approach::Single => self.peers.arbitrator(),
            Approach::Own => None,
        }
    }
}
