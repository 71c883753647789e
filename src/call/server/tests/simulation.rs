//! Whole calls between the server and real participant machines, over a bad network.
//!
//! A call is a storm of random actions, then a calm in which both sides must come to agree, and then
//! an end after which nothing may be left. `SIMULATION_SEED` starts with that call and prints it.

use std::panic::catch_unwind;

use fastrand::Rng;

use super::ledger::{Ledger, Stage};
use super::*;
use crate::call::participant::{self, Participant, State};
use crate::config::{Priority, Reception, Role};
use crate::wire::MediaKind;

const CALLS: u64 = 10_000;
const SECOND: Duration = Duration::from_secs(1);
/// T100 times C100.
const GIVE_UP: Duration = Duration::from_secs(3);
/// Enough for every repeat, and for a queue of dead clients to fall silent one after another.
const CALM: Duration = Duration::from_secs(40);

struct Client {
    machine: Participant,
    requesting_since: Option<Instant>,
    /// When the server's workers next report its media as having no permission.
    next_stray: Option<Instant>,
}

struct Flight {
    client: usize,
    to_server: bool,
    message: Message,
}

struct Simulation {
    random: Rng,
    server: Server,
    /// One for each member; `None` for a plain one, or one that has vanished.
    clients: Vec<Option<Client>>,
    /// By time of arrival, and then of sending.
    network: BTreeMap<(Instant, u64), Flight>,
    sent: u64,
    /// How often, in a hundred, a message is lost. As many again are doubled, and as many late.
    trouble: u8,
    ledger: Ledger,
    is_traced: bool,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn vary_member(member: &mut Member, random: &mut Rng) {
    member.priority = Priority(random.u8(..6));
    member.may_preempt = random.bool();
    member.granted = random.u8(..8) == 0;
    member.queueing = random.u8(..5) > 0;
    member.may_declare_emergency = random.u8(..4) > 0;
    member.may_cancel_emergency = random.bool();
    member.role = match random.u8(..12) {
        0 => Role::ReceiveOnly,
        _ => Role::Both,
    };
}

fn vary_rules(settings: &mut GroupSettings, random: &mut Rng) {
    settings.max_transmitters = pick(random, &[1, 1, 2, 2, 3]);
    settings.queueing = random.u8(..4) > 0;
}

impl Simulation {
    fn new(seed: u64, cast: &[Member], is_traced: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut settings = settings(json!({"silence_timeout_s": 3}));
        vary_rules(&mut settings, &mut random);
        settings.revoke_grace_ms = pick(&mut random, &[0, 500, 500, 1500]);
        settings.max_duration_s = pick(&mut random, &[0, 2, 3600]);
        settings.reception = pick(&mut random, &[Reception::Automatic, Reception::Manual]);
        let mut members = cast[..random.usize(3..=cast.len())].to_vec();
        let mut clients = Vec::new();
        for (member, ssrc) in members.iter_mut().zip(1..) {
            member.control.take_if(|_| random.u8(..3) == 0);
            member.ssrc = (random.u8(..6) == 0).then_some(Ssrc(ssrc));
            clients.push(member.control.as_ref().map(|_| Client {
                machine: Participant::new(random.bool()),
                requesting_since: None,
                next_stray: None,
            }));
        }
        let mut simulation = Self {
            trouble: pick(&mut random, &[0, 5, 15, 30]),
            random,
            server: Server::new(settings, members),
            clients,
            network: BTreeMap::new(),
            sent: 0,
            ledger: Ledger::default(),
            is_traced,
        };
        simulation.server.define_all();
        simulation.follow_server();
        (0..simulation.clients.len()).for_each(|index| simulation.redefine(index));
        simulation
    }

