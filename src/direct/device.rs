//! One node of an off-network group: its call, its alerts and its transmission control.

use std::time::{Duration, Instant, SystemTime};

use super::alert::Alerts;
use super::arbitration::Arbitration;
use super::call::{Calls, Intent, type_of};
use super::floor::{Ask, Floor, FloorEvent, FloorOutput, FloorSettings, Permission, Transmitter};
use super::node::{Node, Output};
use super::seconds::Seconds;
use super::{CallState, CallType, Command, EndCause, Event, Refusal, Status, Urgency, sender};
use crate::config::{self, GroupId, MemberId};
use crate::wire::{mcv, monp};

pub struct Device {
    node: Node,
    calls: Calls,
    alerts: Alerts,
    settings: FloorSettings,
    /// Lives as long as the node is in any call, so that transmissions survive a merge.
    floor: Option<Box<dyn Floor>>,
    ask: Option<Ask>,
    /// The ask is turned down for good: it neither reaches the floor nor starts a call.
    spent: bool,
    /// The user has been told that another's broadcast stands in the ask's way.
    barred: bool,
    /// The user's own emergency state.
    emergency: bool,
}

impl Device {
    /// Its clock starts at 1970 until [`Self::set_clock`].
    pub fn new(
        config: &config::Direct,
        group: &GroupId,
        max_transmitters: usize,
        seed: u64,
        now: Instant,
    ) -> Self {
        Self {
            node: Node {
                config: config.clone(),
                group: group.clone(),
                rng: fastrand::Rng::with_seed(seed),
                clock: (now, Duration::ZERO),
                outputs: Vec::new(),
            },
            calls: Calls::default(),
            alerts: Alerts::default(),
            settings: FloorSettings {
                user: config.user.clone(),
                max_transmitters,
                max_duration: None,
            },
            floor: None,
            ask: None,
            spent: false,
            barred: false,
            emergency: false,
        }
    }

    /// Says what time of day it is, for the times in announcements.
    pub fn set_clock(&mut self, time: SystemTime, now: Instant) {
        self.node.clock = (
            now,
            time.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
        );
    }

    /// Limits the length of a transmission, from the next call on.
    pub fn set_max_duration(&mut self, max_duration: Option<Duration>) {
        self.settings.max_duration = max_duration;
    }

    pub fn on_monp(&mut self, message: &monp::Message, now: Instant) {
        if message.group == self.node.group.as_str() {
            self.calls.receive(&mut self.node, &message.body, now);
            self.alerts.receive(&mut self.node, &message.body, now);
            self.settle(now);
        }
    }

    pub fn on_control(&mut self, message: &mcv::Message, now: Instant) {
        let Some(sender) = sender(message).and_then(|name| self.node.peer(name)) else {
            return;
        };
        self.note_activity(now);
        self.calls.on_control(&mut self.node, sender, now);
        if let Some(floor) = &mut self.floor {
            floor.receive(message, now);
        }
        self.settle(now);
    }

    /// Media is flowing to or from this node.
    pub fn on_media(&mut self, now: Instant) {
        self.calls.on_activity(now);
    }

