//! MCVideo adaptation (TS 23.281, 7.17) in one group or private call: requests to update the video's
//! parameters, the other parties' responses, and the result. `docs/adaptation.md` has the rules.

mod ladder;
mod output;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::ladder::Ladder;
pub(crate) use self::output::{
    Conclusion, Obstacle, Output, Status, Ticket, Trigger, Update, UpdateResult,
};
use super::{Call, Definition};
use crate::config::{AdaptTo, Member, MemberId};
use crate::wire::sdp::VideoParameters;

/// The most requests that wait in one group to become the next update.
pub(crate) const MAX_WAITING: usize = 256;

/// A call at one instant.
#[derive(Clone, Copy)]
pub(crate) struct Scene<'a> {
    pub call: &'a Call,
    pub group: Definition<'a>,
    pub now: Instant,
}

impl<'a> Scene<'a> {
    /// 7.17.3.1 leaves several transmitters unspecified.
    pub fn transmitter(self) -> Result<&'a MemberId, Obstacle> {
        match self.call.streams() {
            [] => Err(Obstacle::NoTransmitter),
            [stream] => Ok(&stream.member),
            _ => Err(Obstacle::SeveralTransmitters),
        }
    }

    fn is_receiver(self, member: &Member) -> bool {
        matches!(self.call.streams(), [stream] if self.call.receives(member, stream))
    }

    fn receivers(self) -> impl Iterator<Item = &'a MemberId> {
        let members = self.group.members.iter();
        members.filter_map(move |member| self.is_receiver(member).then_some(&member.id))
    }

    /// Step 2 of each procedure.
    fn authorise(self, id: &MemberId) -> Result<Trigger, Obstacle> {
        let member = self.group.member(id.as_str()).ok_or(Obstacle::NotAParty)?;
        if !member.may_update_parameters {
            Err(Obstacle::NotAuthorised)
        } else if self.transmitter()? == id {
            Ok(Trigger::Transmitter)
        } else if self.is_receiver(member) {
            Ok(Trigger::Receiver)
        } else {
            Err(Obstacle::NotAParty)
        }
    }
}

/// An MCVideo communication parameter update request (7.17.2.1).
pub(crate) struct Request {
    pub from: MemberId,
    pub sdp: String,
    pub parameters: VideoParameters,
}

/// An update whose responses are being collected.
struct Pending {
    update: Update,
    /// The requests that it answers.
    tickets: Vec<Ticket>,
    /// The transmitter and the receivers as they were at its start, with their responses.
    parties: BTreeMap<MemberId, Option<UpdateResult>>,
    accepted: usize,
    refused: usize,
    expires: Instant,
}

impl Pending {
    fn silent(&self) -> usize {
        self.parties.len() - self.accepted - self.refused
    }

    /// A party's first response stands. Tells whether this was it.
    fn record(&mut self, party: &MemberId, result: UpdateResult) -> Result<bool, Obstacle> {
        match self.parties.get_mut(party).ok_or(Obstacle::NotAParty)? {
            Some(earlier) if *earlier == result => return Ok(false),
            Some(_) => return Err(Obstacle::AlreadyAnswered),
            response => *response = Some(result),
        }
        match result {
            UpdateResult::Success => self.accepted += 1,
            UpdateResult::Failure => self.refused += 1,
        }
        Ok(true)
    }

    /// `None` while it is open.
    fn verdict(&self, scene: Scene<'_>) -> Option<Result<(), Obstacle>> {
        let tolerated = match scene.group.settings.adapt_to {
            AdaptTo::Majority => (self.parties.len() - 1) / 2,
            AdaptTo::Worst => 0,
        };
        let is_over = self.silent() == 0 || self.expires <= scene.now;
        match self.parties.get(&self.update.transmitter)? {
            Some(UpdateResult::Failure) => Some(Err(Obstacle::TransmitterRefused)),
            _ if self.refused > tolerated => Some(Err(Obstacle::ReceiversRefused)),
            Some(UpdateResult::Success) => is_over.then_some(Ok(())),
            None => is_over.then_some(Err(Obstacle::TransmitterSilent)),
        }
    }
}

#[derive(Default)]
pub(crate) struct Adaptation {
    /// The sole transmitter, to whom `pending`, `waiting` and `ladder` belong.
    transmitter: Option<MemberId>,
    /// An encoder keeps its settings from one transmission to the next.
    applied: BTreeMap<MemberId, VideoParameters>,
    pending: Option<Pending>,
    /// At most one for each member.
    waiting: Vec<(Ticket, Request)>,
    /// When those `waiting` have waited long enough for others.
    merge_at: Option<Instant>,
    last: Option<Conclusion>,
    ladder: Ladder,
    last_update: u64,
    last_ticket: u64,
    outputs: Vec<Output>,
}

