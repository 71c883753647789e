//! Sending, and sending again until a message is acknowledged (timers T2, T3, T4 and T6).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Output, Turn};
use crate::config::MemberId;
use crate::wire::mcv::{Field, Kind, Message};

const INTERVAL: Duration = Duration::from_secs(1);
/// C4 and C6, which also serve for the messages that have no counter of their own.
const SENDINGS: u8 = 3;
/// C2.
const IDLE_SENDINGS: u8 = 10;

/// What a message is about. A newer one on the same topic makes the older pointless, and repeating
/// the older would undo it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Topic {
    /// The member's own request.
    Own,
    /// Another member's stream.
    Stream(MemberId),
}

#[derive(Debug)]
struct Repeat {
    topic: Topic,
    message: Message,
    due: Instant,
    left: u8,
}

#[derive(Debug, Default)]
pub(super) struct Repeats {
    pending: BTreeMap<MemberId, Vec<Repeat>>,
    /// No later than the first of `pending`.
    next: Option<Instant>,
    /// When Transmission Idle goes again, and how many more times.
    idle: Option<(Instant, u8)>,
    /// Shared by Idle and the notifications, so that a participant can put them in order.
    pub sequence: u16,
}

impl Repeats {
    pub fn deadline(&self) -> Option<Instant> {
        self.next
            .into_iter()
            .chain(self.idle.map(|(due, _)| due))
            .min()
    }

    /// An Ack names only the kind of message, so among several of a kind it settles none.
    pub fn acknowledge(&mut self, member: &MemberId, kind: Kind) {
        if let Some(pending) = self.pending.get_mut(member)
            && pending
                .iter()
                .filter(|repeat| repeat.message.kind == kind)
                .count()
                == 1
        {
            pending.retain(|repeat| repeat.message.kind != kind);
        }
    }

    pub fn cancel(&mut self, member: &MemberId, topic: &Topic) {
        if let Some(pending) = self.pending.get_mut(member) {
            pending.retain(|repeat| repeat.topic != *topic);
        }
    }

    pub fn forget(&mut self, member: &MemberId) {
        self.pending.remove(member);
    }

    pub fn stop_idle(&mut self) {
        self.idle = None;
    }
}

impl Turn<'_> {
    /// Sends once, to a member that has `control`. An answer needs no more: its request is repeated.
    pub(super) fn send(&mut self, to: &MemberId, message: Message) -> bool {
        let is_participant = self
            .group
            .member(to.as_str())
            .is_some_and(|to| to.control.is_some());
        if is_participant {
            self.call.outputs.push(Output::Send(to.clone(), message));
        }
        is_participant
    }

    /// Sends until acknowledged.
    pub(super) fn tell(&mut self, to: &MemberId, topic: Topic, mut message: Message) {
        message.ack_wanted = true;
        if self.send(to, message.clone()) {
            let (repeats, due) = (&mut self.call.repeats, self.now + INTERVAL);
            repeats.cancel(to, &topic);
            repeats.next.get_or_insert(due);
            let repeat = Repeat {
                topic,
                message,
                due,
                left: SENDINGS - 1,
            };
            repeats.pending.entry(to.clone()).or_default().push(repeat);
        }
    }

    /// Tells every participant but the transmitter something about its stream.
    pub(super) fn tell_others(&mut self, transmitter: &MemberId, message: &Message) {
        for member in self
            .group
            .participants()
            .filter(|member| member.id != *transmitter)
        {
            self.tell(
                &member.id,
                Topic::Stream(transmitter.clone()),
                message.clone(),
            );
        }
    }

    pub(super) fn announce_idle(&mut self) {
        self.call.repeats.sequence = self.call.repeats.sequence.wrapping_add(1);
        self.send_idle(IDLE_SENDINGS);
    }

    pub(super) fn idle(&self) -> Message {
        self.message(Kind::TransmissionIdle)
            .with(Field::Sequence(self.call.repeats.sequence))
    }

    fn send_idle(&mut self, sendings: u8) {
        self.call.repeats.idle = None;
        for member in self.group.participants() {
            self.send(&member.id, self.idle());
            self.call.repeats.idle = (sendings > 1).then_some((self.now + INTERVAL, sendings - 1));
        }
    }

    pub(super) fn repeat(&mut self) {
        let now = self.now;
        if let Some((_, left)) = self.call.repeats.idle.filter(|(due, _)| *due <= now) {
            self.send_idle(left);
        }
        let (repeats, outputs) = (&mut self.call.repeats, &mut self.call.outputs);
        if repeats.next.is_none_or(|next| now < next) {
            return;
        }
        repeats.pending.retain(|member, pending| {
            pending.retain_mut(|repeat| {
                if repeat.due <= now {
                    outputs.push(Output::Send(member.clone(), repeat.message.clone()));
                    (repeat.due, repeat.left) = (now + INTERVAL, repeat.left - 1);
                }
                repeat.left > 0
            });
            !pending.is_empty()
        });
        repeats.next = repeats
            .pending
            .values()
            .flatten()
            .map(|repeat| repeat.due)
            .min();
    }
}
