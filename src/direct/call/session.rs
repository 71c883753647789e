//! A node's part in one call: when it announces and answers, and how the call's type changes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::description::Call;
use crate::config::MemberId;
use crate::direct::floor::MAX_PEERS;
use crate::direct::node::{Node, Repeat};
use crate::direct::{EndCause, Event, Refusal, Urgency};
use crate::wire::monp::{Body, End};

/// Replies are spread over this time, so that the first spares the rest (TFG2 after a probe).
const REPLY_SPREAD: Duration = Duration::from_millis(83);
/// The least time from a node's announcement to one that a message provokes.
const REPLY_GAP: Duration = Duration::from_millis(50);
/// How long an originator holds its video back for a first answer.
const ANSWER_WAIT: Duration = Duration::from_millis(200);
/// Ours: a transmitter announces this often, so that calls which meet merge soon.
const WHILE_TRANSMITTING: Duration = Duration::from_secs(2);
/// TFB2.
const BROADCAST_REPEAT: Duration = Duration::from_secs(3);
/// A broadcast that is no longer heard must not keep its listeners from transmitting.
const BROADCAST_LOST: Duration = Duration::from_secs(10);

pub(super) struct Session {
    pub call: Call,
    pub participants: BTreeSet<MemberId>,
    /// The call is another user's broadcast, which only that user announces.
    pub listening: bool,
    pub transmitting: bool,
    pub active_at: Instant,
    /// Until when the originator waits for a first answer.
    pub unanswered: Option<Instant>,
    /// TFG2, or when another's broadcast counts as lost.
    refresh_at: Instant,
    announced_at: Instant,
    /// An early announcement, and whether it answers a probe.
    reply: Option<(Instant, bool)>,
    answer_at: Option<Instant>,
    ending: Repeat,
}

impl Session {
    fn new(node: &mut Node, call: Call, now: Instant) -> Self {
        let mut session = Self {
            listening: call.is_broadcast() && call.info.originator != node.config.user,
            call,
            participants: BTreeSet::new(),
            transmitting: false,
            active_at: now,
            unanswered: None,
            refresh_at: now,
            announced_at: now,
            reply: None,
            answer_at: None,
            ending: Repeat::default(),
        };
        session.restart_refresh(node, now);
        session
    }

    pub fn originate(node: &mut Node, call: Call, now: Instant) -> Self {
        let mut session = Self::new(node, call, now);
        session.unanswered = Some(now + ANSWER_WAIT);
        session.announce(node, now);
        session
    }

    /// `fresh` says that the originator may be waiting for an answer.
    pub fn join(node: &mut Node, call: Call, fresh: bool, now: Instant) -> Self {
        let mut session = Self::new(node, call, now);
        session
            .participants
            .extend(node.peer(session.call.info.originator.as_str()));
        if fresh || session.call.info.confirm {
            session.answer_at = Some(now + REPLY_SPREAD.mul_f64(node.rng.f64()));
        }
        session
    }

    fn restart_refresh(&mut self, node: &mut Node, now: Instant) {
        self.refresh_at = now
            + match (self.call.is_broadcast(), self.listening) {
                (true, true) => BROADCAST_LOST,
                (true, false) => BROADCAST_REPEAT,
                (false, _) => self
                    .call
                    .refresh()
                    .mul_f64((1.0 + node.rng.f64()) * 2.0 / 3.0),
            };
    }

    fn announce(&mut self, node: &mut Node, now: Instant) {
        let probed = self.reply.take().is_some_and(|(_, probed)| probed);
        node.send(self.call.announcement(probed));
        self.announced_at = now;
        self.restart_refresh(node, now);
    }

    /// Announces soon, for a node that has probed or knows no better.
    pub fn reply(&mut self, node: &mut Node, to_probe: bool, now: Instant) {
        if !self.listening {
            let at = now + REPLY_SPREAD.mul_f64(node.rng.f64());
            let at = at.max(self.announced_at + REPLY_GAP);
            self.reply.get_or_insert((at, false)).1 |= to_probe;
        }
    }

    pub fn heard_from(&mut self, node: &mut Node, user: MemberId) {
        if self.participants.len() < MAX_PEERS && self.participants.insert(user.clone()) {
            node.tell(Event::Participant { user });
        }
    }

    pub fn on_answer(&mut self, node: &mut Node, user: MemberId) {
        self.unanswered = None;
        self.answer_at = self.answer_at.filter(|_| self.call.info.confirm);
        self.heard_from(node, user);
    }

