//! The participant's side of TS 24.581: its own transmission (6.2.4) and its reception of the
//! others' (6.2.5). No I/O; the time is an argument.
//!
//! Messages may come twice, late or out of order, and most do not say which request they answer.
//! Where one could belong to an earlier transmission it is left unacknowledged, so that a server
//! that means it says it again.

mod reception;
mod repeat;
#[cfg(test)]
mod tests;
mod transmission;

use std::time::{Duration, Instant};

use self::reception::Receptions;
pub(crate) use self::reception::{Reception, Stream};
use self::transmission::Transmission;
pub(crate) use self::transmission::{State, Stop};
use crate::wire::Ssrc;
use crate::wire::mcv::{Field, Indicator, Message};

/// How long after a transmission's end its messages are still expected. No longer than a server
/// repeats itself, or a doubted message would not get another chance.
const LATE: Duration = Duration::from_secs(2);

/// The Source field of an Ack from a participant.
const FROM_PARTICIPANT: u16 = 0;

/// The SSRCs of one transmission, as far as a message names them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ssrcs {
    pub video: Option<Ssrc>,
    pub audio: Option<Ssrc>,
}

impl Ssrcs {
    fn of(message: &Message) -> Self {
        Self {
            video: message.video_ssrc(),
            audio: message.audio_ssrc(),
        }
    }

    /// Whether the two are known to be different transmissions.
    fn contradict(self, other: Self) -> bool {
        let differ = |pair| matches!(pair, (Some(one), Some(another)) if one != another);
        differ((self.video, other.video)) || differ((self.audio, other.audio))
    }

    fn name_in(self, mut message: Message) -> Message {
        message.fields.extend(self.audio.map(Field::AudioSsrc));
        message.fields.extend(self.video.map(Field::VideoSsrc));
        message
    }
}

/// Something for the participant's owner to do or to know.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Output {
    /// For the server. The header's SSRC is left for the sender to set.
    Send(Message),
    /// The participant's own transmission changed.
    State(State),
    /// Its reception of another's changed.
    Stream(Stream),
}

/// Whether a message was acted on, or at least understood to need no action.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Taken,
    Doubted,
}

#[derive(Debug)]
pub(crate) struct Participant {
    transmission: Transmission,
    receptions: Receptions,
    outputs: Vec<Output>,
}

impl Participant {
    /// With `allow_remote`, it accepts a grant that someone else asked for on its behalf.
    pub fn new(allow_remote: bool) -> Self {
        Self {
            transmission: Transmission::new(allow_remote),
            receptions: Receptions::default(),
            outputs: Vec::new(),
        }
    }

    pub fn state(&self) -> State {
        self.transmission.state()
    }

    /// The others' transmissions, oldest first.
    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.receptions.streams()
    }

    /// Asks where the call stands, by a Queue Position Request. The answer shows up what an earlier
    /// run left behind, and our server adds the running transmissions.
    pub fn join(&mut self, now: Instant) {
        self.transmission.poll(now, &mut self.outputs);
    }

    /// Asks to transmit, or changes the terms of a request or grant. Without a priority the
    /// server uses the member's own.
    pub fn request(&mut self, priority: Option<u8>, indicator: Indicator, now: Instant) {
        (self.transmission).request(priority, indicator, now, &mut self.outputs);
    }

    /// Ends the transmission, or withdraws the request.
    pub fn end(&mut self, now: Instant) {
        self.transmission.end(now, &mut self.outputs);
    }

    /// Asks for the stream of `user`, unless it is already coming.
    pub fn request_reception(&mut self, user: &str, now: Instant) {
        self.receptions.request(user, now, &mut self.outputs);
    }

    /// Asks the server to stop sending the stream of `user`.
    pub fn end_reception(&mut self, user: &str, now: Instant) {
        self.receptions.end(user, now, &mut self.outputs);
    }

    pub fn receive(&mut self, message: &Message, now: Instant) {
        let first = self.outputs.len();
        let verdicts = [
            self.transmission.receive(message, now, &mut self.outputs),
            self.receptions.receive(message, now, &mut self.outputs),
        ];
        if message.ack_wanted && !verdicts.contains(&Verdict::Doubted) {
            let ack = Message::ack(message, FROM_PARTICIPANT);
            self.outputs.insert(first, Output::Send(ack));
        }
    }

    pub fn on_timeout(&mut self, now: Instant) {
        self.transmission.on_timeout(now, &mut self.outputs);
        self.receptions.on_timeout(now, &mut self.outputs);
    }

    /// When [`on_timeout`](Self::on_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [self.transmission.deadline(), self.receptions.deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }
}
