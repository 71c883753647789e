//! Scenarios on a fake clock. `cam` transmits, and the other members receive.

mod procedures;
mod rules;
mod stepping;

use serde_json::{Value, json};

use super::UpdateResult::{Failure, Success};
use super::*;
use crate::call::{Ask, EndCause, Turn};
use crate::config::{GroupSettings, from_json};

struct Stage {
    settings: GroupSettings,
    members: Vec<Member>,
    call: Call,
    machine: Adaptation,
    now: Instant,
}

fn id(name: &str) -> MemberId {
    name.parse().unwrap()
}

fn word(value: impl serde::Serialize) -> String {
    json!(value).as_str().unwrap().into()
}

impl Stage {
    fn new(settings: Value, receivers: &[&str]) -> Self {
        let settings = from_json("g", settings.to_string().as_bytes()).unwrap();
        let member = |name: &&str| from_json(name, br#"{"video": "127.0.0.1:6000"}"#).unwrap();
        let mut members: Vec<Member> = receivers.iter().chain(&["cam"]).map(member).collect();
        members.sort_by(|a, b| a.id.cmp(&b.id));
        let mut stage = Self {
            call: Call::new(&settings, 0),
            settings,
            members,
            machine: Adaptation::new(0),
            now: Instant::now(),
        };
        stage.turn("cam", |turn, _| turn.apply_rules(64));
        stage.transmit("cam");
        stage
    }

    fn act<T>(&mut self, act: impl FnOnce(&mut Adaptation, Scene<'_>) -> T) -> T {
        let (settings, members) = (&self.settings, &self.members);
        let scene = Scene {
            call: &self.call,
            group: Definition { settings, members },
            now: self.now,
        };
        act(&mut self.machine, scene)
    }

    fn turn(&mut self, name: &str, act: impl FnOnce(&mut Turn<'_>, &Member)) {
        let (settings, members) = (&self.settings, &self.members);
        let group = Definition { settings, members };
        let member = group.member(name).unwrap();
        act(&mut self.call.turn(group, self.now), member);
        self.act(Adaptation::advance);
    }

    fn transmit(&mut self, name: &str) {
        self.turn(name, |turn, member| {
            turn.request(member, Ask::default());
        });
    }

    fn end(&mut self, name: &str) {
        self.turn(name, |turn, member| {
            turn.release(member, EndCause::Released);
        });
    }

    fn ask(&mut self, from: &str, values: &str) -> Result<Ticket, Obstacle> {
        let parameters = VideoParameters::from_words(values.split(' ')).unwrap();
        let request = Request {
            from: id(from),
            sdp: parameters.to_sdp(),
            parameters,
        };
        self.act(|machine, scene| machine.request(scene, request))
    }

    /// Responds to the latest update.
    fn respond(&mut self, from: &str, result: UpdateResult) -> Result<(), Obstacle> {
        self.act(|machine, scene| machine.respond(scene, machine.last_update, &id(from), result))
    }

    /// Wakes the machine only at its own deadlines, as the registry does.
    fn wait(&mut self, ms: u32) {
        let end = self.now + millis(ms);
        while let Some(at) = self.machine.deadline().filter(|at| *at <= end) {
            assert!(at > self.now, "a deadline that is due would spin");
            self.now = at;
            self.act(Adaptation::advance);
        }
        self.now = end;
    }

    fn kbps(&mut self) -> Option<u32> {
        let status = self.act(|machine, scene| machine.status(scene));
        status.parameters?.kbps
    }

    /// The outputs since the last call, in order.
    #[track_caller]
    fn expect(&mut self, expected: &[&str]) {
        let result = |it: &Conclusion| it.cause.map_or(word(it.result), word);
        let line = |output| match output {
            Output::Requested(it) => {
                let kbps = it.parameters.kbps.unwrap();
                format!("requested by {}: {kbps}", word(it.trigger))
            }
            Output::Answered { from, result, .. } => format!("{from} answered {}", word(result)),
            Output::Reply(to, reply) => {
                let to: Vec<_> = to.iter().map(|ticket| ticket.0).collect();
                format!(
                    "reply to {to:?}: {}",
                    reply.map_or_else(word, |it| result(&it))
                )
            }
            Output::Ended(it) => format!("ended: {}", result(&it)),
            Output::Applied(it) => format!("applied {}", it.parameters.kbps.unwrap()),
        };
        let lines: Vec<_> = self.machine.take_outputs().into_iter().map(line).collect();
        assert_eq!(lines, expected);
    }

    fn cause(&self) -> Option<Obstacle> {
        self.machine.last.as_ref().unwrap().cause
    }
}
