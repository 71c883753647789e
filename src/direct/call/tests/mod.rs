//! Devices on a simulated link. Every call message passes through its wire form.

mod guards;
mod procedures;
mod urgency;

use std::net::Ipv4Addr;
use std::time::{Duration, Instant, SystemTime};

use crate::config::{Arbitration, Direct};
use crate::direct::floor::{Ask, Permission};
use crate::direct::*;
use crate::wire::monp::{self, Body};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;

struct Link {
    devices: Vec<Device>,
    /// Devices hear each other if they are on the same side.
    sides: Vec<u8>,
    now: Instant,
    sent: Vec<(usize, monp::Message)>,
    events: Vec<(usize, Event)>,
}

fn start(call_type: CallType, confirm: bool, video: Option<VideoIndication>) -> Command {
    Command::Start {
        call_type,
        confirm,
        video,
    }
}

impl Link {
    fn new(count: usize) -> Self {
        Self::with(count, |_, _| {})
    }

    fn with(count: usize, configure: impl Fn(usize, &mut Direct)) -> Self {
        let now = Instant::now();
        let device = |index: usize| {
            let (group, host) = (Ipv4Addr::new(239, 255, 10, 1), Ipv4Addr::new(192, 0, 2, 1));
            let mut config = Direct::new(group, host, NAMES[index].parse().unwrap());
            configure(index, &mut config);
            Device::new(&config, &"g".parse().unwrap(), 1, index as u64, now)
        };
        let devices = (0..count).map(device).collect();
        Self {
            devices,
            sides: vec![0; count],
            now,
            sent: Vec::new(),
            events: Vec::new(),
        }
    }

    /// With a call that `a` has started a second ago, and an empty record.
    fn in_call(mut self, call_type: CallType) -> Self {
        self.command(A, start(call_type, false, None)).unwrap();
        self.run(1000);
        self.order();
        self.events.clear();
        self
    }

    fn set_clock(&mut self, index: usize, seconds: u64) {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        self.devices[index].set_clock(time, self.now);
    }

    fn command(&mut self, index: usize, command: Command) -> Result<(), Refusal> {
        let result = self.devices[index].command(command, self.now);
        self.deliver();
        result
    }

    fn want(&mut self, index: usize, ask: Option<Ask>) {
        self.devices[index].want(ask, self.now);
        self.deliver();
    }

    /// A message from none of the devices.
    fn inject(&mut self, group: &str, body: Body) {
        let message = monp::Message {
            group: group.into(),
            body,
        };
        for device in &mut self.devices {
            device.on_monp(&message, self.now);
        }
        self.deliver();
    }

    fn deliver(&mut self) {
        loop {
            let devices = self.devices.iter_mut().enumerate();
            let outputs: Vec<_> = devices
                .flat_map(|(from, device)| {
                    device.take_outputs().into_iter().map(move |it| (from, it))
                })
                .collect();
            if outputs.is_empty() {
                return;
            }
            for (from, output) in outputs {
                let devices = self.devices.iter_mut().enumerate();
                let hearers =
                    devices.filter(|(to, _)| *to != from && self.sides[*to] == self.sides[from]);
                match output {
                    Output::Monp(message) => {
                        let message = monp::decode(&message.encode()).unwrap();
                        hearers.for_each(|(_, device)| device.on_monp(&message, self.now));
                        self.sent.push((from, message));
                    }
                    Output::Control(message) => {
                        hearers.for_each(|(_, device)| device.on_control(&message, self.now))
                    }
                    Output::Event(event) => self.events.push((from, event)),
                }
            }
        }
    }

    fn run(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        loop {
            let deadlines = self.devices.iter().enumerate();
            let next = deadlines
                .filter_map(|(index, it)| Some((it.deadline()?, index)))
                .min();
            let Some((at, index)) = next.filter(|(at, _)| *at <= end) else {
                break;
            };
            self.now = self.now.max(at);
            self.devices[index].on_timeout(self.now);
            self.deliver();
        }
        self.now = end;
    }

    /// The call messages since it was last asked, each after its sender's name.
    fn order(&mut self) -> Vec<String> {
        let sent = self.sent.drain(..);
        sent.map(|(from, message)| format!("{} {}", NAMES[from], message.name()))
            .collect()
    }

    /// As [`Self::order`], where chance picks the senders.
    fn kinds(&mut self) -> Vec<&'static str> {
        self.sent
            .drain(..)
            .map(|(_, message)| message.name())
            .collect()
    }

    fn told(&self, index: usize, name: &str) -> usize {
        self.events
            .iter()
            .filter(|(to, event)| *to == index && event.name() == name)
            .count()
    }

    fn status(&self, index: usize) -> Status {
        self.devices[index].status()
    }

    /// The call that all are in.
    #[track_caller]
    fn one_call(&self) -> CallInfo {
        let call = self.status(A).call;
        for status in self.devices.iter().map(Device::status) {
            assert_eq!(
                (status.state, &status.call),
                (CallState::InCall, &call),
                "{}",
                status.user
            );
        }
        call.unwrap()
    }

    fn granted(&self) -> Vec<usize> {
        (0..self.devices.len())
            .filter(|index| self.devices[*index].permission() == Permission::Granted)
            .collect()
    }
}
