//! Sees all nodes at once, which none of them can: takes a run's figures and judges its end.

use std::fmt;

use mcrelay::direct::floor::Ask;

use super::nodes::Nodes;
use super::{Nanos, SECOND};

/// Nodes in range of each other settle within this time of the last loss or change.
pub(super) const SETTLE_WITHIN: Nanos = 5 * SECOND;
/// Calls in which nobody transmits learn of each other only by the next periodic announcement.
const IDLE_CALLS_MERGE_WITHIN: Nanos = 15 * SECOND;
/// The calm lasts so much longer, to show that they stay settled.
const STAY_SETTLED: Nanos = 3 * SECOND;

/// What one node believes of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stance {
    pub call: Option<u16>,
    pub arbitrates: bool,
    pub transmits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unsettled {
    TwoIdleCalls,
    OutsideTheCall,
    TwoArbitrators,
    OverTheLimit,
    NobodyTransmits,
}

impl Unsettled {
    fn allowed_for(self) -> Nanos {
        match self {
            Self::TwoIdleCalls => IDLE_CALLS_MERGE_WITHIN,
            _ => SETTLE_WITHIN,
        }
    }
}

impl fmt::Display for Unsettled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self {
            Self::TwoIdleCalls => "nodes in range of each other are in different calls",
            Self::OutsideTheCall => "a node in range of a transmitter is not in its call",
            Self::TwoArbitrators => "two arbitrators are in range of each other",
            Self::OverTheLimit => "more transmitters than the limit are in range of each other",
            Self::NobodyTransmits => "a user waits, but nobody transmits",
        };
        write!(f, "after {} s, {what}", self.allowed_for() / SECOND)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Access {
    pub took: Nanos,
    /// When the user asked, fewer than the limit in its range were transmitting or waiting.
    pub had_room: bool,
}

/// One run's figures. Times and traffic are of the measured time, which the calm is no part of.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Tally {
    pub requests: u64,
    pub accesses: Vec<Access>,
    pub over_limit: Nanos,
    pub overlap: Nanos,
    pub messages: u64,
    pub bytes: u64,
    /// From the start of the calm to the last moment at which something was amiss.
    pub settled_after: Nanos,
    /// The first thing that was amiss for longer than it may be.
    pub failure: Option<Unsettled>,
    pub transmitters_at_end: usize,
}

pub(super) struct Observer {
    limit: usize,
    calm_at: Nanos,
    calls: Vec<Option<u16>>,
    arbitrators: Nodes,
    pub transmitters: Nodes,
    anyway: Nodes,
    waiting: Nodes,
    /// When each request that has not been granted yet was made, and whether it had room.
    open: Vec<Option<(Nanos, bool)>>,
    accounted: Nanos,
    tally: Tally,
}

impl Observer {
    pub fn new(nodes: usize, limit: usize, calm_at: Nanos) -> Self {
        Self {
            limit,
            calm_at,
            calls: vec![None; nodes],
            arbitrators: Nodes::default(),
            transmitters: Nodes::default(),
            anyway: Nodes::default(),
            waiting: Nodes::default(),
            open: vec![None; nodes],
            accounted: 0,
            tally: Tally::default(),
        }
    }

    /// Books the time up to `now`. It comes before any change of `links`, and at the calm's start.
    pub fn account(&mut self, links: &[Nodes], now: Nanos) {
        let span = now - std::mem::replace(&mut self.accounted, now);
        if span == 0 {
            return;
        }
        let bound = self.bound();
        if now > self.calm_at {
            if let Some(what) = self.unsettled(links) {
                self.tally.settled_after = now - self.calm_at;
                if self.tally.settled_after > what.allowed_for() {
                    self.tally.failure.get_or_insert(what);
                }
            }
        } else if bound.len() > self.limit {
            if bound.crowd(self.limit, links) {
                self.tally.over_limit += span;
            }
            let mut heard = (0..links.len()).map(|node| bound & links[node].with(node));
            if heard.any(|heard| heard.len() > self.limit) {
                self.tally.overlap += span;
            }
        }
    }

    pub fn wants(&mut self, node: usize, ask: Option<Ask>, links: &[Nodes], now: Nanos) {
        self.account(links, now);
        let busy = |other: &usize| self.transmitters.has(*other) || self.waiting.has(*other);
        let had_room = links[node].iter().filter(busy).count() < self.limit;
        self.open[node] = ask.map(|_| (now, had_room));
        self.tally.requests += u64::from(ask.is_some());
        self.anyway.set(node, ask.is_some_and(|ask| ask.anyway));
        self.waiting.set(node, ask.is_some_and(|ask| ask.waits));
    }

    pub fn changed(&mut self, node: usize, stance: Stance, links: &[Nodes], now: Nanos) {
        self.account(links, now);
        self.calls[node] = stance.call;
        self.arbitrators.set(node, stance.arbitrates);
        self.transmitters.set(node, stance.transmits);
        if stance.transmits
            && let Some((asked, had_room)) = self.open[node].take()
        {
            let took = now - asked;
            self.tally.accesses.push(Access { took, had_room });
        }
    }

    pub fn sent(&mut self, bytes: usize, now: Nanos) {
        if now < self.calm_at {
            self.tally.messages += 1;
            self.tally.bytes += bytes as u64;
        }
    }

    /// When the run may end, by what has been booked so far.
    pub fn end(&self) -> Nanos {
        let settling = (self.tally.settled_after).clamp(SETTLE_WITHIN, IDLE_CALLS_MERGE_WITHIN);
        self.calm_at + settling + STAY_SETTLED
    }

    pub fn finish(mut self, links: &[Nodes], now: Nanos) -> Tally {
        self.account(links, now);
        self.tally.transmitters_at_end = self.transmitters.len();
        self.tally
    }

    /// The transmitters to whom the limit applies.
    fn bound(&self) -> Nodes {
        self.transmitters & !self.anyway
    }

    fn unsettled(&self, links: &[Nodes]) -> Option<Unsettled> {
        if self.arbitrators.crowd(1, links) {
            return Some(Unsettled::TwoArbitrators);
        }
        if self.bound().crowd(self.limit, links) {
            return Some(Unsettled::OverTheLimit);
        }
        if self.transmitters.is_empty() && !self.waiting.is_empty() {
            return Some(Unsettled::NobodyTransmits);
        }
        let split = |node: usize| {
            let call = self.calls[node];
            links[node]
                .iter()
                .map(|other| self.calls[other])
                .filter(move |other| *other != call)
        };
        if self.transmitters.iter().flat_map(split).next().is_some() {
            return Some(Unsettled::OutsideTheCall);
        }
        let mut calls = self.calls.iter().flatten();
        let first = calls.next()?;
        if calls.all(|call| call == first) {
            return None;
        }
        let in_calls = (0..links.len()).filter(|&node| self.calls[node].is_some());
        let other_call = in_calls.flat_map(split).flatten().next();
        other_call.map(|_| Unsettled::TwoIdleCalls)
    }
}