impl Adaptation {
    /// Updates are numbered from above `seed`, so it should grow from one run to the next.
    pub fn new(seed: u64) -> Self {
        Self {
            last_update: seed,
            ..Self::default()
        }
    }

    /// Step 1. Unless it is refused here, exactly one [`Output::Reply`] will name its ticket.
    pub fn request(&mut self, scene: Scene<'_>, request: Request) -> Result<Ticket, Obstacle> {
        self.advance(scene);
        let trigger = scene.authorise(&request.from)?;
        let is_earlier = |(_, other): &(Ticket, Request)| other.from == request.from;
        if let Some(index) = self.waiting.iter().position(is_earlier) {
            let tickets = vec![self.waiting.remove(index).0];
            self.reply(tickets, Err(Obstacle::Superseded));
        } else if self.waiting.len() >= MAX_WAITING && trigger == Trigger::Receiver {
            return Err(Obstacle::TooManyRequests);
        }
        let may_have_company = trigger == Trigger::Receiver && scene.receivers().nth(1).is_some();
        let window = may_have_company.then_some(scene.group.settings.update_merge_ms);
        let due = scene.now + millis(window.unwrap_or(0));
        self.merge_at = Some(self.merge_at.map_or(due, |at| at.min(due)));
        self.last_ticket += 1;
        self.waiting.push((Ticket(self.last_ticket), request));
        self.advance(scene);
        Ok(Ticket(self.last_ticket))
    }

    /// Step 5: an MCVideo communication parameter update response (7.17.2.2).
    pub fn respond(
        &mut self,
        scene: Scene<'_>,
        update: u64,
        from: &MemberId,
        result: UpdateResult,
    ) -> Result<(), Obstacle> {
        self.advance(scene);
        let pending = self.pending.as_mut().filter(|it| it.update.id == update);
        if pending.ok_or(Obstacle::NotPending)?.record(from, result)? {
            let from = from.clone();
            self.outputs.push(Output::Answered {
                update,
                from,
                result,
            });
            self.advance(scene);
        }
        Ok(())
    }

    /// Takes the fraction lost from a receiver's report on the video.
    pub fn report(&mut self, scene: Scene<'_>, from: &MemberId, loss: f32) {
        self.advance(scene);
        if self.transmitter.is_some() {
            (self.ladder).report(scene.group.settings, from, loss, scene.now);
        }
    }

    /// For a member that has been removed.
    pub fn forget(&mut self, member: &MemberId) {
        self.applied.remove(member);
    }