    fn run(mut self) -> Ledger {
        for _ in 0..self.random.u8(15..50) {
            self.act();
            let pause = pick(&mut self.random, &[5, 50, 300, 1000]);
            let pause = Duration::from_millis(self.random.u64(..pause));
            self.pass(pause);
        }
        self.trouble = 0;
        self.pass(CALM);
        self.expect_agreement();
        for index in 0..self.clients.len() {
            let member = self.server.members[index].clone();
            self.with_client(index, |machine, now| machine.end(now));
            if member.control.is_none() || member.granted {
                self.serve(|turn| turn.release(&member, EndCause::Revoked));
            }
        }
        self.pass(CALM);
        self.expect_rest();
        self.ledger
    }

    fn act(&mut self) {
        let index = self.random.usize(..self.clients.len());
        let member = self.server.members[index].clone();
        let other = &self.server.members[self.random.usize(..self.clients.len())];
        let other = other.id.clone();
        let priority = self.random.bool().then(|| self.random.u8(..7));
        let is_wired = self.clients[index].is_some();
        match self.random.u8(..40) {
            0..20 if is_wired => {
                let indicator = match self.random.u8(..10) {
                    0 => Indicator::EMERGENCY,
                    1 => Indicator::IMMINENT_PERIL,
                    _ => Indicator::NORMAL,
                };
                self.clients[index].as_mut().unwrap().requesting_since = None;
                self.with_client(index, |machine, now| {
                    machine.request(priority, indicator, now)
                });
            }
            0..21 => {
                let ask = Ask {
                    priority: priority.map(Priority),
                    assign_ssrcs: false,
                };
                self.ledger.ask(&member, ask.priority, &self.server.call);
                self.serve(|turn| turn.request(&member, ask));
            }
            21..27 if is_wired => self.with_client(index, |machine, now| machine.end(now)),
            21..28 => self.serve(|turn| turn.release(&member, EndCause::Revoked)),
            28..30 => self.with_client(index, |machine, now| {
                machine.request_reception(other.as_str(), now);
            }),
            30..32 => {
                use CallType::{Broadcast, Emergency, ImminentPeril};
                let to = pick(&mut self.random, &[Broadcast, ImminentPeril, Emergency]);
                self.serve(|turn| turn.upgrade(&member, to));
            }
            32..34 => self.serve(|turn| turn.cancel(Some(&member), None)),
            34 => self.redefine(index),
            35..37 => {
                vary_rules(&mut self.server.settings, &mut self.random);
                self.ledger.change_rules();
                self.serve(|turn| turn.apply_rules(usize::MAX));
            }
            37 => self.restart(),
            _ => {
                self.clients[index] = None;
                self.follow_media();
            }
        }
    }

    fn redefine(&mut self, index: usize) {
        let mut member = self.server.members[index].clone();
        vary_member(&mut member, &mut self.random);
        self.ledger.define(&member, &self.server.call);
        self.server.redefine(member);
        self.follow_server();
    }

    fn restart(&mut self) {
        self.ledger.restart();
        self.server.restart(Duration::ZERO);
        // Until it opens, the registry holds messages back.
        (self.server.outputs).retain(|output| matches!(output, Output::Event(_)));
        self.serve(|turn| {
            turn.group
                .members
                .iter()
                .for_each(|member| turn.greet(member))
        });
    }

    fn pass(&mut self, time: Duration) {
        let until = self.server.now + time;
        loop {
            let arrival = self.network.first_key_value().map(|(key, _)| key.0);
            let timeout = self.server.deadline();
            let mut next = [arrival, timeout]
                .into_iter()
                .flatten()
                .fold(until, Ord::min);
            let mut alarmed = None;
            for (index, client) in self.clients.iter().enumerate() {
                let Some(client) = client else { continue };
                for due in [client.machine.deadline(), client.next_stray] {
                    if let Some(due) = due.filter(|due| *due < next) {
                        (next, alarmed) = (due, Some(index));
                    }
                }
            }
            self.server.now = next.max(self.server.now);
            if let Some(index) = alarmed {
                self.wake(index);
            } else if timeout == Some(next) {
                self.serve(|turn| turn.on_timeout());
            } else if arrival == Some(next) {
                let (_, flight) = self.network.pop_first().unwrap();
                self.deliver(flight);
            } else {
                return;
            }
        }
    }

