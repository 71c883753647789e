//! An off-network group of three devices, in any of the three modes of arbitration, on a link that
//! loses, repeats, reorders and changes messages as the input says.

use std::collections::{BTreeSet, VecDeque};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use super::input::{NAMES, over_the_wire};
use super::{Input, Target, random_steps};
use crate::config::{Arbitration, Direct, Priority};
use crate::direct::floor::{Ask, Permission};
use crate::direct::{
    CallState, CallType, Command, Device, Location, Output, Urgency, VideoIndication,
};
use crate::wire::{mcv, monp};

pub const DIRECT: Target = Target {
    run,
    seeds: random_steps,
};

const DEVICES: usize = 3;
const MAX_IN_FLIGHT: usize = 32;
/// Far more than three devices have to say at one moment.
const STORM: usize = 1000;
const CALM_MS: u64 = 8000;
const URGENCIES: [Urgency; 4] = [
    Urgency::Normal,
    Urgency::Normal,
    Urgency::ImminentPeril,
    Urgency::Emergency,
];

static CONFIG: LazyLock<Direct> = LazyLock::new(|| {
    Direct::new(
        [239, 255, 10, 1].into(),
        [192, 0, 2, 1].into(),
        NAMES[0].parse().unwrap(),
    )
});

#[derive(Clone)]
enum Datagram {
    Monp(monp::Message),
    Control(mcv::Message),
}

struct World {
    config: Direct,
    limit: usize,
    devices: Vec<(Device, Option<Ask>)>,
    /// Each with its sender.
    link: VecDeque<(usize, Datagram)>,
    /// Whether a device has heard something that no device said.
    is_tampered: bool,
    boots: u64,
    now: Instant,
}

fn run(input: &[u8]) {
    let mut input = Input(input);
    let mut config = CONFIG.clone();
    config.arbitration =
        *input.pick(&[Arbitration::Single, Arbitration::Own, Arbitration::Seconds]);
    let [
        two,
        acknowledged,
        held_briefly,
        asks,
        brief,
        listed,
        heals @ ..,
    ] = input.flags();
    let is_seconds = config.arbitration == Arbitration::Seconds;
    config.min_acknowledgers = (is_seconds && acknowledged).into();
    config.hold_limit_s = (is_seconds && held_briefly).into();
    config.ask_to_join = asks;
    config.inactivity_s = if brief { 2 } else { 30 };
    if listed {
        config.users = NAMES[..DEVICES]
            .iter()
            .map(|name| name.parse().unwrap())
            .collect();
        config.may_cancel = config.users.clone();
    }
    let mut world = World {
        config,
        limit: 1 + usize::from(two && !is_seconds),
        devices: Vec::new(),
        link: VecDeque::new(),
        is_tampered: false,
        boots: 0,
        now: Instant::now(),
    };
    world.devices = (0..DEVICES)
        .map(|index| (world.boot(index), None))
        .collect();
    while !input.is_empty() {
        world.step(&mut input);
    }
    // The calm takes longer than all the steps, so few inputs get one.
    if heals == [true; 2] && !world.is_tampered {
        world.pass(CALM_MS, true);
        let holds = |(device, ask): &&(Device, Option<Ask>)| {
            device.permission() == Permission::Granted && ask.is_some_and(|ask| !ask.anyway)
        };
        let holders = world.devices.iter().filter(holds).count();
        assert!(
            holders <= world.limit,
            "the limit is exceeded on a healed link"
        );
    }
}

impl World {
    fn boot(&mut self, index: usize) -> Device {
        self.config.user = NAMES[index].parse().unwrap();
        self.boots += 1;
        Device::new(
            &self.config,
            &"crew".parse().unwrap(),
            self.limit,
            self.boots,
            self.now,
        )
    }

    fn step(&mut self, input: &mut Input<'_>) {
        let choice = usize::from(input.octet());
        let (index, now) = (choice % DEVICES, self.now);
        match choice / DEVICES {
            0..16 => {
                let [may_override, gives_up, anyway @ ..] = input.flags();
                self.want(
                    index,
                    Some(Ask {
                        urgency: *input.pick(&URGENCIES),
                        priority: Priority(*input.pick(&[0, 1, 2, 255])),
                        may_override,
                        anyway: anyway[..3] == [true; 3],
                        waits: !gives_up,
                    }),
                );
            }
            16..20 => self.want(index, None),
            20..30 => self.act(index, |device| _ = device.command(command(input), now)),
            30..38 => self.flush(),
            38..56 => self.disturb(index, input),
            56..60 => {
                let message = mcv::Message::new(*input.pick(mcv::Kind::ALL));
                let message = message.with(mcv::Field::User(input.pick(&NAMES).to_string()));
                self.is_tampered = true;
                self.deliver(index, &Datagram::Control(input.tamper(message)));
            }
            60 => self.devices[index] = (self.boot(index), None),
            61 => {
                let seconds = *input.pick(&[0, 1, 1 << 31, monp::MAX_TIME]);
                let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
                self.act(index, |device| device.set_clock(time, now));
            }
            62 => self.act(index, |device| {
                device.set_max_duration(Some(Duration::from_secs(1)))
            }),
            63 => self.act(index, |device| device.on_media(now)),
            64 => {
                // The process was suspended.
                self.now += Duration::from_secs(*input.pick(&[5, 31, 4000]));
                self.pass(0, false);
            }
            _ => self.pass(*input.pick(&[1, 40, 150, 400, 1000]), input.below(4) > 0),
        }
    }

