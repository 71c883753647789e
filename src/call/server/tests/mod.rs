//! Scenarios and a simulation, all on a fake clock.

mod call_types;
mod ledger;
mod reception;
mod restart;
mod sharing;
mod simulation;
mod transmission;
mod unreliable;

use serde_json::{Value, json};

use super::*;
use crate::call::Outcome;
use crate::wire::mcv::{Field, Indicator, Kind};

/// A call with its definition and its clock.
struct Server {
    settings: GroupSettings,
    members: Vec<Member>,
    call: Call,
    now: Instant,
    /// What has not been looked at yet.
    outputs: Vec<Output>,
}

fn id(name: &str) -> MemberId {
    name.parse().unwrap()
}

/// A participant, unless `keys` sets `control` to null.
fn member(name: &str, keys: Value) -> Member {
    let mut all = json!({"id": name, "video": "127.0.0.1:6000", "control": "127.0.0.1:6004"});
    let object = all.as_object_mut().unwrap();
    object.extend(keys.as_object().unwrap().clone());
    object.retain(|_, value| !value.is_null());
    serde_json::from_value(all).unwrap()
}

fn settings(mut keys: Value) -> GroupSettings {
    keys["id"] = "crew".into();
    serde_json::from_value(keys).unwrap()
}

impl Server {
    fn new(settings: GroupSettings, members: Vec<Member>) -> Self {
        Self {
            call: Call::new(&settings, 0),
            settings,
            members,
            now: Instant::now(),
            outputs: Vec::new(),
        }
    }

    /// `members` maps each name to its keys.
    fn with(group: Value, members: Value) -> Self {
        let members = members.as_object().unwrap().iter();
        let mut members: Vec<_> = members.map(|(id, keys)| member(id, keys.clone())).collect();
        members.sort_by(|a, b| a.id.cmp(&b.id));
        let mut server = Self::new(settings(group), members);
        server.define_all();
        server.outputs.clear();
        server
    }

    fn define_all(&mut self) {
        self.turn(|turn| {
            turn.apply_rules(usize::MAX);
            (turn.group.members.iter()).for_each(|member| turn.define(member, true));
        });
    }

    fn turn<T>(&mut self, act: impl FnOnce(&mut Turn<'_>) -> T) -> T {
        let (settings, members) = (&self.settings, &self.members);
        let result = act(&mut self.call.turn(Definition { settings, members }, self.now));
        self.outputs.append(&mut self.call.outputs);
        result
    }

    fn turn_of<T>(&mut self, name: &str, act: impl FnOnce(&mut Turn<'_>, &Member) -> T) -> T {
        self.turn(|turn| act(turn, turn.group.member(name).unwrap()))
    }

    fn definition(&self) -> Definition<'_> {
        let (settings, members) = (&self.settings, &self.members);
        Definition { settings, members }
    }

    fn deadline(&self) -> Option<Instant> {
        self.call.deadline(self.definition())
    }

    fn pass(&mut self, millis: u64) {
        let until = self.now + Duration::from_millis(millis);
        while let Some(due) = self.deadline().filter(|due| *due <= until) {
            self.now = due;
            self.turn(|turn| turn.on_timeout());
        }
        self.now = until;
    }

    fn redefine(&mut self, member: Member) {
        let old = self.members.iter_mut().find(|old| old.id == member.id);
        *old.unwrap() = member.clone();
        self.turn(|turn| turn.define(&member, false));
    }

    /// Starts afresh from what was saved, as the registry does, short of greeting the members.
    fn restart(&mut self, downtime: Duration) {
        let stored = serde_json::to_string(&self.call.save(self.now)).unwrap();
        self.call = Call::new(&self.settings, self.call.arbiter.arrivals() + 1000);
        self.now += downtime;
        self.define_all();
        self.outputs.clear();
        self.turn(|turn| turn.restore(serde_json::from_str(&stored).unwrap(), downtime));
    }

    fn hear(&mut self, from: &str, message: &Message) {
        self.turn_of(from, |turn, from| turn.receive(from, message));
    }

    /// Requests over the wire, and acknowledges the Granted that it insists on.
    #[track_caller]
    fn grant(&mut self, name: &str) -> Message {
        self.hear(name, &request(Indicator::NORMAL));
        let granted = self.one(name, Kind::TransmissionGranted);
        self.hear(name, &Message::ack(&granted, 0));
        granted
    }

    /// Requests as the API does.
    fn ask(&mut self, name: &str) -> Outcome {
        self.turn_of(name, |turn, member| turn.request(member, Ask::default()))
    }

    fn revoke(&mut self, name: &str) {
        self.turn_of(name, |turn, member| turn.release(member, EndCause::Revoked));
    }

    /// Takes the messages of one kind that have gone to a member.
    fn all(&mut self, name: &str, kind: Kind) -> Vec<Message> {
        let mut found = Vec::new();
        self.outputs.retain(|output| match output {
            Output::Send(to, message) if to.as_str() == name && message.kind == kind => {
                found.push(message.clone());
                false
            }
            _ => true,
        });
        found
    }

    #[track_caller]
    fn one(&mut self, name: &str, kind: Kind) -> Message {
        let mut found = self.all(name, kind);
        assert_eq!(found.len(), 1, "{kind:?} to {name}: {found:?}");
        found.remove(0)
    }

    fn transmitters(&self) -> Vec<&str> {
        let streams = self.call.streams().iter();
        streams.map(|stream| stream.member.as_str()).collect()
    }

    fn queue(&self) -> Vec<&str> {
        let queue = self.call.arbiter().queue().iter();
        queue.map(|request| request.member.as_str()).collect()
    }
}

fn request(indicator: Indicator) -> Message {
    Message::new(Kind::TransmissionRequest).with(Field::Indicator(indicator))
}

/// A message about the transmission that `other` is about.
fn naming(kind: Kind, other: &Message) -> Message {
    Message::new(kind)
        .with(Field::AudioSsrc(other.audio_ssrc().unwrap()))
        .with(Field::VideoSsrc(other.video_ssrc().unwrap()))
}

fn end(granted: &Message) -> Message {
    naming(Kind::TransmissionEndRequest, granted)
}

fn about(kind: Kind, user: &str) -> Message {
    Message::new(kind).with(Field::TransmittingUser(user.to_owned()))
}

/// The keys of a member that may pre-empt.
fn chief(priority: u8) -> Value {
    json!({"priority": priority, "may_preempt": true})
}