    /// Another node has announced this same call.
    pub fn on_announcement(
        &mut self,
        node: &mut Node,
        heard: Call,
        probe_response: bool,
        now: Instant,
    ) {
        if self.call.prevails_over(&heard) {
            return self.reply(node, false, now);
        }
        self.restart_refresh(node, now);
        self.reply = self.reply.filter(|(_, probed)| *probed && !probe_response);
        if !heard.prevails_over(&self.call) {
            return;
        }
        // Only the declaring node knows for sure that its user has not cancelled, so it is the one
        // to undo a change that somebody made out of range or without the right.
        let (user, urgency) = (node.config.user.clone(), self.call.urgency());
        let cancelled =
            heard.urgency() == Urgency::Normal && node.may_cancel(&heard.info.changed_by, &user);
        if self.call.info.changed_by == user && heard.urgency() < urgency && !cancelled {
            self.call.change(urgency, user, heard.changed_at + 1);
            return self.reply(node, false, now);
        }
        self.call.info.call_type = heard.info.call_type;
        self.call.info.changed_by = heard.info.changed_by;
        self.call.changed_at = heard.changed_at;
        if self.call.urgency() != urgency {
            self.on_change(node, now);
        }
    }

    fn on_change(&mut self, node: &mut Node, now: Instant) {
        self.active_at = now;
        self.ending = Repeat::default();
        node.tell(Event::CallTypeChanged {
            call: self.call.info.clone(),
        });
    }

    fn change(&mut self, node: &mut Node, urgency: Urgency, now: Instant) {
        self.call
            .change(urgency, node.config.user.clone(), node.time(now));
        self.on_change(node, now);
    }

    pub fn upgrade(&mut self, node: &mut Node, urgency: Urgency, now: Instant) {
        self.change(node, urgency, now);
        self.announce(node, now);
    }

    pub fn cancel(
        &mut self,
        node: &mut Node,
        urgency: Urgency,
        now: Instant,
    ) -> Result<(), Refusal> {
        if self.call.urgency() != urgency {
            return Err(Refusal::OtherType);
        }
        if !node.may_cancel(&node.config.user, &self.call.info.changed_by) {
            return Err(Refusal::NotAuthorised);
        }
        self.change(node, Urgency::Normal, now);
        let end = End {
            call: self.call.info.id,
            changed_at: self.call.changed_at,
            changed_by: node.config.user.to_string(),
            originator: self.call.info.originator.to_string(),
        };
        let body = match urgency {
            Urgency::Emergency => Body::EmergencyEnd(end),
            _ => Body::ImminentPerilEnd(end),
        };
        self.ending = Repeat::start(node, body, now);
        Ok(())
    }

    pub fn on_end(&mut self, node: &mut Node, urgency: Urgency, end: &End, now: Instant) {
        if let Some(user) = node.peer(&end.changed_by)
            && self.call.is(end.call, &end.originator)
            && self.call.urgency() == urgency
            && end.changed_at >= self.call.changed_at
            && node.may_cancel(&user, &self.call.info.changed_by)
        {
            self.call.change(Urgency::Normal, user, end.changed_at);
            self.on_change(node, now);
        }
    }

    fn announce_at(&self) -> Instant {
        let reply = self.reply.map(|(at, _)| at);
        let beacon =
            (self.transmitting && !self.listening).then(|| self.announced_at + WHILE_TRANSMITTING);
        reply
            .into_iter()
            .chain(beacon)
            .fold(self.refresh_at, Instant::min)
    }

    fn release_at(&self, node: &Node) -> Instant {
        self.active_at + Duration::from_secs(node.config.inactivity_s.into())
    }

    pub fn deadline(&self, node: &Node) -> Instant {
        let timers = [
            self.unanswered,
            self.answer_at,
            self.ending.deadline(),
            Some(self.release_at(node)),
        ];
        timers
            .into_iter()
            .flatten()
            .fold(self.announce_at(), Instant::min)
    }

    /// Says why the call is over, if it is.
    pub fn on_timeout(&mut self, node: &mut Node, now: Instant) -> Option<EndCause> {
        if self.release_at(node) <= now {
            return Some(EndCause::Inactivity);
        }
        if self.announce_at() <= now {
            if self.listening {
                return Some(EndCause::BroadcastEnded);
            }
            self.announce(node, now);
        }
        if self.answer_at.take_if(|at| *at <= now).is_some() {
            node.send(Body::Accept {
                call: self.call.info.id,
                call_type: self.call.info.call_type,
                sender: node.config.user.to_string(),
            });
        }
        self.unanswered.take_if(|until| *until <= now);
        self.ending.on_timeout(node, now);
        None
    }
}