    fn want(&mut self, index: usize, ask: Option<Ask>) {
        let now = self.now;
        self.devices[index].1 = ask;
        self.act(index, |device| device.want(ask, now));
    }

    /// Loses a datagram, or hands it to one device only.
    fn disturb(&mut self, to: usize, input: &mut Input<'_>) {
        let at = input.below(self.link.len().max(1));
        let Some((from, mut datagram)) = self.link.remove(at) else {
            return;
        };
        let [stays, changed, ..] = input.flags();
        if stays {
            self.link.push_back((from, datagram.clone()));
        }
        self.is_tampered |= changed;
        datagram = match datagram {
            Datagram::Control(message) if changed => Datagram::Control(input.tamper(message)),
            Datagram::Monp(message) if changed => {
                let mut octets = message.encode();
                // The fixed fields come first, and the names last.
                let offset = input.below(octets.len());
                let at = if input.flag() {
                    octets.len() - 1 - offset
                } else {
                    offset
                };
                octets[at] = input.octet();
                Datagram::Monp(monp::decode(&octets).unwrap_or(message))
            }
            same => same,
        };
        if to != from || changed {
            self.deliver(to, &datagram);
        }
    }

    fn flush(&mut self) {
        for _ in 0..STORM {
            let Some((from, datagram)) = self.link.pop_front() else {
                return;
            };
            (0..DEVICES)
                .filter(|to| *to != from)
                .for_each(|to| self.deliver(to, &datagram));
        }
        panic!("the devices answer each other without end");
    }

    fn deliver(&mut self, to: usize, datagram: &Datagram) {
        let now = self.now;
        self.act(to, |device| match datagram {
            Datagram::Monp(message) => device.on_monp(message, now),
            Datagram::Control(message) => device.on_control(message, now),
        });
    }

    fn pass(&mut self, millis: u64, is_link_up: bool) {
        let until = self.now + Duration::from_millis(millis);
        let mut at_once = 0;
        loop {
            if is_link_up {
                self.flush();
            }
            let timers =
                (0..DEVICES).filter_map(|index| Some((self.devices[index].0.deadline()?, index)));
            let Some((due, index)) = timers.min().filter(|(due, _)| *due <= until) else {
                break;
            };
            at_once = if due <= self.now { at_once + 1 } else { 0 };
            assert!(at_once < STORM, "a timer spins");
            self.now = self.now.max(due);
            let now = self.now;
            self.act(index, |device| device.on_timeout(now));
        }
        self.now = until;
    }

    fn act(&mut self, index: usize, act: impl FnOnce(&mut Device)) {
        let (device, ask) = &mut self.devices[index];
        act(device);
        for output in device.take_outputs() {
            let datagram = match output {
                Output::Monp(message) => Datagram::Monp(monp::decode(&message.encode()).unwrap()),
                Output::Control(message) => Datagram::Control(over_the_wire(&message)),
                Output::Event(_) => continue,
            };
            if self.link.len() == MAX_IN_FLIGHT {
                self.link.pop_front();
            }
            self.link.push_back((index, datagram));
        }
        let status = device.status();
        assert_eq!(status.permission == Permission::None, ask.is_none());
        assert!(status.permission != Permission::Granted || status.state == CallState::InCall);
        let mut seen = BTreeSet::from([&status.user]);
        assert!(
            status.transmitters.iter().all(|it| seen.insert(&it.user)),
            "a transmitter is listed twice"
        );
    }
}

fn command(input: &mut Input<'_>) -> Command {
    use CallType::{Broadcast, Emergency, ImminentPeril, Normal};
    match input.below(10) {
        0 | 1 => Command::Start {
            call_type: *input.pick(&[Normal, Broadcast, ImminentPeril, Emergency]),
            confirm: input.flag(),
            video: *input.pick(&[
                None,
                Some(VideoIndication::Push),
                Some(VideoIndication::Pull),
            ]),
        },
        2 | 3 => Command::Accept,
        4 => Command::Leave,
        5 => Command::Upgrade(*input.pick(&URGENCIES)),
        6 => Command::Cancel(*input.pick(&URGENCIES)),
        7 => Command::Alert {
            location: input.flag().then(|| Location {
                latitude: input.octet().into(),
                longitude: -1.5,
            }),
        },
        8 => Command::CancelAlert,
        _ => Command::ClearEmergency,
    }
}
