//! One run: the devices, the air between them, and a clock that jumps from event to event.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use mcrelay::config::{Arbitration, Direct, GroupId, MemberId};
use mcrelay::direct::floor::Permission;
use mcrelay::direct::{Device, Output};

use super::chart::Chart;
use super::nodes::Nodes;
use super::observer::{Observer, Stance, Tally};
use super::packet::Packet;
use super::scenario::Scenario;
use super::script::{self, Cue};
use super::space::Space;
use super::{Nanos, SECOND, nanos, seconds};

/// How often nodes move, and are told that media flows.
const TICK: Nanos = SECOND;
const NEVER: Nanos = Nanos::MAX;
/// Beyond this, the devices are answering each other without end.
const MAX_MESSAGES_PER_TICK: u32 = 100_000;

#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub scenario: &'a Scenario,
    pub approach: Arbitration,
    pub seed: u64,
}

struct Node {
    user: MemberId,
    device: Device,
    stance: Stance,
    deadline: Option<Instant>,
    /// Its one [`Event::Wake`] that counts. That may be before the deadline, which moves too often
    /// for the queue to follow.
    wakes_at: Nanos,
}

enum Event {
    Cue(Cue),
    Tick,
    Wake(usize),
    Arrive(Packet, Nodes),
}

struct World<'a> {
    scenario: &'a Scenario,
    nodes: Vec<Node>,
    space: Space<'a>,
    air: Rng,
    calm: bool,
    /// By time, then by the order of scheduling.
    queue: BTreeMap<u128, Event>,
    scheduled: u64,
    sent_in_tick: u32,
    epoch: Instant,
    now: Nanos,
    observer: Observer,
    chart: Option<&'a mut Chart>,
}

impl Run<'_> {
    /// Fails if a device breaks its contract, such as by a message that does not decode.
    pub fn play(self, chart: Option<&mut Chart>) -> Result<Tally> {
        let Self { scenario, seed, .. } = self;
        let mut rng = Rng::with_seed(seed);
        // Devices look only at the differences between instants.
        let epoch = Instant::now();
        let group: GroupId = "sip:group@example.org".parse()?;
        let mut nodes = Vec::new();
        for index in 0..scenario.nodes {
            let user: MemberId = format!("sip:node-{}@example.org", index + 1).parse()?;
            let address = Ipv4Addr::new(192, 0, 2, index as u8 + 1);
            let mut config = Direct::new(Ipv4Addr::new(239, 255, 10, 1), address, user.clone());
            config.arbitration = self.approach;
            let limit = scenario.max_transmitters;
            nodes.push(Node {
                user,
                device: Device::new(&config, &group, limit, rng.u64(..), epoch),
                stance: Stance::default(),
                deadline: None,
                wakes_at: NEVER,
            });
        }
        let calm_at = nanos(scenario.seconds);
        let mut world = World {
            scenario,
            nodes,
            space: Space::new(scenario, rng.fork()),
            air: rng.fork(),
            calm: false,
            queue: BTreeMap::new(),
            scheduled: 0,
            sent_in_tick: 0,
            epoch,
            now: 0,
            observer: Observer::new(scenario.nodes, scenario.max_transmitters, calm_at),
            chart,
        };
        for (at, cue) in script::draw(scenario, &mut rng) {
            world.schedule(at, Event::Cue(cue));
        }
        world.run()
    }
}

