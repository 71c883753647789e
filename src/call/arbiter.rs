//! The arbiter of one group (the general transmission machine of TS 24.581, 6.3.4).
//!
//! Every operation edits the requests and then lets [`Arbiter::settle`] restore three invariants: the limit holds,
//! nobody waits while there is room, and nobody waits who could pre-empt without a place being cleared for it.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::{MemberId, Priority};

/// What a group allows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub max_transmitters: usize,
    /// How many transmitters the node has resources for in this group.
    pub capacity: usize,
    pub queueing: bool,
    /// How long a pre-empted transmitter that can be told has to stop.
    pub grace: Duration,
    pub gate: Gate,
}

/// What an off-network group allows this node, which has one transmission there at most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Gate {
    /// It is no off-network group.
    #[default]
    Absent,
    /// Every request waits for the answer, with or without queueing.
    Deciding,
    Refused,
    /// For the request with this `arrival` alone: the next has to ask for itself.
    Open(u64),
}

/// How much of the deciding is this node's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Authority {
    Full,
    /// Requests end, but none is granted or pre-empted.
    Hold,
    /// Another node decides. Here a request ends only if its definition forbids it.
    Mirror,
}

impl Rules {
    fn limit(self) -> usize {
        match self.gate {
            Gate::Absent => self.max_transmitters.min(self.capacity),
            Gate::Open(_) => self.capacity.min(1),
            Gate::Deciding | Gate::Refused => 0,
        }
    }
}

/// The state that a member has declared. It outranks any priority, and pre-empts.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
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
    pub urgency: Urgency,
    /// It may not transmit for now, as in another member's broadcast.
    pub barred: bool,
    /// It can wait in a queue.
    pub queueing: bool,
    /// It can be told to stop, so it gets the grace period.
    pub graceful: bool,
}

/// A member's request, granted or waiting.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub member: MemberId,
    /// When it was last granted or queued.
    pub since: Instant,
    pub asked: Option<Priority>,
    /// Grows with each request in the group.
    pub arrival: u64,
    /// It has been pre-empted, and is cut at this time unless it stops sooner.
    pub revoked_until: Option<Instant>,
    /// Off the network, its user transmits even if refused.
    pub anyway: bool,
    rights: Rights,
    /// The transmitter that is being revoked to make room for it.
    pub(super) claim: Option<MemberId>,
    /// Whether [`Change::Queued`] has been emitted for the present wait.
    announced: bool,
}

impl Request {
    /// One that has been announced already, before a restart or on another node.
    pub(super) fn known(member: MemberId, rights: Rights, arrival: u64, since: Instant) -> Self {
        Self {
            member,
            since,
            asked: None,
            rights,
            arrival,
            revoked_until: None,
            anyway: false,
            claim: None,
            announced: true,
        }
    }

    /// The effective priority.
    pub fn priority(&self) -> Priority {
        let most = self.rights.priority;
        self.asked.map_or(most, |asked| asked.min(most))
    }

    pub fn is_standing(&self) -> bool {
        self.rights.standing
    }

    pub fn urgency(&self) -> Urgency {
        self.rights.urgency
    }

    /// Larger is served first.
    pub fn rank(&self) -> (Urgency, Priority) {
        (self.urgency(), self.priority())
    }

    fn preempts(&self, other: &Self) -> bool {
        let Rights {
            may_preempt,
            urgency,
            barred,
            ..
        } = self.rights;
        !barred && (urgency > other.urgency() || may_preempt && self.rank() > other.rank())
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RejectCause {
    LimitReached = 1,
    OnlyParticipant = 3,
    ReceiveOnly = 5,
    NoResources = 6,
}

/// Why a request lost its grant or its place in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum EndCause {
    /// Its member gave it up.
    Released,
    /// Somebody else ended it, or its member was removed.
    Revoked,
    TimeLimit,
    Silence,
    Preempted,
    /// The limit was lowered or queueing was turned off.
    RulesChanged,
    /// The member may no longer transmit.
    NoPermission,
    /// Nodes of a cluster have lost one another, or it ended on one that was cut off.
    CutOff,
}

/// One step from the state before an operation to the state after it. Applied in order, the steps never exceed
/// the limit: a grant ends before its successor begins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// The member transmits, and no longer waits if it did.
    Granted(MemberId),
    /// It has been pre-empted, and transmits on during the grace period.
    Revoking(MemberId),
    Ended(MemberId, EndCause),
    Queued(MemberId),
    /// It has asked again, and this is now its effective priority.
    Reprioritised(MemberId, Priority),
    Dequeued(MemberId, EndCause),
}