    /// Follows the call and the clock. Due after every change of the call, and at the deadline.
    pub fn advance(&mut self, scene: Scene<'_>) {
        if self.transmitter.as_ref() != scene.transmitter().ok() {
            self.start_over(scene);
        }
        loop {
            if let Some(pending) = &self.pending {
                let Some(verdict) = pending.verdict(scene) else {
                    return;
                };
                self.conclude(verdict);
            } else if self.merge_at.take_if(|at| *at <= scene.now).is_some() {
                self.merge(scene);
            } else if self.merge_at.is_none()
                && self.ladder.deadline().is_some_and(|at| at <= scene.now)
            {
                if let Some((trigger, rung)) = self.ladder.review(scene, &self.in_force()) {
                    let parameters = VideoParameters::from(rung).or(&self.in_force());
                    self.open(scene, trigger, None, parameters.to_sdp(), parameters);
                }
            } else {
                return;
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let expires = self.pending.as_ref().map(|pending| pending.expires);
        expires.or(self.merge_at).or(self.ladder.deadline())
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn status(&self, scene: Scene<'_>) -> Status {
        let transmitter = scene.transmitter().ok();
        Status {
            transmitter: transmitter.cloned(),
            parameters: transmitter.and_then(|id| self.applied.get(id)).cloned(),
            pending: self.pending.as_ref().map(|it| it.update.clone()),
            waiting: self.waiting.len(),
            last: self.last.clone(),
        }
    }

    fn in_force(&self) -> VideoParameters {
        let applied = (self.transmitter.as_ref()).and_then(|id| self.applied.get(id));
        applied.cloned().unwrap_or_default()
    }

    /// Fails all that was meant for the transmitter so far.
    fn start_over(&mut self, scene: Scene<'_>) {
        let obstacle = match &self.transmitter {
            Some(id) if scene.call.stream_of(id).is_some() => Obstacle::SeveralTransmitters,
            _ => Obstacle::TransmissionEnded,
        };
        self.conclude(Err(obstacle));
        let tickets = self.waiting.drain(..).map(|(ticket, _)| ticket).collect();
        self.reply(tickets, Err(obstacle));
        self.transmitter = scene.transmitter().ok().cloned();
        (self.merge_at, self.ladder) = (None, Ladder::default());
    }

    /// Makes one update of the waiting requests (7.17.3.2, step 2). It picks one whole, since a
    /// blend of several could be an encoding that nobody wants.
    fn merge(&mut self, scene: Scene<'_>) {
        let (in_force, mut requests) = (self.in_force(), Vec::new());
        for (ticket, mut request) in std::mem::take(&mut self.waiting) {
            request.parameters = request.parameters.or(&in_force);
            match scene.authorise(&request.from) {
                Ok(trigger) => requests.push((trigger, ticket, request)),
                Err(obstacle) => self.reply(vec![ticket], Err(obstacle)),
            }
        }
        // A request that sets no bound on something is the more demanding.
        requests.sort_by_key(|(_, _, Request { parameters: it, .. })| {
            let [kbps, pixels] = [it.kbps, it.pixels()].map(|value| value.unwrap_or(u32::MAX));
            (kbps, pixels, it.frame_rate.is_none(), it.frame_rate)
        });
        let by_policy = match scene.group.settings.adapt_to {
            AdaptTo::Majority => requests.len().saturating_sub(1) / 2,
            AdaptTo::Worst => 0,
        };
        let own = requests.iter().find(|it| it.0 == Trigger::Transmitter);
        let Some((trigger, _, chosen)) = own.or(requests.get(by_policy)) else {
            return;
        };
        let (from, sdp) = (Some(chosen.from.clone()), chosen.sdp.clone());
        self.open(scene, *trigger, from, sdp, chosen.parameters.clone());
        let Some(pending) = &mut self.pending else {
            return;
        };
        for (_, ticket, request) in &requests {
            pending.tickets.push(*ticket);
            if request.parameters == chosen.parameters {
                // To ask for them is to accept them. Each was found above to be a party.
                let _ = pending.record(&request.from, UpdateResult::Success);
            }
        }
    }

    /// Step 3.
    fn open(
        &mut self,
        scene: Scene<'_>,
        trigger: Trigger,
        from: Option<MemberId>,
        sdp: String,
        parameters: VideoParameters,
    ) {
        let Ok(transmitter) = scene.transmitter() else {
            return;
        };
        self.last_update += 1;
        let update = Update {
            id: self.last_update,
            trigger,
            from,
            transmitter: transmitter.clone(),
            parameters,
            sdp,
            timeout_ms: scene.group.settings.update_timeout_ms,
        };
        self.outputs.push(Output::Requested(update.clone()));
        let parties = scene.receivers().chain([transmitter]);
        self.pending = Some(Pending {
            expires: scene.now + millis(update.timeout_ms),
            update,
            tickets: Vec::new(),
            parties: parties.map(|party| (party.clone(), None)).collect(),
            accepted: 0,
            refused: 0,
        });
    }

    /// Steps 6 and 7, in that order.
    fn conclude(&mut self, verdict: Result<(), Obstacle>) {
        let Some(pending) = self.pending.take() else {
            return;
        };
        let (silent, update) = (pending.silent(), pending.update);
        let conclusion = Conclusion {
            update: update.id,
            result: verdict.map_or(UpdateResult::Failure, |()| UpdateResult::Success),
            cause: verdict.err(),
            trigger: update.trigger,
            from: update.from.clone(),
            parameters: update.parameters.clone(),
            requests: pending.tickets.len(),
            accepted: pending.accepted,
            refused: pending.refused,
            silent,
        };
        self.reply(pending.tickets, Ok(conclusion.clone()));
        self.outputs.push(Output::Ended(conclusion.clone()));
        self.last = Some(conclusion);
        self.ladder.follow(update.trigger, verdict.is_ok());
        if verdict.is_ok() {
            (self.applied).insert(update.transmitter.clone(), update.parameters.clone());
            self.outputs.push(Output::Applied(update));
        }
    }

    fn reply(&mut self, tickets: Vec<Ticket>, reply: Result<Conclusion, Obstacle>) {
        if !tickets.is_empty() {
            self.outputs.push(Output::Reply(tickets, reply));
        }
    }
}

fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
