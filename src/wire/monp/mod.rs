//! The off-network protocol's group messages (TS 24.281 17), each in an MCVIDEO MESSAGE CARRIER.

mod element;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use element::{Reader, Writer};

/// The longest description, name or location that is read or written, in bytes.
pub const MAX_ELEMENT: usize = 4096;
/// The latest time that five octets can hold.
pub const MAX_TIME: u64 = (1 << 40) - 1;

const CARRIER: u8 = 0x16;
const PROBE: u8 = 0x81;
const ANNOUNCEMENT: u8 = 0x82;
const ACCEPT: u8 = 0x83;
const EMERGENCY_END: u8 = 0x84;
const IMMINENT_PERIL_END: u8 = 0x85;
const BROADCAST: u8 = 0x86;
const BROADCAST_END: u8 = 0x87;
const ALERT: u8 = 0x8f;
const ALERT_ACK: u8 = 0x90;
const ALERT_CANCEL: u8 = 0x91;
const ALERT_CANCEL_ACK: u8 = 0x92;

// The standard prints these identifiers as 80, 81 and 78. We write them as hexadecimal, and also
// read them as decimal, as other implementations do.
const CONFIRM_MODE: [u8; 2] = [0x80, 80];
const PROBE_RESPONSE: [u8; 2] = [0x81, 81];
const USER_LOCATION: [u8; 2] = [0x78, 78];

/// Why a datagram is no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("cut short, or an element is out of range")]
    Malformed,
    #[error("no MCVideo group message")]
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DirectCallType)]
pub enum CallType {
    #[default]
    Normal = 1,
    Broadcast = 2,
    Emergency = 3,
    ImminentPeril = 4,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub group: String,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Probe,
    Announcement(Announcement),
    Accept {
        call: u16,
        call_type: CallType,
        sender: String,
    },
    EmergencyEnd(End),
    ImminentPerilEnd(End),
    Broadcast {
        call: u16,
        call_type: CallType,
        originator: String,
        sdp: String,
    },
    BroadcastEnd {
        call: u16,
        originator: String,
    },
    Alert {
        originator: String,
        organisation: String,
        location: Option<Vec<u8>>,
    },
    AlertAck(Parties),
    AlertCancel(Parties),
    AlertCancelAck(Parties),
}

/// Times are seconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub call: u16,
    pub call_type: CallType,
    pub refresh_ms: u16,
    pub started_at: u64,
    pub changed_at: u64,
    pub sdp: String,
    pub originator: String,
    /// The last user to change the call's type.
    pub changed_by: String,
    pub confirm: bool,
    pub probe_response: bool,
}

/// The end of a call's emergency or imminent peril.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct End {
    pub call: u16,
    pub changed_at: u64,
    pub changed_by: String,
    pub originator: String,
}

/// Whose alert a message is about, and who sends the message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parties {
    pub originator: String,
    pub sender: String,
}

impl Message {
    /// The standard's name for the message, without its prefix.
    pub fn name(&self) -> &'static str {
        self.kind().1
    }

    fn kind(&self) -> (u8, &'static str) {
        match self.body {
            Body::Probe => (PROBE, "PROBE"),
            Body::Announcement(_) => (ANNOUNCEMENT, "ANNOUNCEMENT"),
            Body::Accept { .. } => (ACCEPT, "ACCEPT"),
            Body::EmergencyEnd(_) => (EMERGENCY_END, "EMERGENCY END"),
            Body::ImminentPerilEnd(_) => (IMMINENT_PERIL_END, "IMMINENT PERIL END"),
            Body::Broadcast { .. } => (BROADCAST, "BROADCAST"),
            Body::BroadcastEnd { .. } => (BROADCAST_END, "BROADCAST END"),
            Body::Alert { .. } => (ALERT, "ALERT"),
            Body::AlertAck(_) => (ALERT_ACK, "ALERT ACK"),
            Body::AlertCancel(_) => (ALERT_CANCEL, "ALERT CANCEL"),
            Body::AlertCancelAck(_) => (ALERT_CANCEL_ACK, "ALERT CANCEL ACK"),
        }
    }

    /// The message as one datagram. An element is cut at [`MAX_ELEMENT`].
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer(vec![CARRIER, self.kind().0]);
        let group = &self.group;
        match &self.body {
            Body::Probe => out.sized(group),
            Body::Announcement(it) => out
                .number(it.call)
                .octet(it.call_type as u8)
                .number(it.refresh_ms)
                .time(it.started_at)
                .time(it.changed_at)
                .sized(group)
                .sized(&it.sdp)
                .sized(&it.originator)
                .sized(&it.changed_by)
                .flag(CONFIRM_MODE[0], it.confirm)
                .flag(PROBE_RESPONSE[0], it.probe_response),
            Body::Accept {
                call,
                call_type,
                sender,
            } => out
                .number(*call)
                .octet(*call_type as u8)
                .sized(group)
                .sized(sender),
            Body::EmergencyEnd(end) | Body::ImminentPerilEnd(end) => out
                .number(end.call)
                .time(end.changed_at)
                .sized(&end.changed_by)
                .sized(group)
                .sized(&end.originator),
            Body::Broadcast {
                call,
                call_type,
                originator,
                sdp,
            } => out
                .number(*call)
                .octet(*call_type as u8)
                .sized(originator)
                .sized(group)
                .sized(sdp),
            Body::BroadcastEnd { call, originator } => {
                out.number(*call).sized(group).sized(originator)
            }
            Body::Alert {
                originator,
                organisation,
                location,
            } => {
                out.sized(group).sized(originator).sized(organisation);
                match location {
                    Some(location) => out.octet(USER_LOCATION[0]).sized(location),
                    None => &mut out,
                }
            }
            Body::AlertAck(it) | Body::AlertCancel(it) | Body::AlertCancelAck(it) => {
                out.sized(group).sized(&it.originator).sized(&it.sender)
            }
        };
        out.0
    }
}