    fn wake(&mut self, index: usize) {
        let (now, client) = (self.server.now, self.clients[index].as_mut().unwrap());
        if client.next_stray.take_if(|due| *due <= now).is_some() {
            self.serve(|turn| turn.media_without_permission(&turn.group.members[index]));
        } else {
            self.with_client(index, |machine, now| machine.on_timeout(now));
        }
    }

    fn deliver(
        &mut self,
        Flight {
            client,
            to_server,
            message,
        }: Flight,
    ) {
        if self.is_traced {
            let (id, now) = (&self.server.members[client].id, self.server.now);
            println!(
                "{now:?} {} {id}: {message:?}",
                if to_server { "from" } else { "to" }
            );
        }
        if !to_server {
            return self.with_client(client, |machine, now| machine.receive(&message, now));
        }
        let answers: &[Kind] = match message.kind {
            Kind::TransmissionRequest => {
                let (member, asked) = (&self.server.members[client], message.priority());
                (self.ledger).ask(member, asked.map(Priority), &self.server.call);
                &[
                    Kind::TransmissionGranted,
                    Kind::TransmissionRejected,
                    Kind::TransmissionRevoked,
                    Kind::QueuePositionInfo,
                ]
            }
            Kind::TransmissionEndRequest => &[Kind::TransmissionEndResponse],
            Kind::ReceiveMediaRequest => &[Kind::ReceiveMediaResponse],
            _ => &[],
        };
        (self.server).turn(|turn| turn.receive(&turn.group.members[client], &message));
        let from = &self.server.members[client].id;
        let is_answer = |output: &Output| matches!(output, Output::Send(to, answer) if to == from && answers.contains(&answer.kind));
        let is_answered = answers.is_empty() || self.server.outputs.iter().any(is_answer);
        assert!(is_answered, "no answer to {message:?}");
        self.follow_server();
    }

