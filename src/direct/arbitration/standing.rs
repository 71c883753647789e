//! What messages say: each gives its sender's whole standing, and some a decision about another's
//! request. So any one message makes up for all that were lost before it.

use std::cmp::Reverse;

use crate::config::{MemberId, Priority};
use crate::direct::Urgency;
use crate::wire::mcv::{Field, Indicator, Kind, Message};

const ASKING: u8 = 0x01;
const HOLDING: u8 = 0x02;
const ANYWAY: u8 = 0x04;
const ARBITRATES: u8 = 0x08;
const MAY_OVERRIDE: u8 = 0x10;

const CAUSE_LIMIT_REACHED: u16 = 1;
const CAUSE_PREEMPTED: u16 = 4;
const CAUSE_NO_RESOURCES: u16 = 6;
/// The Duration of a grant without a time limit.
pub(super) const UNLIMITED: u16 = u16::MAX;

/// Where a user is with respect to the places that the limit allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Idle,
    Asking,
    Holding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Standing {
    pub phase: Phase,
    /// The number of its latest request, which keeps a late decision from settling a newer one.
    pub request: u8,
    pub urgency: Urgency,
    pub priority: Priority,
    pub may_override: bool,
    /// It transmits without a place.
    pub anyway: bool,
    pub arbitrates: bool,
}

/// The order that every node agrees on. The greater prevails.
pub(super) type Precedence<'a> = (Urgency, Priority, Reverse<&'a MemberId>);

impl Standing {
    pub fn read(message: &Message) -> Option<Self> {
        let (flags, request) = message.standing()?;
        let has = |flag| flags & flag != 0;
        let indicator = message.indicator().unwrap_or_default();
        Some(Self {
            phase: match (has(HOLDING), has(ASKING)) {
                (true, _) => Phase::Holding,
                (_, true) => Phase::Asking,
                _ => Phase::Idle,
            },
            request,
            urgency: if indicator.contains(Indicator::EMERGENCY) {
                Urgency::Emergency
            } else if indicator.contains(Indicator::IMMINENT_PERIL) {
                Urgency::ImminentPeril
            } else {
                Urgency::Normal
            },
            priority: Priority(message.priority().unwrap_or_default()),
            may_override: has(MAY_OVERRIDE),
            anyway: has(ANYWAY),
            arbitrates: has(ARBITRATES),
        })
    }

    pub fn fields(&self) -> [Field; 3] {
        let flag = |flag, set| if set { flag } else { 0 };
        [
            Field::Priority(self.priority.0),
            Field::Indicator(match self.urgency {
                Urgency::Normal => Indicator::NORMAL,
                Urgency::ImminentPeril => Indicator::IMMINENT_PERIL,
                Urgency::Emergency => Indicator::EMERGENCY,
            }),
            Field::Standing {
                flags: flag(ASKING, self.phase == Phase::Asking)
                    | flag(HOLDING, self.holds())
                    | flag(ANYWAY, self.anyway)
                    | flag(ARBITRATES, self.arbitrates)
                    | flag(MAY_OVERRIDE, self.may_override),
                request: self.request,
            },
        ]
    }

    pub fn holds(&self) -> bool {
        self.phase == Phase::Holding
    }

    pub fn transmits(&self) -> bool {
        self.holds() || self.anyway
    }

    pub fn precedence<'a>(&self, user: &'a MemberId) -> Precedence<'a> {
        (self.urgency, self.priority, Reverse(user))
    }

    /// Among arbitrators, one that is handing the role over comes last.
    pub fn seniority<'a>(&self, user: &'a MemberId) -> (bool, Precedence<'a>) {
        (self.holds(), self.precedence(user))
    }

    pub fn overrides(&self, other: &Self) -> bool {
        self.urgency > other.urgency
            || self.may_override && self.urgency == other.urgency && self.priority > other.priority
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    Overridden,
    /// Sets of nodes have met, and have more transmitters than places.
    OverLimit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decision {
    Granted {
        seconds: u16,
        /// The granted user is to be the arbitrator.
        succeeds: bool,
    },
    Rejected,
    Revoked(Loss),
}

impl Decision {
    /// With the user and the request that it is about.
    pub fn read(message: &Message) -> Option<(Self, &str, u8)> {
        let user = message.transmitting_user()?;
        let decision = match (message.kind, message.cause()) {
            (Kind::TransmissionGranted, _) => Self::Granted {
                seconds: message.duration().unwrap_or(UNLIMITED),
                succeeds: message.next_arbitrator() == Some(user),
            },
            (Kind::TransmissionRejected, _) => Self::Rejected,
            (Kind::TransmissionRevoked, Some(CAUSE_PREEMPTED)) => Self::Revoked(Loss::Overridden),
            (Kind::TransmissionRevoked, _) => Self::Revoked(Loss::OverLimit),
            _ => return None,
        };
        Some((decision, user, message.decides()?))
    }

    pub fn message(self, user: &MemberId, request: u8) -> Message {
        let caused = |kind, cause| Message::new(kind).with(Field::Cause(cause, String::new()));
        let message = match self {
            Self::Granted { seconds, succeeds } => {
                let mut granted = Message::new(Kind::TransmissionGranted);
                let successor = succeeds.then(|| Field::NextArbitrator(user.to_string()));
                granted.fields.extend(successor);
                granted.with(Field::Duration(seconds))
            }
            Self::Rejected => caused(Kind::TransmissionRejected, CAUSE_LIMIT_REACHED),
            Self::Revoked(Loss::Overridden) => caused(Kind::TransmissionRevoked, CAUSE_PREEMPTED),
            Self::Revoked(Loss::OverLimit) => caused(Kind::TransmissionRevoked, CAUSE_NO_RESOURCES),
        };
        message
            .with(Field::TransmittingUser(user.to_string()))
            .with(Field::Decides(request))
    }

    /// The phase of a user once it has heard this.
    pub fn outcome(self, phase: Phase) -> Phase {
        match (self, phase) {
            (Self::Granted { .. }, Phase::Asking) => Phase::Holding,
            (Self::Rejected, Phase::Asking) | (Self::Revoked(_), _) => Phase::Idle,
            _ => phase,
        }
    }
}
