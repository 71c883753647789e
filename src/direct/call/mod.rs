//! Off-network group calls (TS 23.281 7.1.3): finding, starting, joining, merging and leaving.

mod description;
mod session;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use super::node::{Node, Repeat};
use super::{CallInfo, CallState, CallType, EndCause, Event, Refusal, Urgency, VideoIndication};
use crate::config::MemberId;
use crate::wire::monp::Body;
use description::Call;
pub(super) use description::type_of;
use description::urgency_of;
use session::Session;

/// TFG1.
const PROBE_WAIT: Duration = Duration::from_millis(150);
/// TFG3.
const PROBE_REPEAT: Duration = Duration::from_millis(40);
/// TFG4.
const OFFER_WAIT: Duration = Duration::from_secs(30);
/// TFG5: how long after its last announcement a call that was left is forgotten.
const IGNORE: Duration = Duration::from_secs(30);
/// The least time between probes that overheard traffic provokes.
const CURIOSITY: Duration = Duration::from_secs(1);
/// The least time between reports of calls that cannot be joined.
const REPORT_GAP: Duration = Duration::from_secs(30);

/// The call that the user would start.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Intent {
    pub call_type: CallType,
    pub confirm: bool,
    pub video: Option<VideoIndication>,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Probing {
        intent: Intent,
        next: Instant,
        until: Instant,
    },
    Offered {
        call: Call,
        until: Instant,
    },
    In(Box<Session>),
}

/// A call that this node has left, and that others may still announce.
struct Left {
    call: Call,
    by_choice: bool,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Calls {
    state: State,
    left: Option<Left>,
    broadcast_end: Repeat,
    next_probe: Option<Instant>,
    next_report: Option<Instant>,
}

/// Whether something rate-limited may happen now; if so, it counts as done.
fn allow(next: &mut Option<Instant>, gap: Duration, now: Instant) -> bool {
    let allowed = next.is_none_or(|next| next <= now);
    if allowed {
        *next = Some(now + gap);
    }
    allowed
}

impl Calls {
    fn session(&self) -> Option<&Session> {
        match &self.state {
            State::In(session) => Some(session),
            _ => None,
        }
    }

    fn session_mut(&mut self) -> Option<&mut Session> {
        match &mut self.state {
            State::In(session) => Some(session),
            _ => None,
        }
    }

    fn call(&self) -> Option<&Call> {
        match &self.state {
            State::Offered { call, .. } => Some(call),
            _ => self.session().map(|session| &session.call),
        }
    }

    pub fn state(&self) -> CallState {
        match self.state {
            State::Idle => CallState::Idle,
            State::Probing { .. } => CallState::Probing,
            State::Offered { .. } => CallState::Offered,
            State::In(_) => CallState::InCall,
        }
    }

    pub fn info(&self) -> Option<&CallInfo> {
        self.call().map(|call| &call.info)
    }

    pub fn participants(&self) -> Vec<MemberId> {
        self.session()
            .into_iter()
            .flat_map(|it| &it.participants)
            .cloned()
            .collect()
    }

    pub fn urgency(&self) -> Urgency {
        self.session()
            .map_or(Urgency::Normal, |it| it.call.urgency())
    }

    /// In a broadcast, the only user who may transmit.
    pub fn broadcaster(&self) -> Option<&MemberId> {
        let call = &self.session()?.call;
        call.is_broadcast().then_some(&call.info.originator)
    }

    pub fn awaits_answer(&self) -> bool {
        self.session().is_some_and(|it| it.unanswered.is_some())
    }

