//! The participant's own transmission (TS 24.581 6.2.4).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::repeat::Repeat;
use super::{LATE, Output, Ssrcs, Verdict};
use crate::wire::mcv::{Field, Indicator, Kind, Message};

/// How often a queued participant asks for its position. The answer also uncovers a Granted that
/// was lost, and a server that has forgotten the request.
const POLL: Duration = Duration::from_secs(3);
/// How many ended transmissions are remembered.
const MEMORY: usize = 8;

const NOT_QUEUED: u8 = 254;
const UNKNOWN_POSITION: u8 = 255;
const NO_PERMISSION: u16 = 3;
const TO_BE_QUEUED: u16 = 7;
const OTHER_CAUSE: u16 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// No permission, and why the last request is over, if there was one.
    Idle(Option<Stop>),
    Requesting,
    /// At this position, counted from 1, if the server tells.
    Queued(Option<u8>),
    Granted(Grant),
    /// Media has stopped, and the server has yet to confirm the end.
    Ending(Stop),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grant {
    pub ssrcs: Ssrcs,
    /// What was left of it when it arrived, if it has a limit.
    pub duration_s: Option<u16>,
    pub indicator: Option<Indicator>,
}

/// Why a request or a transmission is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// By the participant's own wish.
    Ended,
    Rejected(u16),
    Revoked(u16),
    /// The server took the request off its queue.
    Cancelled,
    NoAnswer,
    /// The server held a request or a grant that the participant did not want.
    Unwanted,
}

impl Stop {
    pub const LIMIT_REACHED: Self = Self::Rejected(1);
    pub const PREEMPTED: Self = Self::Revoked(4);

    /// A name for the server's cause, if it gave one (TS 24.581 9.2.6.2, 9.2.10.2).
    pub fn cause(self) -> Option<&'static str> {
        Some(match self {
            Self::LIMIT_REACHED => "limit_reached",
            Self::Rejected(2) => "server_error",
            Self::Rejected(3) | Self::Revoked(1) => "only_participant",
            Self::Rejected(4) => "retry_later",
            Self::Rejected(5) => "receive_only",
            Self::Rejected(6) | Self::Revoked(6) => "no_resources",
            Self::Revoked(2) => "too_long",
            Self::Revoked(NO_PERMISSION) => "no_permission",
            Self::PREEMPTED => "preempted",
            Self::Revoked(5) => "terminated",
            Self::Revoked(8) => "no_receiver",
            Self::Rejected(_) | Self::Revoked(_) => "other",
            Self::Ended | Self::Cancelled | Self::NoAnswer | Self::Unwanted => return None,
        })
    }
}

#[derive(Debug)]
struct Past {
    ssrcs: Ssrcs,
    ended: Instant,
    stop: Stop,
}

#[derive(Debug)]
pub(super) struct Transmission {
    allow_remote: bool,
    state: State,
    /// The request being pursued; while ending, the one to make next.
    request: Option<Message>,
    /// T100, T101 or T102, whichever runs.
    repeat: Option<Repeat>,
    next_poll: Option<Instant>,
    /// What the End Request names.
    ending: Ssrcs,
    /// A Granted that looked late has been answered by asking again.
    asked_twice: bool,
    /// Newest first.
    past: VecDeque<Past>,
}