    pub fn on_timeout(&mut self, now: Instant) {
        self.note_activity(now);
        self.calls.on_timeout(&mut self.node, now);
        self.alerts.on_timeout(&mut self.node, now);
        if let Some(floor) = &mut self.floor {
            floor.on_timeout(now);
        }
        self.settle(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let floor = self.floor.as_ref().and_then(|floor| floor.deadline());
        [
            self.calls.deadline(&self.node),
            self.alerts.deadline(),
            floor,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// What the user now wants. It starts or joins the call if need be, and an urgent ask
    /// upgrades it. Saying the same again changes nothing.
    pub fn want(&mut self, ask: Option<Ask>, now: Instant) {
        if ask == self.ask {
            return;
        }
        self.note_activity(now);
        (self.ask, self.spent, self.barred) = (ask, false, false);
        if let Some(ask) = ask {
            self.start_for(ask, now);
        }
        self.settle(now);
    }

    pub fn command(&mut self, command: Command, now: Instant) -> Result<(), Refusal> {
        let idle = self.calls.state() == CallState::Idle;
        match command {
            Command::Start {
                call_type,
                confirm,
                video,
            } => {
                self.start(
                    Intent {
                        call_type,
                        confirm,
                        video,
                    },
                    now,
                )
                .then_some(())
                .ok_or(Refusal::InCall)?;
                // Coming back to a call renews a request that leaving had put to rest.
                self.spent = false;
            }
            Command::Accept => {
                self.calls.accept(&mut self.node, now)?;
                self.spent = false;
            }
            Command::Leave | Command::Upgrade(_) if idle => return Err(Refusal::NoCall),
            Command::Leave => {
                self.spent = true;
                self.calls.end(&mut self.node, EndCause::Left, now);
            }
            Command::Upgrade(Urgency::Normal) | Command::Cancel(Urgency::Normal) => {
                return Err(Refusal::NotUrgent);
            }
            Command::Upgrade(urgency) if urgency <= self.urgency() => {
                return Err(Refusal::AlreadyUrgent);
            }
            Command::Upgrade(urgency) => {
                self.start(
                    Intent {
                        call_type: type_of(urgency),
                        ..Intent::default()
                    },
                    now,
                );
            }
            Command::Cancel(urgency) => self.calls.cancel(&mut self.node, urgency, now)?,
            Command::Alert { location } => {
                self.alerts.raise(&mut self.node, location, now)?;
                self.set_emergency(true);
            }
            Command::CancelAlert => {
                self.alerts
                    .cancel(&mut self.node, now)
                    .then_some(())
                    .ok_or(Refusal::NoAlert)?;
                self.set_emergency(false);
            }
            Command::ClearEmergency if !self.emergency => return Err(Refusal::NoEmergency),
            Command::ClearEmergency => {
                self.alerts.cancel(&mut self.node, now);
                self.set_emergency(false);
            }
        }
        self.settle(now);
        Ok(())
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.node.outputs)
    }

    pub fn permission(&self) -> Permission {
        match (self.ask, &self.floor) {
            (None, _) => Permission::None,
            _ if self.spent || self.barred => Permission::Refused,
            (_, Some(floor)) if !self.calls.awaits_answer() => floor.permission(),
            _ => Permission::Pending,
        }
    }

    /// The others who hold permission.
    pub fn transmitters(&self) -> Vec<Transmitter> {
        let mut all = self
            .floor
            .as_ref()
            .map(|floor| floor.transmitters())
            .unwrap_or_default();
        if let Some(broadcaster) = self.calls.broadcaster() {
            all.retain(|transmitter| transmitter.user == *broadcaster);
        }
        all
    }

    pub fn call(&self) -> Option<&super::CallInfo> {
        self.calls.info()
    }

    pub fn arbitrator(&self) -> Option<&MemberId> {
        self.floor.as_ref()?.arbitrator()
    }

    /// The call's, which sets the priority of this node's packets.
    pub fn urgency(&self) -> Urgency {
        self.calls.urgency()
    }

    pub fn status(&self) -> Status {
        Status {
            user: self.settings.user.clone(),
            state: self.calls.state(),
            call: self.calls.info().cloned(),
            participants: self.calls.participants(),
            permission: self.permission(),
            transmitters: self.transmitters(),
            arbitrator: self.arbitrator().cloned(),
            emergency: self.emergency,
            alerts: self.alerts.in_force(),
            alert_acknowledged_by: self.alerts.acknowledged_by(),
        }
    }

    fn set_emergency(&mut self, emergency: bool) {
        if std::mem::replace(&mut self.emergency, emergency) != emergency {
            self.node.tell(Event::EmergencyState { emergency });
        }
    }

    /// Says whether anything had to be done.
    fn start(&mut self, mut intent: Intent, now: Instant) -> bool {
        let initiates =
            self.calls.state() != CallState::InCall || intent.call_type == CallType::Broadcast;
        if self.emergency && initiates {
            intent.call_type = CallType::Emergency;
        }
        let started = self.calls.start(&mut self.node, intent, now);
        if started && intent.call_type == CallType::Emergency {
            self.set_emergency(true);
        }
        started
    }

    fn start_for(&mut self, ask: Ask, now: Instant) {
        self.start(
            Intent {
                call_type: type_of(ask.urgency),
                ..Intent::default()
            },
            now,
        );
    }

    /// Permission counts as activity, since only the relay's workers see the media.
    fn note_activity(&mut self, now: Instant) {
        let asking = matches!(self.permission(), Permission::Pending | Permission::Granted);
        if asking || !self.transmitters().is_empty() {
            self.calls.on_activity(now);
        }
    }

    /// Brings the floor in line with the call and the ask.
    fn settle(&mut self, now: Instant) {
        let gives_up = self.ask.is_some_and(|ask| !ask.waits);
        if self.calls.state() == CallState::InCall {
            let barred = self.ask.is_some()
                && !self.spent
                && self
                    .calls
                    .broadcaster()
                    .is_some_and(|user| *user != self.settings.user);
            if barred && !self.barred {
                let cause = "broadcast";
                self.node.tell(Event::Floor(match self.permission() {
                    Permission::Granted => FloorEvent::Revoked { cause },
                    _ => FloorEvent::Rejected { cause },
                }));
            }
            self.barred = barred;
            self.spent |= barred && gives_up;
            if self.floor.is_none() {
                self.floor = Some(self.new_floor());
            }
            let held_back = self.spent || barred || self.calls.awaits_answer();
            self.drive_floor(self.ask.filter(|_| !held_back), now);
            self.calls
                .set_transmitting(self.permission() == Permission::Granted);
        } else {
            self.spent |= gives_up && self.permission() == Permission::Refused;
            self.barred = false;
            self.drive_floor(None, now);
            self.floor = None;
            if let Some(ask) = self
                .ask
                .filter(|_| !self.spent && self.calls.state() == CallState::Idle)
            {
                self.start_for(ask, now);
            }
        }
    }

    fn new_floor(&mut self) -> Box<dyn Floor> {
        let (settings, seed) = (self.settings.clone(), self.node.rng.u64(..));
        match self.node.config.arbitration {
            config::Arbitration::Seconds => {
                Box::new(Seconds::new(settings, &self.node.config, seed))
            }
            config::Arbitration::Single => Box::new(Arbitration::single(settings, seed)),
            config::Arbitration::Own => Box::new(Arbitration::own(settings, seed)),
        }
    }

    fn drive_floor(&mut self, ask: Option<Ask>, now: Instant) {
        let Some(floor) = &mut self.floor else {
            return;
        };
        floor.want(ask, now);
        let outputs = floor.take_outputs().into_iter().map(|output| match output {
            FloorOutput::Send(message) => Output::Control(message),
            FloorOutput::Event(event) => Output::Event(Event::Floor(event)),
        });
        self.node.outputs.extend(outputs);
    }
}
