//! MCVideo transmission control messages (TS 24.581 9): RTCP APP packets named MCV0, MCV1 and MCV2.

mod field;
mod kind;

#[cfg(test)]
mod tests;

pub use field::{Field, Indicator, VideoSsrcField};
pub use kind::Kind;

use super::Ssrc;

const HEADER_LEN: usize = 12;
/// What a header's count of 32-bit words can express.
const MAX_LEN: usize = 4 << 16;
const VERSION: u8 = 0x80;
const PADDING: u8 = 0x20;
const ACK_WANTED: u8 = 0x10;
const SUBTYPE: u8 = 0x0f;
const APP: u8 = 204;

/// Why a part of a datagram is no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// Nothing after it in the datagram can be found.
    #[error("not an RTCP packet, or cut short")]
    Malformed,
    #[error("an RTCP packet, but no known MCVideo message")]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub ack_wanted: bool,
    /// The header's SSRC. The receiver chooses it, to tell its calls apart.
    pub ssrc: Ssrc,
    pub fields: Vec<Field>,
}

/// Defines a method that gives the value of the first field that matches.
macro_rules! accessors {
    ($($name:ident -> $type:ty: $field:pat => $value:expr;)*) => {$(
        pub fn $name(&self) -> Option<$type> {
            self.fields.iter().find_map(|field| match field {
                $field => Some($value),
                _ => None,
            })
        }
    )*};
}

impl Message {
    /// A message with no fields and a header SSRC of 0.
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            ack_wanted: false,
            ssrc: Ssrc(0),
            fields: Vec::new(),
        }
    }

    #[must_use]
    pub fn with(mut self, field: Field) -> Self {
        self.fields.push(field);
        self
    }

    /// The acknowledgement of a message. `source` is 0 for a participant and 2 for the
    /// controlling function.
    pub fn ack(of: &Message, source: u16) -> Self {
        let (name, subtype) = of.kind.code();
        Self::new(Kind::Ack)
            .with(Field::Source(source))
            .with(Field::MessageName(name))
            .with(Field::MessageType(subtype))
    }

    accessors! {
        priority -> u8: Field::Priority(priority) => *priority;
        duration -> u16: Field::Duration(seconds) => *seconds;
        cause -> u16: Field::Cause(cause, _) => *cause;
        queue_info -> (u8, u8): Field::QueueInfo { position, priority } => (*position, *priority);
        transmitting_user -> &str: Field::TransmittingUser(user) => user.as_str();
        user -> &str: Field::User(user) => user.as_str();
        sequence -> u16: Field::Sequence(number) => *number;
        communication -> u32: Field::Communication(number) => *number;
        count -> u32: Field::Count(count) => *count;
        claim_flags -> u16: Field::ClaimFlags(flags) => *flags;
        indicator -> Indicator: Field::Indicator(indicator) => *indicator;
        declared -> Indicator: Field::Declared(indicator) => *indicator;
        standing -> (u8, u8): Field::Standing { flags, request } => (*flags, *request);
        decides -> u8: Field::Decides(request) => *request;
        next_arbitrator -> &str: Field::NextArbitrator(user) => user.as_str();
        overridden_user -> &str: Field::OverriddenUser(user) => user.as_str();
        audio_ssrc -> Ssrc: Field::AudioSsrc(ssrc) => *ssrc;
        video_ssrc -> Ssrc: Field::VideoSsrc(ssrc) => *ssrc;
        result -> bool: Field::Result(granted) => *granted;
        manual_reception -> bool: Field::ManualReception(manual) => *manual;
        message_name -> [u8; 4]: Field::MessageName(name) => *name;
        message_type -> u8: Field::MessageType(subtype) => *subtype;
    }

    /// What an Ack acknowledges. Subtypes repeat across names, so it takes both fields.
    pub fn acknowledged(&self) -> Option<Kind> {
        Kind::from_code(self.message_name()?, self.message_type()? & SUBTYPE)
    }

    /// The message as one packet. A cause's text is cut to fit its field. Any other value that is
    /// too long is left out, since part of an identity would name someone else.
    pub fn encode(&self, video_ssrc: VideoSsrcField) -> Vec<u8> {
        let (name, subtype) = self.kind.code();
        let ack = self.ack_wanted && self.kind != Kind::Ack;
        let mut packet = Vec::with_capacity(128);
        packet.extend([VERSION | if ack { ACK_WANTED } else { 0 } | subtype, APP]);
        packet.extend([0, 0]);
        packet.extend(self.ssrc.0.to_be_bytes());
        packet.extend(name);
        for field in &self.fields {
            let before = packet.len();
            field.write(video_ssrc, &mut packet);
            if packet.len() > MAX_LEN {
                packet.truncate(before);
            }
        }
        let words = (packet.len() / 4 - 1) as u16;
        packet[2..4].copy_from_slice(&words.to_be_bytes());
        packet
    }

    /// Reads a whole RTCP packet of version 2.
    fn parse(packet: &[u8]) -> Option<Self> {
        let (&[first, packet_type, _, _, s0, s1, s2, s3, name @ ..], mut body) =
            packet.split_first_chunk::<HEADER_LEN>()?;
        let kind = Kind::from_code(name, first & SUBTYPE).filter(|_| packet_type == APP)?;
        // TS 24.581 never pads, but RTCP allows it.
        if first & PADDING != 0 {
            body = &body[..body.len().checked_sub(usize::from(*body.last()?))?];
        }
        Some(Self {
            kind,
            ack_wanted: first & ACK_WANTED != 0 && kind != Kind::Ack,
            ssrc: Ssrc(u32::from_be_bytes([s0, s1, s2, s3])),
            fields: field::read_all(body),
        })
    }
}

/// The messages of a datagram, in order. Badly formed fields are skipped; unknown ones are kept
/// as [`Field::Unknown`].
pub fn decode(datagram: &[u8]) -> impl Iterator<Item = Result<Message, DecodeError>> {
    let mut rest = Some(datagram);
    std::iter::from_fn(move || {
        let Some((packet, after)) = split_packet(rest.take()?) else {
            return Some(Err(DecodeError::Malformed));
        };
        rest = Some(after).filter(|after| !after.is_empty());
        Some(Message::parse(packet).ok_or(DecodeError::Unknown))
    })
}

fn split_packet(datagram: &[u8]) -> Option<(&[u8], &[u8])> {
    let &[first, _, high, low] = datagram.first_chunk()?;
    if first >> 6 != 2 || !super::rtcp::is_rtcp(datagram) {
        return None;
    }
    datagram.split_at_checked(4 + 4 * usize::from(u16::from_be_bytes([high, low])))
}