    fn serve<T>(&mut self, act: impl FnOnce(&mut Turn<'_>) -> T) {
        self.server.turn(act);
        self.follow_server();
    }

    fn follow_server(&mut self) {
        if self.is_traced {
            let is_event = |output: &&Output| matches!(output, Output::Event(_));
            (self.server.outputs.iter().filter(is_event)).for_each(|event| println!("{event:?}"));
        }
        self.ledger.judge(&self.server);
        for output in std::mem::take(&mut self.server.outputs) {
            if let Output::Send(to, message) = output {
                let client = (self.server.members.iter()).position(|member| member.id == to);
                self.post(client.unwrap(), false, message);
            }
        }
        self.follow_media();
    }

    fn with_client(&mut self, index: usize, act: impl FnOnce(&mut Participant, Instant)) {
        let (now, Some(client)) = (self.server.now, &mut self.clients[index]) else {
            return;
        };
        let since = client.requesting_since;
        assert!(
            since.is_none_or(|since| now <= since + GIVE_UP),
            "a request hangs"
        );
        let before = client.machine.state();
        act(&mut client.machine, now);
        let state = client.machine.state();
        client.requesting_since = (state == State::Requesting).then(|| since.unwrap_or(now));
        for output in client.machine.take_outputs() {
            if let participant::Output::Send(message) = output {
                self.post(index, true, message);
            }
        }
        if state != before {
            self.follow_media();
        }
    }

    fn post(&mut self, client: usize, to_server: bool, message: Message) {
        if self.clients[client].is_none() || self.random.u8(..100) < self.trouble {
            return;
        }
        let double = (self.random.u8(..100) < self.trouble).then(|| message.clone());
        for message in double.into_iter().chain([message]) {
            let delay = match self.random.u8(..100) < self.trouble {
                true => self.random.u64(1..2500),
                false => 10,
            };
            self.sent += 1;
            let key = (self.server.now + Duration::from_millis(delay), self.sent);
            self.network.insert(
                key,
                Flight {
                    client,
                    to_server,
                    message,
                },
            );
        }
    }

    /// Does the workers' part: a client sends media whenever it believes that it may.
    fn follow_media(&mut self) {
        let now = self.server.now;
        for (index, client) in self.clients.iter_mut().enumerate() {
            let member = &self.server.members[index];
            let sent = match client.as_ref().map(|client| client.machine.state()) {
                Some(State::Granted(grant)) => grant.ssrcs.video,
                _ => None,
            };
            let stream = self.server.call.stream_of(&member.id);
            if let Some(client) = client {
                let is_stray = sent.is_some() && stream.is_none();
                client.next_stray = is_stray.then(|| client.next_stray.unwrap_or(now + SECOND));
            }
            let Some(stream) = stream else { continue };
            let required = stream.required_ssrc(member, MediaKind::Video);
            let flows = sent.is_some() && (required.is_none() || required == sent);
            if flows != stream.is_flowing() {
                let id = member.id.clone();
                (self.server).turn(|turn| turn.media_changed(&id, (!flows).then_some(now)));
                self.server.outputs.clear();
            }
        }
    }

    fn expect_agreement(&self) {
        for (member, client) in self.server.members.iter().zip(&self.clients) {
            // A standing grant is kept for a member that has not heard of it.
            if member.control.is_none() || member.granted {
                continue;
            }
            let stage = self.ledger.stage(&member.id);
            let state = client.as_ref().map(|client| client.machine.state());
            let agree = match state {
                Some(State::Granted(_)) => stage == Some(Stage::Transmitting),
                Some(State::Queued(_)) => stage == Some(Stage::Waiting),
                // Nothing reveals a request that nobody wants before its turn comes.
                Some(State::Idle(_)) | None => matches!(stage, None | Some(Stage::Waiting)),
                Some(State::Requesting | State::Ending(_)) => false,
            };
            assert!(agree, "{} is {state:?}, to the server {stage:?}", member.id);
        }
    }

    fn expect_rest(&mut self) {
        // A participant that takes remote grants may have been given one for a stale request.
        for _ in 0..self.clients.len() {
            if !self.ledger.is_empty() {
                for index in 0..self.clients.len() {
                    self.with_client(index, |machine, now| machine.end(now));
                }
                self.pass(CALM);
            }
        }
        assert!(
            self.ledger.is_empty(),
            "requests are left: {:?}",
            self.ledger
        );
        assert_eq!((self.server.deadline(), self.network.len()), (None, 0));
        for client in self.clients.iter().flatten() {
            assert!(matches!(client.machine.state(), State::Idle(_)));
            assert_eq!(client.machine.deadline(), None);
        }
    }
}

#[test]
fn ten_thousand_calls_over_a_bad_network() {
    let cast = ["a", "b", "c", "d", "e"].map(|name| member(name, json!({})));
    if let Ok(seed) = std::env::var("SIMULATION_SEED") {
        Simulation::new(seed.parse().unwrap(), &cast, true).run();
    }
    let (mut grants, mut preemptions) = (0, 0);
    let failed = (0..CALLS).filter(|&seed| {
        let Ok(ledger) = catch_unwind(|| Simulation::new(seed, &cast, false).run()) else {
            return true;
        };
        grants += ledger.grants;
        preemptions += ledger.preemptions;
        false
    });
    let failed: Vec<_> = failed.take(10).collect();
    assert!(
        failed.is_empty(),
        "to see why, set SIMULATION_SEED to one of {failed:?}"
    );
    println!("{grants} grants, {preemptions} pre-emptions");
    assert!(
        grants > 2 * CALLS && preemptions > CALLS / 4,
        "the calls are too tame"
    );
}
