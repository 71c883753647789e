//! A small network on a virtual clock. Every message goes through the wire format.

mod fuzz;
mod limits;
mod paper;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use super::*;
use crate::config::Priority;
use crate::direct::Urgency;
use crate::wire::mcv::{self, Field, Kind, VideoSsrcField};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;
const E: usize = 4;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn user(node: usize) -> MemberId {
    let name = char::from(b'A' + node as u8);
    name.to_string().parse().unwrap()
}

/// A request that waits.
fn ask(priority: u8) -> Ask {
    Ask {
        priority: Priority(priority),
        waits: true,
        ..Ask::default()
    }
}

fn overriding(priority: u8) -> Ask {
    Ask {
        may_override: true,
        ..ask(priority)
    }
}

struct Sent {
    at: Instant,
    from: usize,
    message: Message,
}

struct Net {
    now: Instant,
    random: fastrand::Rng,
    config: config::Direct,
    max_duration: Option<Duration>,
    nodes: Vec<Seconds>,
    dead: BTreeSet<usize>,
    /// Pairs out of range, the lower first.
    apart: BTreeSet<(usize, usize)>,
    /// The chance that a delivery is lost, and also that it is made twice.
    trouble: f64,
    max_delay_ms: u64,
    in_flight: BTreeMap<Instant, Vec<(usize, Message)>>,
    sent: Vec<Sent>,
    events: Vec<(usize, FloorEvent)>,
}

impl Net {
    fn new(count: usize) -> Self {
        Self::with(count, 144_292, |_| {})
    }

    fn with(count: usize, seed: u64, adjust: impl FnOnce(&mut Self)) -> Self {
        let group = Ipv4Addr::new(239, 255, 10, 1);
        let mut net = Self {
            now: Instant::now(),
            random: fastrand::Rng::with_seed(seed),
            config: config::Direct::new(group, Ipv4Addr::LOCALHOST, user(A)),
            max_duration: None,
            nodes: Vec::new(),
            dead: BTreeSet::new(),
            apart: BTreeSet::new(),
            trouble: 0.0,
            max_delay_ms: 1,
            in_flight: BTreeMap::new(),
            sent: Vec::new(),
            events: Vec::new(),
        };
        adjust(&mut net);
        net.nodes = (0..count).map(|node| net.boot(node)).collect();
        net
    }

    fn boot(&mut self, node: usize) -> Seconds {
        let settings = FloorSettings {
            user: user(node),
            max_transmitters: 1,
            max_duration: self.max_duration,
        };
        Seconds::new(settings, &self.config, self.random.u64(..))
    }

    /// Gives `node` the floor and forgets the messages that it took.
    fn held_by(mut self, node: usize, ask: Ask) -> Self {
        self.press(node, ask, 300);
        assert_eq!(self.granted(), [node]);
        self.sent.clear();
        self
    }

    fn want(&mut self, node: usize, ask: Option<Ask>) {
        self.nodes[node].want(ask, self.now);
        self.flush(node);
    }

    fn press(&mut self, node: usize, ask: Ask, then_ms: u64) {
        self.want(node, Some(ask));
        self.run(then_ms);
    }

    fn let_go(&mut self, node: usize, then_ms: u64) {
        self.want(node, None);
        self.run(then_ms);
    }

    fn flush(&mut self, from: usize) {
        for output in self.nodes[from].take_outputs() {
            match output {
                FloorOutput::Event(event) => self.events.push((from, event)),
                FloorOutput::Send(message) => self.multicast(from, &message),
            }
        }
        let deadline = self.nodes[from].deadline();
        assert!(deadline.is_none_or(|at| at > self.now), "it would spin");
    }

    fn multicast(&mut self, from: usize, message: &Message) {
        let octets = message.encode(VideoSsrcField::Id23);
        let message = mcv::decode(&octets).next().unwrap().unwrap();
        for to in (0..self.nodes.len()).filter(|&to| to != from) {
            let apart = self.apart.contains(&(from.min(to), from.max(to)));
            if apart || self.random.f64() < self.trouble {
                continue;
            }
            for _ in 0..=u8::from(self.random.f64() < self.trouble) {
                let at = self.now + ms(self.random.u64(1..=self.max_delay_ms));
                let arrivals = self.in_flight.entry(at).or_default();
                arrivals.push((to, message.clone()));
            }
        }
        let at = self.now;
        self.sent.push(Sent { at, from, message });
    }

    fn alive(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|node| !self.dead.contains(node))
    }

    fn run(&mut self, millis: u64) {
        let end = self.now + ms(millis);
        loop {
            let timers = (self.alive()).filter_map(|n| Some((self.nodes[n].deadline()?, Some(n))));
            let arrival = self.in_flight.keys().next().map(|&at| (at, None));
            let Some((at, timer)) = timers.chain(arrival).min().filter(|&(at, _)| at <= end) else {
                self.now = end;
                return;
            };
            self.now = at;
            if let Some(node) = timer {
                self.nodes[node].on_timeout(at);
                self.flush(node);
            } else {
                for (to, message) in self.in_flight.remove(&at).unwrap() {
                    self.deliver(to, &message);
                }
            }
        }
    }

    fn deliver(&mut self, to: usize, message: &Message) {
        if !self.dead.contains(&to) {
            self.nodes[to].receive(message, self.now);
            self.flush(to);
        }
    }

    fn granted(&self) -> Vec<usize> {
        let granted = |&node: &usize| self.nodes[node].permission() == Permission::Granted;
        self.alive().filter(granted).collect()
    }

    /// The transmitters that `node` knows of, as in `"AC"`.
    fn view(&self, node: usize) -> String {
        let transmitters = self.nodes[node].transmitters();
        transmitters.iter().map(|it| it.user.as_str()).collect()
    }

    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Sent> {
        (self.sent.iter()).filter(move |sent| sent.message.kind == kind)
    }

    /// When `node` sent messages of a kind, in milliseconds from `start`.
    fn times(&self, node: usize, kind: Kind, start: Instant) -> Vec<u128> {
        let own = self.of_kind(kind).filter(|sent| sent.from == node);
        own.map(|sent| (sent.at - start).as_millis()).collect()
    }

    /// The messages in order, each with the users it names. Repeats in a row count once.
    fn order(&self, leave_out: &[Kind]) -> String {
        let describe = |Sent { from, message, .. }: &Sent| {
            let named = message.fields.iter().filter_map(|field| match field {
                Field::Second(user) | Field::TransmittingUser(user) => Some(format!(" {user}")),
                _ => None,
            });
            let named: String = named.collect();
            format!("{} {:?}{named}", user(*from), message.kind)
        };
        let shown = |sent: &&Sent| !leave_out.contains(&sent.message.kind);
        let mut lines: Vec<_> = self.sent.iter().filter(shown).map(describe).collect();
        lines.dedup();
        lines.join(", ")
    }

    /// The order without the messages that only keep things going.
    fn story(&self) -> String {
        self.order(&[Kind::Acknowledge, Kind::KeepAlive])
    }
}