    /// Gets the user into a call of at least this type. Says whether anything had to be done.
    pub fn start(&mut self, node: &mut Node, intent: Intent, now: Instant) -> bool {
        let urgency = urgency_of(intent.call_type);
        let outranks = |other| {
            urgency > urgency_of(other)
                || (intent.call_type, other) == (CallType::Broadcast, CallType::Normal)
        };
        match &mut self.state {
            State::Idle => {
                self.left = None;
                node.send(Body::Probe);
                let (next, until) = (now + PROBE_REPEAT, now + PROBE_WAIT);
                self.state = State::Probing {
                    intent,
                    next,
                    until,
                };
            }
            State::Probing {
                intent: earlier, ..
            } if outranks(earlier.call_type) => *earlier = intent,
            State::Offered { call, .. } => {
                let call = call.clone();
                self.join(node, call, true, now);
                self.start(node, intent, now);
            }
            State::In(session) if outranks(session.call.info.call_type) => {
                // A broadcast cannot change its type, nor a call become one: a new call prevails.
                if session.call.is_broadcast() || intent.call_type == CallType::Broadcast {
                    self.originate(node, intent, now);
                    self.stop_waiting();
                } else {
                    session.upgrade(node, urgency, now);
                }
            }
            State::Probing { .. } | State::In(_) => return false,
        }
        true
    }

    /// A running transmission must not pause for an answer.
    fn stop_waiting(&mut self) {
        if let Some(session) = self.session_mut() {
            session.unanswered = None;
        }
    }

    fn originate(&mut self, node: &mut Node, intent: Intent, now: Instant) {
        let call = Call::originate(node, intent, now);
        node.tell(Event::CallStarted {
            call: call.info.clone(),
        });
        self.state = State::In(Session::originate(node, call, now).into());
    }

    fn join(&mut self, node: &mut Node, call: Call, fresh: bool, now: Instant) {
        node.tell(Event::CallJoined {
            call: call.info.clone(),
        });
        self.state = State::In(Session::join(node, call, fresh, now).into());
    }

    pub fn accept(&mut self, node: &mut Node, now: Instant) -> Result<(), Refusal> {
        let State::Offered { call, .. } = &self.state else {
            return Err(Refusal::NotOffered);
        };
        self.join(node, call.clone(), true, now);
        Ok(())
    }

    pub fn cancel(
        &mut self,
        node: &mut Node,
        urgency: Urgency,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.session_mut()
            .ok_or(Refusal::NoCall)?
            .cancel(node, urgency, now)
    }

    pub fn end(&mut self, node: &mut Node, cause: EndCause, now: Instant) {
        if self.broadcaster() == Some(&node.config.user)
            && let Some(info) = self.info()
        {
            let body = Body::BroadcastEnd {
                call: info.id,
                originator: info.originator.to_string(),
            };
            self.broadcast_end = Repeat::start(node, body, now);
        }
        // A broadcast that ended or was lost is joined again if it is heard again.
        self.left = self
            .call()
            .filter(|_| cause != EndCause::BroadcastEnded)
            .map(|call| Left {
                call: call.clone(),
                by_choice: cause != EndCause::Inactivity,
                until: now + IGNORE,
            });
        self.state = State::Idle;
        self.next_probe = Some(now + CURIOSITY);
        node.tell(Event::CallEnded { cause });
    }

    /// Somebody transmits, or asks to.
    pub fn on_activity(&mut self, now: Instant) {
        if let Some(session) = self.session_mut() {
            session.active_at = now;
        }
    }

    pub fn set_transmitting(&mut self, transmitting: bool) {
        if let Some(session) = self.session_mut() {
            session.transmitting = transmitting;
        }
    }

    /// Transmission control was heard. Outside a call, it shows that there is one to ask for.
    pub fn on_control(&mut self, node: &mut Node, sender: MemberId, now: Instant) {
        let stays_out = self
            .left
            .as_ref()
            .is_some_and(|left| left.by_choice && now < left.until);
        match &mut self.state {
            State::In(session) => session.heard_from(node, sender),
            State::Idle if !stays_out && allow(&mut self.next_probe, CURIOSITY, now) => {
                self.left = None;
                node.send(Body::Probe);
            }
            _ => {}
        }
    }