#[derive(Debug)]
pub(crate) struct Arbiter {
    rules: Rules,
    /// Settle after raising it.
    pub authority: Authority,
    /// In the order they were granted.
    transmitters: Vec<Request>,
    /// In the order they will be served.
    queue: Vec<Request>,
    arrivals: u64,
    changes: Vec<Change>,
}

impl Arbiter {
    /// Requests are numbered from above `arrivals`.
    pub fn new(rules: Rules, arrivals: u64) -> Self {
        Self {
            rules,
            authority: Authority::Full,
            transmitters: Vec::new(),
            queue: Vec::new(),
            arrivals,
            changes: Vec::new(),
        }
    }

    pub fn rules(&self) -> Rules {
        self.rules
    }

    #[cfg(any(test, fuzzing))]
    pub fn arrivals(&self) -> u64 {
        self.arrivals
    }

    pub fn transmitters(&self) -> &[Request] {
        &self.transmitters
    }

    pub fn queue(&self) -> &[Request] {
        &self.queue
    }

    /// Whether somebody waits only because the node lacks resources.
    pub fn is_starved(&self) -> bool {
        self.rules.gate == Gate::Absent
            && self.authority == Authority::Full
            && self.next_in_line().is_some()
            && self.transmitters.len() < self.rules.max_transmitters
    }

    /// The first transmitter, or else the request that is to ask the off-network group. One that
    /// goes ahead anyway need not wait behind those that have been refused.
    pub fn foremost(&self) -> Option<&Request> {
        let next = self.next_in_line().map(|next| &self.queue[next]);
        let insists = self
            .queue
            .iter()
            .find(|request| request.anyway && !request.rights.barred);
        let goes_first =
            next.filter(|next| next.claim.is_some() || next.urgency() > Urgency::Normal);
        self.transmitters
            .first()
            .or(goes_first)
            .or(insists)
            .or(next)
    }

    pub fn insist(&mut self, member: &MemberId, anyway: bool) {
        if let Some(request) = self.find(member) {
            request.anyway = anyway;
        }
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
        if !rights.may_transmit || rights.barred {
            return Outcome::Rejected(RejectCause::ReceiveOnly);
        }
        let may_grant = self.authority == Authority::Full;
        match self.find(member) {
            None if !may_grant => return Outcome::Rejected(RejectCause::NoResources),
            Some(request) => {
                let before = request.priority();
                request.asked = asked;
                let priority = request.priority();
                if priority != before {
                    let change = Change::Reprioritised(member.clone(), priority);
                    self.changes.push(change);
                }
            }
            None => self.arrive(member, rights, asked, now),
        }
        self.settle(now);
        match self.request_of(member) {
            Some((_, None)) => Outcome::Granted,
            Some(_) => Outcome::Queued,
            None if self.rules.gate == Gate::Absent
                && self.transmitters.len() < self.rules.max_transmitters =>
            {
                Outcome::Rejected(RejectCause::NoResources)
            }
            None => Outcome::Rejected(RejectCause::LimitReached),
        }
    }

    /// Ends the member's transmission or cancels its request, standing or not.
    pub fn release(&mut self, member: &MemberId, cause: EndCause, now: Instant) {
        self.remove(member, cause);
        self.settle(now);
    }

    /// Ends the grace period of a pre-empted transmitter that has stopped.
    pub fn give_way(&mut self, member: &MemberId, now: Instant) {
        if let Some(request) = self.find(member) {
            request.revoked_until = request.revoked_until.and(Some(now));
        }
        self.settle(now);
    }

    /// When a grace period next runs out, which [`settle`](Self::settle) acts on.
    pub fn deadline(&self) -> Option<Instant> {
        self.transmitters
            .iter()
            .filter_map(|request| request.revoked_until)
            .min()
    }

    /// Gives every request the rights that its member now has, all in one step.
    pub fn revise(&mut self, rights_of: impl Fn(&MemberId) -> Option<Rights>, now: Instant) {
        for request in self.transmitters.iter_mut().chain(&mut self.queue) {
            request.rights = rights_of(&request.member).unwrap_or(request.rights);
        }
        self.settle(now);
    }

