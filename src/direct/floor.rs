//! What the three approaches to transmission control have in common.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::Urgency;
use crate::config::{MemberId, Priority};
use crate::wire::mcv::Message;

/// The most other users that a node keeps anything about.
pub const MAX_PEERS: usize = 256;

/// Every control message names its sender in the User ID field.
pub fn sender(message: &Message) -> Option<&str> {
    message.user()
}

#[derive(Clone, Debug)]
pub struct FloorSettings {
    pub user: MemberId,
    pub max_transmitters: usize,
    /// The longest that one transmission may last.
    pub max_duration: Option<Duration>,
}

/// What the node's user asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ask {
    /// It outranks any priority, and overrides whoever has declared less.
    pub urgency: Urgency,
    pub priority: Priority,
    /// It may override a transmitter of lower priority.
    pub may_override: bool,
    /// If refused, the user transmits all the same.
    pub anyway: bool,
    /// If refused, the request waits and is made again when there may be room.
    pub waits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Permission {
    /// Nothing is asked for.
    None,
    /// The answer is still open.
    Pending,
    /// Refused or revoked. It stays so until the user asks anew or, if the request waits, for room.
    Refused,
    Granted,
}

/// Another node that holds permission, as far as this one knows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct Transmitter {
    pub user: MemberId,
    pub urgency: Urgency,
    pub priority: Priority,
    /// Its user chose to transmit past the limit.
    pub anyway: bool,
}

/// What the user is told, beyond the changes of [`Floor::permission`] and [`Floor::transmitters`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum FloorEvent {
    /// The limit is reached, or the call is another's broadcast.
    Rejected {
        cause: &'static str,
    },
    Revoked {
        cause: &'static str,
    },
    /// Acknowledgements of `originator` are heard, but not its own packets.
    RelayOpportunity {
        originator: MemberId,
    },
    Collision {},
}

impl FloorEvent {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Rejected { .. } => "direct_rejected",
            Self::Revoked { .. } => "direct_revoked",
            Self::RelayOpportunity { .. } => "relay_opportunity",
            Self::Collision {} => "direct_collision",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum FloorOutput {
    /// For the whole group. Its header SSRC is left for the sender to set.
    Send(Message),
    Event(FloorEvent),
}

/// One node's transmission control within a call. Whoever holds permission says so again and again,
/// so that late joiners learn of it and everyone notices when it is gone.
pub trait Floor: Send {
    /// What the user now wants. Saying the same again changes nothing; `None` releases or cancels.
    fn want(&mut self, ask: Option<Ask>, now: Instant);
    fn receive(&mut self, message: &Message, now: Instant);
    fn on_timeout(&mut self, now: Instant);
    fn deadline(&self) -> Option<Instant>;
    fn take_outputs(&mut self) -> Vec<FloorOutput>;
    fn permission(&self) -> Permission;
    fn transmitters(&self) -> Vec<Transmitter>;
    /// Possibly this node's own user. Only the single-arbitrator approach has one.
    fn arbitrator(&self) -> Option<&MemberId>;
}