impl World<'_> {
    fn run(mut self) -> Result<Tally> {
        self.schedule(TICK, Event::Tick);
        for node in 0..self.nodes.len() {
            self.follow_up(node)?;
        }
        while self.now < self.observer.end() {
            self.run_until(self.observer.end())?;
            self.observer.account(&self.space.links, self.now);
        }
        Ok(self.observer.finish(&self.space.links, self.now))
    }

    fn run_until(&mut self, end: Nanos) -> Result<()> {
        while let Some(next) = self.queue.first_entry()
            && let at = (next.key() >> 64) as Nanos
            && at <= end
        {
            let event = next.remove();
            self.now = at;
            let now = self.epoch + Duration::from_nanos(self.now);
            match event {
                Event::Cue(cue) => self.cue(cue, now)?,
                Event::Tick => self.tick(now)?,
                Event::Wake(node) => self.wake(node, now)?,
                Event::Arrive(packet, hearers) => self.arrive(&packet, hearers, now)?,
            }
        }
        self.now = end;
        Ok(())
    }

    fn schedule(&mut self, at: Nanos, event: Event) {
        self.scheduled += 1;
        let key = u128::from(at) << 64 | u128::from(self.scheduled);
        self.queue.insert(key, event);
    }

    fn cue(&mut self, cue: Cue, now: Instant) -> Result<()> {
        self.observer.account(&self.space.links, self.now);
        if let Some(chart) = &mut self.chart {
            chart.cue(self.now, cue);
        }
        match cue {
            Cue::Want(node, ask) => {
                self.observer.wants(node, ask, &self.space.links, self.now);
                self.nodes[node].device.want(ask, now);
                self.follow_up(node)?;
            }
            Cue::Die(node) => {
                self.space.remove(node);
                self.observer.wants(node, None, &self.space.links, self.now);
                self.take_stance(node, Stance::default());
                self.nodes[node].wakes_at = NEVER;
            }
            Cue::Partition(side) => self.space.partition(side),
            Cue::Heal => self.space.partition(Nodes::default()),
            Cue::Calm => {
                self.calm = true;
                self.space.calm();
            }
        }
        Ok(())
    }

    fn tick(&mut self, now: Instant) -> Result<()> {
        self.schedule(self.now + TICK, Event::Tick);
        self.sent_in_tick = 0;
        if !self.calm {
            self.observer.account(&self.space.links, self.now);
            self.space.walk(seconds(TICK));
        }
        for node in 0..self.nodes.len() {
            if !(self.space.links[node].with(node) & self.observer.transmitters).is_empty() {
                self.nodes[node].device.on_media(now);
                self.follow_up(node)?;
            }
        }
        Ok(())
    }

    fn wake(&mut self, index: usize, now: Instant) -> Result<()> {
        let node = &mut self.nodes[index];
        if node.wakes_at != self.now {
            return Ok(());
        }
        node.wakes_at = NEVER;
        // A timeout may start a timer that is due at once, but not without end.
        for _ in 0..16 {
            let deadline = self.nodes[index].deadline;
            if deadline.is_none_or(|deadline| deadline > now) {
                self.arm(index);
                return Ok(());
            }
            self.nodes[index].device.on_timeout(now);
            self.take_outputs(index)?;
            self.nodes[index].deadline = self.nodes[index].device.deadline();
        }
        anyhow::bail!("the deadline of node {} does not advance", index + 1)
    }

    fn arrive(&mut self, packet: &Packet, hearers: Nodes, now: Instant) -> Result<()> {
        let mut hearers = hearers & self.space.alive;
        while let Some(node) = hearers.pop() {
            let device = &mut self.nodes[node].device;
            match packet {
                Packet::Monp(message) => device.on_monp(message, now),
                Packet::Control(message) => device.on_control(message, now),
            }
            self.follow_up(node)?;
        }
        Ok(())
    }

    /// What any call into a device is followed by.
    fn follow_up(&mut self, index: usize) -> Result<()> {
        self.take_outputs(index)?;
        let node = &mut self.nodes[index];
        let deadline = node.device.deadline();
        if deadline != node.deadline {
            node.deadline = deadline;
            self.arm(index);
        }
        Ok(())
    }

    fn arm(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let Some(deadline) = node.deadline else {
            return;
        };
        let at = self.now.max((deadline - self.epoch).as_nanos() as Nanos);
        if at < node.wakes_at {
            node.wakes_at = at;
            self.schedule(at, Event::Wake(index));
        }
    }

    fn take_outputs(&mut self, index: usize) -> Result<()> {
        for output in self.nodes[index].device.take_outputs() {
            match output {
                Output::Monp(message) => self.send(index, &Packet::Monp(message))?,
                Output::Control(message) => self.send(index, &Packet::Control(message))?,
                Output::Event(event) => {
                    if let Some(chart) = &mut self.chart {
                        chart.event(self.now, index, event.name());
                    }
                }
            }
        }
        let Node { user, device, .. } = &self.nodes[index];
        let stance = Stance {
            call: device.call().map(|call| call.id),
            arbitrates: device.arbitrator() == Some(user),
            transmits: device.permission() == Permission::Granted,
        };
        self.take_stance(index, stance);
        Ok(())
    }

    fn take_stance(&mut self, node: usize, stance: Stance) {
        let before = std::mem::replace(&mut self.nodes[node].stance, stance);
        if before != stance {
            (self.observer).changed(node, stance, &self.space.links, self.now);
            if let Some(chart) = &mut self.chart {
                chart.stance(self.now, node, before, stance);
            }
        }
    }

    fn send(&mut self, sender: usize, packet: &Packet) -> Result<()> {
        self.sent_in_tick += 1;
        ensure!(
            self.sent_in_tick <= MAX_MESSAGES_PER_TICK,
            "the nodes sent more than {MAX_MESSAGES_PER_TICK} messages in a second"
        );
        let (packet, bytes) = packet.through_codec()?;
        self.observer.sent(bytes, self.now);
        let scenario = self.scenario;
        let in_range = self.space.links[sender];
        let mut hearers = in_range;
        if !self.calm && scenario.loss > 0.0 {
            let spared = |_: &usize| self.air.f64() * 100.0 >= scenario.loss;
            hearers = in_range.iter().filter(spared).collect();
        }
        if let Some(chart) = &mut self.chart {
            chart.message(self.now, sender, &packet, hearers, in_range & !hearers);
        }
        let delay = nanos((scenario.delay + scenario.jitter * self.air.f64()) / 1e3);
        self.schedule(self.now + delay, Event::Arrive(packet, hearers));
        Ok(())
    }
}
