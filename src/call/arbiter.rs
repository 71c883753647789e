//! The arbiter of one group (the general transmission machine of TS 24.581, 6.3.4).
//!
//! Every operation edits the requests and then lets [`Arbiter::settle`] restore three invariants: the limit holds,
//! nobody waits while there is room, and nobody waits who could pre-empt.

use std::cmp::Reverse;
use std::time::Instant;

use crate::config::{MemberId, Priority};

/// What a group allows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub max_transmitters: usize,
    /// How many transmitters the node has resources for in this group.
    pub capacity: usize,
    pub queueing: bool,
}

impl Rules {
    fn limit(self) -> usize {
        self.max_transmitters.min(self.capacity)
    }
}

/// What a member is allowed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rights {
    pub may_transmit: bool,
    /// The most it may ask for, and what it gets when it names none.
    pub priority: Priority,
    pub may_preempt: bool,
    /// Its request waits even without queueing, and goes back to waiting when it loses its place.
    pub standing: bool,
}

/// A member's request, granted or waiting.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub member: MemberId,
    /// When it was last granted or queued.
    pub since: Instant,
    asked: Option<Priority>,
    rights: Rights,
    arrival: u64,
    /// Whether [`Change::Queued`] has been emitted for the present wait.
    announced: bool,
}

impl Request {
    /// The effective priority.
    pub fn priority(&self) -> Priority {
        let most = self.rights.priority;
        self.asked.map_or(most, |asked| asked.min(most))
    }

    pub fn is_standing(&self) -> bool {
        self.rights.standing
    }
}

/// The answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Granted,
    Queued,
    Rejected(RejectCause),
}

/// Causes of Transmission Rejected (TS 24.581, 9.2.6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RejectCause {
    LimitReached = 1,
    ReceiveOnly = 5,
    NoResources = 6,
}

/// Why a request lost its grant or its place in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EndCause {
    /// It was given up, or its member left.
    Released,
    Preempted,
    /// The limit was lowered or queueing was turned off.
    RulesChanged,
    /// The member may no longer transmit.
    NoPermission,
}

/// One step from the state before an operation to the state after it. Applied in order, the steps never exceed
/// the limit: a grant ends before its successor begins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// The member transmits, and no longer waits if it did.
    Granted(MemberId),
    Ended(MemberId, EndCause),
    Queued(MemberId),
    Dequeued(MemberId, EndCause),
}

#[derive(Debug)]
pub(crate) struct Arbiter {
    rules: Rules,
    /// In the order they were granted.
    transmitters: Vec<Request>,
    /// In the order they will be served.
    queue: Vec<Request>,
    arrivals: u64,
    changes: Vec<Change>,
}

