//! An on-network call: the server with its arbiter, and a participant for each member, joined by a
//! network that loses, repeats, reorders and changes messages as the input says.

use std::collections::{BTreeSet, VecDeque};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde_json::json;

use super::input::NAMES;
use super::{Input, Target, random_steps};
use crate::call::participant::{self, Participant};
use crate::call::{Ask, Call, CallType, Definition, Detail, EndCause, Gate, Output, Turn};
use crate::config::{GroupSettings, Member, MemberId, Priority, Reception, Role};
use crate::wire::mcv::{Indicator, Kind, Message};
use crate::wire::{MediaKind, Ssrc};

pub const CALL: Target = Target {
    run,
    seeds: random_steps,
};

const MAX_IN_FLIGHT: usize = 32;

static SETTINGS: LazyLock<GroupSettings> =
    LazyLock::new(|| serde_json::from_value(json!({"id": "crew"})).unwrap());
static CAST: LazyLock<[Member; 4]> = LazyLock::new(|| {
    let keys = |id| json!({"id": id, "video": "192.0.2.1:6000", "control": "192.0.2.1:6004"});
    NAMES.map(|id| serde_json::from_value(keys(id)).unwrap())
});

#[derive(Clone)]
struct Flight {
    member: usize,
    to_server: bool,
    message: Message,
}

struct World {
    settings: GroupSettings,
    capacity: usize,
    members: Vec<Member>,
    call: Call,
    participants: [Participant; 4],
    network: VecDeque<Flight>,
    /// Who transmits, going by the events alone.
    told: BTreeSet<MemberId>,
    now: Instant,
}

fn run(input: &[u8]) {
    let mut input = Input(input);
    let mut world = World {
        settings: SETTINGS.clone(),
        capacity: usize::MAX,
        members: Vec::new(),
        call: Call::new(&SETTINGS, 0),
        participants: [true, true, false, false].map(Participant::new),
        network: VecDeque::new(),
        told: BTreeSet::new(),
        now: Instant::now(),
    };
    world.change_rules(&mut input);
    (0..3).for_each(|index| world.define(index, &mut input));
    while !input.is_empty() {
        world.step(&mut input);
    }
}

impl World {
    fn step(&mut self, input: &mut Input<'_>) {
        let choice = usize::from(input.octet());
        let (index, now) = (choice % NAMES.len(), self.now);
        match choice / NAMES.len() {
            0..8 => {
                let priority = input.flag().then(|| input.octet() % 8);
                let indicator = *input.pick(&[
                    Indicator::NORMAL,
                    Indicator::NORMAL,
                    Indicator::IMMINENT_PERIL,
                    Indicator::EMERGENCY,
                ]);
                self.participate(index, |it| it.request(priority, indicator, now));
            }
            8..10 => self.participate(index, |it| it.end(now)),
            10 => self.participate(index, |it| it.join(now)),
            11 => self.participate(index, |it| it.request_reception(NAMES[input.below(4)], now)),
            12 => self.participate(index, |it| it.end_reception(NAMES[input.below(4)], now)),
            13..22 => {
                for flight in std::mem::take(&mut self.network) {
                    self.deliver(flight);
                }
            }
            22..30 => self.disturb(input),
            30..34 => {
                let message = Message::new(*input.pick(Kind::ALL));
                self.deliver(Flight {
                    member: index,
                    to_server: input.flag(),
                    message: input.tamper(message),
                });
            }
            34..40 => self.pass(*input.pick(&[1, 100, 499, 500, 1000, 3000])),
            40..44 => self.define(index, input),
            44 => {
                self.serve_for(index, |turn, member| turn.leave(member));
                self.members.retain(|member| member.id != CAST[index].id);
                self.judge();
            }
            45..47 => self.change_rules(input),
            47 => self.restart(*input.pick(&[0, 1500])),
            48 => {
                let foremost = self.call.arbiter().foremost();
                let open = foremost.map_or(Gate::Absent, |request| Gate::Open(request.arrival));
                let gate = *input.pick(&[Gate::Absent, Gate::Deciding, Gate::Refused, open, open]);
                self.serve(|turn| turn.set_gate(gate));
            }
            _ => self.serve_for(index, |turn, member| {
                outside_request(turn, member, input, now)
            }),
        }
    }

