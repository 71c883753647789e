//! The simulation's judge. It knows what was asked and which events followed, and shares no code
//! with the arbiter.

use super::*;
use crate::call::Urgency;
use crate::config::Priority;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Waiting,
    Transmitting,
    Revoking,
}

#[derive(Debug)]
struct Entry {
    member: Member,
    stage: Stage,
    asked: Option<Priority>,
    urgency: Urgency,
    barred: bool,
    /// During this wait, a place that it may take has been cleared.
    cleared_a_place: bool,
    /// Since when there has been a place that it may take and no rival needs.
    due_since: Option<Instant>,
}

impl Entry {
    fn rank(&self) -> (Urgency, Priority) {
        let most = self.member.priority;
        (self.urgency, self.asked.unwrap_or(most).min(most))
    }

    fn contends(&self) -> bool {
        self.stage == Stage::Waiting && !self.barred
    }

    fn beats(&self, other: &Self) -> bool {
        self.urgency > other.urgency || self.member.may_preempt && self.rank() > other.rank()
    }
}

#[derive(Debug, Default)]
pub struct Ledger {
    /// In the order of arrival.
    entries: Vec<Entry>,
    /// The request of this turn, and whether it is a new one.
    asking: Option<(MemberId, Option<Priority>, bool)>,
    pub grants: u64,
    pub preemptions: u64,
}

