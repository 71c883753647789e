//! Drives each group's adaptation: turns its outputs into replies and events.

use std::collections::BTreeMap;
use std::time::{Instant, SystemTime};

use serde_json::json;
use tokio::sync::oneshot;

use super::cluster::homes::Input;
use super::group::Changing;
use super::{Group, Refusal, Registry};
use crate::call::adaptation::{
    Adaptation, Conclusion, Obstacle, Output, Request, Scene, Status, Ticket, UpdateResult,
};
use crate::config::{GroupId, MemberId};

type Reply = Result<Conclusion, Obstacle>;

/// Most groups never adapt, and have none.
pub(super) struct Adapting {
    machine: Adaptation,
    askers: BTreeMap<Ticket, oneshot::Sender<Reply>>,
}

impl Adapting {
    fn new() -> Self {
        // The clock keeps a response from before a restart from fitting an update after it.
        let clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            machine: Adaptation::new(clock.as_millis() as u64),
            askers: BTreeMap::new(),
        }
    }
}

impl Group {
    fn scene(&self, now: Instant) -> Scene<'_> {
        Scene {
            call: &self.call,
            group: self.definition(),
            now,
        }
    }

    pub fn adaptation_status(&self, now: Instant) -> Status {
        match &self.adapting {
            Some(adapting) => adapting.machine.status(self.scene(now)),
            None => Adaptation::default().status(self.scene(now)),
        }
    }

    pub(super) fn adaptation_deadline(&self) -> Option<Instant> {
        self.adapting.as_ref()?.machine.deadline()
    }
}

impl Changing<'_> {
    /// Lets adaptation follow what has changed, and the clock.
    pub fn advance_adaptation(&mut self) {
        if self.group.adapting.is_some() {
            self.adapt(|adapting, scene| adapting.machine.advance(scene));
        }
    }

    pub fn adapt_to_loss(&mut self, from: &MemberId, loss: f32) {
        self.adapt(|it, scene| it.machine.report(scene, from, loss));
    }

    pub fn forget_parameters(&mut self, member: &MemberId) {
        if let Some(adapting) = &mut self.group.adapting {
            adapting.machine.forget(member);
        }
    }

    fn adapt<T>(&mut self, act: impl FnOnce(&mut Adapting, Scene<'_>) -> T) -> T {
        let adapting = self.group.adapting.take();
        let mut adapting = adapting.unwrap_or_else(|| Box::new(Adapting::new()));
        let result = act(&mut adapting, self.group.scene(self.now));
        for output in adapting.machine.take_outputs() {
            let (name, member, data) = match output {
                Output::Reply(tickets, reply) => {
                    for asker in tickets.iter().filter_map(|it| adapting.askers.remove(it)) {
                        // An update goes on without an asker that has hung up.
                        let _ = asker.send(reply.clone());
                    }
                    continue;
                }
                Output::Requested(update) => ("parameter_update_requested", None, json!(update)),
                Output::Answered {
                    update,
                    from,
                    result,
                } => {
                    let data = json!({"update": update, "result": result});
                    ("parameter_update_answered", Some(from), data)
                }
                Output::Ended(conclusion) => ("parameter_update_ended", None, json!(conclusion)),
                Output::Applied(update) => ("parameters_applied", None, json!(update)),
            };
            let group = &self.group.settings.id;
            (self.around.outbox).report(name, group, member.as_ref(), data);
        }
        self.group.adapting = Some(adapting);
        result
    }
}

impl Registry {
    /// The reply comes once the parties have responded or run out of time.
    pub fn request_update(
        &mut self,
        id: &GroupId,
        request: Request,
        now: Instant,
    ) -> Result<Result<oneshot::Receiver<Reply>, Obstacle>, Refusal> {
        self.change(id, now, |changing| {
            changing.group.member(&request.from)?;
            Ok(changing.adapt(|adapting, scene| {
                let ticket = adapting.machine.request(scene, request)?;
                let (asker, reply) = oneshot::channel();
                adapting.askers.insert(ticket, asker);
                Ok(reply)
            }))
        })
    }

    pub fn respond_to_update(
        &mut self,
        id: &GroupId,
        update: u64,
        from: &MemberId,
        result: UpdateResult,
        now: Instant,
    ) -> Result<Result<(), Obstacle>, Refusal> {
        self.change(id, now, |changing| {
            changing.group.member(from)?;
            Ok(changing.adapt(|it, scene| it.machine.respond(scene, update, from, result)))
        })
    }

    /// Passes the fraction lost in a receiver's report to its group's ladder, if there is one.
    pub(super) fn adapt_to_loss(&mut self, id: &GroupId, from: &MemberId, loss: f32, now: Instant) {
        if self
            .group(id)
            .is_ok_and(|it| !it.settings.ladder.is_empty())
        {
            self.feed(id, Input::Loss(from.clone(), loss), now);
        }
    }
}