/// Reads a datagram. Whatever follows the known elements is ignored, for later releases' sake.
pub fn decode(datagram: &[u8]) -> Result<Message, DecodeError> {
    let (&[carrier, kind], rest) = datagram.split_first_chunk().ok_or(DecodeError::Malformed)?;
    if carrier != CARRIER {
        return Err(DecodeError::Unknown);
    }
    let mut input = Reader(rest);
    let group;
    let body = match kind {
        PROBE => {
            group = input.text()?;
            Body::Probe
        }
        ANNOUNCEMENT => {
            let (call, call_type, refresh_ms) =
                (input.number()?, input.call_type()?, input.number()?);
            let (started_at, changed_at) = (input.time()?, input.time()?);
            group = input.text()?;
            Body::Announcement(Announcement {
                call,
                call_type,
                refresh_ms,
                started_at,
                changed_at,
                sdp: input.text()?,
                originator: input.text()?,
                changed_by: input.text()?,
                confirm: input.flag(CONFIRM_MODE),
                probe_response: input.flag(PROBE_RESPONSE),
            })
        }
        ACCEPT => {
            let (call, call_type) = (input.number()?, input.call_type()?);
            group = input.text()?;
            Body::Accept {
                call,
                call_type,
                sender: input.text()?,
            }
        }
        EMERGENCY_END | IMMINENT_PERIL_END => {
            let (call, changed_at, changed_by) = (input.number()?, input.time()?, input.text()?);
            group = input.text()?;
            let end = End {
                call,
                changed_at,
                changed_by,
                originator: input.text()?,
            };
            match kind {
                EMERGENCY_END => Body::EmergencyEnd(end),
                _ => Body::ImminentPerilEnd(end),
            }
        }
        BROADCAST => {
            let (call, call_type, originator) =
                (input.number()?, input.call_type()?, input.text()?);
            group = input.text()?;
            Body::Broadcast {
                call,
                call_type,
                originator,
                sdp: input.text()?,
            }
        }
        BROADCAST_END => {
            let call = input.number()?;
            group = input.text()?;
            Body::BroadcastEnd {
                call,
                originator: input.text()?,
            }
        }
        ALERT => {
            group = input.text()?;
            Body::Alert {
                originator: input.text()?,
                organisation: input.text()?,
                location: match input.flag(USER_LOCATION) {
                    true => Some(input.sized()?.to_vec()),
                    false => None,
                },
            }
        }
        ALERT_ACK..=ALERT_CANCEL_ACK => {
            group = input.text()?;
            let parties = Parties {
                originator: input.text()?,
                sender: input.text()?,
            };
            match kind {
                ALERT_ACK => Body::AlertAck(parties),
                ALERT_CANCEL => Body::AlertCancel(parties),
                _ => Body::AlertCancelAck(parties),
            }
        }
        _ => return Err(DecodeError::Unknown),
    };
    Ok(Message { group, body })
}