impl Arbiter {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            transmitters: Vec::new(),
            queue: Vec::new(),
            arrivals: 0,
            changes: Vec::new(),
        }
    }

    pub fn rules(&self) -> Rules {
        self.rules
    }

    pub fn transmitters(&self) -> &[Request] {
        &self.transmitters
    }

    pub fn queue(&self) -> &[Request] {
        &self.queue
    }

    /// Whether somebody waits only because the node lacks resources.
    pub fn is_starved(&self) -> bool {
        !self.queue.is_empty() && self.transmitters.len() < self.rules.max_transmitters
    }

    /// Hands over what has changed since the last call.
    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// The member's request, with its position from 1 if it waits.
    pub fn request_of(&self, member: &MemberId) -> Option<(&Request, Option<usize>)> {
        match position(&self.transmitters, member) {
            Some(index) => Some((&self.transmitters[index], None)),
            None => {
                position(&self.queue, member).map(|index| (&self.queue[index], Some(index + 1)))
            }
        }
    }

    /// Asks to transmit. Asking again keeps the grant, or the time of arrival, and only replaces the priority.
    pub fn request(
        &mut self,
        member: &MemberId,
        rights: Rights,
        asked: Option<Priority>,
        now: Instant,
    ) -> Outcome {
        if !rights.may_transmit {
            return Outcome::Rejected(RejectCause::ReceiveOnly);
        }
        match self.find(member) {
            Some(request) => request.asked = asked,
            None => self.arrive(member, rights, asked, now),
        }
        self.settle(now);
        match self.request_of(member) {
            Some((_, None)) => Outcome::Granted,
            Some(_) => Outcome::Queued,
            None if self.transmitters.len() < self.rules.max_transmitters => {
                Outcome::Rejected(RejectCause::NoResources)
            }
            None => Outcome::Rejected(RejectCause::LimitReached),
        }
    }

    /// Ends the member's transmission or cancels its request, standing or not.
    pub fn release(&mut self, member: &MemberId, now: Instant) {
        self.remove(member, EndCause::Released);
        self.settle(now);
    }

    /// Applies a member's definition: its request follows the new rights, and a standing one is made or withdrawn.
    pub fn define(&mut self, member: &MemberId, rights: Rights, now: Instant) {
        match self.find(member) {
            Some(_) if !rights.may_transmit => self.remove(member, EndCause::NoPermission),
            Some(request) if request.is_standing() && !rights.standing => {
                self.remove(member, EndCause::Released);
            }
            Some(request) => request.rights = rights,
            None if rights.standing && rights.may_transmit => {
                self.arrive(member, rights, None, now);
            }
            None => return,
        }
        self.settle(now);
    }

    pub fn set_rules(&mut self, rules: Rules, now: Instant) {
        self.rules = rules;
        self.settle(now);
    }

    fn find(&mut self, member: &MemberId) -> Option<&mut Request> {
        let mut requests = self.transmitters.iter_mut().chain(&mut self.queue);
        requests.find(|request| request.member == *member)
    }

    fn arrive(&mut self, member: &MemberId, rights: Rights, asked: Option<Priority>, now: Instant) {
        self.arrivals += 1;
        self.queue.push(Request {
            member: member.clone(),
            since: now,
            asked,
            rights,
            arrival: self.arrivals,
            announced: false,
        });
    }

    fn remove(&mut self, member: &MemberId, cause: EndCause) {
        if let Some(index) = position(&self.transmitters, member) {
            let request = self.transmitters.remove(index);
            self.changes.push(Change::Ended(request.member, cause));
        } else if let Some(index) = position(&self.queue, member) {
            let request = self.queue.remove(index);
            self.changes.push(Change::Dequeued(request.member, cause));
        }
    }

    fn settle(&mut self, now: Instant) {
        while self.transmitters.len() > self.rules.limit()
            && let Some(weakest) = self.weakest()
        {
            self.revoke(weakest, EndCause::RulesChanged, now);
        }
        // Ends because each round fills a free place or raises the priority of a taken one.
        loop {
            self.queue
                .sort_by_key(|request| (Reverse(request.priority()), request.arrival));
            if self.transmitters.len() < self.rules.limit() && !self.queue.is_empty() {
                self.grant(0, now);
            } else if let Some((waiting, weakest)) = self.preemption() {
                self.revoke(weakest, EndCause::Preempted, now);
                self.grant(waiting, now);
            } else {
                break;
            }
        }
        self.queue.retain_mut(|request| {
            let waits = self.rules.queueing || request.is_standing();
            let member = || request.member.clone();
            match (waits, request.announced) {
                (true, false) => self.changes.push(Change::Queued(member())),
                (false, true) => {
                    let change = Change::Dequeued(member(), EndCause::RulesChanged);
                    self.changes.push(change);
                }
                _ => {}
            }
            request.announced = true;
            waits
        });
    }

    /// The transmitter that gives way first: the lowest priority, and of those the newest.
    fn weakest(&self) -> Option<usize> {
        (0..self.transmitters.len())
            .rev()
            .min_by_key(|&index| self.transmitters[index].priority())
    }

    /// The first waiting request that may take a transmitter's place, and that transmitter.
    fn preemption(&self) -> Option<(usize, usize)> {
        let weakest = self.weakest()?;
        let to_beat = self.transmitters[weakest].priority();
        let preempts =
            |request: &Request| request.rights.may_preempt && request.priority() > to_beat;
        Some((self.queue.iter().position(preempts)?, weakest))
    }

    fn grant(&mut self, waiting: usize, now: Instant) {
        let mut request = self.queue.remove(waiting);
        request.since = now;
        self.changes.push(Change::Granted(request.member.clone()));
        self.transmitters.push(request);
    }

    fn revoke(&mut self, transmitter: usize, cause: EndCause, now: Instant) {
        let mut request = self.transmitters.remove(transmitter);
        self.changes
            .push(Change::Ended(request.member.clone(), cause));
        if request.is_standing() {
            request.since = now;
            request.announced = false;
            self.queue.push(request);
        }
    }
}

fn position(requests: &[Request], member: &MemberId) -> Option<usize> {
    requests
        .iter()
        .position(|request| request.member == *member)
}