    /// Puts back a request from before a restart, without a [`Change`]. Settle afterwards.
    pub fn restore(
        &mut self,
        member: &MemberId,
        rights: Rights,
        asked: Option<Priority>,
        arrival: u64,
        granted: bool,
        now: Instant,
    ) {
        let mut request = Request::known(member.clone(), rights, arrival, now);
        request.asked = asked;
        self.insert(request, granted);
    }

    /// Adds a request as it is, without a [`Change`]. Its member must have none.
    pub(super) fn insert(&mut self, request: Request, granted: bool) {
        self.arrivals = self.arrivals.max(request.arrival);
        match granted {
            true => self.transmitters.push(request),
            false => self.queue.push(request),
        }
    }

    /// Takes a request out, without a [`Change`].
    pub(super) fn extract(&mut self, member: &MemberId) {
        self.transmitters.retain(|it| it.member != *member);
        self.queue.retain(|it| it.member != *member);
    }

    /// Takes all requests out, without a [`Change`].
    pub(super) fn clear(&mut self) {
        self.transmitters.clear();
        self.queue.clear();
    }

    /// Puts transmitters from two calls in the order they were granted.
    pub(super) fn sort_transmitters(&mut self) {
        self.transmitters.sort_by_key(|request| request.since);
    }

    pub(super) fn skip_arrivals(&mut self, count: u64) {
        self.arrivals = self.arrivals.wrapping_add(count);
    }

