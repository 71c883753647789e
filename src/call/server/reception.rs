//! Reception control (TS 24.581, 6.3.7): which member gets which stream.

use std::cmp::Reverse;

use super::event::Detail;
use super::{Call, CallType, Definition, Denial, Stream, Turn};
use crate::config::{Member, MemberId, Reception};

impl Stream {
    /// Whether `member` would have it but for its limit on streams.
    pub fn is_wanted_by(&self, member: &Member) -> bool {
        let by_default = self.is_automatic || member.control.is_none();
        self.choices.get(&member.id).copied().unwrap_or(by_default) && self.member != member.id
    }
}

impl Call {
    /// Over its limit, a member keeps the most urgent streams, then those that it asked for, then
    /// the oldest.
    pub fn receives(&self, member: &Member, stream: &Stream) -> bool {
        let claim = |(age, stream): (usize, &Stream)| {
            let urgency = self.state.declared.get(&stream.member).copied();
            (
                urgency,
                stream.choices.contains_key(&member.id),
                Reverse(age),
            )
        };
        let wanted = || {
            self.streams
                .iter()
                .enumerate()
                .filter(|(_, s)| s.is_wanted_by(member))
        };
        member.role.receives()
            && stream.is_wanted_by(member)
            && member.max_streams.is_none_or(|limit| {
                let own = wanted()
                    .find(|(_, other)| other.member == stream.member)
                    .map(claim);
                wanted().filter(|&other| Some(claim(other)) > own).count() < limit.get().into()
            })
    }

    /// The places of the members that could receive `stream` but are not to.
    pub fn excluded(&self, group: Definition<'_>, stream: &Stream) -> Vec<u32> {
        let is_excluded = |member: &Member| {
            member.role.receives() && !self.receives(member, stream) && member.id != stream.member
        };
        (0..)
            .zip(group.members)
            .filter(|(_, member)| is_excluded(member))
            .map(|m| m.0)
            .collect()
    }
}

impl Turn<'_> {
    /// Only normal calls wait for each receiver to ask.
    pub(super) fn is_automatic(&self) -> bool {
        self.group.settings.reception == Reception::Automatic
            || self.call.call_type() != CallType::Normal
    }

    pub fn start_reception(
        &mut self,
        member: &Member,
        transmitter: &MemberId,
    ) -> Result<(), Denial> {
        let call = &*self.call;
        let stream = call
            .stream_of(transmitter)
            .filter(|_| *transmitter != member.id);
        let stream = stream.ok_or(Denial::NotTransmitting)?;
        if !member.role.receives() {
            return Err(Denial::SendOnly);
        }
        if call.receives(member, stream) {
            return Ok(());
        }
        let running = call
            .streams
            .iter()
            .filter(|stream| call.receives(member, stream))
            .count();
        if member
            .max_streams
            .is_some_and(|limit| running >= limit.get().into())
        {
            return Err(Denial::StreamLimit);
        }
        self.choose(member, transmitter, true);
        Ok(())
    }

    pub fn end_reception(&mut self, member: &Member, transmitter: &MemberId) {
        if self
            .call
            .stream_of(transmitter)
            .is_some_and(|stream| stream.is_wanted_by(member))
        {
            self.choose(member, transmitter, false);
        }
    }

    fn choose(&mut self, member: &Member, transmitter: &MemberId, wanted: bool) {
        if let Some(stream) = self.stream_mut(transmitter) {
            stream.choices.insert(member.id.clone(), wanted);
        }
        let transmitter = transmitter.clone();
        let detail = match wanted {
            true => Detail::ReceptionStarted { transmitter },
            false => Detail::ReceptionEnded { transmitter },
        };
        self.event(detail.of(&member.id));
    }
}
