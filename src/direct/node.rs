//! What the parts of a device share: its settings, clock, dice and outputs.

use std::time::{Duration, Instant};

use super::Event;
use crate::config::{Direct, GroupId, MemberId};
use crate::wire::{mcv, monp};

/// How often, and how far apart, a message goes out that nothing else would make up for.
const SENDS: u8 = 5;
const RESEND: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Monp(monp::Message),
    Control(mcv::Message),
    Event(Event),
}

pub(super) struct Node {
    pub config: Direct,
    pub group: GroupId,
    pub rng: fastrand::Rng,
    /// An instant, and how long after 1970 it was.
    pub clock: (Instant, Duration),
    pub outputs: Vec<Output>,
}

impl Node {
    pub fn send(&mut self, body: monp::Body) {
        let group = self.group.to_string();
        self.outputs
            .push(Output::Monp(monp::Message { group, body }));
    }

    pub fn tell(&mut self, event: Event) {
        self.outputs.push(Output::Event(event));
    }

    /// Seconds since 1970.
    pub fn time(&self, now: Instant) -> u64 {
        let (then, time) = self.clock;
        let time = time.saturating_add(now.saturating_duration_since(then));
        time.as_secs().min(monp::MAX_TIME)
    }

    /// The user of this name, if messages that name it count.
    pub fn listed(&self, name: &str) -> Option<MemberId> {
        let Direct { user, users, .. } = &self.config;
        let named = name.parse().ok()?;
        (users.is_empty() || users.contains(&named) || named == *user).then_some(named)
    }

    /// As [`Self::listed`], but never this node's own user.
    pub fn peer(&self, name: &str) -> Option<MemberId> {
        self.listed(name).filter(|user| *user != self.config.user)
    }

    pub fn may_cancel(&self, user: &MemberId, declared_by: &MemberId) -> bool {
        user == declared_by || self.config.may_cancel.contains(user)
    }
}

/// A message that is sent several times, since nobody would ask for it again.
#[derive(Default)]
pub(super) struct Repeat(Option<(monp::Body, u8, Instant)>);

impl Repeat {
    pub fn start(node: &mut Node, body: monp::Body, now: Instant) -> Self {
        let mut repeat = Self(Some((body, SENDS, now)));
        repeat.on_timeout(node, now);
        repeat
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|(_, _, at)| *at)
    }

    pub fn on_timeout(&mut self, node: &mut Node, now: Instant) {
        if let Some((body, left, _)) = self.0.take_if(|(_, _, at)| *at <= now) {
            node.send(body.clone());
            self.0 = (left > 1).then(|| (body, left - 1, now + RESEND));
        }
    }
}
