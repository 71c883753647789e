//! The server's side of the messages: what each one that comes in does, and how ours are worded.

use std::time::Duration;

use super::repeats::Topic;
use super::{Ask, CallType, Denial, Stream, Turn};
use crate::call::{EndCause, Outcome, RejectCause};
use crate::config::{Member, MemberId, Priority};
use crate::wire::MediaKind;
use crate::wire::mcv::{Field, Indicator, Kind, Message};

/// The Source field's value for the controlling function (9.2.3.12).
const CONTROLLING_FUNCTION: u16 = 2;
/// Queue positions that are none (9.2.3.5).
const NOT_QUEUED: u8 = 254;
const POSITION_UNKNOWN: u8 = 255;
/// The cause that every message has for what its table lacks.
const OTHER: u16 = 255;
/// How long a participant goes on repeating a request: T100 times C100.
const REPEATING: Duration = Duration::from_secs(3);

impl Turn<'_> {
    pub fn receive(&mut self, from: &Member, message: &Message) {
        if message.ack_wanted && message.kind != Kind::Ack {
            self.send(&from.id, Message::ack(message, CONTROLLING_FUNCTION));
        }
        match message.kind {
            Kind::TransmissionRequest => self.on_request(from, message),
            // On the network a transmitter stops with End Request, but Release can mean nothing else.
            Kind::TransmissionEndRequest | Kind::TransmissionRelease => {
                self.send(&from.id, self.echo(Kind::TransmissionEndResponse, message));
                self.on_end(from, message);
            }
            Kind::TransmissionEndResponse if !self.is_stale(&from.id, message) => {
                self.call.arbiter.give_way(&from.id, self.now);
                self.call
                    .repeats
                    .acknowledge(&from.id, Kind::TransmissionRevoked);
                self.follow_arbiter();
            }
            Kind::QueuePositionRequest => {
                // Its Granted may have been lost.
                let answer = match self.call.stream_of(&from.id) {
                    Some(stream) => self.standing_of(stream),
                    None => self.queue_position(&from.id),
                };
                self.send(&from.id, answer);
                // Our addition: this is how a participant that has just started learns of streams.
                if self.call.arbiter.request_of(&from.id).is_none() && !self.call.streams.is_empty()
                {
                    self.greet(from);
                }
            }
            Kind::ReceiveMediaRequest => self.on_receive_request(from, message),
            Kind::MediaReceptionEndRequest => {
                if let Some(transmitter) = self.named_transmitter(from, message) {
                    self.end_reception(from, &transmitter);
                }
                self.send(
                    &from.id,
                    self.echo(Kind::MediaReceptionEndResponse, message),
                );
            }
            Kind::RemoteTransmissionRequest | Kind::RemoteTransmissionCancelRequest => {
                self.on_remote(from, message);
            }
            Kind::Ack => {
                if let Some(kind) = message.acknowledged() {
                    self.call.repeats.acknowledge(&from.id, kind);
                }
            }
            // The rest are the server's to send, or need no answer.
            _ => {}
        }
    }

    /// Upgrades the call as a request's indicator asks. A repeat of the request that still stands
    /// does not, or it would undo a cancel.
    fn declare(&mut self, from: &Member, indicator: Indicator) {
        if self.call.arbiter.request_of(&from.id).is_none() {
            self.call.declarations.remove(&from.id);
        }
        let call_type = if indicator.contains(Indicator::EMERGENCY) {
            CallType::Emergency
        } else if indicator.contains(Indicator::IMMINENT_PERIL) {
            CallType::ImminentPeril
        } else {
            return;
        };
        let is_repeat = (self.call.declarations.get(&from.id))
            .is_some_and(|&(declared, at)| declared == call_type && self.now < at + REPEATING);
        // Without the right, it is served as an ordinary request.
        if !is_repeat && self.upgrade(from, call_type).is_ok() {
            (self.call.declarations).insert(from.id.clone(), (call_type, self.now));
        }
    }

    fn on_request(&mut self, from: &Member, message: &Message) {
        self.declare(from, message.indicator().unwrap_or(Indicator::NORMAL));
        let was_known = self.call.arbiter.request_of(&from.id).is_some();
        let outcome = if self.group.members.len() == 1 && !was_known {
            self.reject(&from.id, RejectCause::OnlyParticipant);
            Outcome::Rejected(RejectCause::OnlyParticipant)
        } else {
            if !was_known {
                self.call.repeats.cancel(&from.id, &Topic::Own);
            }
            self.request(
                from,
                Ask {
                    priority: message.priority().map(Priority),
                    assign_ssrcs: true,
                },
            )
        };
        // A new grant or place in the queue has been told already.
        let answer = match (outcome, self.call.stream_of(&from.id)) {
            (Outcome::Rejected(cause), _) => {
                self.with_cause(Kind::TransmissionRejected, cause as u16)
            }
            _ if !was_known => return,
            (_, Some(stream)) => self.standing_of(stream),
            (_, None) => self.queue_position(&from.id),
        };
        self.send(&from.id, answer);
    }

    fn on_end(&mut self, from: &Member, message: &Message) {
        if self.is_stale(&from.id, message) {
            // With a stream running, the Revoked is about that one.
            if self.call.stream_of(&from.id).is_none() {
                let repeats = &mut self.call.repeats;
                repeats.acknowledge(&from.id, Kind::TransmissionRevoked);
            }
            return;
        }
        self.call.repeats.cancel(&from.id, &Topic::Own);
        match self.call.arbiter.request_of(&from.id) {
            Some((request, _)) if request.revoked_until.is_some() => {
                self.call.arbiter.give_way(&from.id, self.now);
                self.follow_arbiter();
            }
            // This repeats the End of a pre-empted standing grant, which is to return.
            Some((request, Some(_))) if request.is_standing() => {}
            Some(_) => self.release(from, EndCause::Released),
            None => {}
        }
    }

    /// Whether it is about another of `transmitter`'s transmissions than the present one.
    fn is_stale(&self, transmitter: &MemberId, message: &Message) -> bool {
        let stream = self.call.stream_of(transmitter);
        let named = [message.video_ssrc(), message.audio_ssrc()];
        named.into_iter().flatten().any(|ssrc| match stream {
            Some(stream) if stream.ssrcs.contains(&ssrc) || stream.drawn.contains(&ssrc) => false,
            // Zero is never drawn, so it can only stand for a medium that is not sent.
            Some(stream) if stream.is_assigned => ssrc.0 != 0,
            _ => self.call.past_ssrcs.contains(&ssrc),
        })
    }

    fn on_receive_request(&mut self, from: &Member, message: &Message) {
        let transmitter = self
            .named_transmitter(from, message)
            .ok_or(Denial::NotTransmitting);
        let result = transmitter.and_then(|id| self.start_reception(from, &id).map(|()| id));
        match result {
            Ok(id) => {
                self.call
                    .repeats
                    .cancel(&from.id, &Topic::Stream(id.clone()));
                if let Some(stream) = self.call.stream_of(&id) {
                    let answer = self.about(Kind::ReceiveMediaResponse, stream);
                    self.send(&from.id, answer.with(Field::Result(true)));
                }
            }
            Err(denial) => {
                let cause = match denial {
                    Denial::SendOnly => 5,
                    Denial::StreamLimit => 7,
                    _ => OTHER,
                };
                let answer = self.echo(Kind::ReceiveMediaResponse, message);
                let answer = answer
                    .with(Field::Result(false))
                    .with(Field::Cause(cause, String::new()));
                self.send(&from.id, answer);
            }
        }
    }

    /// The stream that a reception message means: by user, else by SSRC, else the only one.
    fn named_transmitter(&self, from: &Member, message: &Message) -> Option<MemberId> {
        let mut others = self
            .call
            .streams
            .iter()
            .filter(|stream| stream.member != from.id);
        let stream = match (
            message.transmitting_user(),
            message.video_ssrc().or(message.audio_ssrc()),
        ) {
            (Some(user), _) => others.find(|stream| stream.member.as_str() == user),
            (None, Some(ssrc)) => others.find(|stream| stream.ssrcs.contains(&ssrc)),
            (None, None) => others.next().filter(|_| others.next().is_none()),
        };
        let member = stream.map(|stream| stream.member.clone());
        member.filter(|member| !self.is_stale(member, message))
    }

    /// The formats give the target no field. Ours is the transmitting user, or else the user.
    fn on_remote(&mut self, from: &Member, message: &Message) {
        let target = message.transmitting_user().or(message.user());
        let target = target
            .and_then(|id| self.group.member(id))
            .filter(|_| from.may_request_remote);
        let (kind, is_done) = if message.kind == Kind::RemoteTransmissionRequest {
            let outcome = target.map(|target| {
                let priority = message.priority().map(Priority);
                self.request(
                    target,
                    Ask {
                        priority,
                        assign_ssrcs: target.control.is_some(),
                    },
                )
            });
            let is_done = matches!(outcome, Some(Outcome::Granted | Outcome::Queued));
            (Kind::RemoteTransmissionResponse, is_done)
        } else {
            let is_done = target
                .map(|target| self.release(target, EndCause::Revoked))
                .is_some();
            (Kind::RemoteTransmissionCancelResponse, is_done)
        };
        self.send(&from.id, Message::new(kind).with(Field::Result(is_done)));
    }

    /// Tells a participant where the call stands, as on joining.
    pub fn greet(&mut self, member: &Member) {
        if member.control.is_none() {
            return;
        }
        if self.call.streams.is_empty() {
            self.send(&member.id, self.idle());
        }
        let news = self
            .call
            .streams
            .iter()
            .map(|stream| match stream.member == member.id {
                true => (Topic::Own, self.standing_of(stream)),
                false => (
                    Topic::Stream(stream.member.clone()),
                    self.notification(stream),
                ),
            });
        for (topic, message) in news.collect::<Vec<_>>() {
            self.tell(&member.id, topic, message);
        }
    }

    /// Tells the others of a member's stream.
    pub(super) fn notify(&mut self, transmitter: &MemberId) {
        self.call.repeats.sequence = self.call.repeats.sequence.wrapping_add(1);
        if let Some(stream) = self.call.stream_of(transmitter) {
            self.tell_others(transmitter, &self.notification(stream));
        }
    }

    /// Tells everyone, its transmitter too, of a stream whose terms have changed.
    pub(super) fn announce_again(&mut self, transmitter: &MemberId) {
        if let Some(stream) = self.call.stream_of(transmitter) {
            self.tell(transmitter, Topic::Own, self.standing_of(stream));
            self.notify(transmitter);
        }
    }

    /// Tells the participants that an off-network user's stream has begun or ended.
    pub fn announce_outsider(&mut self, user: &MemberId, has_begun: bool) {
        let message = match has_begun {
            true => self
                .message(Kind::MediaTransmissionNotification)
                .with(Field::ManualReception(false)),
            false => self.message(Kind::TransmissionEndNotify),
        };
        self.tell_others(
            user,
            &message.with(Field::TransmittingUser(user.as_str().to_owned())),
        );
    }

    fn notification(&self, stream: &Stream) -> Message {
        self.about(Kind::MediaTransmissionNotification, stream)
            .with(Field::Sequence(self.call.repeats.sequence))
            .with(Field::MayRequest(self.call.state.broadcaster.is_none()))
            .with(Field::ManualReception(!stream.is_automatic))
    }

    /// Granted, unless the transmitter is in its grace period.
    fn standing_of(&self, stream: &Stream) -> Message {
        match self.call.arbiter.request_of(&stream.member) {
            Some((request, _)) if request.revoked_until.is_some() => {
                self.revoked(EndCause::Preempted, Some(stream))
            }
            _ => self.granted(stream),
        }
    }

    pub(super) fn granted(&self, stream: &Stream) -> Message {
        let left = stream
            .expires
            .map(|expires| expires.duration_since(self.now));
        let seconds = left.map_or(u16::MAX, |left| left.as_secs_f64().ceil() as u16);
        let message = Message::new(Kind::TransmissionGranted).with(Field::Duration(seconds));
        with_ssrcs(message, stream)
            .with(Field::Priority(self.priority_of(&stream.member)))
            .with(Field::Indicator(self.call.state.indicator()))
    }

    /// The SSRCs are our addition, by which a participant can tell a late Revoked from a new one.
    pub(super) fn revoked(&self, cause: EndCause, stream: Option<&Stream>) -> Message {
        let code = match cause {
            EndCause::TimeLimit => 2,
            EndCause::NoPermission => 3,
            EndCause::Preempted => 4,
            EndCause::Revoked | EndCause::Released => 5,
            EndCause::RulesChanged => 6,
            EndCause::Silence | EndCause::CutOff => OTHER,
        };
        stream
            .into_iter()
            .fold(self.with_cause(Kind::TransmissionRevoked, code), with_ssrcs)
    }

    pub(super) fn dequeued(&self, cause: EndCause) -> Message {
        let code = match cause {
            EndCause::NoPermission => RejectCause::ReceiveOnly as u16,
            EndCause::RulesChanged => RejectCause::LimitReached as u16,
            _ => OTHER,
        };
        self.with_cause(Kind::TransmissionRejected, code)
    }

    pub(super) fn queue_position(&self, member: &MemberId) -> Message {
        let position = match self.call.arbiter.request_of(member) {
            Some((_, Some(position))) if position < NOT_QUEUED.into() => position as u8,
            Some((_, Some(_))) => POSITION_UNKNOWN,
            _ => NOT_QUEUED,
        };
        let priority = self.priority_of(member);
        self.message(Kind::QueuePositionInfo)
            .with(Field::QueueInfo { position, priority })
    }

    fn priority_of(&self, member: &MemberId) -> u8 {
        self.call
            .arbiter
            .request_of(member)
            .map_or(0, |(request, _)| request.priority().0)
    }

    pub(super) fn about(&self, kind: Kind, stream: &Stream) -> Message {
        let user = Field::TransmittingUser(stream.member.as_str().to_owned());
        with_ssrcs(self.message(kind).with(user), stream)
    }

    /// An answer that names the same stream as its request.
    fn echo(&self, kind: Kind, request: &Message) -> Message {
        let names = [
            request
                .transmitting_user()
                .map(|user| Field::TransmittingUser(user.to_owned())),
            request.audio_ssrc().map(Field::AudioSsrc),
            request.video_ssrc().map(Field::VideoSsrc),
        ];
        names
            .into_iter()
            .flatten()
            .fold(self.message(kind), Message::with)
    }

    fn with_cause(&self, kind: Kind, cause: u16) -> Message {
        self.message(kind).with(Field::Cause(cause, String::new()))
    }

    pub(super) fn message(&self, kind: Kind) -> Message {
        Message::new(kind).with(Field::Indicator(self.call.state.indicator()))
    }
}

fn with_ssrcs(message: Message, stream: &Stream) -> Message {
    message
        .with(Field::AudioSsrc(stream.ssrcs[MediaKind::Audio as usize]))
        .with(Field::VideoSsrc(stream.ssrcs[MediaKind::Video as usize]))
}
