//! Reception of the others' transmissions, one machine per stream (TS 24.581 6.2.5).

use std::time::{Duration, Instant};

use super::repeat::Repeat;
use super::{LATE, Output, Ssrcs, Verdict};
use crate::call::Urgency;
use crate::wire::mcv::{Field, Indicator, Kind, Message};

/// Streams kept track of, ended ones included. Past it the oldest is forgotten.
const MAX_STREAMS: usize = 1024;
/// How long sequence numbers are believed. Later, a lower one means a server that has restarted.
const REORDERING: Duration = Duration::from_secs(5);

/// Another member's transmission.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stream {
    pub user: String,
    pub ssrcs: Ssrcs,
    pub reception: Reception,
    /// What its transmitter has declared.
    pub urgency: Urgency,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reception {
    /// It comes only if asked for.
    Offered,
    Requesting,
    Receiving,
    /// The server said no, with this cause, or nothing at all.
    Refused(Option<u16>),
    Releasing,
    /// The transmission is over.
    Ended,
}

#[derive(Debug)]
struct Machine {
    stream: Stream,
    /// The Message Sequence Number of its notification.
    sequence: Option<u16>,
    /// Whether it was last announced as coming only on request.
    manual: bool,
    /// T103 or T104.
    repeat: Option<Repeat>,
    changed: Instant,
}

impl Machine {
    fn enter(&mut self, reception: Reception, now: Instant, out: &mut Vec<Output>) {
        self.repeat = None;
        if self.stream.reception != reception {
            self.stream.reception = reception;
            self.changed = now;
            out.push(Output::Stream(self.stream.clone()));
        }
    }

    fn send(&mut self, kind: Kind, now: Instant, out: &mut Vec<Output>) {
        let message = Message::new(kind).with(Field::TransmittingUser(self.stream.user.clone()));
        self.repeat = Some(Repeat::start(self.stream.ssrcs.name_in(message), now, out));
    }

    fn is_newer_than(&self, message: &Message, now: Instant) -> bool {
        precedes(message.sequence(), self.sequence) && now < self.changed + REORDERING
    }

    fn is_live(&self) -> bool {
        self.stream.reception != Reception::Ended
    }