impl Ledger {
    pub fn stage(&self, member: &MemberId) -> Option<Stage> {
        Some(self.entries[self.find(member)?].stage)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn find(&self, member: &MemberId) -> Option<usize> {
        (self.entries.iter()).position(|entry| entry.member.id == *member)
    }

    fn holders(&self) -> impl Iterator<Item = &Entry> {
        (self.entries.iter()).filter(|entry| entry.stage != Stage::Waiting)
    }

    /// Notes a request that the server is about to get.
    pub fn ask(&mut self, member: &Member, asked: Option<Priority>, call: &Call) {
        let is_new = self.find(&member.id).is_none();
        if is_new {
            self.entries.push(Entry {
                member: member.clone(),
                stage: Stage::Waiting,
                asked,
                urgency: Urgency::Normal,
                barred: false,
                cleared_a_place: false,
                due_since: None,
            });
            self.follow_call_type(call);
        }
        self.asking = Some((member.id.clone(), asked, is_new));
    }

    /// Notes a definition that the server is about to get.
    pub fn define(&mut self, member: &Member, call: &Call) {
        match self.find(&member.id) {
            Some(index) => self.entries[index].member = member.clone(),
            None if member.granted && member.role.sends() => self.ask(member, None, call),
            None => {}
        }
    }

    /// New rules may take a cleared place away, and then the grace period starts again.
    pub fn change_rules(&mut self) {
        (self.entries.iter_mut()).for_each(|entry| entry.due_since = None);
    }

    /// A restart ends every grace period, and must keep all else.
    pub fn restart(&mut self) {
        self.change_rules();
        self.entries.retain_mut(|entry| {
            let was_revoking = entry.stage == Stage::Revoking;
            if was_revoking {
                entry.stage = Stage::Waiting;
            }
            !was_revoking || entry.member.granted
        });
    }

    fn follow_call_type(&mut self, call: &Call) {
        for entry in &mut self.entries {
            let id = &entry.member.id;
            entry.urgency = call.declared().get(id).copied().unwrap_or_default();
            entry.barred = call.broadcaster().is_some_and(|initiator| initiator != id);
        }
    }

    /// Judges the turn that the server has just taken.
    pub fn judge(&mut self, server: &Server) {
        let grace = Duration::from_millis(server.settings.revoke_grace_ms.into());
        for entry in &self.entries {
            let is_late = (entry.due_since).is_some_and(|since| server.now > since + grace);
            assert!(!is_late, "{} waited out the grace", entry.member.id);
        }
        for output in &server.outputs {
            if let Output::Event(event) = output {
                self.enter(event, server);
            }
        }
        if let Some((member, asked, _)) = self.asking.take()
            && let Some(index) = self.find(&member)
        {
            self.entries[index].asked = asked;
        }
        let (held, limit) = (self.holders().count(), server.settings.max_transmitters);
        assert!(held <= limit, "the limit is exceeded");
        assert!(
            self.holders().all(|entry| !entry.barred),
            "a broadcast is shared"
        );
        let told = (held, self.entries.len() - held);
        let real = (
            server.call.streams().len(),
            server.call.arbiter().queue().len(),
        );
        assert_eq!(told, real, "the events do not tell all");
        for index in 0..self.entries.len() {
            let contends = self.entries[index].contends();
            assert!(
                !contends || held == limit,
                "somebody waits beside a free place"
            );
            self.follow_claim(index, contends, server.now);
        }
    }

    fn follow_claim(&mut self, index: usize, contends: bool, now: Instant) {
        if !contends {
            self.entries[index].due_since = None;
            return;
        }
        let entry = &self.entries[index];
        let beaten = || self.holders().filter(|holder| entry.beats(holder));
        let is_rival = |other: &&Entry| {
            other.contends()
                && other.member.id != entry.member.id
                && !entry.beats(other)
                && (other.cleared_a_place || self.holders().any(|holder| other.beats(holder)))
        };
        let is_due = beaten().count() > self.entries.iter().filter(is_rival).count();
        // A place that is being cleared can be taken from whoever cleared it, too.
        let is_clearing = |other: &Entry| other.stage == Stage::Revoking || other.cleared_a_place;
        let cleared = self.holders().any(|holder| holder.stage == Stage::Revoking)
            && (self.entries.iter()).any(|other| is_clearing(other) && entry.beats(other));
        let entry = &mut self.entries[index];
        entry.cleared_a_place |= cleared;
        entry.due_since = is_due.then(|| entry.due_since.unwrap_or(now));
    }

    fn enter(&mut self, event: &Event, server: &Server) {
        if let Detail::CallChanged { .. } = event.detail {
            return self.follow_call_type(&server.call);
        }
        let index = event.member.as_ref().and_then(|member| self.find(member));
        let index = || index.expect("the event is about a request that was made");
        match event.detail {
            Detail::Granted { .. } => self.grant(index(), server.settings.max_transmitters),
            Detail::Revoking { .. } => self.preempt(index()),
            Detail::Reprioritised { .. } => {
                self.entries[index()].asked = self.asking.as_ref().unwrap().1;
            }
            Detail::Ended { cause } => self.end(index(), cause),
            Detail::Dequeued { .. } => drop(self.entries.remove(index())),
            Detail::Rejected { .. } => {
                if let Some((_, _, true)) = self.asking.take() {
                    self.entries.remove(index());
                }
            }
            _ => {}
        }
    }

    fn grant(&mut self, index: usize, limit: usize) {
        assert!(self.holders().count() < limit, "the limit is exceeded");
        let entry = &self.entries[index];
        assert!(
            entry.contends() && entry.member.role.sends(),
            "it may not transmit"
        );
        for (place, other) in self.entries.iter().enumerate() {
            let is_ahead = (other.rank(), index) > (entry.rank(), place);
            assert!(
                !(other.contends() && is_ahead) || entry.cleared_a_place,
                "{} is served before {}",
                entry.member.id,
                other.member.id
            );
        }
        let entry = &mut self.entries[index];
        (entry.stage, entry.cleared_a_place) = (Stage::Transmitting, false);
        self.grants += 1;
    }

    fn preempt(&mut self, index: usize) {
        let victim = &self.entries[index];
        let is_weaker = |e: &Entry| e.stage == Stage::Transmitting && e.rank() < victim.rank();
        assert!(
            !self.entries.iter().any(is_weaker),
            "a weaker one is spared"
        );
        let is_taker = |entry: &Entry| entry.contends() && entry.beats(victim);
        let takers: Vec<_> = self.entries.iter().map(is_taker).collect();
        assert!(takers.contains(&true), "pre-empted for nobody");
        for (entry, is_taker) in self.entries.iter_mut().zip(takers) {
            entry.cleared_a_place |= is_taker;
        }
        self.entries[index].stage = Stage::Revoking;
        self.preemptions += 1;
    }

    fn end(&mut self, index: usize, cause: EndCause) {
        use EndCause::{NoPermission, Preempted, RulesChanged};
        if cause == Preempted && self.entries[index].stage == Stage::Transmitting {
            self.preempt(index);
        }
        let entry = &mut self.entries[index];
        let is_standing = entry.member.granted && entry.member.role.sends();
        if is_standing && matches!(cause, Preempted | RulesChanged | NoPermission) {
            entry.stage = Stage::Waiting;
        } else {
            self.entries.remove(index);
        }
    }
}