    fn change_rules(&mut self, input: &mut Input<'_>) {
        let [refuses, manual, no_grace, brief, impatient, scarce @ ..] = input.flags();
        let settings = &mut self.settings;
        settings.max_transmitters = 1 + input.below(3);
        settings.queueing = !refuses;
        settings.reception = if manual {
            Reception::Manual
        } else {
            Reception::Automatic
        };
        settings.revoke_grace_ms = if no_grace { 0 } else { 500 };
        settings.max_duration_s = if brief { 2 } else { 0 };
        settings.silence_timeout_s = if impatient { 1 } else { 0 };
        let capacity = if scarce == [true; 3] {
            input.below(2)
        } else {
            usize::MAX
        };
        self.capacity = capacity;
        self.serve(|turn| turn.apply_rules(capacity));
    }

    fn define(&mut self, index: usize, input: &mut Input<'_>) {
        let mut member = CAST[index].clone();
        let [
            plain,
            preempts,
            cancels,
            remote,
            refuses,
            fixed,
            one_stream,
            _,
        ] = input.flags();
        member.control.take_if(|_| plain);
        (member.may_preempt, member.may_cancel_emergency) = (preempts, cancels);
        (member.may_request_remote, member.queueing) = (remote, !refuses);
        member.ssrc = fixed.then_some(Ssrc(index as u32));
        member.max_streams = one_stream.then_some(std::num::NonZeroU8::MIN);
        member.priority = Priority(input.octet() % 6);
        match input.below(8) {
            5 => member.granted = true,
            6 => member.role = Role::SendOnly,
            7 => member.role = Role::ReceiveOnly,
            _ => {}
        }
        let old = self.members.iter().position(|old| old.id == member.id);
        let is_new = old.is_none_or(|old| self.members.remove(old).control != member.control);
        self.members.push(member.clone());
        self.members.sort_by(|a, b| a.id.cmp(&b.id));
        self.serve(|turn| turn.define(&member, is_new));
    }

    fn restart(&mut self, downtime_ms: u64) {
        let requests = |call: &Call| -> Vec<_> {
            let all = call
                .arbiter()
                .transmitters()
                .iter()
                .chain(call.arbiter().queue());
            all.map(|request| request.member.clone()).collect()
        };
        let arbiter = self.call.arbiter();
        // A restart ends a grace period, and asks the other devices again.
        let is_plain = arbiter.deadline().is_none() && arbiter.rules().gate == Gate::Absent;
        let before = (requests(&self.call), self.told.clone());
        let stored = serde_json::to_string(&self.call.save(self.now)).unwrap();
        let (downtime, capacity) = (Duration::from_millis(downtime_ms), self.capacity);
        self.call = Call::new(&self.settings, arbiter.arrivals() + 1000);
        self.now += downtime;
        let group = Definition {
            settings: &self.settings,
            members: &self.members,
        };
        let mut turn = self.call.turn(group, self.now);
        turn.apply_rules(capacity);
        group
            .members
            .iter()
            .for_each(|member| turn.define(member, true));
        turn.restore(serde_json::from_str(&stored).unwrap(), downtime);
        self.call.take_outputs();
        self.told = self
            .call
            .streams()
            .iter()
            .map(|it| it.member.clone())
            .collect();
        self.judge();
        if is_plain && downtime.is_zero() {
            assert_eq!(
                (requests(&self.call), self.told.clone()),
                before,
                "a restart changes the call"
            );
        }
    }

    fn disturb(&mut self, input: &mut Input<'_>) {
        let at = input.below(self.network.len().max(1));
        let Some(mut flight) = self.network.remove(at) else {
            return;
        };
        let [repeated, changed, reflected, lost, ..] = input.flags();
        if repeated {
            self.post(flight.clone());
        }
        if changed {
            flight.message = input.tamper(flight.message);
            flight.to_server ^= reflected;
        }
        if changed || !lost {
            self.deliver(flight);
        }
    }

    fn post(&mut self, flight: Flight) {
        if self.network.len() == MAX_IN_FLIGHT {
            self.network.pop_front();
        }
        self.network.push_back(flight);
    }

    fn deliver(
        &mut self,
        Flight {
            member,
            to_server,
            message,
        }: Flight,
    ) {
        let now = self.now;
        if !to_server {
            return self.participate(member, |it| it.receive(&message, now));
        }
        self.serve_for(member, |turn, from| {
            if from.control.is_some() {
                turn.receive(from, &message);
            }
        });
    }

    fn pass(&mut self, millis: u64) {
        let until = self.now + Duration::from_millis(millis);
        loop {
            let timers = self.participants.iter().map(Participant::deadline);
            let next = timers.chain([self.deadline()]).flatten().min();
            let Some(due) = next.filter(|due| *due <= until) else {
                break;
            };
            self.now = self.now.max(due);
            let now = self.now;
            let is_due = |deadline: Option<Instant>| deadline.is_some_and(|due| due <= now);
            if is_due(self.deadline()) {
                self.serve(|turn| turn.on_timeout());
                assert!(!is_due(self.deadline()), "the server's timer spins");
            }
            for index in 0..NAMES.len() {
                if is_due(self.participants[index].deadline()) {
                    self.participate(index, |it| it.on_timeout(now));
                    assert!(
                        !is_due(self.participants[index].deadline()),
                        "a timer spins"
                    );
                }
            }
        }
        self.now = until;
    }