    fn is_named_by(&self, message: &Message) -> bool {
        let named = Ssrcs::of(message);
        match message.transmitting_user() {
            Some(user) => user == self.stream.user && !named.contradict(self.stream.ssrcs),
            None => named != Ssrcs::default() && named == self.stream.ssrcs,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Receptions {
    machines: Vec<Machine>,
    /// The sequence number of the last Transmission Idle, whose repeats say nothing new.
    idle: Option<u16>,
}

impl Receptions {
    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        let live = self.machines.iter().filter(|machine| machine.is_live());
        live.map(|machine| &machine.stream)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let repeats = self
            .machines
            .iter()
            .filter_map(|machine| machine.repeat.as_ref());
        repeats.map(|repeat| repeat.due).min()
    }

    pub fn request(&mut self, user: &str, now: Instant, out: &mut Vec<Output>) {
        if let Some(machine) = self.live().find(|machine| machine.stream.user == user)
            && let Reception::Offered | Reception::Refused(_) = machine.stream.reception
        {
            machine.enter(Reception::Requesting, now, out);
            machine.send(Kind::ReceiveMediaRequest, now, out);
        }
    }

    pub fn end(&mut self, user: &str, now: Instant, out: &mut Vec<Output>) {
        if let Some(machine) = self.live().find(|machine| machine.stream.user == user)
            && let Reception::Requesting | Reception::Receiving = machine.stream.reception
        {
            machine.enter(Reception::Releasing, now, out);
            machine.send(Kind::MediaReceptionEndRequest, now, out);
        }
    }

    pub fn on_timeout(&mut self, now: Instant, out: &mut Vec<Output>) {
        for machine in self.live() {
            if (machine.repeat.as_mut()).is_some_and(|repeat| !repeat.keep_trying(now, out)) {
                let next = match machine.stream.reception {
                    Reception::Requesting => Reception::Refused(None),
                    _ => Reception::Offered,
                };
                machine.enter(next, now, out);
            }
        }
    }

    pub fn receive(&mut self, message: &Message, now: Instant, out: &mut Vec<Output>) -> Verdict {
        self.machines
            .retain(|machine| machine.is_live() || now < machine.changed + LATE);
        match message.kind {
            Kind::MediaTransmissionNotification => return self.notified(message, now, out),
            Kind::TransmissionIdle if self.idle.is_none() || self.idle != message.sequence() => {
                self.idle = message.sequence();
                for machine in self.live() {
                    if !machine.is_newer_than(message, now) {
                        machine.enter(Reception::Ended, now, out);
                    }
                }
            }
            Kind::MediaReceptionEndRequest => {
                let mut response = Message::new(Kind::MediaReceptionEndResponse);
                let user = message.transmitting_user().map(str::to_owned);
                response.fields.extend(user.map(Field::TransmittingUser));
                out.push(Output::Send(Ssrcs::of(message).name_in(response)));
            }
            _ => {}
        }
        let Some(machine) = self.live().find(|machine| machine.is_named_by(message)) else {
            if message.kind == Kind::TransmissionEndNotify {
                // It may have overtaken the notification.
                self.add(message, Reception::Ended, now);
            }
            return Verdict::Taken;
        };
        let accepted = message.result() == Some(true);
        let next = match (message.kind, machine.stream.reception) {
            (Kind::TransmissionEndNotify, _) => Reception::Ended,
            (Kind::ReceiveMediaResponse, Reception::Releasing) => return Verdict::Taken,
            (Kind::ReceiveMediaResponse, _) if accepted => Reception::Receiving,
            (Kind::ReceiveMediaResponse, Reception::Requesting) => {
                Reception::Refused(message.cause())
            }
            (Kind::MediaReceptionEndResponse, Reception::Releasing)
            | (Kind::MediaReceptionEndRequest, _) => Reception::Offered,
            _ => return Verdict::Taken,
        };
        machine.enter(next, now, out);
        Verdict::Taken
    }

    fn notified(&mut self, message: &Message, now: Instant, out: &mut Vec<Output>) -> Verdict {
        let manual = message.manual_reception() == Some(true);
        if let Some(machine) = self.live().find(|machine| machine.is_named_by(message)) {
            if !precedes(message.sequence(), machine.sequence) {
                machine.stream.urgency = urgency_of(message);
            }
            if precedes(machine.sequence, message.sequence()) {
                machine.sequence = message.sequence();
            }
            // An upgrade of the call makes reception automatic.
            if machine.manual && !manual {
                machine.manual = false;
                machine.enter(Reception::Receiving, now, out);
            }
            return Verdict::Taken;
        }
        let late = |ended: &Machine| {
            ended.is_named_by(message) && !precedes(ended.sequence, message.sequence())
        };
        if self.machines.iter().any(late) {
            return Verdict::Doubted;
        }
        // A member has one transmission at a time, so one of the two is over.
        let user = message.transmitting_user();
        if let Some(other) = (self.live()).find(|machine| Some(&*machine.stream.user) == user) {
            if other.is_newer_than(message, now) {
                return Verdict::Doubted;
            }
            other.enter(Reception::Ended, now, out);
        }
        let reception = if manual {
            Reception::Offered
        } else {
            Reception::Receiving
        };
        out.extend(self.add(message, reception, now).map(Output::Stream));
        Verdict::Taken
    }

    fn add(&mut self, message: &Message, reception: Reception, now: Instant) -> Option<Stream> {
        let stream = Stream {
            user: message.transmitting_user()?.to_owned(),
            ssrcs: Ssrcs::of(message),
            reception,
            urgency: urgency_of(message),
        };
        if self.machines.len() == MAX_STREAMS {
            let ended = self.machines.iter().position(|machine| !machine.is_live());
            self.machines.remove(ended.unwrap_or(0));
        }
        self.machines.push(Machine {
            stream: stream.clone(),
            sequence: message.sequence(),
            manual: reception == Reception::Offered,
            repeat: None,
            changed: now,
        });
        Some(stream)
    }

    fn live(&mut self) -> impl Iterator<Item = &mut Machine> {
        self.machines.iter_mut().filter(|machine| machine.is_live())
    }
}

fn urgency_of(notification: &Message) -> Urgency {
    match notification.declared() {
        Some(bits) if bits.contains(Indicator::EMERGENCY) => Urgency::Emergency,
        Some(bits) if bits.contains(Indicator::IMMINENT_PERIL) => Urgency::ImminentPeril,
        _ => Urgency::Normal,
    }
}

/// Whether the first sequence number is known to be the older. They wrap.
fn precedes(first: Option<u16>, second: Option<u16>) -> bool {
    (first.zip(second)).is_some_and(|(first, second)| second.wrapping_sub(first).cast_signed() > 0)
}