    /// Applies a member's definition: its request follows the new rights, and a standing one is made or withdrawn.
    pub fn define(&mut self, member: &MemberId, rights: Rights, now: Instant) {
        let decides = self.authority != Authority::Mirror;
        match self.find(member) {
            Some(_) if !rights.may_transmit => self.remove(member, EndCause::NoPermission),
            Some(request) if request.is_standing() && !rights.standing => {
                self.remove(member, EndCause::Revoked);
            }
            Some(request) => request.rights = rights,
            None if decides && rights.standing && rights.may_transmit => {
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

    pub(super) fn find(&mut self, member: &MemberId) -> Option<&mut Request> {
        let mut requests = self.transmitters.iter_mut().chain(&mut self.queue);
        requests.find(|request| request.member == *member)
    }

    fn arrive(&mut self, member: &MemberId, rights: Rights, asked: Option<Priority>, now: Instant) {
        // The count may come from the store.
        self.arrivals = self.arrivals.wrapping_add(1);
        self.queue.push(Request {
            member: member.clone(),
            since: now,
            asked,
            rights,
            arrival: self.arrivals,
            revoked_until: None,
            anyway: false,
            claim: None,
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

    pub fn settle(&mut self, now: Instant) {
        let decides = self.authority != Authority::Mirror;
        let is_over = |request: &Request| {
            request.rights.barred || decides && request.revoked_until.is_some_and(|at| at <= now)
        };
        while let Some(over) = self.transmitters.iter().position(is_over) {
            self.revoke(over, EndCause::NoPermission, now);
        }
        while self.transmitters.len() > self.rules.limit() {
            let Some(weakest) = self.revoked().next().or(self.weakest()) else {
                break;
            };
            let is_local = self.rules.gate == Gate::Absent;
            self.revoke(
                weakest,
                if is_local {
                    EndCause::RulesChanged
                } else {
                    EndCause::Preempted
                },
                now,
            );
        }
        if !decides {
            return;
        }
        for request in &mut self.queue {
            request.claim.take_if(|_| request.rights.barred);
        }
        // Ends because each round fills a free place, or gives a taken one to a higher rank.
        loop {
            self.queue.sort_by_key(|request| {
                (
                    request.claim.is_none(),
                    Reverse(request.rank()),
                    request.arrival,
                )
            });
            if self.authority == Authority::Hold {
                break;
            } else if self.transmitters.len() < self.rules.limit()
                && let Some(next) = self.next_to_grant()
            {
                self.grant(next, now);
            } else if !self.preempt(now) {
                break;
            }
        }
        let is_deciding = match self.rules.gate {
            Gate::Deciding => true,
            Gate::Open(_) => self.transmitters.is_empty(),
            Gate::Absent | Gate::Refused => false,
        };
        self.queue.retain_mut(|request| {
            let Rights {
                barred,
                queueing,
                standing,
                ..
            } = request.rights;
            let waits = standing
                || !barred
                    && (request.claim.is_some() || is_deciding || queueing && self.rules.queueing);
            let member = || request.member.clone();
            match (waits, request.announced) {
                (true, false) => self.changes.push(Change::Queued(member())),
                (false, true) => {
                    let cause = if barred {
                        EndCause::NoPermission
                    } else {
                        EndCause::RulesChanged
                    };
                    self.changes.push(Change::Dequeued(member(), cause));
                }
                _ => {}
            }
            request.announced = true;
            waits
        });
    }

    fn next_to_grant(&self) -> Option<usize> {
        match self.rules.gate {
            Gate::Open(arrival) => {
                self.foremost()
                    .filter(|request| request.arrival == arrival)?;
                self.queue
                    .iter()
                    .position(|request| request.arrival == arrival)
            }
            _ => self.next_in_line(),
        }
    }

    fn next_in_line(&self) -> Option<usize> {
        let first = || self.queue.iter().position(|request| !request.rights.barred);
        self.owed().or_else(first)
    }

    /// A request whose place has been cleared. Were it to yield to a higher one that is clearing
    /// another place, it would wait out a second grace period.
    fn owed(&self) -> Option<usize> {
        let is_gone = |victim| position(&self.transmitters, victim).is_none();
        (self.queue.iter()).position(|request| request.claim.as_ref().is_some_and(is_gone))
    }

    /// The transmitters in their grace period.
    fn revoked(&self) -> impl Iterator<Item = usize> {
        (0..self.transmitters.len())
            .filter(|&index| self.transmitters[index].revoked_until.is_some())
    }

    /// The transmitter that gives way first: the lowest rank, and of those the newest.
    fn weakest(&self) -> Option<usize> {
        (0..self.transmitters.len())
            .rev()
            .filter(|&index| self.transmitters[index].revoked_until.is_none())
            .min_by_key(|&index| self.transmitters[index].rank())
    }

    /// Clears a place for the first waiting request that may take one, and tells whether there was
    /// such a request. A claim keeps the place from others who merely wait.
    fn preempt(&mut self, now: Instant) -> bool {
        if let Some(owed) = self.owed() {
            // A lowered limit has taken the place away.
            self.queue[owed].claim = None;
            return true;
        }
        let claims = self
            .queue
            .partition_point(|request| request.claim.is_some());
        let taker = |holder: &Request| {
            (claims..self.queue.len()).find(|&index| self.queue[index].preempts(holder))
        };
        let unclaimed = self.revoked().find_map(|index| {
            let holder = &self.transmitters[index];
            let is_claimed = |request: &Request| request.claim.as_ref() == Some(&holder.member);
            let waiting = taker(holder).filter(|_| !self.queue.iter().any(is_claimed))?;
            Some((waiting, holder.member.clone()))
        });
        // A request that has not yet begun gives way before a stream of the same rank does.
        let claimant = claims.checked_sub(1).filter(|&last| {
            let rank = self.queue[last].rank();
            self.weakest()
                .is_none_or(|weakest| rank <= self.transmitters[weakest].rank())
        });
        if let Some((waiting, victim)) = unclaimed {
            self.queue[waiting].claim = Some(victim);
        } else if let Some(claimant) = claimant {
            let Some(waiting) = taker(&self.queue[claimant]) else {
                return false;
            };
            self.queue[waiting].claim = self.queue[claimant].claim.take();
        } else {
            let Some(weakest) = self.weakest() else {
                return false;
            };
            let Some(waiting) = taker(&self.transmitters[weakest]) else {
                return false;
            };
            let victim = &mut self.transmitters[weakest];
            self.queue[waiting].claim = Some(victim.member.clone());
            if victim.rights.graceful && !self.rules.grace.is_zero() {
                victim.revoked_until = Some(now + self.rules.grace);
                self.changes.push(Change::Revoking(victim.member.clone()));
            } else {
                self.revoke(weakest, EndCause::Preempted, now);
            }
        }
        true
    }

    fn grant(&mut self, waiting: usize, now: Instant) {
        let mut request = self.queue.remove(waiting);
        request.since = now;
        request.claim = None;
        self.changes.push(Change::Granted(request.member.clone()));
        self.transmitters.push(request);
    }

    fn revoke(&mut self, transmitter: usize, cause: EndCause, now: Instant) {
        let mut request = self.transmitters.remove(transmitter);
        let cause = request
            .revoked_until
            .take()
            .map_or(cause, |_| EndCause::Preempted);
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

#[cfg(test)]
#[path = "arbiter_tests.rs"]
mod tests;
