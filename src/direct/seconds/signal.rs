//! The messages of the list of seconds, to and from our extension of the MCVideo format.

use std::cmp::Reverse;

use crate::config::{MemberId, Priority};
use crate::direct::Urgency;
use crate::wire::mcv::{Field, Indicator, Kind, Message};

/// The most successors that a Release names.
pub(super) const MAX_SECONDS: usize = 3;

const MAY_OVERRIDE: u16 = 0x8000;
const ANYWAY: u16 = 0x4000;
const RETRY: u16 = 0x2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub urgency: Urgency,
    pub priority: Priority,
}

impl Rank {
    pub fn preempts(self, holder: Self, may_override: bool) -> bool {
        self.urgency > holder.urgency || (may_override && self > holder)
    }

    fn read(message: &Message) -> Option<Self> {
        let urgency = match message.declared() {
            Some(bits) if bits.contains(Indicator::EMERGENCY) => Urgency::Emergency,
            Some(bits) if bits.contains(Indicator::IMMINENT_PERIL) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        let priority = Priority(message.priority()?);
        Some(Self { urgency, priority })
    }

    fn write(self, message: Message) -> Message {
        let message = message.with(Field::Priority(self.priority.0));
        match self.urgency {
            Urgency::Normal => message,
            Urgency::ImminentPeril => message.with(Field::Declared(Indicator::IMMINENT_PERIL)),
            Urgency::Emergency => message.with(Field::Declared(Indicator::EMERGENCY)),
        }
    }
}

/// What a packet of a communication says, and an acknowledgement repeats.
#[derive(Clone, Debug)]
pub(crate) struct Claim {
    pub originator: MemberId,
    pub communication: u32,
    /// 0 until the originator has permission.
    pub count: u32,
    pub rank: Rank,
    /// It transmits without holding the floor.
    pub anyway: bool,
    /// It follows a collision, so a second one is settled by [`Claim::strength`].
    pub retry: bool,
}

impl Claim {
    pub fn is_setup(&self) -> bool {
        self.count == 0
    }

    pub fn can_collide(&self) -> bool {
        self.is_setup() && !self.retry
    }

    pub fn holds_floor(&self) -> bool {
        !self.is_setup() && !self.anyway
    }

    /// An order that every node agrees on.
    pub fn strength(&self) -> (Rank, Reverse<&MemberId>) {
        (self.rank, Reverse(&self.originator))
    }

    fn read(originator: &str, message: &Message) -> Option<Self> {
        Some(Self {
            originator: originator.parse().ok()?,
            communication: message.communication()?,
            count: message.count()?,
            rank: Rank::read(message)?,
            anyway: has_flag(message, ANYWAY),
            retry: has_flag(message, RETRY),
        })
    }

    fn write(&self, message: Message) -> Message {
        let message = (self.rank.write(message))
            .with(Field::Communication(self.communication))
            .with(Field::Count(self.count));
        with_flags(message, &[(ANYWAY, self.anyway), (RETRY, self.retry)])
    }
}

fn has_flag(message: &Message, flag: u16) -> bool {
    message.claim_flags().is_some_and(|bits| bits & flag != 0)
}

fn with_flags(message: Message, flags: &[(u16, bool)]) -> Message {
    let set = flags.iter().filter(|(_, set)| *set);
    match set.map(|(flag, _)| flag).sum() {
        0 => message,
        bits => message.with(Field::ClaimFlags(bits)),
    }
}

#[derive(Debug)]
pub(crate) enum Signal {
    /// An Originate or, from count 1, a Keep-alive.
    Packet(Claim),
    Acknowledge(Claim),
    Capture {
        /// The holder's, so that a late copy cannot pre-empt the next one.
        communication: u32,
        rank: Rank,
        may_override: bool,
    },
    /// A Release that names no communication: it takes back a Capture Request.
    Cancel,
    Release {
        communication: u32,
        seconds: Vec<MemberId>,
    },
    /// With the highest rank among those that collided.
    Collide(Rank),
}

impl Signal {
    /// The sender and what it says. `None` for another approach's message, or an incomplete one.
    pub fn read(message: &Message) -> Option<(MemberId, Self)> {
        let sender = message.user()?;
        let signal = match message.kind {
            Kind::Originate | Kind::KeepAlive => Self::Packet(Claim::read(sender, message)?),
            Kind::Acknowledge => {
                Self::Acknowledge(Claim::read(message.transmitting_user()?, message)?)
            }
            Kind::CaptureRequest => Self::Capture {
                communication: message.communication()?,
                rank: Rank::read(message)?,
                may_override: has_flag(message, MAY_OVERRIDE),
            },
            Kind::Release => match message.communication() {
                None => Self::Cancel,
                Some(communication) => {
                    let seconds = message.fields.iter().filter_map(|field| match field {
                        Field::Second(user) => user.parse().ok(),
                        _ => None,
                    });
                    Self::Release {
                        communication,
                        seconds: seconds.take(MAX_SECONDS).collect(),
                    }
                }
            },
            Kind::Collide => Self::Collide(Rank::read(message)?),
            _ => return None,
        };
        Some((sender.parse().ok()?, signal))
    }

    pub fn write(&self, sender: &MemberId) -> Message {
        let new = |kind| Message::new(kind).with(Field::User(sender.to_string()));
        match self {
            Self::Packet(claim) if claim.is_setup() => claim.write(new(Kind::Originate)),
            Self::Packet(claim) => claim.write(new(Kind::KeepAlive)),
            Self::Acknowledge(claim) => (claim.write(new(Kind::Acknowledge)))
                .with(Field::TransmittingUser(claim.originator.to_string())),
            Self::Capture {
                communication,
                rank,
                may_override,
            } => {
                let message = new(Kind::CaptureRequest).with(Field::Communication(*communication));
                with_flags(rank.write(message), &[(MAY_OVERRIDE, *may_override)])
            }
            Self::Cancel => new(Kind::Release),
            Self::Release {
                communication,
                seconds,
            } => {
                let message = new(Kind::Release).with(Field::Communication(*communication));
                let seconds = seconds.iter().map(|user| Field::Second(user.to_string()));
                seconds.fold(message, Message::with)
            }
            Self::Collide(rank) => rank.write(new(Kind::Collide)),
        }
    }
}