    /// Gives `None` for a message that is ignored.
    pub fn receive(&mut self, node: &mut Node, body: &Body, now: Instant) -> Option<()> {
        match body {
            Body::Probe => self.session_mut()?.reply(node, true, now),
            Body::Announcement(it) => {
                self.on_call(node, Call::announced(node, body)?, it.probe_response, now)
            }
            Body::Broadcast { .. } => self.on_call(node, Call::announced(node, body)?, false, now),
            Body::Accept { call, sender, .. } => {
                let session = self.session_mut().filter(|it| it.call.info.id == *call)?;
                session.on_answer(node, node.peer(sender)?);
            }
            Body::EmergencyEnd(end) => {
                self.session_mut()?
                    .on_end(node, Urgency::Emergency, end, now)
            }
            Body::ImminentPerilEnd(end) => {
                self.session_mut()?
                    .on_end(node, Urgency::ImminentPeril, end, now)
            }
            Body::BroadcastEnd { call, originator } => {
                node.peer(originator)?;
                self.call()
                    .filter(|it| it.is_broadcast() && it.is(*call, originator))?;
                self.end(node, EndCause::BroadcastEnded, now);
            }
            _ => return None,
        }
        Some(())
    }

    fn on_call(&mut self, node: &mut Node, heard: Call, probe_response: bool, now: Instant) {
        if let Some(session) = self.session_mut().filter(|it| it.call.is_same(&heard)) {
            return session.on_announcement(node, heard, probe_response, now);
        }
        if !heard.is_usable(&node.config) {
            if allow(&mut self.next_report, REPORT_GAP, now) {
                node.tell(Event::CallUnusable { call: heard.info });
            }
            return;
        }
        match &mut self.state {
            State::Idle => self.on_call_while_idle(node, heard, !probe_response, now),
            &mut State::Probing { intent, .. } => {
                self.join(node, heard, !probe_response, now);
                self.start(node, intent, now);
            }
            State::Offered { call, until } if heard.prevails_over(call) => {
                if heard.info != call.info {
                    *until = now + OFFER_WAIT;
                    node.tell(Event::CallOffered {
                        call: heard.info.clone(),
                    });
                }
                *call = heard;
            }
            State::Offered { .. } => {}
            State::In(session) if heard.prevails_over(&session.call) => {
                node.tell(Event::CallMerged {
                    call: heard.info.clone(),
                });
                let mut merged = Session::join(node, heard, false, now);
                // For those of the old call who are out of the announcer's range.
                merged.reply(node, false, now);
                **session = merged;
            }
            State::In(session) => session.reply(node, false, now),
        }
    }

    fn on_call_while_idle(&mut self, node: &mut Node, heard: Call, fresh: bool, now: Instant) {
        // An upgrade brings back those who had left.
        if let Some(left) = &mut self.left
            && now < left.until
            && left.call.is_same(&heard)
            && !(heard.urgency() > Urgency::Normal && heard.prevails_over(&left.call))
        {
            left.until = now + IGNORE;
        } else if node.config.ask_to_join {
            node.tell(Event::CallOffered {
                call: heard.info.clone(),
            });
            self.state = State::Offered {
                call: heard,
                until: now + OFFER_WAIT,
            };
        } else {
            self.join(node, heard, fresh, now);
        }
    }

    pub fn deadline(&self, node: &Node) -> Option<Instant> {
        let state = match &self.state {
            State::Idle => None,
            State::Probing { next, until, .. } => Some(*next.min(until)),
            State::Offered { until, .. } => Some(*until),
            State::In(session) => Some(session.deadline(node)),
        };
        state.into_iter().chain(self.broadcast_end.deadline()).min()
    }

    pub fn on_timeout(&mut self, node: &mut Node, now: Instant) {
        self.broadcast_end.on_timeout(node, now);
        match &mut self.state {
            &mut State::Probing { intent, until, .. } if until <= now => {
                self.originate(node, intent, now)
            }
            State::Probing { next, .. } if *next <= now => {
                *next = now + PROBE_REPEAT;
                node.send(Body::Probe);
            }
            State::Offered { until, .. } if *until <= now => {
                self.end(node, EndCause::Unanswered, now)
            }
            State::In(session) => {
                if let Some(cause) = session.on_timeout(node, now) {
                    self.end(node, cause, now);
                }
            }
            _ => {}
        }
    }
}