    fn deadline(&self) -> Option<Instant> {
        self.call.deadline(Definition {
            settings: &self.settings,
            members: &self.members,
        })
    }

    fn participate(&mut self, member: usize, act: impl FnOnce(&mut Participant)) {
        act(&mut self.participants[member]);
        for output in self.participants[member].take_outputs() {
            if let participant::Output::Send(message) = output {
                self.post(Flight {
                    member,
                    to_server: true,
                    message,
                });
            }
        }
    }

    fn serve_for(&mut self, index: usize, act: impl FnOnce(&mut Turn<'_>, &Member)) {
        let member = self
            .members
            .iter()
            .find(|member| member.id == CAST[index].id);
        if let Some(member) = member.cloned() {
            self.serve(|turn| act(turn, &member));
        }
    }

    fn serve(&mut self, act: impl FnOnce(&mut Turn<'_>)) {
        let group = Definition {
            settings: &self.settings,
            members: &self.members,
        };
        act(&mut self.call.turn(group, self.now));
        for output in self.call.take_outputs() {
            match output {
                Output::Send(to, message) => {
                    let member = CAST.iter().position(|member| member.id == to).unwrap();
                    self.post(Flight {
                        member,
                        to_server: false,
                        message,
                    });
                }
                Output::Event(event) => match event.detail {
                    Detail::Granted { .. } => assert!(self.told.insert(event.member.unwrap())),
                    Detail::Ended { .. } => assert!(self.told.remove(&event.member.unwrap())),
                    _ => {}
                },
            }
        }
        self.judge();
    }

    fn judge(&self) {
        let (arbiter, broadcaster) = (self.call.arbiter(), self.call.broadcaster());
        let (held, queue) = (arbiter.transmitters(), arbiter.queue());
        // A transmitter in its grace period still takes its place.
        let limit = self.settings.max_transmitters.min(self.capacity);
        assert!(held.len() <= limit, "the limit is exceeded");
        let mut seen = BTreeSet::new();
        for request in held.iter().chain(queue) {
            assert!(seen.insert(&request.member), "a member has two requests");
            let member = self
                .members
                .iter()
                .find(|member| member.id == request.member);
            let member = member.expect("a request outlives its member");
            assert!(member.role.sends() && request.priority() <= member.priority);
        }
        assert!(held.len() == self.told.len() && held.len() == self.call.streams().len());
        let is_barred = |member| broadcaster.is_some_and(|initiator| initiator != member);
        for request in held {
            assert!(
                self.told.contains(&request.member),
                "the events do not tell all"
            );
            assert!(self.call.stream_of(&request.member).is_some());
            assert!(!is_barred(&request.member), "a broadcast is shared");
        }
        if arbiter.rules().gate == Gate::Absent && held.len() < limit {
            assert!(
                queue.iter().all(|request| is_barred(&request.member)),
                "somebody waits beside a free place"
            );
        }
    }
}

/// What the API and the workers ask of a call.
fn outside_request(turn: &mut Turn<'_>, member: &Member, input: &mut Input<'_>, now: Instant) {
    let call_types = [
        CallType::Broadcast,
        CallType::ImminentPeril,
        CallType::Emergency,
    ];
    match input.below(13) {
        0..3 => {
            let priority = input.flag().then(|| Priority(input.octet() % 8));
            turn.request(
                member,
                Ask {
                    priority,
                    assign_ssrcs: input.flag(),
                },
            );
        }
        3 => turn.release(
            member,
            *input.pick(&[EndCause::Released, EndCause::Revoked]),
        ),
        4 => drop(turn.upgrade(member, *input.pick(&call_types))),
        5 => drop(turn.cancel(
            input.flag().then_some(member),
            input.flag().then(|| *input.pick(&call_types)),
        )),
        6 => drop(turn.start_reception(member, &input.pick(&*CAST).id)),
        7 => turn.end_reception(member, &input.pick(&*CAST).id),
        8 => turn.media_changed(&member.id, input.flag().then_some(now)),
        9 => turn.ssrc_heard(
            &member.id,
            *input.pick(&MediaKind::ALL),
            Ssrc(input.octet().into()),
        ),
        10 => turn.media_without_permission(member),
        11 => turn.insist(&member.id, input.flag()),
        _ => turn.greet(member),
    }
}