impl Transmission {
    pub fn new(allow_remote: bool) -> Self {
        Self {
            allow_remote,
            state: State::Idle(None),
            request: None,
            repeat: None,
            next_poll: None,
            ending: Ssrcs::default(),
            asked_twice: false,
            past: VecDeque::new(),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn deadline(&self) -> Option<Instant> {
        (self.repeat.as_ref().map(|repeat| repeat.due)).or(self.next_poll)
    }

    pub fn request(
        &mut self,
        priority: Option<u8>,
        indicator: Indicator,
        now: Instant,
        out: &mut Vec<Output>,
    ) {
        let mut request = Message::new(Kind::TransmissionRequest);
        request.fields.extend(priority.map(Field::Priority));
        let request = Some(request.with(Field::Indicator(indicator)));
        if self.request == request {
            return;
        }
        self.request = request;
        // Sent now, it could overtake the End Request and be ended by it.
        if !matches!(self.state, State::Ending(_)) {
            self.ask(now, out);
        }
    }

    pub fn end(&mut self, now: Instant, out: &mut Vec<Output>) {
        self.request = None;
        if !matches!(self.state, State::Idle(_) | State::Ending(_)) {
            self.stop(Stop::Ended, self.ssrcs(), now, out);
        }
    }

    pub fn on_timeout(&mut self, now: Instant, out: &mut Vec<Output>) {
        let Some(repeat) = &mut self.repeat else {
            if self.next_poll.is_some_and(|due| due <= now) {
                self.poll(now, out);
            }
            return;
        };
        if repeat.keep_trying(now, out) {
            return;
        }
        self.repeat = None;
        match self.state {
            State::Requesting => {
                // Only the answers may have been lost, and then the request holds a place.
                out.push(Output::Send(Message::new(Kind::TransmissionEndRequest)));
                self.give_up(Stop::NoAnswer, out);
            }
            State::Queued(_) => self.stop(Stop::NoAnswer, Ssrcs::default(), now, out),
            State::Ending(stop) => self.ended(stop, now, out),
            // The grant stands on its old terms, and the new ones may be asked for again.
            State::Granted(_) | State::Idle(_) => self.request = None,
        }
    }

    pub fn receive(&mut self, message: &Message, now: Instant, out: &mut Vec<Output>) -> Verdict {
        let named = Ssrcs::of(message);
        let cause = message.cause().unwrap_or(OTHER_CAUSE);
        match (message.kind, self.state) {
            (Kind::TransmissionGranted, _) => return self.granted(message, now, out),
            (Kind::TransmissionRevoked, State::Granted(grant))
                if !named.contradict(grant.ssrcs) =>
            {
                return self.revoked(cause, named, now, out);
            }
            (Kind::TransmissionRejected, State::Requesting | State::Queued(_)) => {
                self.give_up(Stop::Rejected(cause), out);
            }
            (Kind::TransmissionRejected, State::Granted(_)) if self.repeat.is_some() => {
                (self.repeat, self.request) = (None, None);
            }
            (Kind::TransmissionCancelRequestNotify, State::Requesting | State::Queued(_)) => {
                self.give_up(Stop::Cancelled, out);
            }
            (Kind::QueuePositionInfo, _) => {
                let position = message.queue_info().map(|(position, _)| position);
                self.placed(position.unwrap_or(UNKNOWN_POSITION), now, out);
            }
            (Kind::TransmissionEndRequest, state) => {
                let response = named.name_in(Message::new(Kind::TransmissionEndResponse));
                out.push(Output::Send(response));
                if matches!(state, State::Granted(grant) if !named.contradict(grant.ssrcs)) {
                    self.remember(self.ssrcs(), Stop::Revoked(cause), now);
                    self.give_up(Stop::Revoked(cause), out);
                }
            }
            (Kind::TransmissionEndResponse, State::Ending(stop))
                if !named.contradict(self.ending) =>
            {
                self.ended(stop, now, out);
            }
            _ => {}
        }
        Verdict::Taken
    }

    fn granted(&mut self, message: &Message, now: Instant, out: &mut Vec<Output>) -> Verdict {
        let ssrcs = Ssrcs::of(message);
        let past = self.past.iter().find(|past| past.ssrcs == ssrcs);
        // Not certainly late: a member with configured SSRCs gets the same ones every time.
        let looks_late = past.is_some_and(|past| now < past.ended + LATE);
        let mut grant = Grant {
            ssrcs,
            duration_s: message
                .duration()
                .filter(|seconds| (1..u16::MAX).contains(seconds)),
            indicator: message.indicator(),
        };
        let mut disputed = false;
        match self.state {
            State::Ending(stop) => {
                if past.is_none() && ssrcs.contradict(self.ending) {
                    let next = self.request.take();
                    self.stop(stop, ssrcs, now, out);
                    self.request = next;
                } else if past.is_none() {
                    self.remember(ssrcs, stop, now);
                }
                return Verdict::Taken;
            }
            State::Idle(_) if looks_late => return Verdict::Doubted,
            State::Idle(_) if !self.allow_remote => {
                self.stop(Stop::Unwanted, ssrcs, now, out);
                return Verdict::Taken;
            }
            State::Requesting | State::Queued(_) if looks_late && !self.asked_twice => {
                self.asked_twice = true;
                out.extend(self.request.clone().map(Output::Send));
                return Verdict::Doubted;
            }
            State::Granted(held) if held.ssrcs == ssrcs => grant.duration_s = held.duration_s,
            State::Granted(_) if past.is_some() => return Verdict::Doubted,
            State::Granted(_) => disputed = true,
            State::Idle(_) | State::Requesting | State::Queued(_) => {}
        }
        self.enter(State::Granted(grant), out);
        if disputed {
            // One of two grants is late. A transmitter that asks again is told which it holds.
            out.extend(self.request.clone().map(Output::Send));
        }
        Verdict::Taken
    }

    fn revoked(
        &mut self,
        cause: u16,
        named: Ssrcs,
        now: Instant,
        out: &mut Vec<Output>,
    ) -> Verdict {
        // An earlier transmission's last packets draw "no permission", and its Revoked may recur.
        let explained_by = |past: &Past| {
            now < past.ended + LATE
                && !named.contradict(past.ssrcs)
                && (cause == NO_PERMISSION || past.stop == Stop::Revoked(cause))
        };
        if self.past.iter().any(explained_by) {
            return Verdict::Doubted;
        }
        if cause == TO_BE_QUEUED {
            self.remember(self.ssrcs(), Stop::Revoked(cause), now);
            self.enter(State::Queued(None), out);
            self.poll(now, out);
        } else {
            // New terms that crossed the Revoked, such as an emergency, are still wanted.
            let next = self.request.take().filter(|_| self.repeat.is_some());
            self.stop(Stop::Revoked(cause), self.ssrcs(), now, out);
            self.request = next;
        }
        Verdict::Taken
    }

    fn placed(&mut self, position: u8, now: Instant, out: &mut Vec<Output>) {
        match (self.state, position) {
            // Granted unheard, or forgotten: asking again mends both.
            (State::Queued(_), NOT_QUEUED) => self.ask(now, out),
            (State::Idle(_), NOT_QUEUED) => self.repeat = None,
            (_, NOT_QUEUED) => {}
            (State::Requesting | State::Queued(_), _) => {
                let known = (position != UNKNOWN_POSITION).then_some(position);
                self.enter(State::Queued(known), out);
                self.next_poll = Some(now + POLL);
            }
            (State::Idle(_), _) if !self.allow_remote => {
                self.stop(Stop::Unwanted, Ssrcs::default(), now, out);
            }
            _ => {}
        }
    }

    fn ask(&mut self, now: Instant, out: &mut Vec<Output>) {
        let Some(request) = self.request.clone() else {
            return self.give_up(Stop::Cancelled, out);
        };
        if !matches!(self.state, State::Granted(_)) {
            self.enter(State::Requesting, out);
        }
        self.asked_twice = false;
        self.repeat = Some(Repeat::start(request, now, out));
    }

    pub fn poll(&mut self, now: Instant, out: &mut Vec<Output>) {
        let request = Message::new(Kind::QueuePositionRequest);
        self.repeat = Some(Repeat::start(request, now, out));
    }

    /// Names the SSRCs, so that a late copy of the End Request cannot end a later transmission.
    fn stop(&mut self, stop: Stop, ssrcs: Ssrcs, now: Instant, out: &mut Vec<Output>) {
        if ssrcs != Ssrcs::default() {
            self.remember(ssrcs, stop, now);
        }
        self.request = None;
        self.ending = ssrcs;
        self.enter(State::Ending(stop), out);
        let request = ssrcs.name_in(Message::new(Kind::TransmissionEndRequest));
        self.repeat = Some(Repeat::start(request, now, out));
    }

    fn ended(&mut self, stop: Stop, now: Instant, out: &mut Vec<Output>) {
        self.enter(State::Idle(Some(stop)), out);
        if self.request.is_some() {
            self.ask(now, out);
        }
    }

    fn give_up(&mut self, stop: Stop, out: &mut Vec<Output>) {
        self.request = None;
        self.enter(State::Idle(Some(stop)), out);
    }

    /// Stops every timer.
    fn enter(&mut self, state: State, out: &mut Vec<Output>) {
        (self.repeat, self.next_poll) = (None, None);
        if self.state != state {
            self.state = state;
            out.push(Output::State(state));
        }
    }

    fn ssrcs(&self) -> Ssrcs {
        match self.state {
            State::Granted(grant) => grant.ssrcs,
            _ => Ssrcs::default(),
        }
    }

    fn remember(&mut self, ssrcs: Ssrcs, stop: Stop, ended: Instant) {
        self.past.truncate(MEMORY - 1);
        self.past.push_front(Past { ssrcs, ended, stop });
    }
}
