//! A small network on a virtual clock, on which the tests play.

mod procedures;
mod robustness;

use std::collections::BTreeMap;

use super::*;
use crate::config::Priority;
use crate::direct::Urgency;
use crate::direct::floor::FloorEvent;
use crate::wire::mcv::{self, Kind::*, VideoSsrcField};

fn ask(priority: u8) -> Ask {
    Ask {
        priority: Priority(priority),
        ..Ask::default()
    }
}

fn overriding(priority: u8) -> Ask {
    Ask {
        may_override: true,
        ..ask(priority)
    }
}

fn waiting(priority: u8) -> Ask {
    Ask {
        waits: true,
        ..ask(priority)
    }
}

fn settings(node: usize, max_transmitters: usize) -> FloorSettings {
    FloorSettings {
        user: node.to_string().parse().unwrap(),
        max_transmitters,
        max_duration: None,
    }
}

fn number(user: &str) -> usize {
    user.parse().unwrap()
}

struct Node {
    floor: Arbitration,
    /// Nodes hear each other if they are in the same place.
    place: usize,
    events: Vec<FloorEvent>,
}

struct Network {
    nodes: Vec<Node>,
    now: Instant,
    random: fastrand::Rng,
    loss: f32,
    duplication: f32,
    max_delay_ms: u64,
    in_flight: BTreeMap<Instant, Vec<(usize, Message)>>,
    sent: Vec<(usize, Message)>,
}

impl Network {
    fn new(approach: Approach, nodes: usize, limit: usize) -> Self {
        let node = |index| Node {
            floor: Arbitration::new(approach, settings(index, limit), index as u64),
            place: 0,
            events: Vec::new(),
        };
        Self {
            nodes: (0..nodes).map(node).collect(),
            now: Instant::now(),
            random: fastrand::Rng::with_seed(0),
            loss: 0.0,
            duplication: 0.0,
            max_delay_ms: 1,
            in_flight: BTreeMap::new(),
            sent: Vec::new(),
        }
    }

    /// Four nodes, of which the first have begun to transmit in turn, at these priorities.
    fn with_transmitters(approach: Approach, limit: usize, priorities: &[u8]) -> Self {
        let mut network = Self::new(approach, 4, limit);
        for (node, &priority) in priorities.iter().enumerate() {
            network.want(node, ask(priority));
            network.run(1000);
            assert_eq!(network.permission(node), Permission::Granted);
        }
        network.sent.clear();
        network
    }

    fn want(&mut self, node: usize, ask: impl Into<Option<Ask>>) {
        self.nodes[node].floor.want(ask.into(), self.now);
        self.flush(node);
    }

    fn flush(&mut self, node: usize) {
        let deadline = self.nodes[node].floor.deadline();
        assert!(deadline.is_none_or(|at| at > self.now), "{node} would spin");
        for output in self.nodes[node].floor.take_outputs() {
            match output {
                FloorOutput::Event(event) => self.nodes[node].events.push(event),
                FloorOutput::Send(message) => self.multicast(node, message),
            }
        }
    }

    fn multicast(&mut self, from: usize, message: Message) {
        let packet = message.encode(VideoSsrcField::default());
        assert_eq!(mcv::decode(&packet).next(), Some(Ok(message.clone())));
        for to in self.together(self.nodes[from].place) {
            for _ in 0..1 + usize::from(self.random.f32() < self.duplication) {
                if to != from && self.random.f32() >= self.loss {
                    let at =
                        self.now + Duration::from_millis(self.random.u64(1..=self.max_delay_ms));
                    self.in_flight
                        .entry(at)
                        .or_default()
                        .push((to, message.clone()));
                }
            }
        }
        self.sent.push((from, message));
    }

    fn run(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        let deadline = |node: &Node| node.floor.deadline();
        let mut deadlines: Vec<_> = self.nodes.iter().map(deadline).collect();
        while self.now < end {
            let times = deadlines
                .iter()
                .flatten()
                .chain(self.in_flight.keys().next());
            self.now = times.fold(end, |earliest, &at| earliest.min(at));
            for (to, message) in self.in_flight.remove(&self.now).unwrap_or_default() {
                self.nodes[to].floor.receive(&message, self.now);
                self.flush(to);
                deadlines[to] = deadline(&self.nodes[to]);
            }
            for (node, due) in deadlines.iter_mut().enumerate() {
                if *due == Some(self.now) {
                    self.nodes[node].floor.on_timeout(self.now);
                    self.flush(node);
                    *due = deadline(&self.nodes[node]);
                }
            }
        }
    }

    fn together(&self, place: usize) -> Vec<usize> {
        let nodes = 0..self.nodes.len();
        nodes
            .filter(|&node| self.nodes[node].place == place)
            .collect()
    }

    fn permission(&self, node: usize) -> Permission {
        self.nodes[node].floor.permission()
    }

    /// Who sent what and whom it named, from the first message of kind `start`, without repeats.
    fn flow(&self, start: Kind) -> Vec<(usize, Kind, Option<usize>)> {
        let mut flow = Vec::new();
        for (from, message) in self.sent.iter().skip_while(|(_, sent)| sent.kind != start) {
            let named = (message.transmitting_user().or(message.next_arbitrator()))
                .or(message.overridden_user());
            let step = (*from, message.kind, named.map(number));
            if !flow.contains(&step) {
                flow.push(step);
            }
        }
        flow
    }

    fn first(&self, kind: Kind) -> &Message {
        let mut sent = self.sent.iter().map(|(_, message)| message);
        sent.find(|message| message.kind == kind).unwrap()
    }

    /// Everyone in `place` sees just these transmitters and this arbitrator.
    #[track_caller]
    fn assert_agreed(&self, place: usize, transmitters: &[usize], arbitrator: Option<usize>) {
        for node in self.together(place) {
            let floor = &self.nodes[node].floor;
            let others = floor.transmitters().into_iter();
            let mut seen: Vec<_> = others.map(|other| number(other.user.as_str())).collect();
            seen.extend((floor.permission() == Permission::Granted).then_some(node));
            seen.sort_unstable();
            let known = floor.arbitrator().map(|user| number(user.as_str()));
            assert_eq!(
                (&*seen, known),
                (transmitters, arbitrator),
                "at node {node}"
            );
        }
    }
}
