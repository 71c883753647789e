//! The holder's list of seconds: who has asked to follow it.

use std::cmp::Reverse;
use std::time::Instant;

use super::signal::{MAX_SECONDS, Rank};
use super::timers::CAPTURE_LIFE;
use crate::config::MemberId;
use crate::direct::floor::MAX_PEERS;

pub(super) struct Second {
    pub user: MemberId,
    pub rank: Rank,
    pub may_override: bool,
    pub asked: Instant,
}

impl Second {
    pub fn preempts(&self, holder: Rank) -> bool {
        self.rank.preempts(holder, self.may_override)
    }
}

/// In order of first arrival.
#[derive(Default)]
pub(super) struct List(Vec<Second>);

impl List {
    /// A full list gives up its last place to a higher rank, so that pre-emption always works.
    pub fn add(&mut self, second: Second) {
        if let Some(listed) = self.0.iter_mut().find(|listed| listed.user == second.user) {
            *listed = second;
            return;
        }
        self.0.push(second);
        if self.0.len() > MAX_PEERS {
            let last = (0..self.0.len()).rev().min_by_key(|&at| self.0[at].rank);
            self.0.remove(last.unwrap_or_default());
        }
    }

    pub fn remove(&mut self, user: &MemberId) {
        self.0.retain(|second| second.user != *user);
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|second| now < second.asked + CAPTURE_LIFE);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Second> {
        self.0.iter()
    }

    /// Whom a Release names: pre-emptors first, then by rank, then by arrival.
    pub fn successors(&self, holder: Rank) -> Vec<MemberId> {
        let mut seconds: Vec<_> = self.0.iter().collect();
        seconds.sort_by_key(|second| Reverse((second.preempts(holder), second.rank)));
        let named = seconds.into_iter().take(MAX_SECONDS);
        named.map(|second| second.user.clone()).collect()
    }
}
