//! What adaptation tells the parties.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::MemberId;
use crate::wire::sdp::VideoParameters;

/// Names a request until it has its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub(super) u64);

#[derive(Debug)]
pub(crate) enum Output {
    /// Steps 3 and 4.
    Requested(Update),
    /// Step 5.
    Answered {
        update: u64,
        from: MemberId,
        result: UpdateResult,
    },
    /// Step 6, for those who asked. An error if their requests never became an update.
    Reply(Vec<Ticket>, Result<Conclusion, Obstacle>),
    /// Step 6, for the others.
    Ended(Conclusion),
    /// Step 7.
    Applied(Update),
}

/// Who or what began an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trigger {
    Transmitter,
    Receiver,
    StepDown,
    StepUp,
}

/// A party's response, or the end of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum UpdateResult {
    Success,
    Failure,
}

/// Why a request or a response was refused, or an update failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Obstacle {
    NotAuthorised,
    NotAParty,
    NoTransmitter,
    SeveralTransmitters,
    TooManyRequests,
    Superseded,
    TransmissionEnded,
    TransmitterRefused,
    TransmitterSilent,
    ReceiversRefused,
    NotPending,
    AlreadyAnswered,
}

/// A parameter update, as the parties are asked about it.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Update {
    /// The number that responses name.
    #[serde(rename = "update")]
    pub id: u64,
    pub trigger: Trigger,
    /// Whose request it is, unless it is a step of the ladder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<MemberId>,
    pub transmitter: MemberId,
    /// Those of `sdp`, and for the rest those in force.
    pub parameters: VideoParameters,
    pub sdp: String,
    pub timeout_ms: u32,
}

/// How an update ended.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Conclusion {
    pub update: u64,
    pub result: UpdateResult,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Obstacle>,
    pub trigger: Trigger,
    /// Whose request was chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<MemberId>,
    pub parameters: VideoParameters,
    /// How many requests were merged into it.
    pub requests: usize,
    /// This and the next two count the parties: the transmitter and its receivers.
    pub accepted: usize,
    pub refused: usize,
    pub silent: usize,
}

/// Where a call's adaptation stands.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = AdaptationStatus)]
pub(crate) struct Status {
    /// Null unless exactly one member transmits.
    pub transmitter: Option<MemberId>,
    /// In force for the transmitter. Null until an update has been applied.
    pub parameters: Option<VideoParameters>,
    /// The update whose responses are being collected.
    pub pending: Option<Update>,
    /// How many requests wait to become the next update.
    pub waiting: usize,
    pub last: Option<Conclusion>,
}
